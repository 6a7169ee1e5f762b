"""A server's --http-listen address, as an operator uses it."""

import html
import re
import ssl
import urllib.error
import urllib.request

from harness.server import Server

HTTP = ("--http-listen", "127.0.0.1:0")


def text_of(markup: str) -> str:
    return html.unescape(re.sub("<.*?>", "", markup))


def table(document: str, section: str) -> list[list[str]]:
    """The text of each cell in a section of a page, by row."""
    markup = document.split(f'<section id="{section}">')[1].split("</section>")[0]
    rows = [re.findall(r"<td.*?>(.*?)</td>", row, re.S) for row in markup.split("<tr>")]
    return [[text_of(cell) for cell in row] for row in rows if row]


class Monitor:
    def __init__(self, server: Server, token: str = "", tls: ssl.SSLContext | None = None) -> None:
        if not (logged := re.search(r"status page url=(\S+)", server.log())):
            raise RuntimeError("The server was not started with --http-listen.")
        self.url = logged[1]
        self._headers = {"Authorization": f"Bearer {token}"} if token else {}
        direct = urllib.request.ProxyHandler({})
        self._opener = urllib.request.build_opener(direct, urllib.request.HTTPSHandler(context=tls))

    def get(self, path: str = "", **headers: str) -> tuple[int, str]:
        """The status and the text."""
        request = urllib.request.Request(self.url + path, headers={**self._headers, **headers})
        try:
            with self._opener.open(request, timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def query_page(self, section: str = "recent") -> str:
        """The page of the first query in that list, or nothing if the list is empty."""
        listed = self.get()[1].split(f'<section id="{section}">')[1].split("</section>")[0]
        link = re.search('href="(queries/.*?)"', listed)
        return self.get(link[1])[1] if link else ""

    def metric(self, name: str) -> float:
        """The sum of the series that begin with `sparkgres_NAME`, labels included."""
        pattern = rf"^sparkgres_{re.escape(name)}(?:\{{.*\}})? (\S+)$"
        values = re.findall(pattern, self.get("metrics")[1], re.M)
        if not values:
            raise LookupError(f"There is no metric {name}.")
        return sum(map(float, values))

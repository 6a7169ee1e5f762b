"""The Python examples of the README and the manual run as they are printed."""

import os
import re
import subprocess
import sys
from typing import NamedTuple

import pytest

from harness import REPOSITORY
from harness.postgres import Postgres
from harness.s3 import S3
from harness.server import Server, binary

PAGES = {page.name: page for page in [REPOSITORY / "README.md", *REPOSITORY.glob("docs/*.md")]}
NOT_RUN = [("connecting.md", "it needs a Kerberos realm")]
BLOCK = re.compile(
    r"^(?:<!-- not run: (?P<reason>[^\n]+) -->\n)?```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text output\n(?P<output>.*?)^```\n)?",
    re.M | re.S,
)
END = "-- the end of a block --"
# All that is changed in an example, by the name of what the test has there.
PLACES = {
    "postgres": r"\b(localhost|db):5432",
    "server": r"\b(localhost|127\.0\.0\.1):15002",
    "s3": r"\blocalhost:9000",
    "folder": r"(?<=[\"'])/data\b",
}


class Example(NamedTuple):
    line: int
    code: str
    reason: str | None
    output: str | None


def examples(name):
    text = PAGES[name].read_text(encoding="utf-8")
    return [
        Example(text.count("\n", 0, block.start("code")), *block.group("code", "reason", "output"))
        for block in BLOCK.finditer(text)
    ]


@pytest.fixture(scope="module")
def places(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    with Postgres() as postgres, S3() as s3, postgres.create_database("shop") as pg:
        pg.execute("CREATE ROLE ada LOGIN PASSWORD '...'; ALTER DATABASE shop OWNER TO ada")
        pg.execute(f"SET ROLE ada; {(REPOSITORY / 'docker/sample.sql').read_text()}")
        s3.client.create_bucket(Bucket="lake")
        login = f"host={postgres.host} port={postgres.port} dbname=shop user=ada password=..."
        (folder / "services").write_text("\n".join(["[shop]", *login.split()]))
        address = f"{postgres.host}:{postgres.port}"
        env = {"PGSERVICEFILE": str(folder / "services")}
        with Server("--database", f"shop=postgresql://ada:...@{address}/shop", env=env) as server:
            yield {
                "postgres": address,
                "server": server.address,
                "s3": s3.address,
                "folder": folder,
            }


def moved(text, places):
    for name, printed in PLACES.items():
        text = re.sub(printed, str(places[name]), text)
    return text


def script(blocks):
    """Each block is on the lines that it has in its page, so that a traceback leads there."""
    lines = ["from pyspark.sql import SparkSession as _Session"]
    if not re.search("^spark = ", blocks[0].code, re.M):
        lines[0] += "; spark = _Session.builder.remote('sc://localhost:15002').getOrCreate()"
    for block in blocks:
        lines += [""] * (block.line - len(lines)) + [*block.code.splitlines(), f"print({END!r})"]
    return "\n".join(lines)


def comparable(output):
    """Alignment follows the length of an address, and a split the number of cores."""
    return re.sub(r"\d+ page ranges on up to \d+", "page ranges on", output).split()


@pytest.mark.parametrize("name", sorted(name for name in PAGES if examples(name)))
def test_a_pages_examples_run(places, tmp_path, name):
    blocks = [block for block in examples(name) if not block.reason]
    path = tmp_path / name.replace(".md", "_md.py")
    path.write_text(moved(script(blocks), places), encoding="utf-8")
    has_tests = any("\ndef test_" in block.code for block in blocks)
    env = {
        "PYTHONPATH": str(REPOSITORY / "python"),
        "PYTHONIOENCODING": "utf-8",
        "SPARKGRES_BINARY": str(binary()),
    }
    run = subprocess.run(
        [sys.executable, *(["-m", "pytest", "-qs"] if has_tests else []), path],
        cwd=tmp_path,
        env=os.environ | env,
        capture_output=True,
        encoding="utf-8",
    )
    assert run.returncode == 0, run.stdout + run.stderr
    for block, output in zip(blocks, run.stdout.split(END)[:-1], strict=True):
        if block.output is not None:
            assert comparable(output) == comparable(moved(block.output, places)), output


def test_every_example_is_run_but_for_the_few_that_cannot_be():
    marked = [(name, block) for name in PAGES for block in examples(name) if block.reason]
    assert sorted((name, block.reason) for name, block in marked) == NOT_RUN
    for name, block in marked:
        compile(block.code, name, "exec")
    for name, page in PAGES.items():
        text, blocks = page.read_text(encoding="utf-8"), examples(name)
        assert len(re.findall("```py", text)) == len(blocks), name
        assert len(re.findall("^```text output", text, re.M)) == sum(bool(b.output) for b in blocks)


def test_every_link_leads_to_a_file_and_a_heading():
    def headings(page):
        titles = re.findall("^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}

    for page in [*PAGES.values(), REPOSITORY / "client-tests/README.md"]:
        links = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8"))
        for file, heading in links:
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            assert not heading or heading in headings(target), (page.name, file, heading)

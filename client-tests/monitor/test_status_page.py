"""The status page, in Chromium. SPARKGRES_SCREENSHOTS=FOLDER keeps pictures of it."""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pyspark.errors import PySparkException

from harness import browser
from harness.calls import eventually
from harness.monitor import HTTP, Monitor, table
from harness.observe import backends

TOKEN = "open-sesame"


@pytest.fixture(scope="module", autouse=True)
def chromium():
    browser.install()


@pytest.fixture
def site(start_server, postgres):
    with postgres.create_database("shop") as pg:
        pg.execute(
            "CREATE TABLE orders AS SELECT n AS id, 'north' AS region, n % 90 AS total"
            " FROM generate_series(1, 5000) n"
        )
        url = f"postgresql://{postgres.user}:{postgres.password}@127.0.0.1:{postgres.port}/shop"
        site = start_server("--database", f"shop={url}", *HTTP, env={"SPARKGRES_TOKEN": TOKEN})
        site.pg = pg
        yield site
    postgres.drop_database("shop")


@pytest.fixture
def session(site, connect):
    return lambda user: connect(site, token=TOKEN, user_id=user)


def address(site, password=TOKEN):
    """Holds what a user would type when the browser asks."""
    return Monitor(site).url.replace("://", f"://operator:{password}@")


def take_picture(url, folder, name, height):
    picture = Path(os.environ.get("SPARKGRES_SCREENSHOTS", folder), name).resolve()
    browser.screenshot(url, picture, 1100, height)
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_the_page_shows_queries_and_pools(site, session, tmp_path):
    etl, analyst = session("etl"), session("analyst")
    etl.table("shop.orders").filter("total > 80").write.saveAsTable("shop.public.large")
    with pytest.raises(PySparkException):
        analyst.sql("SELECT totl FROM shop.public.orders")
    analyst.sql("SELECT id, region FROM shop.public.orders WHERE total = 7").collect()
    slow = etl.read.format("jdbc").load(connection="shop", query="SELECT 1 FROM pg_sleep(600)")
    with ThreadPoolExecutor() as pool:
        pool.submit(slow.collect)
        try:
            eventually(lambda: backends(site.pg, "wait_event = 'PgSleep'"))
            document = browser.document(address(site))
            take_picture(address(site), tmp_path, "status-page.png", 770)
        finally:
            etl.interruptAll()

    ((database, _, busy, waiting, limit),) = table(document, "pools")
    assert (database.endswith("/shop"), busy, waiting, limit) == (True, "1", "0", "16")
    ((_, user, time, _, sql),) = table(document, "running")
    assert (user, float(time.removesuffix(" s")) > 0, "pg_sleep(600)" in sql) == ("etl", True, True)
    newest, failed, write = table(document, "recent")
    assert (newest[1], newest[3], write[1], write[3]) == ("analyst", "56", "etl", "495")
    assert re.search(r'WHERE total = 7.*FROM "public"."orders"', newest[4], re.S)
    assert 'INSERT INTO "public"."large" SELECT' in write[4]
    assert re.search(r"SELECT totl.*UNRESOLVED_COLUMN", failed[4], re.S)


def test_a_query_opens_a_page_of_its_own(site, session, tmp_path):
    site.pg.execute("""CREATE VIEW returns AS SELECT n AS id, 'north' AS region
        FROM generate_series(1, 3000) n, pg_sleep(1)""")
    spark = session("analyst")
    spark.createDataFrame([("north", "Ann")], "region string, owner string").createTempView("staff")
    spark.sql("""SELECT owner, count(*) AS returns FROM shop.returns JOIN staff USING (region)
WHERE soundex(region) = 'N630' GROUP BY owner ORDER BY returns DESC""").collect()
    link = re.search('href="(queries/.*?)"', browser.document(address(site)))[1]
    take_picture(address(site) + link, tmp_path, "query-page.png", 830)
    document = browser.document(address(site) + link)
    assert [row[1] for row in table(document, "plan") if "FROM" in row[0]] == ["3,000"]
    assert "Where the time went" not in browser.document(address(site, "wrong") + link)


def test_the_browser_shows_nothing_without_the_token(site):
    assert "Recent queries" in browser.document(address(site))
    assert "Recent queries" not in browser.document(address(site, "wrong"))


def test_what_clients_send_stays_text(site, session):
    markup = "</pre><script>document.write(1)</script><img src=x>&amp;"
    spark = session("%3Cimg%3E")
    with pytest.raises(PySparkException):
        spark.sql(f"SELECT `{markup}`")
    query = f"SELECT '{markup}' AS t"
    spark.read.format("jdbc").load(connection="shop", query=query).collect()
    document = browser.document(address(site))
    assert not re.search("<(script|img)", document)
    read, failed = table(document, "recent")
    assert (read[1], query in read[4], failed[4].count(markup)) == ("<img>", True, 2)
    spark.range(1).selectExpr(f"id + 1 AS `{markup}`").collect()
    monitor = Monitor(site, TOKEN)
    for link in re.findall('href="(queries/.*?)"', monitor.get()[1]):
        page = monitor.get(link)[1]
        assert (re.search("<(script|img)", page), "&lt;script&gt;" in page) == (None, True)


def test_a_page_with_no_token_is_not_served_under_a_foreign_name(start_server):
    monitor = Monitor(start_server(*HTTP))
    assert [monitor.get(Host=host)[0] for host in ("localhost:1", "example.test")] == [200, 403]

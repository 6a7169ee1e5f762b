"""A query's own page says where its time went, and what each step did."""

import re
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import PySparkException
from pyspark.sql import functions as F

from harness.calls import Calls, eventually
from harness.monitor import HTTP, Monitor, table, text_of
from harness.observe import backends
from harness.server import Server
from harness.workers import Worker, naming

KEY = "hunter2hunter2hu"


@pytest.fixture(scope="module")
def server():
    with Server("--memory-limit", "32M", "--max-connections", "1", *HTTP) as server:
        yield server


@pytest.fixture
def monitor(server):
    return Monitor(server)


def steps(page):
    """The rows, bytes, spill and time of each step, by its first word."""
    return {re.match(r"\w+", step)[0]: figures[:4] for step, *figures in table(page, "plan")}


def seconds(page):
    legend = re.findall(r"<li>.*?</i>(.*?) <b>(\S+) s</b>", page)
    return {name: float(time) for name, time in legend}


def verdict(page):
    return text_of("".join(re.findall('<p class="verdict">.*?</p>', page)))


def figure(page, name):
    return text_of(re.search(f"<dt>{name}</dt><dd>(.*?)</dd>", page)[1])


def test_each_step_has_its_rows(pg, read, monitor):
    pg.execute("CREATE TABLE t AS SELECT n, 'Ann' AS name FROM generate_series(1, 5000) n")
    split = read(dbtable="t", partitionColumn="n", lowerBound=0, upperBound=5000, numPartitions=4)
    kept = split.filter("length(soundex(name)) * n <= 4000")
    kept.groupBy(F.col("n") % 10).count().orderBy("count").limit(3).collect()
    page = monitor.query_page()
    rows = {step: figures[0] for step, figures in steps(page).items()}
    assert rows == {"Sort": "3", "Aggregate": "10", "Filter": "1,000", "PostgreSQL": "5,000"}
    assert steps(page)["Sort"][1] == "36 B"
    assert (figure(page, "State"), figure(page, "Rows")) == ("succeeded", "3")
    total = float(figure(page, "Time").removesuffix(" s"))
    assert sum(seconds(page).values()) == pytest.approx(total, abs=0.005)


def test_waits_for_postgresql_and_for_a_connection_are_told_apart(pg, read, monitor):
    slow = read(query="SELECT 1 AS n FROM pg_advisory_xact_lock(1)")
    pg.execute("SELECT pg_advisory_lock(1)")
    with ThreadPoolExecutor() as pool:
        try:
            first = pool.submit(slow.collect)
            eventually(lambda: backends(pg, "wait_event = 'advisory'"))
            second = pool.submit(read(query="SELECT 2 AS n").collect)
            eventually(lambda: monitor.metric("waiting_queries"))
            time.sleep(1)
            page = eventually(lambda: (it := monitor.query_page("running")) and verdict(it) and it)
            assert figure(page, "State") == "running"
            assert seconds(page)["Waiting for PostgreSQL"] >= 1
            assert float(steps(page)["PostgreSQL"][3].removesuffix(" s")) >= 1
            assert re.match(
                r"Waiting for PostgreSQL took \d+%.* in the step PostgreSQL ", verdict(page)
            )
        finally:
            pg.execute("SELECT pg_advisory_unlock(1)")
        assert (first.result(), second.result()) == ([(1,)], [(2,)])
    pages = [monitor.get(link)[1] for link in re.findall('"(queries/.*?)"', monitor.get()[1])[:2]]
    (waited,) = (page for page in pages if "SELECT 2" in page)
    assert seconds(waited)["Waiting for a connection"] >= 1


def test_a_client_that_takes_no_rows_is_the_cause(spark, monitor):
    calls = Calls(spark)
    responses = calls.execute(spark.range(10**10))
    next(responses)
    eventually(lambda: verdict(monitor.query_page("running")).startswith("Waiting for the client"))
    spark.interruptAll()
    eventually(lambda: not monitor.query_page("running"))
    page = monitor.get(f"queries/{calls.operation_id}")[1]
    assert figure(page, "State") == "canceled"
    assert page == monitor.get(f"queries/{calls.operation_id}")[1]


def test_spill_counts_for_the_step_that_spills_and_nothing_is_kept(spark, monitor):
    rows = spark.range(300_000).selectExpr("id", "repeat('x', 100) AS pad")
    rows.join(rows.toDF("id", "other"), "id").agg(
        F.max(F.length("pad") + F.length("other"))
    ).first()
    page = monitor.query_page()
    assert [step for step, figures in steps(page).items() if figures[2]] == ["Inner"]
    assert steps(page)["Inner"][2] == figure(page, "Spilled")
    eventually(lambda: monitor.metric("memory_bytes") == 0)


def test_a_write_is_the_step_above_its_query(spark, pg, target, monitor, tmp_path):
    pg.execute("""CREATE TABLE t (id bigint CHECK (id > 0 OR pg_sleep(1) IS NOT NULL))""")
    target.write(spark.range(1000), "append")
    page = monitor.query_page()
    write, source = table(page, "plan")
    assert (write[:2], source[0][:5], source[1]) == (
        ["Write to PostgreSQL: t", "1,000"],
        "Range",
        "1,000",
    )
    assert float(steps(page)["Write"][3].removesuffix(" s")) >= 1
    spark.range(7).write.json(f"{tmp_path}/out")
    assert table(monitor.query_page(), "plan")[0][:2] == [f"Write files: {tmp_path}/out", "7"]


def test_a_failed_query_shows_how_far_it_came(spark, monitor):
    with pytest.raises(PySparkException):
        spark.range(100_000).selectExpr("sum(1 / (id - 50000))").collect()
    page = monitor.query_page()
    assert (figure(page, "State"), "DIVIDE_BY_ZERO" in page) == ("failed", True)
    assert (steps(page)["Aggregate"][0], steps(page)["Range"][0] != "0") == ("0", True)


def test_a_join_still_sends_its_keys_to_the_scan(spark, pg, read, monitor):
    pg.execute("CREATE TABLE t AS SELECT n AS id FROM generate_series(1, 5000) n; ANALYZE")
    assert len(spark.range(1, 4).join(read(dbtable="t"), "id").collect()) == 3
    page = monitor.query_page()
    assert (steps(page)["PostgreSQL"][0], "IN (1, 2, 3)" in page) == ("3", True)


def test_a_statement_that_the_engine_took_over_says_so(pg, read, monitor):
    pg.execute("CREATE TABLE t AS SELECT 1e308::float8 AS x FROM generate_series(1, 2)")
    assert read(dbtable="t").agg(F.sum("x")).first()[0] == float("inf")
    assert "PostgreSQL gave up on this statement" in monitor.query_page()


def test_steps_on_workers_are_shown_without_figures(pg, jdbc, start_server, connect):
    pg.execute("CREATE TABLE t AS SELECT n FROM generate_series(1, 5000) n; ANALYZE")
    worker = connect.stack.enter_context(Worker())
    server = start_server(*naming([worker]), "--worker-min-rows", "1", *HTTP)
    frame = connect(server).read.format("jdbc").load(**jdbc, dbtable="t", pushDownAggregate=False)
    assert frame.agg(F.max("n")).collect() == [(5000,)]
    page = Monitor(server).query_page()
    assert {step: it[0] for step, it in steps(page).items()} == {
        "On": "1",
        "Aggregate": "",
        "PostgreSQL": "",
    }
    assert (worker.work("tasks") > 0, "Waiting for workers" in page) == (True, True)


def test_a_query_of_many_or_large_plans_has_a_page_of_bounded_size(spark, monitor):
    rounds = "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < 20) TABLE r"
    spark.sql(rounds).collect()
    page = monitor.query_page()
    assert (page.count("<table>"), "are not shown" in page) == (5, True)
    spark.sql(" UNION ALL ".join(f"SELECT {n} AS n" for n in range(300))).collect()
    assert "Steps that are not shown" in monitor.query_page()


@pytest.mark.parametrize("text", ["SELECT 1", "SHOW TABLES", "SET job.day = 1"])
def test_a_statement_and_its_rows_are_one_query(spark, monitor, text):
    def listed():
        return set(re.findall('"(queries/.*?)"', monitor.get()[1]))

    for fetch in ("collect", "show", "first"):
        before = listed()
        getattr(spark.sql(text), fetch)()
        assert len(listed() - before) == 1, fetch


def test_the_page_shows_no_key_and_no_password(spark, read, monitor):
    keyed = spark.range(9).select(
        F.concat(F.lit(KEY), F.substring(F.lit(""), "id", "id")).alias("k")
    )
    keyed.orderBy(F.concat("k", F.lit(KEY))).select("k", F.expr("aes_encrypt('a', k)")).collect()
    page = monitor.query_page()
    assert ("Sort" in steps(page), "hunter2" in page) == (True, False)
    read(query="SELECT 'password=hunter2' AS login").filter("soundex(login) > ''").collect()
    page = monitor.query_page()
    assert ("password=..." in page, "hunter2" in page) == (True, False)


def test_an_unknown_query_is_not_found(monitor):
    assert [monitor.get(f"queries/{id}")[0] for id in (uuid.uuid4(), "x", "")] == [404] * 3

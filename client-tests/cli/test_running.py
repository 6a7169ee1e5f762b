"""The life of a shared server: limits, draining, progress, health, logs and metrics."""

import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from pyspark.errors import PySparkException

from harness.calls import Calls, eventually
from harness.monitor import HTTP, Monitor
from harness.observe import backends
from harness.postgres import jdbc_options

SERVING, NOT_SERVING = b"\x08\x01", b"\x08\x02"
LOCKED = "wait_event = 'advisory'"


def health(server):
    with grpc.insecure_channel(server.address) as channel:
        return channel.unary_unary("/grpc.health.v1.Health/Check")(b"")


@pytest.fixture
def held(pg, jdbc):
    """`held(spark)` is a query that waits in PostgreSQL until `held.release()`."""
    pg.execute("SELECT pg_advisory_lock(1)")

    def held(spark):
        return spark.read.format("jdbc").options(**held.options).load()

    held.options = {**jdbc, "query": "SELECT 7 AS n FROM pg_advisory_xact_lock_shared(1)"}
    held.release = lambda: pg.execute("SELECT pg_advisory_unlock(1)")
    return held


@pytest.fixture
def pool(held):
    with ThreadPoolExecutor() as pool:
        yield pool
        held.release()


def test_a_session_past_the_limit_is_refused(start_server, connect):
    server = start_server("--max-sessions", "1")
    first, second = server.session(), connect(server)
    assert first.range(1).count() == 1
    with pytest.raises(PySparkException, match="1 sessions.*--max-sessions"):
        second.range(1).count()
    first.stop()
    assert second.range(1).count() == 1


def test_a_query_past_the_limit_is_refused(start_server, connect, pg, held, pool):
    server = start_server("--max-queries", "1", *HTTP)
    spark = connect(server)
    query = pool.submit(held(spark).collect)
    eventually(lambda: backends(pg, LOCKED))
    with pytest.raises(PySparkException, match="1 queries.*--max-queries"):
        spark.range(1).count()
    held.release()
    assert query.result()[0].n == 7
    assert spark.range(1).count() == 1
    assert Monitor(server).metric('queries_total{outcome="refused"}') == 1


def test_a_request_past_the_limit_is_refused(server):
    with grpc.insecure_channel(server.address) as channel:
        call = channel.unary_unary("/spark.connect.SparkConnectService/Config")
        with pytest.raises(grpc.RpcError, match="too large.*134217728"):
            call(bytes(129 << 20))


def test_sigterm_lets_running_queries_finish(start_server, connect, pg, held, pool):
    server = start_server(*HTTP)
    spark, monitor = connect(server), Monitor(server)
    query = pool.submit(held(spark).toPandas)
    eventually(lambda: backends(pg, LOCKED))
    assert (health(server), monitor.get("health")[0]) == (SERVING, 200)
    server.process.send_signal(signal.SIGTERM)
    eventually(lambda: health(server) == NOT_SERVING)
    assert monitor.get("health") == (503, "draining\n")
    with pytest.raises(PySparkException, match="shutting down"):
        spark.range(1).count()
    held.release()
    assert list(query.result().n) == [7]
    assert server.process.wait(20) == 0


@pytest.mark.parametrize(("stop", "grace"), [(signal.SIGTERM, "1"), (signal.SIGINT, "600")])
def test_stopping_cancels_what_has_not_finished(start_server, connect, pg, held, pool, stop, grace):
    server = start_server("--drain-timeout", grace)
    query = pool.submit(held(connect(server)).collect)
    eventually(lambda: backends(pg, LOCKED))
    server.process.send_signal(stop)
    with pytest.raises(PySparkException, match="OPERATION_CANCELED"):
        query.result()
    assert server.process.wait(20) == 0
    eventually(lambda: not backends(pg))


def test_a_killed_client_has_its_statement_cancelled(start_server, pg, held, tmp_path):
    server = start_server("--reattach-timeout", "1", *HTTP)
    script = tmp_path / "client.py"
    script.write_text(
        "from pyspark.sql import SparkSession\n"
        f"spark = SparkSession.builder.remote({server.url!r}).create()\n"
        f"spark.read.format('jdbc').options(**{held.options!r}).load().collect()\n"
    )
    with subprocess.Popen([sys.executable, script]) as client:
        try:
            eventually(lambda: backends(pg, LOCKED))
        finally:
            client.kill()
    eventually(lambda: not backends(pg, "state <> 'idle'"))
    assert Monitor(server).metric("running_queries") == 0


def test_a_database_that_restarts_in_a_read_gives_an_error(start_server, connect, start_postgres):
    server, postgres = start_server(*HTTP), start_postgres()
    with postgres.connect() as pg:
        reader = connect(server).read.format("jdbc").options(**jdbc_options(pg))
    rows = reader.load(query="SELECT repeat('x', 9000), generate_series(1, 10000000)")
    rows = rows.toLocalIterator()
    next(rows)
    postgres.stop("immediate")
    postgres.start()
    with pytest.raises(PySparkException, match="was lost"):
        sum(1 for _ in rows)
    assert reader.load(query="SELECT 1").count() == 1
    eventually(lambda: Monitor(server).metric("running_queries") == 0)


def test_a_long_query_reports_its_progress(spark, held, pool):
    calls = []
    spark.registerProgressHandler(lambda stages, done, **_: calls.append((list(stages), done)))
    spark.conf.set("spark.connect.progress.reportInterval", "20ms")
    query = pool.submit(held(spark).collect)
    eventually(lambda: any(s.num_tasks > 1 for stages, _ in calls[:] for s in stages))
    assert all(stage.num_completed_tasks < stage.num_tasks for (stage,), _ in calls[:])
    held.release()
    assert query.result()[0].n == 7
    (stage,), done = calls[-1]
    assert (done, stage.done, stage.num_completed_tasks) == (True, True, stage.num_tasks)
    assert stage.num_bytes_read > 0


def test_progress_messages_leave_a_streamed_result_whole(spark):
    spark.conf.set("spark.connect.progress.reportInterval", "10ms")
    responses = list(Calls(spark).execute(spark.range(9_000_000).filter("id % 9 = 0")))
    assert any(response.HasField("execution_progress") for response in responses)
    assert [int(r.response_id) for r in responses] == list(range(1, len(responses) + 1))
    assert sum(response.arrow_batch.row_count for response in responses) == 1_000_000


def test_a_query_is_one_line_in_the_log_whatever_it_holds(start_server, connect):
    server = start_server()
    spark = connect(server)
    calls = Calls(spark)
    before = len(server.log().splitlines())
    with pytest.raises(grpc.RpcError):
        list(calls.execute(spark.range(1).select("x\nINFO forged \x1b[31m")))
    (line,) = server.log().splitlines()[before:]
    assert re.search(rf"operation={calls.operation_id} .*error=.*x\\nINFO forged", line)
    assert "\x1b" not in line


def test_metrics_count_queries_rows_and_connections(start_server, connect, pg, held, pool):
    server = start_server(*HTTP)
    spark, metric = connect(server), Monitor(server).metric
    spark.range(5).collect()
    with pytest.raises(PySparkException):
        spark.range(1).select("missing").collect()
    query = pool.submit(held(spark).collect)
    eventually(lambda: backends(pg, LOCKED))
    database = f"{pg.info.host}:{pg.info.port}/{pg.info.dbname}"
    busy = f'connections{{database="{database}",state="busy"}}'
    assert [metric(name) for name in ("running_queries", "sessions", busy)] == [1, 1, 1]
    spark.interruptAll()
    assert "OPERATION_CANCELED" in str(query.exception())
    for outcome in ("succeeded", "failed", "canceled"):
        assert metric(f'queries_total{{outcome="{outcome}"}}') == 1
    assert (metric("rows_total"), metric("query_seconds_count")) == (5, 3)
    eventually(lambda: metric(busy) == 0)

"""Running queries: reattachment, release, back-pressure and interrupts."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pyarrow as pa
import pytest
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from harness.calls import Calls, batches, eventually
from harness.proxy import CuttingProxy

ENDLESS = 10**15


def assert_holds_each_id_once(tables, count):
    ids = pa.concat_tables(tables)["id"].to_numpy()
    assert np.array_equal(np.sort(ids), np.arange(count))


def sleepers(pg):
    return pg.execute(
        "SELECT count(*) FROM pg_stat_activity"
        " WHERE datname = current_database() AND wait_event = 'PgSleep'"
    ).fetchone()[0]


@pytest.fixture
def sleeping(read):
    return read(query="SELECT 1 AS n FROM pg_sleep(600)")


def test_broken_connections_lose_and_repeat_no_row(server):
    with CuttingProxy(int(server.address.split(":")[1]), limit=20 << 20) as proxy:
        spark = SparkSession.builder.remote(f"sc://127.0.0.1:{proxy.port}").create()
        table = spark.range(8_000_000).toArrow()
        spark.stop()
    assert proxy.cuts >= 3
    assert_holds_each_id_once([table], 8_000_000)


def test_reattaching_continues_after_the_named_response(spark):
    calls = Calls(spark)
    responses = list(calls.execute(spark.range(1_000_000)))
    assert responses[-1].HasField("result_complete")
    assert list(calls.reattach(responses[1].response_id)) == responses[2:]
    assert list(calls.reattach()) == responses


def test_a_new_stream_replaces_the_old_one(spark):
    calls = Calls(spark)
    old = calls.execute(spark.range(ENDLESS))
    first = next(old)
    calls.release(first.response_id)
    new = calls.reattach(first.response_id)
    assert next(new).arrow_batch.start_offset == 0
    with pytest.raises(grpc.RpcError, match="INVALID_CURSOR.DISCONNECTED"):
        list(old)


def test_reattaching_where_that_is_impossible_is_an_error(spark):
    calls = Calls(spark)
    spark.range(1).collect()
    with pytest.raises(grpc.RpcError, match="OPERATION_NOT_FOUND"):
        list(calls.reattach())
    responses = list(calls.execute(spark.range(10)))
    with pytest.raises(grpc.RpcError, match="POSITION_NOT_FOUND"):
        list(calls.reattach("elsewhere"))
    calls.release(responses[1].response_id)
    with pytest.raises(grpc.RpcError, match="POSITION_NOT_AVAILABLE"):
        list(calls.reattach(responses[0].response_id))


def test_a_resent_operation_runs_once(spark):
    calls = Calls(spark)
    responses = list(calls.execute(spark.range(3)))
    assert list(calls.execute(spark.range(99))) == responses
    calls.release()
    with pytest.raises(grpc.RpcError, match="OPERATION_ABANDONED"):
        list(calls.execute(spark.range(3)))


@pytest.mark.parametrize("reattachable", [True, False])
def test_a_client_that_never_releases_gets_every_row(spark, reattachable):
    responses = Calls(spark).execute(spark.range(6_000_000), reattachable)
    assert_holds_each_id_once(batches(responses), 6_000_000)


def test_a_query_waits_for_its_client_to_release(spark):
    calls = Calls(spark)
    stream = calls.execute(spark.range(ENDLESS))
    calls.release(next(stream).response_id)
    with ThreadPoolExecutor() as pool:
        received = []
        pool.submit(lambda: [received.append(r.ByteSize()) for r in stream])
        try:
            eventually(lambda: sum(received) >= 16 << 20)
            time.sleep(0.5)
        finally:
            stream.cancel()
    assert sum(received) <= 20 << 20


def test_an_abandoned_operation_is_cancelled(start_server, connect):
    server = start_server("--reattach-timeout", "1")
    spark = connect(server)
    calls = Calls(spark)
    stream = calls.execute(spark.range(ENDLESS))
    next(stream)
    stream.cancel()
    eventually(lambda: "OPERATION_CANCELED" in server.log())
    with pytest.raises(grpc.RpcError, match="OPERATION_ABANDONED"):
        list(calls.reattach())


def test_a_query_whose_client_is_away_makes_way_only_for_one_that_waits(
    start_server, connect, jdbc, pg
):
    spark = connect(start_server("--max-connections", "1", "--reattach-timeout", "25"))
    reader = spark.read.format("jdbc").options(**jdbc)
    one = reader.option("query", "SELECT 1").load()
    stream = Calls(spark).execute(reader.option("query", "SELECT 1 FROM pg_sleep(600)").load())
    eventually(lambda: sleepers(pg))
    stream.cancel()
    time.sleep(6)
    assert sleepers(pg) == 1
    with ThreadPoolExecutor() as pool:
        assert pool.submit(one.count).result(15) == 1
    assert sleepers(pg) == 0


def test_a_script_that_ends_without_stop_is_no_failed_query(start_server, tmp_path):
    server, script = start_server(), tmp_path / "job.py"
    script.write_text(
        "from pyspark.sql import SparkSession\n"
        f"SparkSession.builder.remote('{server.url}').getOrCreate().range(1).collect()"
    )
    subprocess.run([sys.executable, script], check=True)
    assert (server.log().count("query ended"), "error" in server.log()) == (1, False)


def test_interrupt_all_cancels_the_statement_in_postgres(spark, pg, sleeping):
    with ThreadPoolExecutor() as pool:
        query = pool.submit(sleeping.collect)
        eventually(lambda: sleepers(pg))
        assert len(spark.interruptAll()) == 1
        with pytest.raises(PySparkException) as raised:
            query.result()
    assert (raised.value.getCondition(), raised.value.getSqlState()) == (
        "OPERATION_CANCELED",
        "HY008",
    )
    eventually(lambda: not sleepers(pg))
    assert spark.interruptAll() == []
    assert spark.range(2).count() == 2


def test_interrupts_choose_by_tag_or_id_within_one_session(server, spark, connect):
    tagged, other = Calls(spark), Calls(spark)
    streams = [
        tagged.execute(spark.range(ENDLESS), tags=["nightly"]),
        other.execute(spark.range(ENDLESS), tags=["hourly"]),
    ]
    for stream in streams:
        next(stream)
    assert connect(server).interruptAll() == []
    assert spark.interruptTag("nightly") == [tagged.operation_id]
    assert spark.interruptOperation(other.operation_id) == [other.operation_id]
    for stream in streams:
        with pytest.raises(grpc.RpcError, match="OPERATION_CANCELED"):
            list(stream)


@pytest.mark.parametrize("ending", ["release", "stop", "hang up"])
def test_a_query_ends_when_nobody_can_read_it(spark, pg, sleeping, ending):
    calls = Calls(spark)
    stream = calls.execute(sleeping, reattachable=ending != "hang up")
    eventually(lambda: sleepers(pg))
    {"release": calls.release, "stop": spark.client.release_session, "hang up": stream.cancel}[
        ending
    ]()
    assert eventually(lambda: not sleepers(pg))

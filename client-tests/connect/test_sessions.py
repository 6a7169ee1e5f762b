"""Sessions: their identity, settings, artifacts and end."""

import uuid
import zlib

import grpc
import pandas as pd
import pytest
from pyspark.errors import PySparkException, UnsupportedOperationException
from pyspark.sql import SparkSession
from pyspark.sql.connect import proto

from harness.calls import Calls, eventually


def condition(action):
    with pytest.raises(PySparkException) as raised:
        action()
    return raised.value.getCondition()


def test_reports_the_spark_version(spark):
    assert spark.version == "4.2.1"


def test_settings_are_set_read_and_unset(spark):
    spark.conf.set("my.key", "é")
    assert spark.conf.get("my.key") == spark.conf.get("my.key", "other") == "é"
    assert spark.conf.getAll["my.key"] == "é"
    spark.conf.unset("my.key")
    assert spark.conf.get("my.key", "other") == "other"
    assert spark.conf.get("my.key", None) is None
    assert condition(lambda: spark.conf.get("my.key")) == "SQL_CONF_NOT_FOUND"
    assert spark.conf.isModifiable("spark.sql.session.timeZone")


def test_the_callers_default_replaces_the_settings_own(spark):
    assert spark.conf.get("spark.sql.caseSensitive") == "false"
    assert spark.conf.get("spark.sql.caseSensitive", None) is None


def test_a_bad_setting_is_refused_and_the_old_value_stays(spark):
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    with pytest.raises(PySparkException, match="Mars/Olympus"):
        spark.conf.set("spark.sql.session.timeZone", "Mars/Olympus")
    assert spark.conf.get("spark.sql.session.timeZone") == "Asia/Tokyo"


def test_builder_settings_reach_the_session(server):
    spark = SparkSession.builder.remote(server.url).config("my.key", "built").create()
    assert spark.conf.get("my.key") == "built"
    spark.stop()


def test_a_session_is_named_by_its_user_and_id(server):
    shared = uuid.uuid4()
    first, again, other = (
        SparkSession.builder.remote(f"{server.url}/;user_id={user};session_id={shared}").create()
        for user in ("a", "a", "b")
    )
    first.conf.set("my.key", "1")
    assert (again.conf.get("my.key", None), other.conf.get("my.key", None)) == ("1", None)
    for spark in (first, again, other):
        spark.stop()


def test_sessions_share_no_settings(server, spark, connect):
    spark.conf.set("my.key", "1")
    assert connect(server).conf.get("my.key", None) is None


def test_a_released_session_says_that_it_is_closed(spark):
    spark.range(1).collect()
    spark.client.release_session()
    assert condition(spark.range(1).collect) == "INVALID_HANDLE.SESSION_CLOSED"


def test_an_idle_session_is_closed(start_server, connect):
    server = start_server("--session-timeout", "1")
    spark = connect(server)
    spark.conf.set("my.key", "1")
    eventually(lambda: "idle session closed" in server.log())
    assert condition(lambda: spark.conf.get("my.key")) == "INVALID_HANDLE.SESSION_CLOSED"


def test_a_session_is_not_idle_while_its_query_runs(start_server, connect, jdbc):
    spark = connect(start_server("--session-timeout", "2", "--reattach-timeout", "1"))
    slow = spark.read.format("jdbc").options(**jdbc, query="SELECT 1 AS n FROM pg_sleep(3)").load()
    assert slow.collect()[0].n == 1


def test_a_client_notices_that_the_server_has_restarted(start_server, connect):
    server = start_server()
    spark = connect(server)
    spark.conf.set("my.key", "1")
    server.process.terminate()
    server.process.wait()
    start_server("--listen", server.address)
    assert condition(lambda: spark.conf.get("my.key")) == "INVALID_HANDLE.SESSION_CHANGED"


def test_a_session_id_must_be_a_uuid(spark):
    with pytest.raises(grpc.RpcError, match="INVALID_HANDLE.FORMAT"):
        list(Calls(spark).execute(spark.range(1), session_id="first"))


def test_large_local_data_is_uploaded_as_artifacts(spark):
    spark.conf.set("spark.sql.session.localRelationCacheThreshold", 1024)
    df = spark.createDataFrame(pd.DataFrame({"n": range(100_000)}))
    assert "cached_local_relation" in str(df._plan.to_proto(spark.client))
    assert sorted(df.toPandas().n) == list(range(100_000))


def test_artifacts_for_a_jvm_are_refused_by_name(spark, tmp_path):
    script = tmp_path / "job.jar"
    script.write_text("x = 1")
    with pytest.raises((UnsupportedOperationException, grpc.RpcError), match="jars/job.jar"):
        spark.addArtifact(str(script))


@pytest.mark.parametrize(
    ("size", "crc", "fault"),
    [(3, 0, "checksum"), (4, zlib.crc32(b"abc"), "incomplete"), (2, zlib.crc32(b"abc"), "longer")],
)
def test_a_damaged_artifact_is_not_stored(spark, size, crc, fault):
    calls = Calls(spark)
    begin = {"name": "cache/x", "total_bytes": size, "initial_chunk": {"data": b"abc", "crc": crc}}
    with pytest.raises(grpc.RpcError, match=fault):
        calls.stub.AddArtifacts(
            iter([proto.AddArtifactsRequest(**calls.caller, begin_chunk=begin)])
        )
    assert not spark.client._artifact_manager.is_cached_artifact("x")

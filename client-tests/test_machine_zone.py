"""A `timestamp` with no zone is a reading of the server machine's clock."""

import pytest
from pyspark.sql import functions as F

from harness.observe import explained

TIMES = ["2024-01-15 12:00:00", "2024-03-31 01:30:00", "2024-03-31 03:30:00", "2024-07-01 00:30:00"]


@pytest.fixture
def oslo(start_server, connect, pg, jdbc):
    pg.execute("CREATE TABLE t AS SELECT x, ARRAY[x] AS xs FROM unnest(%s::timestamp[]) x", [TIMES])
    spark = connect(start_server(env={"TZ": "Europe/Oslo"}))
    return spark.read.format("jdbc").options(**jdbc, dbtable="t").load()


def test_the_reading_is_what_the_session_shows(oslo):
    shown = oslo.select(F.col("x").cast("string"), F.col("xs")[0].cast("string")).collect()
    assert [tuple(row) for row in shown] == [(time, time) for time in TIMES]
    assert oslo.select(F.unix_timestamp("x")).first()[0] == 1705316400


@pytest.mark.parametrize("time", TIMES)
def test_filters_compare_readings(oslo, time):
    position = TIMES.index(time)
    assert oslo.filter(F.col("x") == time).count() == 1
    assert oslo.filter(F.col("x") < time).count() == position
    assert oslo.filter(F.col("x") > time).count() == len(TIMES) - position - 1


def test_a_filter_runs_in_postgresql(oslo):
    assert "timestamp '2024-07-01 00:30:00'" in explained(oslo.filter(F.col("x") >= TIMES[3]))


def test_the_reading_is_written_back(oslo, pg, jdbc):
    pg.execute("CREATE TABLE copy (x timestamp, xs timestamp[], day date)")
    rows = oslo.withColumn("day", F.col("x"))
    rows.write.format("jdbc").options(**jdbc, dbtable="copy").mode("append").save()
    written = pg.execute("SELECT x::text, xs[1]::text, day::text FROM copy ORDER BY x").fetchall()
    assert written == [(time, time, time[:10]) for time in TIMES]

"""Work that is larger than --memory-limit spills, and gives the same answer."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import functions as F

from harness.calls import eventually
from harness.monitor import HTTP, Monitor
from harness.server import Server

ROWS = 300_000
JOINS = ["inner", "left", "right", "full", "left_semi", "left_anti"]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spill")
    with Server("--memory-limit", "32M", "--spill-dir", str(folder), *HTTP) as server:
        server.folder = folder
        yield server


@pytest.fixture
def tight(small, connect):
    return connect(small)


@pytest.fixture
def spilled(small):
    """Whether an operator has been refused memory. All memory must be back after the test."""
    monitor = Monitor(small)
    before = monitor.metric("memory_refusals_total")
    yield lambda: monitor.metric("memory_refusals_total") > before
    eventually(lambda: monitor.metric("memory_bytes") == 0)


def spill_files(server):
    """The open files in the spill folder. They have no names there."""
    descriptors = Path(f"/proc/{server.process.pid}/fd").iterdir()
    return [fd for fd in descriptors if fd.resolve().is_relative_to(server.folder)]


def side(spark, name, key, rows=ROWS):
    text = F.col("id").cast("string")
    return spark.range(rows).select(F.expr(key).alias(f"{name}_key"), text.alias(name))


def summary(df):
    """Changes if a row is lost, repeated or paired with another."""
    numbers = [F.coalesce(F.col(c).cast("long"), F.lit(-1)) for c in df.columns]
    mixed = (numbers[1] % 1009) * (numbers[-1] % 1013)
    return df.agg(F.count("*"), F.sum(mixed), *map(F.sum, numbers)).first()


def test_a_sort_spills(tight, spilled):
    df = tight.range(2_000_000).select((F.col("id") * 7919 % 2_000_000).alias("n"))
    assert np.array_equal(df.orderBy("n").toArrow()["n"].to_numpy(), np.arange(2_000_000))
    assert spilled()


def test_an_aggregate_spills(tight, spilled):
    groups = tight.range(2_000_000).groupBy((F.col("id") % 1_000_000).alias("k")).count()
    totals = groups.agg(F.count("*"), F.sum("k"), F.min("count"), F.max("count")).first()
    assert tuple(totals) == (1_000_000, 499_999_500_000, 2, 2)
    assert spilled()


def test_a_sorted_aggregate_that_fits_does_not_spill(start_server, connect):
    server = start_server("--memory-limit", "256M", *HTTP)
    groups = connect(server).range(1_000_000).groupBy((-F.col("id")).alias("k")).count()
    assert groups.orderBy("k").toArrow()["k"][0].as_py() == -999_999
    assert Monitor(server).metric("memory_refusals_total") == 0


@pytest.mark.parametrize("how", JOINS)
def test_a_join_spills(spark, tight, spilled, how):
    def joined(session):
        a = side(session, "a", "CASE WHEN id % 10 > 0 THEN id END")
        b = side(session, "b", "CASE WHEN id % 7 > 0 THEN id - id % 2 + 1000 END")
        return summary(a.join(b, (a.a_key == b.b_key) & (a.a != b.b), how))

    assert joined(tight) == joined(spark)
    assert spilled()


@pytest.mark.parametrize("how", JOINS)
@pytest.mark.parametrize("flipped", [False, True])
def test_a_join_with_one_key_in_most_rows_spills(spark, tight, spilled, how, flipped):
    def joined(session):
        a = side(session, "a", "CASE WHEN id % 20 > 0 THEN 5 ELSE id END")
        b = side(session, "b", "CASE WHEN id % 20 = 0 OR id < 9 THEN id END", rows=ROWS + 9000)
        left, right = (b, a) if flipped else (a, b)
        return summary(left.join(right, a.a_key == b.b_key, how))

    assert joined(tight) == joined(spark)
    assert spilled()


@pytest.mark.parametrize("how", JOINS)
def test_a_join_with_no_key_spills(spark, tight, spilled, how):
    def joined(session):
        a, b = side(session, "a", "id"), side(session, "b", "id * 200000", rows=3)
        close = a.a_key.between(b.b_key, b.b_key + 250_000)
        return summary(a.join(b, close, how))

    assert joined(tight) == joined(spark)
    assert spilled()


def test_a_cross_join_spills(tight, spilled):
    wide = tight.range(20_000).select(
        "id", F.lpad(F.col("id").cast("string"), 1000, "0").alias("s")
    )
    pairs = wide.crossJoin(tight.range(2).toDF("n"))
    totals = pairs.agg(F.sum(F.col("s").cast("long") * (F.col("n") + 1)), F.count("*")).first()
    assert tuple(totals) == (3 * sum(range(20_000)), 40_000)
    assert spilled()


def test_a_spilled_join_keeps_the_order_that_a_later_step_relies_on(tight, spilled):
    a, b = side(tight, "a", "id"), side(tight, "b", "id", rows=2 * ROWS)
    ordered = b.orderBy(F.desc("b_key")).limit(2 * ROWS - 1)
    keys = a.join(ordered, a.a_key == b.b_key).orderBy(F.desc("b_key")).toArrow()["b_key"]
    assert np.array_equal(keys.to_numpy(), np.arange(ROWS - 1, 0, -1))
    assert spilled()


def test_a_join_of_tables_spills_though_postgres_expects_few_rows(tight, spilled, pg, jdbc):
    pg.execute(
        "CREATE FUNCTION many() RETURNS SETOF int ROWS 1 LANGUAGE plpgsql"
        f" AS 'BEGIN RETURN QUERY SELECT generate_series(1, {ROWS}); END'"
    )
    pg.execute(f"CREATE TABLE t AS SELECT generate_series(1, {2 * ROWS}, 2) AS n; ANALYZE t")
    reader = tight.read.format("jdbc").options(**jdbc, pushDownJoin="false")
    many = reader.load(dbtable="(SELECT n, n::text AS s FROM many() n) m")
    both = many.join(reader.load(dbtable="t"), "n", "full")
    assert tuple(both.agg(F.count("*"), F.count("s")).first()) == (ROWS * 3 // 2, ROWS)
    assert spilled()


def test_a_small_join_does_not_spill(tight, spilled):
    assert tight.range(1000).join(tight.range(ROWS), "id").count() == 1000
    assert not spilled()


def test_what_cannot_spill_names_the_limit(tight, spilled):
    with pytest.raises(PySparkException, match="--memory-limit"):
        tight.range(5_000_000).agg(F.collect_list("id")).first()
    assert tight.range(3).count() == 3


@pytest.mark.parametrize("level", [StorageLevel.MEMORY_AND_DISK, StorageLevel.DISK_ONLY])
def test_a_cache_spills_and_keeps_its_rows(small, tight, spilled, level):
    df = tight.range(2_000_000).persist(level)
    for _ in range(2):
        assert np.array_equal(df.toArrow()["id"].to_numpy(), np.arange(2_000_000))
    held = Monitor(small).metric("memory_bytes")
    assert (held > 4096) == level.useMemory, "on disk, only its plan counts"
    assert held <= 8 << 20
    assert spill_files(small)
    df.unpersist()
    eventually(lambda: not spill_files(small))


def test_uploads_spill_and_go_with_their_session(small, spilled):
    spark = small.session()
    df = spark.createDataFrame(pd.DataFrame({"n": np.arange(2_000_000)}))
    assert df.agg(F.sum("n")).first()[0] == 1_999_999_000_000
    assert Monitor(small).metric("memory_bytes") <= 8 << 20
    assert spill_files(small)
    spark.stop()
    eventually(lambda: not spill_files(small))


def test_an_idle_session_gives_up_its_cache(start_server):
    server = start_server("--session-timeout", "1", *HTTP)
    monitor, spark = Monitor(server), server.session()
    df = spark.range(100_000).cache()
    df.createTempView("kept")
    assert df.count() == 100_000
    assert monitor.metric("memory_bytes") >= 800_000
    eventually(lambda: monitor.metric("sessions") == monitor.metric("memory_bytes") == 0)
    spark.stop()

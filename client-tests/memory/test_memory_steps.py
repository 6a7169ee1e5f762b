"""Shuffles, windows, wide rows, DISTINCT and what sessions keep all stay within --memory-limit."""

import resource
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import test_memory
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import Window
from pyspark.sql import functions as F

from harness.calls import eventually
from harness.monitor import HTTP, Monitor

small, tight, spilled = test_memory.small, test_memory.tight, test_memory.spilled

ROWS = 120_000
WIDE_ROWS = 3000


def padded(spark, rows=ROWS, width=400):
    """Each row has its own text, and each 30 share a key. The text is larger than the limit."""
    text = F.concat(F.col("id").cast("string"), F.lit("x" * width))
    return spark.range(0, rows, 1, 2).select("id", F.expr("id div 30 AS k"), text.alias("s"))


def intact(df, *columns):
    """These columns by id, if each row still has its own text."""
    own = F.startswith("s", F.concat(F.col("id").cast("string"), F.lit("x"))).alias("own")
    table = df.select("id", own, *columns).toArrow().sort_by("id")
    assert table["own"].to_numpy().all()
    assert np.array_equal(table["id"].to_numpy(), np.arange(len(table)))
    return [table[name].to_numpy() for name in columns]


def peak_megabytes(server):
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) >> 10


def test_a_ranking_spills(tight, spilled):
    number = F.row_number().over(Window.partitionBy("k").orderBy("id"))
    (numbers,) = intact(padded(tight).withColumn("n", number), "n")
    assert np.array_equal(numbers, np.arange(ROWS) % 30 + 1)
    assert spilled()


def test_a_shuffle_spills_the_partitions_that_are_read_last(tight, spilled):
    df = padded(tight).repartition(5, "k").withColumn("part", F.spark_partition_id())
    df = df.withColumn("wanted", F.pmod(F.hash("k"), F.lit(5))).coalesce(1)
    part, wanted = intact(
        df.withColumn("n", F.monotonically_increasing_id()).filter("n >= 0"), "part", "wanted"
    )
    assert len(part) == ROWS
    assert np.array_equal(part, wanted)
    assert spilled()


def test_a_window_holds_one_partition_at_a_time(start_server, connect):
    server = start_server("--memory-limit", "32M")
    spark, total = connect(server), F.sum("id").over(Window.partitionBy("k"))
    intact(padded(spark, 60).withColumn("n", total), "n")
    before = peak_megabytes(server)
    (totals,) = intact(padded(spark, width=2500).withColumn("n", total), "n")
    assert np.array_equal(totals, np.arange(ROWS) // 30 * 900 + 435)
    assert peak_megabytes(server) - before < 250


@pytest.mark.parametrize("size", [1, 7, 8192, 20_000])
def test_a_window_finds_partitions_across_batches(spark, size):
    rows, window = 40_000, Window.partitionBy(F.expr(f"nullif(id div {size}, 1)")).orderBy("id")
    df = padded(spark, rows, 1).withColumns(
        {"before": F.lag("id", 1, -1).over(window), "share": F.cume_dist().over(window)}
    )
    before, share = intact(df, "before", "share")
    ids = np.arange(rows)
    assert np.array_equal(before, np.where(ids % size, ids - 1, -1))
    assert np.array_equal(share, (ids % size + 1) / np.minimum(size, rows - ids // size * size))


@pytest.mark.filterwarnings("ignore")
def test_a_partition_larger_than_memory_spills_the_columns_that_are_not_read(tight, spilled):
    df = padded(tight).withColumn("n", F.max("id").over(Window.partitionBy()) - F.col("id"))
    assert np.array_equal(intact(df, "n")[0], np.arange(ROWS)[::-1])
    assert spilled()


@pytest.mark.filterwarnings("ignore")
def test_a_partition_whose_arguments_do_not_fit_names_the_limit(tight, spilled):
    with pytest.raises(PySparkException, match=r"partition of a window.*--memory-limit"):
        padded(tight).select(F.max("s").over(Window.partitionBy())).first()


def test_ranges_spill_and_keep_equal_keys_together(tight, spilled):
    df = padded(tight).repartitionByRange(7, F.desc("k"), F.substring("s", -300, 300))
    keys, parts = intact(df.withColumn("part", F.spark_partition_id()), "k", "part")
    assert (np.diff(parts) <= 0).all()
    assert len(set(zip(keys, parts, strict=True))) == ROWS // 30
    assert np.abs(np.bincount(parts, minlength=7) - ROWS / 7).max() <= 30
    assert spilled()


@pytest.mark.parametrize(("rows", "parts"), [(0, []), (3, [0, 1, 2])])
def test_ranges_may_outnumber_the_rows(spark, rows, parts):
    df = spark.range(rows).repartitionByRange(5, "id").select(F.spark_partition_id())
    assert [row[0] for row in df.collect()] == parts


@pytest.mark.parametrize("key", ["-id", "concat(lpad(9999 - id, 4, '0'), s)"])
def test_a_sort_of_wide_rows_spills(tight, spilled, key):
    df = padded(tight, WIDE_ROWS, 20_000).orderBy(F.expr(key))
    (places,) = intact(df.withColumn("place", F.monotonically_increasing_id()), "place")
    assert np.array_equal(places, np.arange(WIDE_ROWS)[::-1])
    assert spilled()


@pytest.mark.parametrize(("rows", "width"), [(ROWS, 400), (WIDE_ROWS, 20_000)])
def test_distinct_rows_spill(tight, spilled, rows, width):
    df = padded(tight, rows, width)
    assert len(intact(df.union(df.filter("id % 9 = 0")).distinct(), "k")[0]) == rows
    assert spilled()


def test_a_grouping_that_spills_leaves_little_freed_memory_behind(start_server, connect):
    server = start_server("--memory-limit", "256M")
    spark = connect(server)
    assert padded(spark, 60).distinct().count() == 60
    before = peak_megabytes(server)
    assert padded(spark, 30_000, 20_000).distinct().count() == 30_000
    assert peak_megabytes(server) - before < 350


def test_several_distinct_counts_spill(tight, spilled):
    totals = padded(tight).agg(
        F.countDistinct("s"), F.countDistinct("k"), F.count("*"), F.avg("id")
    )
    assert tuple(totals.first()) == (ROWS, ROWS // 30, ROWS, (ROWS - 1) / 2)
    assert spilled()


def test_distinct_aggregates_beside_others(spark):
    calls = """count(DISTINCT a), count(DISTINCT b), count(DISTINCT a, b), sum(DISTINCT a),
        count(DISTINCT b) FILTER (WHERE a > 3), count(a), min(a), max(b) FILTER (WHERE a = 1), sum(b)"""
    rows = "(SELECT id % 3 AS g, nullif(id % 7, 2) AS a, id % 11 AS b FROM range({}))"
    groups = defaultdict(list)
    for n in range(100):
        groups[n % 3].append((None if n % 7 == 2 else n % 7, n % 11))

    def expected(pairs):
        full, seconds = [(a, b) for a, b in pairs if a is not None], [b for _, b in pairs]
        firsts = {a for a, _ in full}
        counts = len(firsts), len(set(seconds)), len(set(full)), sum(firsts)
        filtered = len({b for a, b in full if a > 3})
        return *counts, filtered, len(full), 0, max(b for a, b in full if a == 1), sum(seconds)

    got = spark.sql(f"SELECT g, {calls} FROM {rows.format(100)} GROUP BY g").collect()
    assert {row[0]: row[1:] for row in got} == {g: expected(pairs) for g, pairs in groups.items()}
    nothing = spark.sql(f"SELECT {calls} FROM {rows.format(100)} WHERE b > 11").first()
    assert tuple(nothing) == (0, 0, 0, None, 0, 0, None, None, None)


def test_a_cache_of_many_partitions_takes_few_files(start_server, connect):
    server = start_server("--memory-limit", "32M")
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (128, 128))
    df = connect(server).range(0, 4000, 1, 2000).persist(StorageLevel.DISK_ONLY)
    table = df.select("id", F.spark_partition_id().alias("part")).toArrow()
    assert np.array_equal(table["id"].to_numpy(), np.arange(4000))
    assert np.array_equal(table["part"].to_numpy(), np.arange(4000) // 2)


def test_a_sort_of_many_partitions_takes_few_files(start_server, connect):
    server = start_server("--memory-limit", "32M")
    resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE, (128, 128))
    df = padded(connect(server)).repartition(500, "id").orderBy(-F.col("id"))
    (places,) = intact(df.withColumn("place", F.monotonically_increasing_id()), "place")
    assert np.array_equal(places, np.arange(ROWS)[::-1])


def test_views_count_against_the_limit(small, spilled):
    spark, monitor = small.session(), Monitor(small)
    df = spark.createDataFrame(pd.DataFrame({"n": np.arange(100_000)}))
    for n in range(10):
        df.createTempView(f"v{n}")
    assert monitor.metric("memory_bytes") >= 8_000_000
    with pytest.raises(PySparkException, match=r"temporary views.*--memory-limit"):
        df.createTempView("more")
    spark.catalog.dropTempView("v0")
    df.createTempView("more")
    assert spark.table("more").count() == 100_000
    spark.stop()


def test_a_query_reads_a_large_upload_piece_by_piece(start_server):
    server = start_server("--memory-limit", "32M", *HTTP)
    spark, rows = server.session(), 200_000
    df = spark.createDataFrame(pd.DataFrame({"n": np.arange(rows), "s": ["x" * 1000] * rows}))
    assert spark.range(1).count() == 1
    before = peak_megabytes(server)
    assert tuple(df.agg(F.sum("n"), F.count("s")).first()) == (sum(range(rows)), rows)
    assert peak_megabytes(server) - before < 150
    spark.stop()
    eventually(lambda: Monitor(server).metric("memory_bytes") == 0)

"""`cache()` and `persist()` keep rows, so that PostgreSQL is read once."""

import pytest
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import functions as F


@pytest.fixture
def numbers(pg, read):
    pg.execute("CREATE TABLE t AS SELECT n, n % 3 AS k FROM generate_series(1, 100) n")
    return read(dbtable="t")


def test_cached_rows_outlive_their_table(pg, numbers):
    kept = numbers.filter("n <= 10").cache()
    assert kept.count() == 10
    pg.execute("DROP TABLE t")
    assert kept.filter(numbers.k == 0).agg(F.sum(kept.n)).first()[0] == 3 + 6 + 9
    assert kept.alias("a").join(kept.alias("b"), "n").count() == 10


def test_nothing_is_read_before_the_first_action(pg, numbers):
    kept = numbers.persist(StorageLevel.MEMORY_ONLY)
    assert kept.columns == ["n", "k"]
    pg.execute("DELETE FROM t WHERE n > 5")
    assert kept.count() == 5
    assert kept.storageLevel == StorageLevel.MEMORY_ONLY


def test_a_partial_action_keeps_every_row(pg, numbers):
    kept = numbers.cache()
    kept.limit(1).collect()
    pg.execute("TRUNCATE t")
    assert kept.count() == 100


def test_unpersist_reads_the_source_again(pg, numbers):
    numbers.cache().count()
    pg.execute("DELETE FROM t WHERE n > 5")
    assert numbers.count() == 100
    assert numbers.unpersist().count() == 5


@pytest.mark.parametrize(
    "forget", ["UNCACHE TABLE v", "CLEAR CACHE"], ids=lambda text: text.split()[0]
)
def test_a_view_is_cached_and_freed_in_sql(spark, pg, numbers, forget):
    numbers.createOrReplaceTempView("v")
    spark.sql("CACHE TABLE v")
    pg.execute("DELETE FROM t WHERE n > 5")
    assert spark.table("v").count() == 100
    spark.sql(forget)
    assert spark.table("v").count() == 5


def test_a_failed_action_caches_nothing(pg, numbers):
    kept = numbers.select((F.lit(1) / (F.col("n") - 100)).alias("x")).cache()
    with pytest.raises(PySparkException, match="DIVIDE_BY_ZERO"):
        kept.collect()
    pg.execute("DELETE FROM t WHERE n = 100")
    assert kept.count() == 99


def test_a_cache_belongs_to_its_session(pg, jdbc, numbers, server, connect):
    numbers.cache().count()
    pg.execute("TRUNCATE t")
    assert connect(server).read.format("jdbc").options(**jdbc, dbtable="t").load().count() == 0


def test_a_cached_frame_joins_the_frame_that_it_was_made_from(spark):
    source = spark.range(3).withColumn("a", F.lit(1)).withColumn("b", F.col("id") * 10)
    for derived in (
        source.select((F.col("id") + 1).alias("next")),
        source.withColumn("id", F.col("id") + 1).withColumn("b", F.lit(0)).toDF("next", "x", "y"),
    ):
        joined = derived.cache().join(source, derived.next == source.id)
        for _ in ("computed", "kept"):
            assert sorted(joined.select("next", source.b).collect()) == [(1, 10), (2, 20)]


def test_a_filter_or_sort_names_a_column_that_the_cache_left_out(pg, numbers):
    assert numbers.cache().count() == 100
    pg.execute("DELETE FROM t")
    narrow = numbers.select("n").cache().select((F.col("n") * 2).alias("twice")).cache()
    assert narrow.count() == 100
    assert narrow.filter("k = 0").count() == 33
    assert narrow.orderBy(numbers.k, F.desc("n")).first() == (198,)
    with pytest.raises(PySparkException, match="UNRESOLVED_COLUMN"):
        narrow.filter("other = 0").count()

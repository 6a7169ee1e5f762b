"""DataFrame behaviour that needs more rows or more steps than a recorded case has."""

import pandas as pd
import pytest
from pyspark.errors import PySparkException
from pyspark.sql import Observation
from pyspark.sql import functions as F


@pytest.fixture
def large(pg, read):
    """Large enough to be read on several connections, and so in no fixed order."""
    pg.execute(
        "CREATE TABLE t AS SELECT n, repeat('x', 400) AS pad FROM generate_series(1, 150000) n"
    )
    return read(dbtable="t").select("n")


def test_a_large_pandas_frame_arrives_whole_and_in_order(spark):
    sent = pd.DataFrame({"n": range(200_000), "s": [f"row {n}" for n in range(200_000)]})
    pd.testing.assert_frame_equal(spark.createDataFrame(sent).toPandas(), sent)


def test_the_parts_of_a_random_split_hold_each_row_once(large):
    parts = large.randomSplit([1.0, 2.0], seed=3)
    first, second = (part.toArrow()["n"].to_pylist() for part in parts)
    assert sorted(first + second) == list(range(1, 150_001))
    assert 48_000 < len(first) < 52_000


def test_observe_sees_every_row_of_a_parallel_read(large):
    seen = Observation()
    large.observe(seen, F.count("*").alias("rows"), F.sum("n").alias("total")).toArrow()
    assert seen.get == {"rows": 150_000, "total": 150_000 * 150_001 // 2}


def test_repartition_by_key_keeps_equal_keys_together(large):
    keyed = large.withColumn("k", F.col("n") % 50).repartition(7, "k")
    places = keyed.select("k", F.spark_partition_id().alias("p")).distinct().collect()
    assert len(places) == 50
    assert {row.p for row in places} == set(range(7))


def test_an_order_survives_later_steps(large):
    ordered = large.orderBy(F.desc("n")).withColumn("m", F.col("n") * 2).filter("n % 2 = 0")
    assert ordered.toArrow()["n"].to_pylist() == list(range(150_000, 0, -2))
    assert [row.n for row in ordered.tail(2)] == [4, 2]


def test_a_chain_that_uses_its_column_twice_a_step_can_be_filtered(spark):
    frame, n = spark.range(3), F.col("id")
    for _ in range(300):
        frame = frame.withColumn("id", F.when(n > 1, n).otherwise(n + 1))
    assert [row.id for row in frame.filter("id > 1").collect()] == [2, 2, 2]


@pytest.mark.parametrize(
    ("action", "feature"),
    [
        (lambda s: s.udf.registerJavaFunction("f", "org.example.F"), "Scala or Java"),
        (lambda s: s.readStream.format("rate").load().schema, "streaming"),
        (lambda s: s.range(1).checkpoint(), "checkpoints"),
    ],
)
def test_what_is_not_supported_is_named(spark, action, feature):
    with pytest.raises(PySparkException, match=feature) as caught:
        action(spark)
    assert caught.value.getCondition() == "UNSUPPORTED_FEATURE"


def test_a_view_over_jdbc_never_shows_its_password(spark, pg, jdbc):
    pg.execute("CREATE TABLE t AS SELECT 1 AS n")
    options = ", ".join(f"{key} '{value}'" for key, value in {**jdbc, "dbtable": "t"}.items())
    spark.sql(f"CREATE TEMPORARY VIEW v USING jdbc OPTIONS ({options})")
    plan = spark.sql("EXPLAIN EXTENDED SELECT * FROM v").first().plan
    assert "SELECT" in plan
    assert jdbc["password"] not in plan


def test_ids_and_samples_go_to_the_same_rows_each_time(large):
    numbered = large.withColumn("id", F.monotonically_increasing_id())
    assert numbered.filter("n <> id + 1").count() == 0
    first, second = (large.sample(fraction=0.01, seed=5).collect() for _ in range(2))
    assert first == second

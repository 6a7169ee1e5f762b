"""What the recorded cases cannot show of the string, random and window functions."""

import pytest
from pyspark.errors import PySparkException
from pyspark.sql import Window
from pyspark.sql import functions as F


@pytest.mark.parametrize(
    "expression",
    [
        "repeat('abc', 2147483647 - int(id))",
        "lpad('a', 2147483647 - int(id), 'é')",
        "randstr(2147483647, 1)",
    ],
)
def test_an_enormous_result_is_refused(spark, expression):
    with pytest.raises(PySparkException, match="more than 2 GiB"):
        spark.range(0, 2, 1, 1).selectExpr(expression).collect()


def test_a_sliding_sum_forgets_the_values_that_left(spark):
    x = F.expr("CASE id WHEN 10 THEN 1e300D WHEN 20 THEN double('nan') ELSE 0.25D END")
    frame = Window.orderBy("id").rowsBetween(-99, 0)
    sums = spark.range(500).select("id", F.sum(x).over(frame).alias("total"))
    assert {row.total for row in sums.where("id >= 120").collect()} == {25.0}


def test_a_named_group_can_stand_in_a_replacement(spark):
    replaced = F.regexp_replace(F.lit("a1b"), r"(?<digit>\d)", "<${digit}>")
    assert spark.range(1).select(replaced).first()[0] == "a<1>b"


def test_an_empty_match_never_splits_a_character(spark):
    assert spark.range(1).select(F.regexp_replace(F.lit("😀"), "x*", "-")).first()[0] == "-😀-"


def test_the_distinct_estimate_is_within_its_error_at_every_size(spark):
    sizes = [100, 1000, 1400, 1800, 2400, 5000]
    estimates = [F.approx_count_distinct(F.col("id") % size) for size in sizes]
    assert list(spark.range(5000).select(estimates).first()) == pytest.approx(sizes, rel=0.15)

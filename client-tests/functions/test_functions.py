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
    with pytest.raises(PySparkException, match="UNABLE_TO_ACQUIRE_MEMORY.*the limit for one is"):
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


def test_an_identifier_can_be_joined_from_strings_and_parameters(spark):
    query = "SELECT IDENTIFIER('price_' || :year) FROM VALUES (1, 2) t(price_2023, price_2024)"
    assert spark.sql(query, args={"year": "2024"}).first().asDict() == {"price_2024": 2}


@pytest.mark.parametrize(
    ("ty", "text", "value"),
    [
        ("BOOLEAN", "0", False), ("BOOLEAN", "TRUE", True), ("BOOLEAN", "yes", None),
        ("TINYINT", "+12", 12), ("TINYINT", "300", None), ("BIGINT", "2.5", None),
        ("FLOAT", "1e2", 100), ("DOUBLE", "1,000.5", 1000.5), ("DOUBLE", "12kg", None),
        ("DECIMAL(3,1)", "2.50", 2.5), ("DECIMAL(3,1)", "100", None),
    ],
)  # fmt: skip
def test_xml_text_is_a_value_of_its_type_or_malformed(spark, ty, text, value):
    query = f"SELECT from_xml('<r><v>{text}</v></r>', 'v {ty}, _corrupt_record STRING')"
    record = spark.sql(query).first()[0]
    assert (record.v, record._corrupt_record is None) == (value, value is not None)


@pytest.mark.parametrize("pattern", [" ", ", ", "é", r"\s+", "[^a-z ]", r"\W+", "[aé]", r"\d+?"])
def test_a_simple_pattern_matches_as_it_does_in_a_group(spark, pattern):
    texts = spark.createDataFrame([("",), (" a,  b 12, ",), ("é€𝄞, éa\t\n_",)], "s string")

    def results(regex):
        calls = F.split("s", regex), F.regexp_replace("s", regex, "-"), F.col("s").rlike(regex)
        return [tuple(row) for row in texts.select(*calls).collect()]

    assert results(pattern) == results(f"({pattern})")


def test_mode_breaks_a_tie_as_spark_does(spark):
    assert spark.sql("SELECT mode(n) FROM VALUES (10), (0), (-10) t(n)").first()[0] == 0

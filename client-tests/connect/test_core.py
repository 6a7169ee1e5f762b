"""What a job needs from any version of the client. test_clients.py runs this with the others."""

import datetime as dt
from decimal import Decimal

import pandas as pd
import pytest
from pyspark.errors import (
    AnalysisException,
    ArithmeticException,
    ParseException,
    PySparkException,
    PythonException,
)
from pyspark.sql import Observation, Row, SparkSession
from pyspark.sql import functions as F

from harness.observe import statements
from harness.versions import CLIENT, condition_of, prevent_hangs


@pytest.fixture
def orders(pg, read):
    pg.execute(
        "CREATE TABLE orders AS SELECT i AS id, 'n' || i % 3 AS name, (i / 4.0)::numeric(8, 2) AS"
        " amount, date '2025-01-01' + i AS day, timestamptz '2025-01-01 00:00Z' + i * interval '1h'"
        " AS at FROM generate_series(1, 1000) i"
    )
    return read(dbtable="orders")


def test_a_filtered_read_reaches_pandas(orders):
    frame = orders.filter(F.col("id") > 998).orderBy("id")
    assert frame.toPandas().to_dict("list") == {
        "id": [999, 1000],
        "name": ["n0", "n1"],
        "amount": [Decimal("249.75"), Decimal("250.00")],
        "day": [dt.date(2027, 9, 27), dt.date(2027, 9, 28)],
        "at": [pd.Timestamp("2025-02-11 15:00"), pd.Timestamp("2025-02-11 16:00")],
    }
    assert "998" in statements(frame)[0]


def test_no_rows_reach_pandas_with_their_columns(orders):
    empty = orders.filter("id < 0").toPandas()
    assert (len(empty), list(empty.columns)) == (0, orders.columns)


@pytest.mark.skipif(CLIENT < (4, 0), reason="toArrow came with 4.0")
def test_a_filtered_read_reaches_arrow(orders):
    assert orders.filter("id = 2").select("id", "name").toArrow().to_pylist() == [
        {"id": 2, "name": "n2"}
    ]


def test_a_result_of_many_messages_arrives_whole(spark):
    wide = spark.range(50_000).withColumn("text", F.repeat(F.lit("x"), 1000))
    assert wide.toPandas()["id"].sum() == sum(range(50_000))
    assert [row.id for row in spark.range(3).toLocalIterator()] == [0, 1, 2]


def test_a_frame_is_made_from_rows(spark):
    row = Row(n=1, d=Decimal("1.50"), at=dt.datetime(2024, 1, 2, 3), a=[1, None], m={"k": Row(x=2)})
    schema = "n int, d decimal(4,2), at timestamp, a array<int>, m map<string, struct<x: int>>"
    assert spark.createDataFrame([row], schema).collect() == [row]
    assert spark.createDataFrame([row]).collect() == [row]
    assert spark.createDataFrame([], schema).count() == 0


def test_a_frame_is_made_from_pandas(spark):
    at = pd.to_datetime(["2024-01-02 03:04:05", None])
    given = pd.DataFrame({"n": [1, 2], "x": [0.5, None], "s": ["é", None], "at": at})
    # PySpark 3.5 keeps Arrow's microseconds.
    back = spark.createDataFrame(given).toPandas().astype({"at": "datetime64[ns]"})
    pd.testing.assert_frame_equal(back, given)


def test_a_large_frame_is_uploaded(spark):
    spark.conf.set("spark.sql.session.localRelationCacheThreshold", "1000")
    frame = spark.createDataFrame(pd.DataFrame({"n": range(10_000)}))
    assert frame.agg(F.sum("n")).first()[0] == sum(range(10_000))


def test_a_frame_is_written_and_read_back(spark, jdbc, read, tmp_path):
    frame = spark.createDataFrame([(1, "a"), (2, None)], "id int, s string")
    for mode in ("overwrite", "append"):
        frame.write.format("jdbc").options(**jdbc, dbtable="t").mode(mode).save()
    read(dbtable="t").write.parquet(str(tmp_path / "t"))
    rows = spark.read.parquet(str(tmp_path / "t")).orderBy("id").collect()
    assert list(map(tuple, rows)) == [(1, "a"), (1, "a"), (2, None), (2, None)]


def test_sql_takes_parameters_and_views(spark, orders):
    orders.createOrReplaceTempView("orders")
    assert spark.sql("SELECT count(*) FROM orders WHERE id <= ?", args=[7]).first()[0] == 7
    assert spark.sql("SELECT name FROM orders WHERE id = :id", args={"id": 4}).first()[0] == "n1"
    assert [table.name for table in spark.catalog.listTables()] == ["orders"]


def test_a_frame_joins_itself(orders):
    later = orders.select((F.col("id") - 1).alias("before"), "name")
    pairs = orders.join(later, orders["id"] == later["before"]).filter(orders["id"] == 1)
    assert tuple(pairs.select(orders["id"], later["before"]).first()) == (1, 1)


def test_columns_are_renamed_and_shown(spark, capsys):
    spark.range(1).withColumnRenamed("id", "a").withColumnsRenamed({"a": "b"}).show()
    assert capsys.readouterr().out == "+---+\n|  b|\n+---+\n|  0|\n+---+\n\n"


@pytest.mark.skipif(CLIENT < (4, 0), reason="Observation came to Spark Connect with 4.0")
def test_metrics_are_observed(orders):
    seen = Observation("seen")
    orders.observe(seen, F.max("id").alias("top")).collect()
    assert seen.get == {"top": 1000}


@pytest.mark.parametrize(
    ("query", "kind", "condition"),
    [
        ("SELECT nope", AnalysisException, "UNRESOLVED_COLUMN"),
        ("SELECT FROM WHERE (", ParseException, "PARSE_SYNTAX_ERROR"),
        ("SELECT 1 / id FROM range(1)", ArithmeticException, "DIVIDE_BY_ZERO"),
    ],
)
def test_an_error_has_its_class_and_condition(spark, query, kind, condition):
    with pytest.raises(kind) as raised:
        spark.sql(query).collect()
    assert condition_of(raised.value).startswith(condition)


def test_an_error_of_postgresql_is_passed_on(read):
    with pytest.raises(PySparkException, match="absent"):
        read(dbtable="absent").collect()


@pytest.mark.skipif(CLIENT < (4, 3), reason="zip came with 4.3")
def test_a_newer_call_is_refused_by_name(spark):
    with pytest.raises(PySparkException, match=r"UNSUPPORTED_FEATURE.*DataFrame\.zip"):
        spark.range(1).zip(spark.range(1)).collect()


def test_a_builder_may_keep_its_jars_and_its_name(server):
    builder = SparkSession.builder.remote(server.url).appName("job")
    spark = (
        builder.config("spark.jars", "postgresql.jar")
        .config("spark.jars.packages", "a:b:1")
        .create()
    )
    prevent_hangs(spark)
    assert spark.range(2).count() == 2
    spark.stop()


def test_the_way_to_count_partitions_without_an_rdd(read, orders):
    split = read(
        dbtable="orders", partitionColumn="id", lowerBound=0, upperBound=1000, numPartitions=4
    )
    assert split.select(F.spark_partition_id()).distinct().count() == 4


def test_python_functions(spark):
    frame = spark.range(3)
    by_row = F.udf(lambda n: {"n": n, "text": [str(n)]}, "n long, text array<string>")
    by_series = F.pandas_udf(lambda values: values * 2, "long")
    assert frame.select(by_row("id"), by_series("id")).collect()[2] == ((2, ["2"]), 4)
    counts = frame.groupBy(F.col("id") % 2).applyInPandas(
        lambda rows: rows.count().to_frame(), "n long"
    )
    assert sorted(counts.collect()) == [(1,), (2,)]
    with pytest.raises(PythonException, match="ZeroDivisionError"):
        frame.select(F.udf(lambda n: 1 / n)("id")).collect()

"""Python functions beside PostgreSQL, and at sizes that the recorded cases lack."""

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import pytest
from pyspark.errors import AnalysisException, PythonException
from pyspark.sql import Row, Window
from pyspark.sql import functions as F
from pyspark.sql.datasource import (
    DataSource,
    DataSourceReader,
    DataSourceWriter,
    InputPartition,
    WriterCommitMessage,
)
from pyspark.sql.types import StructType
from pyspark.sql.udtf import AnalyzeResult, OrderingColumn, PartitioningColumn, SelectedColumn

from harness.observe import explained, statements

ROWS = 120_000


@pytest.fixture
def numbers(pg, read):
    pg.execute(
        f"CREATE TABLE t AS SELECT n, n % 7 AS k, md5(n::text) AS wide FROM generate_series(1, {ROWS}) n"
    )
    pg.execute("ANALYZE t")
    return read(dbtable="t")


def doubling():
    """One of each kind of function that gives a value for each row."""

    def by_series(values: pd.Series) -> pd.Series:
        return values * 2

    def in_other_sizes(batches: Iterator[pd.Series]) -> Iterator[pd.Series]:
        for values in batches:
            yield values[:5] * 2
            yield values[5:] * 2

    def by_array(values: pa.Array) -> pa.Array:
        return pa.compute.multiply(values, 2)

    def all_at_once(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
        if arrays := list(batches):
            yield pa.compute.multiply(pa.concat_arrays(arrays), 2)

    return [
        F.udf(lambda n: n * 2, "long", useArrow=False),
        F.udf(lambda n: n * 2, "long", useArrow=True),
        F.pandas_udf(by_series, "long"),
        F.pandas_udf(in_other_sizes, "long"),
        F.arrow_udf(by_array, "long"),
        F.arrow_udf(all_at_once, "long"),
    ]


def test_each_result_stays_with_its_row(numbers):
    for twice in doubling():
        doubled = numbers.withColumn("twice", twice(twice("n")))
        right = F.count_if(
            (doubled.twice == 4 * doubled.n) & (doubled.wide == F.md5(doubled.n.cast("string")))
        )
        assert doubled.agg(F.count("*"), right).first() == (ROWS, ROWS)


def test_sorted_rows_stay_sorted(numbers):
    for twice in doubling():
        rows = numbers.orderBy(F.desc("n")).select(twice("n")).toArrow().column(0)
        assert rows.to_pylist() == list(range(2 * ROWS, 0, -2))


def test_filters_and_columns_beside_a_function_are_pushed(numbers):
    twice = F.udf(lambda n: n * 2, "long")
    frame = numbers.withColumn("twice", twice("n")).filter("twice > 4 AND n < 5").select("twice")
    assert statements(frame)[0].startswith('SELECT "n" FROM t WHERE "n" < 5')
    assert explained(frame).count("Python: <lambda>(n)") == 1
    assert sorted(frame.collect()) == [(6,), (8,)]


def test_a_function_is_never_taken_for_one_of_ours(spark, numbers):
    spark.udf.register("abs", lambda n: -n, "int")
    assert numbers.filter("abs(n) = -3").select("n").collect() == [(3,)]
    assert spark.catalog.functionExists("ABS")


def test_a_constant_call_runs_for_each_row(spark):
    draw = F.udf(lambda: __import__("uuid").uuid4().hex)
    assert spark.range(50).select(draw()).distinct().count() == 50


def test_a_function_works_where_it_can_have_no_step(spark):
    twice = F.udf(lambda n: n * 2, "long")
    assert spark.range(2, 3).select(F.transform(F.array("id"), lambda it: twice(it))).first()[
        0
    ] == [4]
    frame = spark.range(3)
    for _ in range(40):
        frame = frame.withColumn("id", F.col("id") + 1)
    assert frame.withColumn("id", twice("id")).collect() == [(80,), (82,), (84,)]


def test_groups_are_whole_across_batches_and_partitions(numbers):
    def summary(key, rows):
        return pd.DataFrame([(key[0], len(rows), rows.n.sum())])

    def in_parts(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        parts = [(rows.k[0], len(rows), rows.n.sum()) for rows in frames]
        yield pd.DataFrame([(parts[0][0], sum(it[1] for it in parts), sum(it[2] for it in parts))])

    @F.pandas_udf("long")
    def total(values: pd.Series) -> int:
        return values.sum()

    groups, schema = numbers.groupBy("k"), "k int, rows long, total long"
    wanted = sorted(groups.agg(F.count("*"), F.sum("n")).collect())
    assert sorted(groups.applyInPandas(summary, schema).collect()) == wanted
    assert sorted(groups.applyInPandas(in_parts, schema).collect()) == wanted
    assert sorted(groups.agg(F.count("*"), total("n")).collect()) == wanted
    beside = numbers.select("k", total("n").over(Window.partitionBy("k"))).distinct()
    assert sorted(beside.collect()) == [(k, it) for k, _, it in wanted]


def test_many_partitions_share_the_cores_and_can_be_merged_in_order(spark):
    def tagged(batches):
        from pyspark import TaskContext

        rows = sum(batch.num_rows for batch in batches)
        yield pa.record_batch([[TaskContext.get().partitionId()], [rows]], ["part", "rows"])

    frame = spark.range(4000).repartition(40).mapInArrow(tagged, "part long, rows long")
    assert frame.orderBy("part").collect() == [(part, 100) for part in range(40)]
    assert frame.coalesce(1).agg(F.sum("rows")).first()[0] == 4000


def test_a_function_may_stop_reading(spark):
    first = spark.range(10**12).mapInPandas(lambda frames: [next(frames)[:2]], "id long")
    assert first.collect() == [(0,), (1,)]
    assert spark.range(10**12).mapInArrow(lambda batches: batches, "id long").take(1) == [(0,)]


def test_an_error_of_the_input_is_not_blamed_on_the_function(spark):
    failing = spark.range(50_000).selectExpr("1 / (id - 40000) AS n")
    with pytest.raises(Exception, match="DIVIDE_BY_ZERO"):
        failing.mapInArrow(lambda batches: batches, "n double").collect()


def test_a_failed_function_writes_nothing(pg, numbers, target):
    pg.execute("ALTER TABLE t RENAME TO s; CREATE TABLE t (n int)")
    source = numbers.sparkSession.range(ROWS)
    late = F.udf(lambda n: 1 // (n - 100_000), "int")
    with pytest.raises(PythonException, match="ZeroDivisionError"):
        target.write(source.select(late("id").alias("n")))
    assert target.rows("count(*)") == [(0,)]


def test_a_table_function_chooses_its_schema_and_its_input(spark):
    @F.udtf
    class Collect:
        def __init__(self, analysis):
            self.name, self.seen = analysis.schema.names[0], []

        @staticmethod
        def analyze(rows, name):
            return AnalyzeResult(
                StructType().add(name.value, "string"),
                partitionBy=[PartitioningColumn("id % 2")],
                orderBy=[OrderingColumn("id", ascending=False)],
                select=[SelectedColumn("id * 10", "tens")],
            )

        def eval(self, rows, name):
            self.seen.append(rows.tens)

        def terminate(self):
            yield (f"{self.name} {self.seen}",)

    spark.udtf.register("collect", Collect)
    found = spark.sql("SELECT * FROM collect(TABLE(SELECT * FROM range(4)), name => 'all')")
    assert sorted(found.collect()) == [Row(all="all [20, 0]"), Row(all="all [30, 10]")]
    with pytest.raises(AnalysisException, match="FAILED_TO_ANALYZE_IN_PYTHON"):
        spark.sql("SELECT * FROM collect(1)").collect()


def test_a_left_lateral_join_keeps_a_row_that_gives_nothing(spark):
    @F.udtf(returnType="i long")
    class Below:
        def eval(self, n):
            yield from ((i,) for i in range(n))

    joined = spark.range(3).lateralJoin(Below(F.col("id").outer()), how="left")
    assert joined.collect() == [(0, None), (1, 0), (2, 0), (2, 1)]


def test_a_data_source_is_read_by_partition_and_written_whole_or_aborted(spark, tmp_path):
    class Reader(DataSourceReader):
        def __init__(self, parts):
            self.parts = parts

        def partitions(self):
            return [InputPartition(part) for part in range(self.parts)]

        def read(self, partition):
            yield partition.value, "row"
            yield pa.record_batch([["batch"], [partition.value]], ["kind", "n"])

    class Writer(DataSourceWriter):
        def __init__(self, path):
            self.path = path

        def write(self, rows):
            message = WriterCommitMessage()
            message.shares = [6 // row.n for row in rows]
            return message

        def commit(self, messages):
            with open(self.path, "w") as file:
                file.write(str([message.shares for message in messages]))

        def abort(self, messages):
            with open(self.path, "w") as file:
                file.write("aborted")

    class Counting(DataSource):
        def schema(self):
            return "n long, kind string"

        def reader(self, schema):
            return Reader(int(self.options["PARTS"]))

        def writer(self, schema, overwrite):
            return Writer(self.options["path"])

    spark.dataSource.register(Counting)
    frame = spark.read.format("counting").option("parts", 3).load()
    assert frame.collect() == [(n, kind) for n in range(3) for kind in ("row", "batch")]
    record = tmp_path / "record"
    frame.filter("n > 0").write.format("Counting").mode("append").save(str(record))
    assert record.read_text() == "[[], [6, 6], [3, 3]]"
    with pytest.raises(PythonException, match="ZeroDivisionError"):
        frame.write.format("Counting").mode("overwrite").save(str(record))
    assert record.read_text() == "aborted"
    with pytest.raises(AnalysisException, match="(?s)PYTHON_DATA_SOURCE_ERROR.*KeyError"):
        spark.read.format("counting").load().collect()


def test_an_aggregate_of_no_rows_gives_no_row(spark):
    size = F.pandas_udf(lambda rows: len(rows), "long", F.PandasUDFType.GROUPED_AGG)
    assert spark.range(0).agg(size("id")).collect() == []
    assert spark.range(2).agg(size("id")).collect() == [(2,)]

"""Rows on their way to the client: the Arrow form, and the size of responses."""

import datetime

import pyarrow as pa
import pytest
from pyspark.sql import Row
from pyspark.sql.types import IntegerType, StructField, StructType

from harness.calls import Calls, batches

INSTANT = datetime.datetime(2024, 6, 1, 12, tzinfo=datetime.timezone.utc)


def required(name, kind):
    return pa.field(name, kind, nullable=False)


def test_every_way_to_fetch_gives_the_same_rows(spark):
    df, ids = spark.range(20_000).orderBy("id"), list(range(20_000))
    assert [row.id for row in df.collect()] == ids
    assert [row.id for row in df.toLocalIterator()] == ids
    assert df.toArrow()["id"].to_pylist() == ids
    assert df.toPandas().id.tolist() == ids


@pytest.mark.parametrize("rows", [0, 3])
def test_a_result_without_rows_or_columns_keeps_its_shape(spark, rows):
    assert spark.range(0).toArrow().schema == pa.schema([required("id", pa.int64())])
    assert spark.range(0).toPandas().dtypes.to_dict() == {"id": "int64"}
    assert spark.range(rows).select().collect() == [Row()] * rows


def test_the_arrow_schema_is_the_one_that_spark_sends(spark):
    spark.conf.set("spark.sql.session.timeZone", "Europe/Oslo")
    df = spark.createDataFrame(
        [(1, None, [1], {"k": INSTANT}, (2, INSTANT))],
        "a int not null, n void, l array<int>, m map<string, timestamp>,"
        " s struct<x: int not null, t: timestamp>",
    )
    (table,) = batches(Calls(spark).execute(df.select("*", "a")))
    oslo = pa.timestamp("us", "Europe/Oslo")
    assert table.schema == pa.schema(
        [
            required("a", pa.int32()),
            ("n", pa.null()),
            ("l", pa.list_(pa.int32())),
            ("m", pa.map_(pa.string(), oslo)),
            ("s", pa.struct([required("x", pa.int32()), ("t", oslo)])),
            required("a", pa.int32()),
        ]
    )
    assert table.schema.field("l").type.value_field.name == "element"
    assert df.toPandas().s[0] == {"x": 2, "t": datetime.datetime(2024, 6, 1, 14)}
    assert df.toArrow()["m"].to_pylist() == [[("k", INSTANT)]]


def test_repeated_names_in_a_struct_keep_their_values(spark):
    df = spark.createDataFrame([((1, 2),)], "s struct<x: int, x: int>")
    assert tuple(df.first().s) == (1, 2)
    assert df.first().s.__fields__ == ["x", "x"]


def test_field_metadata_reaches_arrow(spark):
    schema = StructType([StructField("n", IntegerType(), metadata={"unit": "kg"})])
    (table,) = batches(Calls(spark).execute(spark.createDataFrame([(1,)], schema)))
    assert table.schema.field("n").metadata[b"SPARK::metadata::json"].replace(b" ", b"") == (
        b'{"unit":"kg"}'
    )


def test_small_batches_are_joined(spark):
    sizes = [table.nbytes for table in batches(Calls(spark).execute(spark.range(2_000_000)))]
    assert sum(sizes) >= 16_000_000
    assert len(sizes) <= 40


def test_wide_rows_are_split_among_responses(spark, read):
    df = read(
        query="SELECT i, ARRAY[repeat(i::text, 100000)] AS a FROM generate_series(100, 199) i"
    )
    tables = batches(Calls(spark).execute(df))
    assert max(table.nbytes for table in tables) <= 8 << 20
    assert pa.concat_tables(tables).to_pylist() == [
        {"i": i, "a": [str(i) * 100_000]} for i in range(100, 200)
    ]


def test_a_row_larger_than_a_grpc_message_arrives_in_chunks(read):
    (value,) = read(query="SELECT repeat('0123456789', 14000000) AS t").toArrow()["t"].to_pylist()
    assert value.count("0123456789") * 10 == len(value) == 140_000_000


def test_other_clients_get_the_schema_in_a_response_of_its_own(spark):
    def shape(client_type):
        responses = Calls(spark).execute(spark.range(1), client_type=client_type)
        return [(r.HasField("schema"), r.WhichOneof("response_type")) for r in responses]

    end = (False, "result_complete")
    assert shape(spark.client._builder.userAgent) == [(True, "arrow_batch"), end]
    assert shape("_SPARK_CONNECT_SCALA") == [(True, None), (False, "arrow_batch"), end]

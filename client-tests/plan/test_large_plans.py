"""Deep, large and damaged requests get an answer or a clear error, and the server lives on."""

import random

import grpc
import pytest
import zstandard
from pyspark.sql import functions as F
from pyspark.sql.connect import proto

from harness.calls import Calls, batches


def field(number, contents):
    """An encoded protobuf field. The protobuf library will not nest as deeply as these tests."""
    head = bytearray()
    for value in (number << 3 | 2, len(contents)):
        while value > 127:
            head.append(value & 127 | 128)
            value >>= 7
        head.append(value)
    return bytes(head) + contents


def limits(count):
    """`spark.range(3)` with this many calls of `limit(2)`, encoded."""
    relation = proto.Relation(range={"end": 3, "step": 1}).SerializeToString()
    two = proto.Limit(limit=2).SerializeToString()
    for _ in range(count):
        relation = field(proto.Relation.LIMIT_FIELD_NUMBER, field(1, relation) + two)
    return relation


def execute(spark, plan):
    request = proto.ExecutePlanRequest(**Calls(spark).caller).SerializeToString()
    call = spark.client._channel.unary_stream(
        "/spark.connect.SparkConnectService/ExecutePlan",
        response_deserializer=proto.ExecutePlanResponse.FromString,
    )
    return batches(call(request + field(proto.ExecutePlanRequest.PLAN_FIELD_NUMBER, plan)))


def plain(relation):
    return field(proto.Plan.ROOT_FIELD_NUMBER, relation)


def zstd(data):
    operation = {"data": data, "op_type": 1, "compression_codec": proto.COMPRESSION_CODEC_ZSTD}
    return proto.Plan(compressed_operation=operation).SerializeToString()


def compressed(relation):
    return zstd(zstandard.compress(relation))


def test_hundreds_of_chained_calls_run(spark):
    df = spark.range(1)
    for _ in range(300):
        df = df.withColumn("id", F.col("id") + 1)
    assert df.first().id == 300


@pytest.mark.parametrize("form", [plain, compressed])
def test_the_deepest_plan_runs_and_a_deeper_one_is_refused(spark, form):
    assert sum(table.num_rows for table in execute(spark, form(limits(4998)))) == 2
    with pytest.raises(grpc.RpcError, match="more than 10000 levels deep"):
        execute(spark, form(limits(5001)))


def test_a_large_plan_is_sent_compressed(spark):
    text = "abc" * 4_000_000
    df = spark.range(1).select(F.lit(text).alias("t"))
    assert df._plan.to_proto(spark.client).HasField("compressed_operation")
    assert df.schema.simpleString() == "struct<t:string>"
    assert df.first().t == text


def test_a_plan_that_expands_too_far_is_refused(spark):
    with pytest.raises(grpc.RpcError, match="larger than 512 MiB"):
        execute(spark, zstd(zstandard.compress(bytes(1 << 20)) * 513))


@pytest.mark.parametrize("plan", [b"\xff\xff", zstd(b"not zstd"), plain(b"{" * 100_000)], ids=len)
def test_a_damaged_request_is_refused(spark, plan):
    with pytest.raises(grpc.RpcError, match="CANNOT_PARSE"):
        execute(spark, plan)


def test_seeded_damage_to_a_plan_never_finds_a_bug(spark):
    df = spark.range(9).filter(F.col("id") > 2).select((F.col("id") + 1).alias("n")).limit(5)
    intact = df._plan.to_proto(spark.client).SerializeToString()
    chance = random.Random(1)
    refusals = []
    for _ in range(200):
        plan = bytearray(intact)
        plan[chance.randrange(len(plan))] = chance.randrange(256)
        try:
            execute(spark, bytes(plan))
        except grpc.RpcError as error:
            refusals.append(error.details())
    assert refusals
    assert [message for message in refusals if "has a bug" in message] == []
    assert df.count() == 5

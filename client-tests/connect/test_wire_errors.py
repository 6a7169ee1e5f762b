"""Errors reach the client as the exceptions that Spark raises."""

import grpc
import pytest
from pyspark import errors
from pyspark.errors.exceptions.connect import SparkException


@pytest.mark.parametrize(
    ("expression", "exception", "condition", "state"),
    [
        ("nope", errors.AnalysisException, "UNRESOLVED_COLUMN.WITH_SUGGESTION", "42703"),
        ("id +* 1)", errors.ParseException, "PARSE_SYNTAX_ERROR", "42601"),
        ("1 / id", errors.ArithmeticException, "DIVIDE_BY_ZERO", "22012"),
        ("CAST('x' AS INT)", errors.NumberFormatException, "CAST_INVALID_INPUT", "22018"),
        ("CAST('x' AS DATE)", errors.DateTimeException, "CAST_INVALID_INPUT", "22018"),
    ],
)
def test_class_condition_and_state_arrive(spark, expression, exception, condition, state):
    with pytest.raises(exception) as raised:
        spark.range(1).selectExpr(expression).collect()
    assert (raised.value.getCondition(), raised.value.getSqlState()) == (condition, state)


@pytest.mark.parametrize("name", ["50% é\n{}", "é%" * 330, "名" * 100_000], ids=len)
def test_a_message_of_any_length_arrives_whole(spark, name):
    with pytest.raises(errors.PySparkException) as raised:
        spark.conf.get(name)
    assert raised.value.getCondition() == "SQL_CONF_NOT_FOUND"
    assert raised.value.getMessageParameters() == {"sqlConf": f'"{name}"'}
    assert name in str(raised.value)
    assert "JVM" not in str(raised.value)


def test_a_long_error_in_mid_stream_arrives_whole(read):
    with pytest.raises(SparkException, match="x{20000}") as raised:
        read(query="SELECT repeat('x', 20000 * i)::int AS n FROM generate_series(1, 1) i").collect()
    assert raised.value.getGrpcStatusCode() == grpc.StatusCode.INTERNAL


def test_an_unknown_call_is_named(spark):
    call = spark.client._channel.unary_unary("/spark.connect.SparkConnectService/Teleport")
    with pytest.raises(grpc.RpcError, match="UNSUPPORTED_FEATURE.*Teleport") as raised:
        call(b"")
    assert raised.value.code() == grpc.StatusCode.UNIMPLEMENTED


@pytest.mark.parametrize(
    "quoted",
    [
        "INVALID_HANDLE.SESSION_NOT_FOUND",
        "INVALID_HANDLE.OPERATION_NOT_FOUND",
        "INVALID_CURSOR.DISCONNECTED",
    ],
)
def test_an_error_that_quotes_a_call_to_retry_is_raised_whole(spark, quoted):
    with pytest.raises(errors.NumberFormatException, match=f"see {quoted} there"):
        spark.range(1).selectExpr(f"CAST(concat('see {quoted} there', id) AS INT)").collect()

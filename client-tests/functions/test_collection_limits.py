"""Arrays that would exhaust the server's memory are refused before they are built."""

import pytest
from pyspark.errors import PySparkException


@pytest.mark.parametrize(
    "array",
    [
        "sequence(id, 2000000000)",
        "sequence(timestamp_seconds(id), TIMESTAMP '2020-01-01', INTERVAL 1 SECOND)",
        "array_repeat(id, 2000000000)",
        "array_insert(array(id), -2000000000, id)",
    ],
)
def test_an_enormous_array_is_refused_and_the_session_goes_on(spark, array):
    with pytest.raises(PySparkException) as refusal:
        spark.range(3).selectExpr(array).collect()
    assert refusal.value.getCondition() == "COLLECTION_SIZE_LIMIT_EXCEEDED.FUNCTION"
    assert spark.range(3).count() == 3

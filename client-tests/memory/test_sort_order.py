"""Sorts give Python's stable order, whether their keys are packed as numbers or compared as bytes."""

import datetime as dt
import math
import random
from decimal import Decimal

import pyarrow as pa
import pytest
from pyspark.sql import functions as F

ROWS = 9000
LONG = "same start " * 30
KINDS = {
    "flag": (pa.bool_(), [False, True]),
    "small": (pa.int32(), range(-3, 4)),
    "long": (pa.int64(), [-(2**63), -1, 0, 2**63 - 1]),
    "double": (pa.float64(), [-math.inf, -1.5, 0.0, 1e-300, 2.0, math.inf, math.nan]),
    "day": (pa.date32(), [dt.date(1900 + n, 1, 1) for n in range(200)]),
    "wide": (pa.decimal128(38, 0), [Decimal(n) for n in (1 - 10**38, 0, 5, 10**38 - 1)]),
    "text": (pa.string(), ["", "a", "a\0", "ab", "é", "a" * 13, "a" * 14, LONG, LONG + "b"]),
    "nothing": (pa.int32(), []),
}


@pytest.fixture(scope="module")
def table():
    choose = random.Random(1).choices
    columns = {k: pa.array(choose([*pool, None], k=ROWS), ty) for k, (ty, pool) in KINDS.items()}
    return pa.table({"id": range(ROWS), **columns})


@pytest.mark.parametrize(
    "keys",
    [
        "small asc_nulls_first, day desc_nulls_last, flag asc_nulls_last",
        "double desc_nulls_first, nothing asc_nulls_last, small desc_nulls_last",
        "long asc_nulls_last, small desc_nulls_first",
        "long desc_nulls_last, double asc_nulls_first",
        "wide desc_nulls_last, flag asc_nulls_first",
        "text asc_nulls_first, day asc_nulls_last",
        "small asc_nulls_last, text desc_nulls_first, long asc_nulls_first",
    ],
)
def test_rows_are_sorted_and_ties_keep_their_order(spark, table, keys):
    keys, expected = [key.split() for key in keys.split(", ")], list(range(ROWS))
    for name, how in reversed(keys):
        values, descends = table[name].to_pylist(), how.startswith("desc")
        null = (-1 if how.endswith("first") != descends else 2, 0)
        ranks = [null if v is None else (1, 0) if v != v else (0, v) for v in values]
        expected.sort(key=ranks.__getitem__, reverse=descends)
    order = [getattr(F, how)(name) for name, how in keys]
    assert spark.createDataFrame(table).orderBy(*order).toArrow()["id"].to_pylist() == expected

"""The results of functions without Arrow, for which Spark reads a value of another type as NULL."""

import array
import datetime
import decimal
import math
from typing import Any

import numpy
from pyspark.sql import types as T

BITS: dict[type, int] = {T.ByteType: 8, T.ShortType: 16, T.IntegerType: 32, T.LongType: 64}
SEQUENCES = (list, tuple, array.array)
# Java prints a number outside this range with an exponent.
PLAIN_NUMBERS = (1e-3, 1e7)


def fitted(value: Any, kind: T.DataType) -> Any:
    if value is None:
        return None
    if isinstance(value, numpy.generic):
        raise TypeError(f"A function returned a {type(value).__name__} of NumPy's. Call .item().")
    if isinstance(kind, T.StringType):
        return _as_java_prints(value)
    if bits := BITS.get(type(kind)):
        if not isinstance(value, int) or isinstance(value, bool) or value.bit_length() > 64:
            return None
        return (value + (1 << bits - 1)) % (1 << bits) - (1 << bits - 1)
    if isinstance(kind, (T.FloatType, T.DoubleType)):
        return value if isinstance(value, float) else None
    if isinstance(kind, T.BooleanType):
        return value if isinstance(value, bool) else None
    if isinstance(kind, T.DecimalType):
        return _decimal(value, kind) if isinstance(value, decimal.Decimal) else None
    if isinstance(kind, T.BinaryType):
        value = value.encode() if isinstance(value, str) else value
        return value if isinstance(value, (bytes, bytearray)) else None
    if isinstance(kind, T.DateType) and isinstance(value, datetime.datetime):
        return value.date()
    if isinstance(kind, T.ArrayType):
        if isinstance(value, (bytes, bytearray)):
            value = memoryview(value).cast("b").tolist()
        is_list = isinstance(value, SEQUENCES)
        return [fitted(item, kind.elementType) for item in value] if is_list else None
    if isinstance(kind, T.MapType):
        if not isinstance(value, dict):
            return None
        return {fitted(k, kind.keyType): fitted(v, kind.valueType) for k, v in value.items()}
    if isinstance(kind, T.StructType):
        return fitted_row(value, kind)
    return None if isinstance(kind, T.NullType) else value


def fitted_row(value: Any, kind: T.StructType) -> tuple[Any, ...]:
    if not isinstance(value, (list, tuple)):
        if not isinstance(value, dict) and not hasattr(value, "__dict__"):
            raise ValueError(f"[UNEXPECTED_TUPLE_WITH_STRUCT] {value!r} is not a row.")
        members = value if isinstance(value, dict) else vars(value)
        value = [members.get(name) for name in kind.names]
    if len(value) != len(kind):
        raise ValueError(
            f"[STRUCT_ARRAY_LENGTH_MISMATCH] A row has {len(value)} values for {len(kind)} fields."
        )
    return tuple(fitted(item, field.dataType) for item, field in zip(value, kind, strict=True))


def _decimal(value: decimal.Decimal, kind: T.DecimalType) -> decimal.Decimal:
    context = decimal.Context(prec=kind.precision, rounding=decimal.ROUND_HALF_UP)
    try:
        return value.quantize(decimal.Decimal(1).scaleb(-kind.scale), context=context)
    except decimal.InvalidOperation:
        raise ValueError(
            f"[NUMERIC_VALUE_OUT_OF_RANGE] {value} does not fit {kind.simpleString()}."
        ) from None


def _as_java_prints(value: Any) -> str:
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return _double(value)
    if isinstance(value, list):
        return f"[{', '.join(map(_as_java_prints, value))}]"
    if isinstance(value, dict):
        pairs = (f"{_as_java_prints(k)}={_as_java_prints(v)}" for k, v in value.items())
        return f"{{{', '.join(pairs)}}}"
    return str(value)


def _double(value: float) -> str:
    if not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if value == 0 or PLAIN_NUMBERS[0] <= abs(value) < PLAIN_NUMBERS[1]:
        return repr(value)
    digits, _, exponent = numpy.format_float_scientific(value, trim="0").partition("e")
    return f"{digits}E{int(exponent)}"

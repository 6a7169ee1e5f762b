"""Arrow arrays to and from Python's values and pandas.

PySpark's own converters do whatever is not plain, so that each type arrives as it does on Spark.
"""

import decimal
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute
from pyspark.sql import types as T
from pyspark.sql.pandas import types as pandas_types

from sparkgres._worker.task import Task, expect, failure

try:
    from pyspark.sql import conversion
except ImportError:
    from pyspark.sql.connect import conversion  # type: ignore[no-redef]

PLAIN = (T.BooleanType, T.IntegralType, T.FloatType, T.DoubleType)
BY_NAME = "spark.sql.legacy.execution.pandas.groupedMap.assignColumnsByName"


def _call(function: Callable[..., Any], *plain: Any, **named: Any) -> Any:
    """Leaves out the options that this version of PySpark lacks."""
    known = inspect.signature(function).parameters
    return function(*plain, **{name: value for name, value in named.items() if name in known})


def _once_for_each_type(make: Callable[[Task, Any], Any]) -> Callable[[Task, Any], Any]:
    """The types of a task live as long as it does."""

    @functools.wraps(make)
    def made(task: Task, kind: T.DataType) -> Any:
        known = vars(task).setdefault(make.__name__, {})
        if id(kind) not in known:
            known[id(kind)] = (make(task, kind), kind)
        return known[id(kind)][0]

    return made


@_once_for_each_type
def arrow_type(task: Task, kind: T.DataType) -> pa.DataType:
    return _call(pandas_types.to_arrow_type, kind, timezone="UTC")


def _coerces(task: Task) -> bool:
    return task.flag("spark.sql.execution.pythonUDF.pandas.intToDecimalCoercionEnabled", False)


@_once_for_each_type
def _to_value(task: Task, kind: T.DataType) -> Any:
    if not conversion.ArrowTableToRowsConversion._need_converter(kind):
        return None
    as_bytes = task.flag("spark.sql.execution.pyspark.binaryAsBytes", True)
    make = conversion.ArrowTableToRowsConversion._create_converter
    return _call(make, kind, binary_as_bytes=as_bytes)


@_once_for_each_type
def _from_value(task: Task, kind: T.DataType) -> Any:
    make = conversion.LocalDataToArrowConversion._create_converter
    return _call(make, kind, int_to_decimal_coercion_enabled=_coerces(task))


@_once_for_each_type
def _to_series(task: Task, kind: T.DataType) -> Any:
    make = pandas_types._create_converter_to_pandas
    return make(kind, timezone=task.zone, struct_in_pandas="dict")


@_once_for_each_type
def _from_series(task: Task, kind: T.DataType) -> Any:
    return _call(
        pandas_types._create_converter_from_pandas,
        kind,
        timezone=task.zone,
        error_on_duplicated_field_names=False,
        int_to_decimal_coercion_enabled=_coerces(task),
    )


def _decimals(array: pa.Array) -> list[Any]:
    texts = array.cast(pa.string()).to_numpy(zero_copy_only=False).tolist()
    if array.null_count:
        return [text and decimal.Decimal(text) for text in texts]
    return list(map(decimal.Decimal, texts))


def to_values(task: Task, array: pa.Array, kind: T.DataType) -> list[Any]:
    if isinstance(kind, T.StringType) or isinstance(kind, PLAIN) and not array.null_count:
        return array.to_numpy(zero_copy_only=False).tolist()
    if isinstance(kind, T.DecimalType):
        return _decimals(array)
    convert = _to_value(task, kind)
    return list(map(convert, array.to_pylist())) if convert else array.to_pylist()


def to_rows(task: Task, columns: Sequence[pa.Array], rows: int) -> Any:
    """A tuple of the task's inputs for each row."""
    pairs = zip(columns, task.inputs, strict=False)
    lists = [to_values(task, column, field.dataType) for column, field in pairs]
    return zip(*lists, strict=True) if lists else [()] * rows


def from_values(task: Task, values: list[Any], kind: T.DataType) -> pa.Array:
    is_text = isinstance(kind, T.StringType) and set(map(type, values)) <= {str, type(None)}
    if not is_text and not isinstance(kind, PLAIN):
        values = list(map(_from_value(task, kind), values))
    try:
        return pa.array(values, arrow_type(task, kind))
    except pa.ArrowInvalid:
        return pa.array(values).cast(arrow_type(task, kind), safe=task.is_safe)


def to_series(task: Task, array: Any, field: T.StructField) -> pd.Series:
    kind = field.dataType
    if isinstance(kind, T.IntegralType) and task.flag(
        "spark.sql.execution.pythonUDF.pandas.preferIntExtensionDtype", False
    ):
        series = array.to_pandas(types_mapper=lambda it: pd.api.types.pandas_dtype(str(it).title()))
    else:
        series = array.to_pandas(date_as_object=True, coerce_temporal_nanoseconds=True)
        if not isinstance(kind, (*PLAIN, T.DecimalType, T.DateType)):
            series = _to_series(task, kind)(series)
    series.name = field.name
    return series


def to_frame(task: Task, columns: Sequence[Any], fields: Sequence[T.StructField], rows: int) -> Any:
    series = [to_series(task, *pair) for pair in zip(columns, fields, strict=True)]
    return pd.concat(series, axis=1) if series else pd.DataFrame(index=range(rows))


def to_pandas(task: Task, array: pa.Array, field: T.StructField) -> Any:
    """An argument of a function of batches, for which a struct is a DataFrame."""
    if isinstance(field.dataType, T.StructType):
        return to_frame(task, array.flatten(), field.dataType.fields, len(array))
    return to_series(task, array, field)


def from_series(task: Task, series: pd.Series, kind: T.DataType) -> pa.Array:
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(series.dtype.categories.dtype)
    series, wanted = _from_series(task, kind)(series), arrow_type(task, kind)
    mask = None if hasattr(series.array, "__arrow_array__") else series.isnull()
    try:
        try:
            return whole(pa.Array.from_pandas(series, mask=mask, type=wanted, safe=task.is_safe))
        except pa.ArrowInvalid:
            return whole(pa.Array.from_pandas(series, mask=mask).cast(wanted, safe=task.is_safe))
    except (TypeError, ValueError) as error:
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"The result '{series.name}', of type {series.dtype}, does not fit the declared type "
            f"{kind.simpleString()}: {error}. To allow a conversion that loses digits, set "
            "spark.sql.execution.pandas.convertToArrowArraySafely to false."
        ) from None


def check_names(found: Sequence[Any], wanted: Sequence[str]) -> None:
    missing, extra = sorted(set(wanted) - set(found)), sorted(map(str, set(found) - set(wanted)))
    if missing or extra:
        raise failure(
            "RESULT_COLUMN_NAMES_MISMATCH",
            missing=f" Missing: {', '.join(missing)}." if missing else "",
            extra=f" Unexpected: {', '.join(extra)}." if extra else "",
        )


def from_frame(task: Task, frame: Any, schema: T.StructType, takes_more: bool) -> list[pa.Array]:
    """Columns are matched by name if they have names. `takes_more` lets more follow them."""
    expect(frame, pd.DataFrame, "pandas.DataFrame")
    if len(frame.columns) == 0 and len(frame) == 0:
        return [pa.array([], arrow_type(task, field.dataType)) for field in schema]
    labels = list(frame.columns)[: len(schema) if takes_more else None]
    positions: Sequence[int] = range(len(schema))
    if task.flag(BY_NAME, True) and any(isinstance(label, str) for label in frame.columns):
        check_names(labels, schema.names)
        if labels != schema.names:
            positions = [labels.index(name) for name in schema.names]
    if len(labels) != len(schema):
        raise failure("RESULT_COLUMN_SCHEMA_MISMATCH", expected=len(schema), actual=frame.shape[1])
    pairs = zip(positions, schema, strict=True)
    return [from_series(task, frame.iloc[:, at], field.dataType) for at, field in pairs]


def from_pandas(task: Task, result: Any, kind: T.DataType) -> pa.Array:
    """The result of a function of batches."""
    if isinstance(kind, T.StructType) and isinstance(result, pd.DataFrame):
        columns = from_frame(task, result, kind, takes_more=True)
        if not columns:
            return pa.array([{}] * len(result), arrow_type(task, kind))
        return pa.StructArray.from_arrays(columns, fields=list(arrow_type(task, kind)))
    return from_series(task, expect(result, pd.Series, "pandas.Series"), kind)


def whole(array: Any) -> pa.Array:
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def from_arrow(task: Task, array: Any, kind: T.DataType) -> pa.Array:
    array = whole(array) if isinstance(array, (pa.Array, pa.ChunkedArray)) else pa.array(array)
    wanted = arrow_type(task, kind)
    try:
        return array if array.type == wanted else array.cast(wanted)
    except pa.ArrowException as error:
        message = f"The result, of type {array.type}, does not fit the declared type {wanted}"
        raise TypeError(f"{message}: {error}") from None

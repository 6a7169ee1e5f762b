"""What of an RDD runs on the server. It travels by value, so the server needs no copy of it."""

import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import types as T

Step = Callable[[Iterator[Any]], Iterable[Any]]
VALUES_AT_ONCE = 1024


class Broadcast:
    """A value that goes to the server with each function that uses it."""

    def __init__(self, value: Any) -> None:
        self._value, self._pickle = [value], cloudpickle.dumps(value)

    def __getstate__(self) -> dict[str, Any]:
        return {"_value": [], "_pickle": self._pickle}

    @property
    def value(self) -> Any:
        if not self._value:
            self._value.append(pickle.loads(self._pickle))
        return self._value[0]

    def unpersist(self, blocking: bool = False) -> None:
        """The server keeps no copy."""

    destroy = unpersist


def _conversion() -> Any:
    try:
        from pyspark.sql import conversion
    except ImportError:
        from pyspark.sql.connect import conversion  # type: ignore[no-redef]
    return conversion


def _chunks(values: Iterator[Any], size: int) -> Iterator[list[Any]]:
    while chunk := list(itertools.islice(values, size)):
        yield chunk


def from_rows(schema: T.StructType) -> Step:
    def step(batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
        convert = _conversion().ArrowTableToRowsConversion.convert
        for batch in batches:
            yield from convert(pa.Table.from_batches([batch]), schema)

    return step


def from_lines(batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    for batch in batches:
        yield from batch.column(0).to_pylist()


def json_line(value: Any) -> str:
    """Within a JSON string a line break is escaped, so any other is mere spacing."""
    return str(value).replace("\r", " ").replace("\n", " ")


def from_pickles(batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    for chunk in from_lines(batches):
        yield from pickle.loads(chunk)


def to_pickles(size: int) -> Step:
    """Each row is the pickle of a list of values."""

    def step(values: Iterator[Any]) -> Iterator[pa.RecordBatch]:
        for chunk in _chunks(values, size):
            yield pa.record_batch([pa.array([cloudpickle.dumps(chunk)])], ["pickle"])

    return step


def to_rows(schema: T.StructType, verify: bool) -> Step:
    def step(values: Iterator[Any]) -> Iterator[pa.RecordBatch]:
        convert = _conversion().LocalDataToArrowConversion.convert
        # From PySpark 4.0, it is also told whether to use Arrow's large types.
        more = [False] * (convert.__code__.co_argcount - 2)
        verifier = T._make_type_verifier(schema) if verify else None
        for chunk in _chunks(values, VALUES_AT_ONCE):
            for value in chunk if verifier else ():
                verifier(value)  # type: ignore[misc]
            yield from convert(chunk, schema, *more).to_batches()

    return step


def in_turn(steps: list[Step]) -> Callable[[Iterator[Any]], Iterator[Any]]:
    def rdd(values: Iterator[Any]) -> Iterator[Any]:
        for step in steps:
            values = iter(step(values))
        return values

    return rdd

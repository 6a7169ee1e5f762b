"""The steps of reading from and writing to a Python data source."""

import itertools
import pickle
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import types as T

from sparkgres._worker import values
from sparkgres._worker.frames import by_position
from sparkgres._worker.task import Batches, Task, expect, failure

MISMATCH = "DATA_SOURCE_RETURN_SCHEMA_MISMATCH"


def _api() -> Any:
    """PySpark 3.5 has none."""
    from pyspark.sql import datasource

    return datasource


def _schema(task: Task) -> T.StructType:
    return T.StructType.fromJson(task.details["schema"])


def _source(task: Task, batches: Batches) -> Any:
    list(batches)
    return task.load()(options=_api().CaseInsensitiveDict(task.details["options"]))


def source(task: Task, batches: Batches) -> Iterator[Any]:
    made = _source(task, batches)
    if not task.details["has_schema"]:
        schema = made.schema()
        yield schema if isinstance(schema, str) else schema.json()
    yield cloudpickle.dumps(made)


def reader(task: Task, batches: Batches) -> Iterator[bytes]:
    """The server applies every filter itself, so it offers the reader none."""
    list(batches)
    made = expect(task.load().reader(_schema(task)), _api().DataSourceReader, "DataSourceReader")
    try:
        partitions = list(made.partitions() or [])
    except NotImplementedError:
        partitions = []
    yield cloudpickle.dumps(made)
    for partition in partitions or [_api().InputPartition(None)]:
        yield cloudpickle.dumps(expect(partition, _api().InputPartition, "InputPartition"))


def read(task: Task, batches: Batches) -> Iterator[list[pa.Array]]:
    schema = _schema(task)
    for partition in [it for batch in batches for it in batch.column(0).to_pylist()]:
        results = task.load().read(pickle.loads(partition))
        for are_batches, run in itertools.groupby(
            results, lambda it: isinstance(it, pa.RecordBatch)
        ):
            if are_batches:
                yield from (by_position(task, _in_order(batch, schema), schema) for batch in run)
                continue
            while rows := [
                _row(it, schema) for it in itertools.islice(run, min(task.batch_rows, 10000))
            ]:
                yield [
                    values.from_values(task, [row[at] for row in rows], field.dataType)
                    for at, field in enumerate(schema)
                ]


def _in_order(batch: pa.RecordBatch, schema: T.StructType) -> pa.RecordBatch:
    if sorted(batch.schema.names) != sorted(schema.names):
        raise failure(MISMATCH, expected=schema.names, actual=batch.schema.names)
    return batch.select(schema.names)


def _row(row: Any, schema: T.StructType) -> Any:
    if not isinstance(row, (list, tuple)):
        raise TypeError(f"[DATA_SOURCE_INVALID_RETURN_TYPE] A {type(row).__name__} is not a row.")
    if len(row) != len(schema):
        raise failure(MISMATCH, expected=len(schema), actual=len(row))
    if names := getattr(row, "__fields__", None):
        if set(names) != set(schema.names):
            raise failure(MISMATCH, expected=schema.names, actual=names)
        return [row[name] for name in schema.names]  # type: ignore[call-overload]
    return row


def writer(task: Task, batches: Batches) -> Iterator[bytes]:
    made = _source(task, batches).writer(_schema(task), task.details["overwrite"])
    yield cloudpickle.dumps(expect(made, _api().DataSourceWriter, "DataSourceWriter"))


def write(task: Task, batches: Batches) -> Iterator[list[pa.Array]]:
    made, rows = task.load(), task.slices(batches)
    if not isinstance(made, _api().DataSourceArrowWriter):
        row, each = T.Row(*task.inputs.names), rows
        rows = (
            row(*it) for batch in each for it in values.to_rows(task, batch.columns, batch.num_rows)
        )
    message = expect(made.write(rows), _api().WriterCommitMessage, "WriterCommitMessage")
    yield [pa.array([cloudpickle.dumps(message)])]


def finish(task: Task, batches: Batches) -> Iterator[Any]:
    """A partition that failed, or did not end, has no message."""
    list(batches)
    messages = [pickle.loads(message) if message else None for message in task.pickles[1:]]
    getattr(task.load(), task.details["kind"])(messages)
    yield {}


KINDS = {
    "source": source,
    "reader": reader,
    "read": read,
    "writer": writer,
    "write": write,
    "commit": finish,
    "abort": finish,
}

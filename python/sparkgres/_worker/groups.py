"""`applyInPandas`, `applyInArrow` and `cogroup`: functions of a whole group."""

import inspect
import itertools
from collections.abc import Iterator
from typing import Any

import numpy
import pandas as pd
import pyarrow as pa
from pyspark.sql import types as T

from sparkgres._worker import values
from sparkgres._worker.task import Batches, Task, expect, expect_each, failure

PANDAS, PANDAS_ITERATOR, PANDAS_COGROUP = 201, 216, 206
ARROW, ARROW_ITERATOR, ARROW_COGROUP = 209, 215, 210


def in_groups(batches: Batches, column: int) -> Iterator[Batches]:
    """The batches of each group. The column says which rows start one."""

    def numbered() -> Iterator[tuple[int, pa.RecordBatch]]:
        number = 0
        for batch in batches:
            starts = batch.column(column).to_numpy(zero_copy_only=False)
            cuts = sorted({0, *numpy.flatnonzero(starts).tolist(), batch.num_rows})
            for start, end in itertools.pairwise(cuts):
                number += int(starts[start])
                yield number, batch.slice(start, end - start)

    for _, pieces in itertools.groupby(numbered(), key=lambda piece: piece[0]):
        yield (batch for _, batch in pieces)


class Mapper:
    def __init__(self, task: Task) -> None:
        self._task = task
        self._function, self._schema = task.load()
        self._is_pandas = task.details["kind"] in (PANDAS, PANDAS_ITERATOR, PANDAS_COGROUP)
        widths = task.details["widths"]
        self._sides = [range(*it) for it in itertools.pairwise([0, *itertools.accumulate(widths)])]
        self._keys = range(len(task.inputs) - task.details["keys"], len(task.inputs))
        self._takes_key = len(inspect.getfullargspec(self._function).args) > len(widths)

    def results(self, batches: Batches) -> Iterator[list[pa.Array]]:
        task = self._task
        for group in in_groups(task.slices(batches), len(task.inputs)):
            first = next(group)
            key = [self._key(first)] if self._takes_key else []
            group = itertools.chain([first], group)
            if task.details["kind"] in (PANDAS_ITERATOR, ARROW_ITERATOR):
                results = self._function(*key, (self._side(it, self._sides[0]) for it in group))
                expected = (
                    (pd.DataFrame, "pandas.DataFrame")
                    if self._is_pandas
                    else (pa.RecordBatch, "pyarrow.RecordBatch")
                )
                yield from map(self._columns, expect_each(results, *expected))
                continue
            table = pa.Table.from_batches(group)
            parts = [table]
            if len(self._sides) == 2:
                lefts = table.num_rows - pa.compute.sum(table.column(self._sides[1].stop)).as_py()
                parts = [table.slice(0, lefts), table.slice(lefts)]
            result = self._function(*key, *map(self._side, parts, self._sides))
            yield self._columns(
                result if self._is_pandas else expect(result, pa.Table, "pyarrow.Table")
            )

    def _key(self, batch: pa.RecordBatch) -> tuple[Any, ...]:
        if not self._is_pandas:
            return tuple(batch.column(at)[0] for at in self._keys)
        task = self._task
        return tuple(
            values.to_series(task, batch.column(at)[:1], task.inputs[at]).iloc[0]
            for at in self._keys
        )

    def _side(self, rows: Any, positions: range) -> Any:
        if not self._is_pandas:
            return rows.select(list(positions))
        columns = [values.whole(rows.column(at)) for at in positions]
        fields = self._task.inputs.fields[positions.start : positions.stop]
        return values.to_frame(self._task, columns, fields, rows.num_rows)

    def _columns(self, result: Any) -> list[pa.Array]:
        if self._is_pandas:
            return values.from_frame(self._task, result, self._schema, takes_more=False)
        return exactly(self._task, result, self._schema)


def exactly(task: Task, result: Any, schema: T.StructType) -> list[pa.Array]:
    """The columns of an Arrow result, which must have the declared types already."""
    if result.num_columns == 0 and result.num_rows == 0:
        return []
    columns = result.columns
    if task.flag(values.BY_NAME, True):
        values.check_names(result.schema.names, schema.names)
        columns = [result.column(name) for name in schema.names]
    elif len(columns) != len(schema):
        raise failure("RESULT_COLUMN_SCHEMA_MISMATCH", expected=len(schema), actual=len(columns))
    wrong = []
    for column, field in zip(columns, schema, strict=True):
        wanted = values.arrow_type(task, field.dataType)
        is_instant = (
            pa.types.is_timestamp(column.type) and column.type.tz and column.type.unit == "us"
        )
        if column.type != wanted and not (
            is_instant and isinstance(field.dataType, T.TimestampType)
        ):
            wrong.append(f"column '{field.name}' (expected {wanted}, actual {column.type})")
    if wrong:
        raise failure("RESULT_COLUMN_TYPES_MISMATCH", mismatch=", ".join(wrong))
    return [
        values.from_arrow(task, it, field.dataType)
        for it, field in zip(columns, schema, strict=True)
    ]


def map_groups(task: Task, batches: Batches) -> Iterator[list[pa.Array]]:
    return Mapper(task).results(batches)


KINDS = dict.fromkeys(
    (PANDAS, PANDAS_ITERATOR, PANDAS_COGROUP, ARROW, ARROW_ITERATOR, ARROW_COGROUP), map_groups
)

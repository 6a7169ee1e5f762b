"""Functions that give one value for each row, or for each group."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import types as T

from sparkgres._worker import values
from sparkgres._worker.task import Batches, Task, expect_each, failure
from sparkgres._worker.unchecked import fitted

ROWS, ARROW_ROWS, PANDAS, ARROW, PANDAS_ITERATOR, ARROW_ITERATOR = 100, 101, 200, 250, 204, 251
PANDAS_AGGREGATES, ARROW_AGGREGATES, ITERATOR_AGGREGATES = (
    (202, 203, 217),
    (252, 253, 254),
    (217, 254),
)

Results = Iterator[list[pa.Array]]


def of_rows(task: Task, batches: Batches) -> Results:
    function, kind = task.function, task.outputs[0].dataType
    for batch in batches:
        results = [function(*row) for row in values.to_rows(task, batch.columns, batch.num_rows)]
        if task.details["kind"] == ROWS:
            results = [fitted(result, kind) for result in results]
        yield [values.from_values(task, results, kind)]


def _arguments(task: Task, batch: pa.RecordBatch) -> list[Any]:
    if task.details["kind"] in (ARROW, ARROW_ITERATOR):
        return batch.columns[: len(task.inputs)]
    return [values.to_pandas(task, batch.column(at), field) for at, field in enumerate(task.inputs)]


def _converter(task: Task) -> Callable[[Task, Any, T.DataType], pa.Array]:
    is_arrow = task.details["kind"] in (ARROW, ARROW_ITERATOR)
    return values.from_arrow if is_arrow else values.from_pandas


def of_batches(task: Task, batches: Batches) -> Results:
    for batch in task.slices(batches):
        result = task.function(*_arguments(task, batch))
        array = _converter(task)(task, result, task.outputs[0].dataType)
        if len(array) != batch.num_rows:
            raise failure(
                "SCHEMA_MISMATCH_FOR_PANDAS_UDF",
                udf_type="arrow_udf" if task.details["kind"] == ARROW else "pandas_udf",
                expected=batch.num_rows,
                actual=len(array),
            )
        yield [array]


def of_iterator(task: Task, batches: Batches) -> Results:
    """The last column holds the whole rows, which go back beside their results."""
    kind = task.outputs[0].dataType
    carried: collections.deque[pa.Array] = collections.deque()
    taken = given = 0

    def arguments() -> Iterator[Any]:
        nonlocal taken
        for batch in task.slices(batches):
            carried.append(batch.columns[-1])
            taken += batch.num_rows
            columns = _arguments(task, batch)
            yield columns[0] if len(columns) == 1 else tuple(columns)

    expected = (
        (pd.DataFrame, "pandas.DataFrame")
        if isinstance(kind, T.StructType)
        else (pd.Series, "pandas.Series")
    )
    if task.details["kind"] == ARROW_ITERATOR:
        expected = (pa.Array, "pyarrow.Array")
    source = arguments()
    for result in expect_each(task.load()[0](source), *expected):
        array = _converter(task)(task, result, kind)
        given += len(array)
        if given > taken:
            raise failure("OUTPUT_EXCEEDS_INPUT_ROWS")
        while len(array):
            rows = carried.popleft()
            if len(rows) > len(array):
                carried.appendleft(rows[len(array) :])
            yield [array[: len(rows)], rows[: len(array)]]
            array = array[len(rows) :]
    if next(source, None) is not None:
        raise failure("INPUT_NOT_FULLY_CONSUMED")
    if given != taken:
        raise failure("RESULT_ROWS_MISMATCH", output_length=given, input_length=taken)


def of_groups(task: Task, batches: Batches) -> Results:
    """Each input row is a list of one group's rows."""
    number, kind = task.details["kind"], task.outputs[0].dataType
    fields = task.inputs[0].dataType.elementType.fields  # type: ignore[attr-defined]
    for batch in batches:
        results = []
        for group in batch.column(0):
            columns = group.values.flatten()
            if number in PANDAS_AGGREGATES:
                columns = [values.to_series(task, *it) for it in zip(columns, fields, strict=True)]
            if number in ITERATOR_AGGREGATES:
                results.append(
                    task.function(iter([columns[0] if len(columns) == 1 else tuple(columns)]))
                )
            else:
                results.append(task.function(*columns))
        if number in ARROW_AGGREGATES:
            yield [pa.concat_arrays([values.from_arrow(task, [it], kind) for it in results])]
        else:
            # Beside a NULL, pandas would make floats of integers.
            is_mixed = len(set(map(type, results))) > 1
            parts = [[result] for result in results] if is_mixed else [results]
            yield [
                pa.concat_arrays([values.from_series(task, pd.Series(it), kind) for it in parts])
            ]


KINDS = {
    **dict.fromkeys((ROWS, ARROW_ROWS), of_rows),
    **dict.fromkeys((PANDAS, ARROW), of_batches),
    **dict.fromkeys((PANDAS_ITERATOR, ARROW_ITERATOR), of_iterator),
    **dict.fromkeys(PANDAS_AGGREGATES + ARROW_AGGREGATES, of_groups),
}

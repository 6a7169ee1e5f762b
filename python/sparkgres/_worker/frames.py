"""`mapInPandas` and `mapInArrow`: functions of a whole partition."""

from collections.abc import Iterator
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import types as T

from sparkgres._worker import values
from sparkgres._worker.task import Batches, Task, expect_each, failure


def map_in_pandas(task: Task, batches: Batches) -> Iterator[list[pa.Array]]:
    function, schema = task.load()
    fields = task.inputs.fields
    frames = (values.to_frame(task, it.columns, fields, it.num_rows) for it in task.slices(batches))
    for frame in expect_each(function(frames), pd.DataFrame, "pandas.DataFrame"):
        yield values.from_frame(task, frame, schema, takes_more=True)


def map_in_arrow(task: Task, batches: Batches) -> Iterator[list[pa.Array]]:
    function, schema = task.load()
    results = function(task.slices(batches))
    for batch in expect_each(results, pa.RecordBatch, "pyarrow.RecordBatch"):
        yield by_position(task, batch, schema)


def by_position(task: Task, batch: Any, schema: T.StructType) -> list[pa.Array]:
    if batch.num_columns < len(schema) and batch.num_rows:
        raise failure(
            "RESULT_COLUMN_SCHEMA_MISMATCH", expected=len(schema), actual=batch.num_columns
        )
    pairs = zip(batch.columns, schema, strict=False)
    return [values.from_arrow(task, column, field.dataType) for column, field in pairs]


KINDS = {205: map_in_pandas, 207: map_in_arrow}

"""Table functions: classes with `eval`, and perhaps `analyze`, `terminate` and `cleanup`."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyarrow as pa
from pyspark import cloudpickle
from pyspark.sql import types as T
from pyspark.sql import udtf

from sparkgres._worker import values
from sparkgres._worker.frames import by_position
from sparkgres._worker.groups import in_groups
from sparkgres._worker.task import Batches, Task, failure
from sparkgres._worker.unchecked import fitted_row

ROWS, ARROW_ROWS, ARROW = 300, 301, 302
ROWS_AT_ONCE = 1024
# A function raises it when it wants no more of its input. PySpark 3.5 has none.
Enough: Any = getattr(udtf, "SkipRestOfInputTableException", ())

Results = Iterator[list[pa.Array]]


def analyze(task: Task, batches: Batches) -> Iterator[Any]:
    [batch] = batches
    [row] = values.to_rows(task, batch.columns, 1)
    arguments = [
        udtf.AnalyzeArgument(field.dataType, value, at == task.details["table"], is_constant)
        for at, (field, value, is_constant) in enumerate(
            zip(task.inputs, row, task.details["constants"], strict=True)
        )
    ]
    result = task.by_position(task.load().analyze)(*arguments)
    if not isinstance(result, udtf.AnalyzeResult) or not isinstance(result.schema, T.StructType):
        raise TypeError("`analyze` must return an AnalyzeResult whose schema is a StructType.")
    if task.details["table"] is None and (result.withSinglePartition or result.partitionBy):
        raise ValueError("`analyze` asks for partitions, but the call has no TABLE argument.")
    yield cloudpickle.dumps(result)
    yield {
        "schema": result.schema.json(),
        "is_single": bool(result.withSinglePartition),
        "keys": [key.name for key in result.partitionBy],
        "order": [
            (
                key.name,
                key.ascending,
                key.ascending if key.overrideNullsFirst is None else key.overrideNullsFirst,
            )
            for key in result.orderBy
        ],
        "select": [(column.name, column.alias) for column in result.select],
    }


def _guarded(name: str, method: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return method(*arguments)
    except Enough:
        raise
    except Exception as error:
        raise failure("UDTF_EXEC_ERROR", method_name=name, error=error) from error


class Instance:
    """One object of the class, at work on one partition or group."""

    def __init__(self, task: Task, kind: type) -> None:
        self._task, self._schema = task, T.StructType.fromJson(task.details["schema"])
        takes_analysis = len(task.pickles) > 1 and len(inspect.getfullargspec(kind).args) == 2
        self._object = _guarded("__init__", kind, *([task.load(1)] if takes_analysis else []))
        plain, named = task.split(task.inputs.names)
        try:
            inspect.signature(self._object.eval).bind(*plain, **named)
        except TypeError as error:
            condition = "UDTF_EVAL_METHOD_ARGUMENTS_DO_NOT_MATCH_SIGNATURE"
            raise failure(condition, name=task.details["name"], reason=error) from None
        self._eval = task.by_position(self._object.eval)
        # In a lateral join, the rows that are joined.
        self._carried: pa.Array | None = None

    def results(self, batches: Batches) -> Results:
        convert = self._of_batches if self._task.details["kind"] == ARROW else self._of_rows
        self._wants_more = True
        try:
            for batch in batches:
                self._carried = batch.columns[-1] if self._task.details["is_lateral"] else None
                yield from convert(self._evaluated(batch))
                if not self._wants_more:
                    break
            has_rows_to_join = self._carried is not None or not self._task.details["is_lateral"]
            if hasattr(self._object, "terminate") and has_rows_to_join:
                last = self._call("terminate", self._object.terminate)
                yield from convert((None, result) for result in last)
        finally:
            if hasattr(self._object, "cleanup"):
                self._object.cleanup()

    def _call(self, name: str, method: Callable[..., Any], *arguments: Any) -> Iterable[Any]:
        results = _guarded(name, method, *arguments)
        if results is not None and not isinstance(results, Iterable):
            raise failure("UDTF_RETURN_NOT_ITERABLE", type=type(results).__name__, func=name)
        return () if results is None else results

    def _evaluated(self, batch: pa.RecordBatch) -> Iterator[tuple[int | None, Any]]:
        """Each result, with the position of the row that gave it."""
        task = self._task
        if task.details["kind"] != ARROW:
            calls = values.to_rows(task, batch.columns, batch.num_rows)
        elif task.details["is_lateral"]:
            calls = (self._arrays(batch.slice(at, 1)) for at in range(batch.num_rows))
        else:
            calls = [self._arrays(batch)]
        try:
            for at, arguments in enumerate(calls):
                has_result = False
                for result in self._call("eval", self._eval, *arguments):
                    has_result = True
                    yield at, result
                if task.details["pads"] and not has_result:
                    yield at, None
        except Enough:
            self._wants_more = False

    def _arrays(self, batch: pa.RecordBatch) -> list[Any]:
        arrays = batch.columns[: len(self._task.inputs)]
        if (table := self._task.details["table"]) is not None:
            arrays[table] = pa.RecordBatch.from_struct_array(arrays[table])
        return arrays

    def _joined(self, columns: list[pa.Array], positions: list[int | None]) -> list[pa.Array]:
        if self._carried is None:
            return columns
        return [*columns, self._carried.take(pa.array(positions, pa.int64()))]

    def _of_batches(self, results: Iterator[tuple[int | None, Any]]) -> Results:
        for at, result in results:
            if result is None:
                yield from self._of_rows(iter([(at, None)]))
                continue
            if not isinstance(result, (pa.Table, pa.RecordBatch)):
                raise failure("UDTF_ARROW_TYPE_CONVERSION_ERROR")
            self._check_width(result.num_columns)
            columns = by_position(self._task, result, self._schema)
            yield self._joined(columns, [at] * result.num_rows)

    def _of_rows(self, results: Iterator[tuple[int | None, Any]]) -> Results:
        while some := [(at, self._row(it)) for at, it in itertools.islice(results, ROWS_AT_ONCE)]:
            columns = [
                values.from_values(self._task, [row[column] for _, row in some], field.dataType)
                for column, field in enumerate(self._schema)
            ]
            yield self._joined(columns, [at for at, _ in some])

    def _row(self, row: Any) -> Any:
        schema = self._schema
        if row is None:
            return [None] * len(schema)
        if (
            self._task.details["kind"] == ARROW_ROWS
            and len(schema) == 1
            and not isinstance(row, tuple)
        ):
            row = (row,)
        if isinstance(row, dict) or not isinstance(row, (list, tuple)) and hasattr(row, "__dict__"):
            members = row if isinstance(row, dict) else vars(row)
            row = [members.get(name) for name in schema.names]
        if not isinstance(row, (list, tuple)):
            raise failure("UDTF_INVALID_OUTPUT_ROW_TYPE", type=type(row).__name__, func="eval")
        self._check_width(len(row))
        for value, field in zip(row, schema, strict=True):
            if value is None and not field.nullable:
                error = f"it gave None for `{field.name}`, which is declared non-nullable"
                raise failure("UDTF_EXEC_ERROR", method_name="eval", error=error)
        return fitted_row(row, schema) if self._task.details["kind"] == ROWS else row

    def _check_width(self, width: int) -> None:
        if width != len(self._schema):
            expected = len(self._schema)
            raise failure(
                "UDTF_RETURN_SCHEMA_MISMATCH", expected=expected, actual=width, func="eval"
            )


def evaluate(task: Task, batches: Batches) -> Results:
    kind, batches = task.load(), task.slices(batches)
    for group in in_groups(batches, len(task.inputs)) if task.details["is_grouped"] else [batches]:
        yield from Instance(task, kind).results(group)


KINDS = {"analyze": analyze, ROWS: evaluate, ARROW_ROWS: evaluate, ARROW: evaluate}

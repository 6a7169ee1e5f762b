"""The everyday RDD calls. An RDD is a DataFrame, and Python steps that each partition goes through."""

from __future__ import annotations

import itertools
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeVar

from pyspark import cloudpickle
from pyspark.sql import types as T

from sparkgres._classic import shipped
from sparkgres._classic.shipped import Step
from sparkgres._classic.unsupported import Unsupported

Value = TypeVar("Value")
PICKLES = T.StructType([T.StructField("pickle", T.BinaryType())])
# Spark looks at so many rows for the type of a column whose first value is None.
SAMPLE = 100


class RDD(Generic[Value]):
    def __init__(self, frame: Any, decode: Step | None = None, steps: Sequence[Step] = ()) -> None:
        """`decode` makes values of the frame's batches. Without it, they are its rows."""
        self._frame, self._decode, self._steps = frame, decode, steps

    @classmethod
    def of_values(cls, session: Any, values: Iterable[Any], partitions: int) -> RDD[Any]:
        if partitions < 1:
            raise ValueError("An RDD needs at least one partition.")
        values, frames = list(values), []
        for start, end in itertools.pairwise(
            len(values) * n // partitions for n in range(partitions + 1)
        ):
            cuts = [*range(start, end, shipped.VALUES_AT_ONCE), end]
            chunks = [values[a:b] for a, b in itertools.pairwise(cuts)] or [[]]
            frame = session.createDataFrame([(cloudpickle.dumps(it),) for it in chunks], PICKLES)
            frames.append(frame.coalesce(1))
        # In pairs, so that the plan is not deep.
        while len(frames) > 1:
            pairs = itertools.zip_longest(frames[::2], frames[1::2])
            frames = [a if b is None else a.union(b) for a, b in pairs]
        return cls(frames[0], shipped.from_pickles)

    @property
    def context(self) -> Any:
        return self._frame.sparkSession.sparkContext

    def __getattr__(self, name: str) -> Any:
        raise Unsupported("RDD", name)

    def __reduce__(self) -> Any:
        raise pickle.PicklingError("A function cannot use an RDD. Collect it, or use a join.")

    def mapPartitions(self, f: Step, preservesPartitioning: bool = False) -> RDD[Any]:
        return RDD(self._frame, self._decode, [*self._steps, f])

    def map(self, f: Callable[[Any], Any], preservesPartitioning: bool = False) -> RDD[Any]:
        # In a generator, a StopIteration from `f` is an error rather than the end of the rows.
        return self.mapPartitions(lambda values: (f(value) for value in values))

    def flatMap(self, f: Callable[[Any], Any], preservesPartitioning: bool = False) -> RDD[Any]:
        return self.mapPartitions(lambda values: (it for value in values for it in f(value)))

    def filter(self, f: Callable[[Any], Any]) -> RDD[Value]:
        return self.mapPartitions(lambda values: (value for value in values if f(value)))

    def foreach(self, f: Callable[[Any], Any]) -> None:
        self.map(f).count()

    def foreachPartition(self, f: Callable[[Iterator[Any]], Any]) -> None:
        def run(values: Iterator[Any]) -> Iterable[Any]:
            result = f(values)
            return result if isinstance(result, Iterator) else ()

        self.mapPartitions(run).count()

    def collect(self) -> list[Value]:
        if self._is_frame():
            return self._frame.collect()
        return self._values(self._through(shipped.to_pickles(shipped.VALUES_AT_ONCE), PICKLES))

    def take(self, num: int) -> list[Value]:
        if num <= 0:
            return []
        if self._is_frame():
            return self._frame.take(num)
        first = self.mapPartitions(lambda values: itertools.islice(values, num))
        return self._values(first._through(shipped.to_pickles(num), PICKLES).limit(num), num)

    def first(self) -> Value:
        if found := self.take(1):
            return found[0]
        raise ValueError("RDD is empty")

    def count(self) -> int:
        if self._is_frame():
            return self._frame.count()
        return sum(self.mapPartitions(lambda values: [sum(1 for _ in values)]).collect())  # type: ignore[arg-type]

    def isEmpty(self) -> bool:
        return self._frame.isEmpty() if self._is_frame() else not self.take(1)

    def getNumPartitions(self) -> int:
        return self._frame.hint("sparkgres_partition_count").collect()[0][0]

    def toDF(self, schema: Any = None, sampleRatio: float | None = None) -> Any:
        return self.to_frame(schema, sampleRatio, verify=True)

    def to_frame(self, schema: Any, ratio: float | None, verify: bool) -> Any:
        session, rdd = self._frame.sparkSession, self
        if isinstance(schema, str):
            schema = session.client._analyze(method="ddl_parse", ddl_string=schema).parsed
        if not isinstance(schema, T.DataType):
            schema, verify = self._inferred(schema and list(schema), ratio), False
        elif not isinstance(schema, T.StructType):
            schema, rdd = T.StructType().add("value", schema), self.map(lambda value: (value,))
        return rdd._through(shipped.to_rows(schema, verify), schema)

    def _inferred(self, names: list[str] | None, ratio: float | None) -> T.StructType:
        sample = self.take(SAMPLE if ratio is None else SAMPLE * SAMPLE)
        if not sample:
            raise ValueError("RDD is empty, so its schema cannot be inferred. Give one.")
        schemas = (T._infer_schema(value, names and list(names)) for value in sample)
        merged = itertools.accumulate(schemas, T._merge_type)
        for schema in merged if ratio is None else list(merged)[-1:]:
            if not T._has_nulltype(schema):
                for field, name in zip(schema, names or [], strict=False):
                    field.name = name
                return T.StructType(schema.fields)
        raise ValueError(
            "[CANNOT_DETERMINE_TYPE] A column has only None in the first rows. Give a schema."
        )

    def _is_frame(self) -> bool:
        return self._decode is None and not self._steps

    def _through(self, encode: Step, schema: T.StructType) -> Any:
        decode = self._decode or shipped.from_rows(self._frame.schema)
        return self._frame.mapInArrow(shipped.in_turn([decode, *self._steps, encode]), schema)

    @staticmethod
    def _values(pickles: Any, most: int | None = None) -> list[Any]:
        values = (value for row in pickles.toLocalIterator() for value in pickle.loads(row[0]))
        return list(itertools.islice(values, most))

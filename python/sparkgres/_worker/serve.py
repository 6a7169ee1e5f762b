"""The loop of a forked process."""

import json
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy
import pyarrow as pa
from pyspark.taskcontext import TaskContext

from sparkgres._worker import frames, groups, scalars, sources, tables
from sparkgres._worker.channel import END, FAILURE, JSON, PICKLE, ROWS, Channel
from sparkgres._worker.task import Batches, Task

KINDS: dict[Any, Callable[[Task, Batches], Iterator[Any]]] = {
    **scalars.KINDS,
    **frames.KINDS,
    **groups.KINDS,
    **tables.KINDS,
    **sources.KINDS,
}
# Small results are sent together, once they are this many or this old.
ENOUGH_ROWS, ENOUGH_SECONDS = 4096, 0.1
MOST_ROWS, MOST_BYTES = 16384, 4 << 20


def serve(connection: socket.socket) -> None:
    # Or every process would draw the same numbers.
    numpy.random.seed()
    channel = Channel(connection)
    tasks: dict[int, Task] = {}
    try:
        while True:
            head = json.loads(channel.read()[1])
            tasks.pop(head["forget"], None)
            if new := head["new"]:
                tasks[head["task"]] = Task(new, [channel.read()[1] for _ in range(new["pickles"])])
            _enter(head["partition"])
            Run(channel).run(tasks[head["task"]])
    except BaseException as error:
        sys.stdout.flush()
        channel.write(FAILURE, _described(error).encode(errors="replace"))


def _enter(partition: int) -> None:
    context = TaskContext._getOrCreate()
    context._partitionId = context._taskAttemptId = partition
    context._stageId, context._attemptNumber, context._cpus = 0, 0, 1
    context._localProperties, context._resources = {}, {}


def _described(error: BaseException) -> str:
    """The traceback, without the frames of this package."""
    report = traceback.TracebackException.from_exception(error)
    report.stack[:] = [it for it in report.stack if not it.filename.startswith("sparkgres/")]
    return "".join(report.format())


class Run:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._has_read_all = False
        self._waiting: list[pa.RecordBatch] = []
        self._rows, self._bytes, self._sent_at = 0, 0, time.monotonic()

    def run(self, task: Task) -> None:
        kind = task.details["kind"]
        if kind not in KINDS:
            raise RuntimeError(f"[UNSUPPORTED_FEATURE] sparkgres has no functions of kind {kind}.")
        for result in KINDS[kind](task, self._input()):
            if isinstance(result, list):
                self._add(pa.RecordBatch.from_arrays(result, [""] * len(result)))
            elif isinstance(result, bytes):
                self._channel.write(PICKLE, result)
            else:
                self._channel.write(JSON, json.dumps(result).encode())
        self._flush()
        sys.stdout.flush()
        self._channel.write(END, b"1" * self._has_read_all)

    def _input(self) -> Batches:
        while True:
            # The input may be slow, and the rows so far may be all that is wanted.
            self._flush()
            kind, data = self._channel.read()
            if kind == END:
                self._has_read_all = True
                return
            yield pa.ipc.open_stream(data).read_next_batch()

    def _add(self, batch: pa.RecordBatch) -> None:
        if batch.num_rows == 0:
            return
        self._waiting.append(batch)
        self._rows += batch.num_rows
        self._bytes += batch.nbytes
        is_old = time.monotonic() - self._sent_at > ENOUGH_SECONDS
        if self._rows >= ENOUGH_ROWS or self._bytes >= MOST_BYTES or is_old:
            self._flush()

    def _flush(self) -> None:
        if self._waiting:
            table = pa.Table.from_batches(self._waiting).combine_chunks()
            for batch in table.to_batches(MOST_ROWS):
                self._send(batch)
        self._waiting, self._rows, self._bytes, self._sent_at = [], 0, 0, time.monotonic()

    def _send(self, batch: pa.RecordBatch) -> None:
        if batch.nbytes > MOST_BYTES and batch.num_rows > 1:
            self._send(batch.slice(0, batch.num_rows // 2))
            self._send(batch.slice(batch.num_rows // 2))
            return
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        self._channel.write(ROWS, sink.getvalue())

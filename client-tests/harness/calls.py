"""Single gRPC calls in a PySpark session, for what its own methods do not let a test choose."""

import time
import uuid
from collections.abc import Callable, Iterable
from typing import Any

import pyarrow as pa
from pyspark.sql.connect import proto


class Calls:
    """Each method makes one call, about one operation, with no retry and no release."""

    def __init__(self, spark: Any) -> None:
        self._client = spark.client
        self.stub = spark.client._stub
        self.operation_id = str(uuid.uuid4())
        self.caller = {
            "session_id": spark.client._session_id,
            "user_context": {"user_id": spark.client._user_id},
        }

    def execute(self, df: Any, reattachable: bool = True, **fields: Any) -> Any:
        request = {
            **self.caller,
            "operation_id": self.operation_id,
            "plan": df._plan.to_proto(self._client),
            "request_options": [{"reattach_options": {"reattachable": reattachable}}],
            **fields,
        }
        return self.stub.ExecutePlan(proto.ExecutePlanRequest(**request))

    def reattach(self, after: str | None = None) -> Any:
        request = {**self.caller, "operation_id": self.operation_id, "last_response_id": after}
        return self.stub.ReattachExecute(proto.ReattachExecuteRequest(**request))

    def release(self, until: str | None = None) -> None:
        what = {"release_until": {"response_id": until}} if until else {"release_all": {}}
        request = {**self.caller, "operation_id": self.operation_id, **what}
        self.stub.ReleaseExecute(proto.ReleaseExecuteRequest(**request))


def batches(responses: Iterable[Any]) -> list[pa.Table]:
    """The batch of each response that has one."""
    streams = (r.arrow_batch.data for r in responses if r.HasField("arrow_batch"))
    return [pa.ipc.open_stream(stream).read_all() for stream in streams]


def eventually(condition: Callable[[], Any]) -> Any:
    """The first true value of `condition`, which has 30 seconds to give one."""
    deadline = time.monotonic() + 30
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("The condition did not come true.")
        time.sleep(0.05)
    return value

"""What the harness must do differently from one version of PySpark to the next."""

import re
from typing import Any

import pyspark

CLIENT = tuple(map(int, pyspark.__version__.split(".")[:2]))

# Before 4.2, freeing a session shuts down a thread pool that all sessions share. PySpark deadlocks
# if the collector does that in the pool's own thread, or while a call holds the pool's lock.
_never_freed: list[Any] = []


def prevent_hangs(spark: Any) -> None:
    """By default the client waits ten minutes for a server that has died."""
    if CLIENT < (4, 2):
        _never_freed.append(spark)
    if CLIENT < (4, 0):
        spark.client._retry_policy["max_retries"] = 3
    else:
        from pyspark.sql.connect.client.retries import DefaultPolicy

        spark.client.set_retry_policies([DefaultPolicy(max_retries=3)])


def condition_of(error: Any) -> str:
    """PySpark 3.5 has the condition of a server's error only in its message."""
    if CLIENT >= (4, 0):
        return error.getCondition() or ""
    found = re.match(r"(?:\([\w.]+\) )?\[([A-Z0-9_.]+)\]", str(error))
    return found[1] if found else ""

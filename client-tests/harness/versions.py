"""What the harness must do differently from one version of PySpark to the next."""

import re
from typing import Any

import pyspark

CLIENT = tuple(map(int, pyspark.__version__.split(".")[:2]))

# PySpark 3.5 deadlocks if the collector frees a session in one of the client's own threads.
_never_freed: list[Any] = []


def prevent_hangs(spark: Any) -> None:
    """By default the client waits ten minutes for a server that has died."""
    if CLIENT < (4, 0):
        _never_freed.append(spark)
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

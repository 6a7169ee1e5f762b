"""Ways to see what a read does: its plan, and its connections in PostgreSQL."""

import contextlib
import io
import time
from collections.abc import Callable
from typing import Any

import psycopg
from pyspark.sql import DataFrame


def explained(frame: DataFrame, mode: str = "simple") -> str:
    with contextlib.redirect_stdout(io.StringIO()) as out:
        frame.explain(mode)
    return out.getvalue()


def backend_pids(pg: psycopg.Connection, condition: str = "true") -> list[int]:
    """The processes behind the server's connections to this database that meet the condition."""
    ours = "datname = current_database() AND starts_with(application_name, 'sparkgres')"
    query = f"SELECT pid FROM pg_stat_activity WHERE {ours} AND backend_type = 'client backend'"
    return [pid for (pid,) in pg.execute(f"{query} AND {condition}")]


def backends(pg: psycopg.Connection, condition: str = "true") -> int:
    return len(backend_pids(pg, condition))


def eventually(holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 30
    while not holds():
        if time.monotonic() > deadline:
            raise AssertionError("The condition never held.")
        time.sleep(0.02)


def statements(frame: DataFrame) -> list[str]:
    """The SQL that `explain()` shows, with a statement for each of a split's first ranges."""
    lines = (line.strip(" │") for line in explained(frame, "formatted").splitlines())
    return [line for line in lines if line.startswith(("SELECT ", "WITH "))]


def rows_touched(pg: psycopg.Connection, statement: str) -> float:
    """How many rows PostgreSQL's scans read to run the statement."""

    def touched(node: dict[str, Any]) -> float:
        rows = node["Actual Rows"] + node.get("Rows Removed by Filter", 0)
        own: float = rows * node["Actual Loops"] if "Relation Name" in node else 0
        return own + sum(map(touched, node.get("Plans", [])))

    [([plan],)] = pg.execute(f"EXPLAIN (ANALYZE, FORMAT JSON) {statement}").fetchall()
    return touched(plan["Plan"])

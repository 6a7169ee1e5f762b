"""What the tests of writes share: a destination, and a way to hold a write in mid-air."""

import contextlib
import uuid
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import psycopg
from pyspark.sql import DataFrame

from harness.observe import backends, eventually
from harness.postgres import jdbc_options

# Waits for as long as `Target.held` lasts.
GATE = "pg_advisory_xact_lock_shared(7)"


class Target:
    """The table `t` in a test's database."""

    def __init__(self, pg: psycopg.Connection) -> None:
        self.pg = pg
        self.options = {**jdbc_options(pg), "dbtable": "t"}

    def write(self, frame: DataFrame, mode: str = "append", **options: Any) -> None:
        frame.write.save(format="jdbc", mode=mode, **{**self.options, **options})

    def rows(self, columns: str = "*") -> list[tuple[Any, ...]]:
        return self.pg.execute(f"SELECT {columns} FROM t ORDER BY 1").fetchall()

    def relations(self) -> list[str]:
        """The tables that users made, temporary ones included."""
        query = "SELECT relname FROM pg_class WHERE oid >= 16384 AND relkind IN ('r', 'p')"
        return sorted(name for (name,) in self.pg.execute(query))

    def login(self, grants: str, temp: bool = True) -> dict[str, str]:
        """The options of a new user with these privileges, such as `INSERT ON t`."""
        name = f"writer_{uuid.uuid4().hex[:12]}"
        self.pg.execute(f"CREATE ROLE {name} LOGIN PASSWORD 'pw'; GRANT {grants} TO {name}")
        if not temp:
            self.pg.execute(f"REVOKE TEMP ON DATABASE {self.pg.info.dbname} FROM PUBLIC")
        return {"user": name, "password": "pw"}

    @contextlib.contextmanager
    def behind(
        self, statements: str, frame: DataFrame, mode: str, **options: Any
    ) -> Iterator[Future[None]]:
        """Enters once a write waits for another transaction, which commits at the block's end."""
        info = self.pg.info
        with ThreadPoolExecutor() as pool:
            with psycopg.connect(info.dsn, password=info.password) as other:
                other.execute(statements)
                write = pool.submit(self.write, frame, mode, **options)
                eventually(lambda: write.done() or backends(self.pg, "wait_event_type = 'Lock'"))
                if write.done():
                    raise AssertionError(f"The write did not wait: {write.exception()}")
                yield write

    @contextlib.contextmanager
    def held(self, frame: DataFrame, mode: str, **options: Any) -> Iterator[Future[None]]:
        """Starts a write, and enters once one of its statements waits at GATE."""
        with ThreadPoolExecutor() as pool:
            self.pg.execute("SELECT pg_advisory_lock(7)")
            try:
                write = pool.submit(self.write, frame, mode, **options)
                eventually(lambda: write.done() or backends(self.pg, "wait_event = 'advisory'"))
                if write.done():
                    raise AssertionError(f"The write did not wait: {write.exception()}")
                yield write
            finally:
                self.pg.execute("SELECT pg_advisory_unlock(7)")

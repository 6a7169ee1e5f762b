"""The database's other users: a teller, a DBA, and somebody who ends our statements."""

import contextlib
from collections.abc import Callable

import psycopg

from harness.observe import backend_pids
from stress.actor import Actor
from stress.tables import ACCOUNTS, LOOSE_PARTITIONS, SHARED, SPARSE, STAMPED


class User(Actor):
    """Sets no lock_timeout, which would hide a wait that has no end."""

    def __init__(self, name: str, seed: int, pg: psycopg.Connection) -> None:
        super().__init__(name, seed)
        self.pg = pg

    def excuse(self, error: Exception) -> str | None:
        is_deadlock = isinstance(error, psycopg.errors.DeadlockDetected)
        return "another user lost a deadlock" if is_deadlock else None

    def execute(self, statements: str) -> None:
        self.note(statements)
        self.pg.execute(statements)


class Teller(User):
    pause = 0.05

    def steps(self) -> list[Callable[[], None]]:
        return [self.transfer]

    def transfer(self) -> None:
        """Moves money between the tables, and between pages that are far apart."""
        amount = self.chance.randint(-50, 50)
        a, b, c = self.chance.sample(range(ACCOUNTS), 3)
        self.execute(f"""UPDATE checking SET balance = balance - {amount} WHERE id IN ({a}, {b});
            UPDATE savings SET balance = balance + 2 * {amount} WHERE id = {c}""")


class Administrator(User):
    pause = 0.4

    def steps(self) -> list[Callable[[], None]]:
        return [
            self.add_column,
            self.change_type,
            self.rewrite,
            *[self.swap] * 2,
            *[self.attach_or_detach] * 3,
        ]

    def add_column(self) -> None:
        table = self.chance.choice(["checking", "savings", "events", "ledger"])
        self.execute(f"ALTER TABLE {table} ADD IF NOT EXISTS note text")
        if self.chance.random() < 0.5:
            self.execute(f"ALTER TABLE {table} DROP note")

    def change_type(self) -> None:
        """The two types have one length, so PostgreSQL would take either's bytes for the other."""
        columns = [("ledger", "id"), ("checking", "balance")]
        columns += [(f"{kind}_{SHARED}", "stamp") for kind in STAMPED]
        table, column = self.chance.choice(columns)
        to = self.chance.choice(["bigint", "double precision"])
        self.execute(f"ALTER TABLE {table} ALTER {column} TYPE {to}")

    def rewrite(self) -> None:
        table = self.chance.choice(["checking", "savings", "events_1", "ledger", f"kept_{SHARED}"])
        self.execute(f"VACUUM (FULL, ANALYZE) {table}")

    def swap(self) -> None:
        """Gives a table's name to a copy of it. The former table stays until the next swap."""
        table = self.chance.choice(["checking", "savings", "ledger", f"kept_{SHARED}"])
        storage = SPARSE if table in ("checking", "savings") else ""
        self.execute(f"""DROP TABLE IF EXISTS former_{table}; LOCK {table} IN EXCLUSIVE MODE;
            CREATE TABLE fresh (LIKE {table} INCLUDING ALL) {storage};
            INSERT INTO fresh TABLE {table}; ANALYZE fresh;
            ALTER TABLE {table} RENAME TO former_{table}; ALTER TABLE fresh RENAME TO {table}""")

    def attach_or_detach(self) -> None:
        n = self.chance.choice(LOOSE_PARTITIONS)
        attached = f"SELECT FROM pg_inherits WHERE inhrelid = 'events_{n}'::regclass"
        if self.pg.execute(attached).rowcount:
            return self._detach(f"ALTER TABLE events DETACH PARTITION events_{n}", attached)
        has_note = (
            "SELECT FROM pg_attribute WHERE attrelid = 'events'::regclass AND attname = 'note'"
        )
        note = (
            "ADD IF NOT EXISTS note text"
            if self.pg.execute(has_note).rowcount
            else "DROP IF EXISTS note"
        )
        self.execute(f"ALTER TABLE events_{n} {note}")
        self.execute(f"ALTER TABLE events ATTACH PARTITION events_{n} FOR VALUES IN ({n})")

    def _detach(self, statement: str, attached: str) -> None:
        if self.chance.random() < 0.5 or self.pg.info.server_version < 140000:
            return self.execute(statement)
        with contextlib.suppress(psycopg.errors.DeadlockDetected):
            return self.execute(f"{statement} CONCURRENTLY")
        # A deadlock can leave it half done.
        while self.pg.execute(f"{attached} AND inhdetachpending").rowcount:
            with contextlib.suppress(psycopg.errors.DeadlockDetected):
                self.execute(f"{statement} FINALIZE")


class Killer(User):
    pause = 1.0

    def steps(self) -> list[Callable[[], None]]:
        return [self.cancel, self.kill]

    def cancel(self) -> None:
        self._signal("pg_cancel_backend")

    def kill(self) -> None:
        self._signal("pg_terminate_backend")

    def _signal(self, function: str) -> None:
        # Old transactions are spared, since ending one could hide a wait that has no end.
        pids = backend_pids(self.pg, "xact_start > now() - interval '1 s'")
        pids = pids or backend_pids(self.pg, "state = 'idle'")
        if pids:
            self.execute(f"SELECT {function}({self.chance.choice(pids)})")

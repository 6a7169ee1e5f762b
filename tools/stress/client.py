"""One PySpark client of the stress test. A step may fail as expected, and may never be wrong."""

import itertools
import threading
from collections.abc import Callable
from typing import Any

import psycopg
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from stress import tables
from stress.actor import Actor
from stress.tables import ACCOUNTS, BATCH_ROWS, SHARED, Rows, expect

UNKNOWN_OUTCOME = "08007"
EXPECTED = {
    "40001": "the table changed beneath the snapshot",
    "40P01": "lost a deadlock",
    "57014": "canceled in PostgreSQL",
    "57P01": "backend killed",
    "08006": "connection lost",
    UNKNOWN_OUTCOME: "outcome unknown",
}
ISOLATION_LEVELS = ["READ_COMMITTED", "READ_COMMITTED", "REPEATABLE_READ", "SERIALIZABLE"]

_stamps = itertools.count(1)


class Client(Actor):
    def __init__(
        self,
        name: str,
        seed: int,
        spark: SparkSession,
        routes: dict[str, dict[str, str]],
        pg: psycopg.Connection,
    ) -> None:
        """`routes` has the options of each way to the database."""
        super().__init__(name, seed)
        self._spark = spark
        self._routes = routes
        self._pg = pg
        self._interrupts = True
        self._failed_appends: list[int] = []

    def steps(self) -> list[Callable[[], None]]:
        return [
            self.split_read,
            self.joined_read,
            self.partitioned_read,
            self.read_of_appends,
            self.read_of_overwrites,
            self.append,
            self.overwrite,
            self.truncate,
            *[self.upsert] * 2,
        ]

    def excuse(self, error: Exception) -> str | None:
        if not isinstance(error, PySparkException):
            return None
        if error.getCondition() == "OPERATION_CANCELED":
            return "interrupted"
        if "changed while the query was planned" in str(error):
            return "a column changed its type"
        # PgBouncer's word for a backend that has been killed.
        if error.getSqlState() == "08P01" and "server conn crashed" in str(error):
            return "backend killed"
        return EXPECTED.get(error.getSqlState() or "")

    def run_undisturbed(self) -> None:
        self._interrupts = False
        super().run_undisturbed()
        late = "SELECT DISTINCT batch FROM ledger WHERE batch = ANY (%s)"
        expect("Failed appends", self._pg.execute(late, [self._failed_appends]).fetchall(), [])

    def split_read(self) -> None:
        route = self._route()
        both = [self._read(route, name).select("id", "balance") for name in ("checking", "savings")]
        rows = self._collect(both[0].union(both[1]))
        expect("Accounts", sorted(n for n, _ in rows), sorted([*range(ACCOUNTS)] * 2))
        expect("The total", sum(balance for _, balance in rows), tables.TOTAL)

    def joined_read(self) -> None:
        route = self._route()
        checking, savings = self._read(route, "checking"), self._read(route, "savings")
        total = F.sum(checking.balance + savings.balance)
        rows = self._collect(checking.join(savings, "id").agg(F.count("*"), total))
        expect("Accounts and their total", rows, [(ACCOUNTS, tables.TOTAL)])

    def partitioned_read(self) -> None:
        rows = self._collect(self._read(self._route(), "events").select("part", "id"))
        found = tables.whole_groups(rows, tables.PARTITION_ROWS)
        expect("Missing partitions", set(tables.FIXED_PARTITIONS) - found, set())

    def read_of_appends(self) -> None:
        rows = self._collect(self._read(self._route(), "ledger").select("batch", "id"))
        expect("The first batch is there", 0 in tables.whole_groups(rows, BATCH_ROWS), True)

    def read_of_overwrites(self) -> None:
        table = f"{self.chance.choice(tables.STAMPED)}_{SHARED}"
        tables.stamp_of(self._collect(self._read(self._route(), table).select("id", "stamp")))

    def append(self) -> None:
        route, batch = self._route(), next(_stamps)
        frame = self._ids(route, "ledger").select(F.lit(batch).alias("batch"), "id")
        rows = f"FROM ledger WHERE batch = {batch}"
        failure = self._write(route, frame, "ledger", "append")
        found = tables.whole_groups(self._select(f"SELECT batch, id {rows}"), BATCH_ROWS)
        expect("The batch", found, *_allowed(failure, before=set(), after={batch}))
        if found:
            self._select(f"DELETE {rows}")
        elif failure and failure.getSqlState() != UNKNOWN_OUTCOME:
            self._failed_appends.append(batch)
        if failure:
            raise failure

    def overwrite(self) -> None:
        self._stamp("replaced", "overwrite")

    def truncate(self) -> None:
        self._stamp(self.chance.choice(["kept", "parted"]), "overwrite", truncate=True)

    def upsert(self) -> None:
        self._stamp(self.chance.choice(["kept", "parted"]), "append", upsert=True)

    def _stamp(self, kind: str, mode: str, **options: Any) -> None:
        """The table that all share shows a mixture of writes. A client's own shows a lost one."""
        owner = self.chance.choice([SHARED, SHARED, self.name])
        route, table, stamp = self._route(), f"{kind}_{owner}", next(_stamps)
        value = f"CAST(IF(id % 2 = 1, {stamp}, {stamp % 2}) AS BIGINT) AS stamp"
        frame = self._ids(route, table).selectExpr("id", value)
        before = tables.stamp_of(self._select(f"SELECT id, stamp FROM {table}"))
        failure = self._write(route, frame, table, mode, **options)
        found = tables.stamp_of(self._select(f"SELECT id, stamp FROM {table}"))
        if owner != SHARED:
            expect("The table's write", found, *_allowed(failure, before, after=stamp))
        elif stamp not in _allowed(failure, before, after=stamp):
            expect("A failed write is in the table", found == stamp, False)
        elif not failure:
            expect("The former write is still in the table", found == before, False)
        if failure:
            raise failure

    def _route(self) -> dict[str, str]:
        name = self.chance.choice(list(self._routes))
        self.note(name)
        return self._routes[name]

    def _read(self, route: dict[str, str], table: str) -> DataFrame:
        local = {"pushDownPredicate": False, "pushDownAggregate": False}
        ranges = {"partitionColumn": "id", "lowerBound": 0, "upperBound": 4000, "numPartitions": 3}
        ways: list[dict[str, Any]] = [{}, {}, local, ranges]
        options = self.chance.choice(ways)
        self.note(f"reading {table} {options}")
        return self._spark.read.load(format="jdbc", dbtable=table, **route, **options)

    def _ids(self, route: dict[str, str], target: str) -> DataFrame:
        """The ids of a batch: computed, from another table, or from the write's own target."""
        source = self.chance.choice([None, "checking", target])
        if not source:
            return self._spark.range(BATCH_ROWS)
        frame = self._read(route, source)
        frame = frame.filter("batch = 0" if source == "ledger" else f"id < {BATCH_ROWS}")
        return frame.select(F.col("id").cast("bigint"))

    def _collect(self, frame: DataFrame) -> Rows:
        table = self._perhaps_interrupted(frame.toArrow)
        return list(zip(*(column.to_pylist() for column in table.columns), strict=True))

    def _write(
        self, route: dict[str, str], frame: DataFrame, table: str, mode: str, **options: Any
    ) -> PySparkException | None:
        options["isolationLevel"] = self.chance.choice(ISOLATION_LEVELS)
        self.note(f"writing {table} {options}")
        writer = frame.write.format("jdbc").mode(mode).options(dbtable=table, **route, **options)
        try:
            self._perhaps_interrupted(writer.save)
        except PySparkException as error:
            if error.getSqlState() == UNKNOWN_OUTCOME:
                # The COMMIT may still be on its way, and holds a lock until it ends.
                self._select(f"DO $$BEGIN LOCK {table}; END$$")
            self.note(f"which failed with {error.getSqlState()}")
            return error
        return None

    def _perhaps_interrupted(self, action: Callable[[], Any]) -> Any:
        delay = self.chance.uniform(0, 2)
        if delay > 0.2 or not self._interrupts:
            return action()
        self.note("interrupted")
        timer = threading.Timer(delay, self._spark.interruptAll)  # type: ignore[attr-defined]
        timer.start()
        try:
            return action()
        finally:
            timer.cancel()
            timer.join()

    def _select(self, statement: str) -> Rows:
        """Asks PostgreSQL itself."""
        while True:
            try:
                cursor = self._pg.execute(statement, prepare=False)
                return cursor.fetchall() if cursor.description else []
            except psycopg.errors.DeadlockDetected:
                continue


def _allowed(failure: PySparkException | None, before: object, after: object) -> list[object]:
    """What a write's report says that the table holds."""
    if not failure:
        return [after]
    return [before, after] if failure.getSqlState() == UNKNOWN_OUTCOME else [before]

"""One client of the load test. Each step knows its right answer, and raises on any other."""

import random
import time
import uuid
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import psycopg
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

ROWS = 200_000
GROUPS = 10
SCHEMA = f"""
    CREATE TABLE facts AS
        SELECT n::bigint AS id, n % {GROUPS} AS kind, 'row ' || n AS label
        FROM generate_series(0, {ROWS - 1}) n;
    ALTER TABLE facts ADD PRIMARY KEY (id);
    ANALYZE facts;
    CREATE TABLE ledger (batch text, id bigint);
    CREATE INDEX ON ledger (batch)
"""


def expect(actual: object, wanted: object) -> None:
    if actual != wanted:
        raise AssertionError(f"Got {str(actual)[:200]}, and expected {str(wanted)[:200]}.")


class Client:
    def __init__(self, number: int, url: str, pg: psycopg.Connection) -> None:
        self._chance = random.Random(number)
        self._own_table = f"own_{number}"
        self._spark = SparkSession.builder.remote(url).create()
        self._pg = pg
        self.counts: Counter[str] = Counter()

    def run(self, seconds: float) -> None:
        """Takes every kind of step, in a new order each round, until the time is up."""
        steps = [
            *[self.lookup] * 3,
            self.scan,
            self.aggregate,
            self.cached_join,
            self.append,
            self.overwrite,
            self.interrupted_read,
            self.interrupted_write,
        ]
        deadline = time.monotonic() + seconds
        try:
            while True:
                for step in self._chance.sample(steps, len(steps)):
                    step()
                    self.counts[step.__name__] += 1
                    if time.monotonic() > deadline:
                        return
        finally:
            self._spark.stop()

    def lookup(self) -> None:
        key = self._chance.randrange(ROWS)
        rows = self._spark.sql("SELECT label FROM db.public.facts WHERE id = ?", [key]).collect()
        expect([row.label for row in rows], [f"row {key}"])

    def scan(self) -> None:
        df, ids = self._some_facts(ROWS // 2)
        table = df.toArrow().sort_by("id")
        expect(np.array_equal(table["id"].to_numpy(), ids), True)
        expect(table["label"].to_pylist(), [f"row {n}" for n in ids])

    def aggregate(self) -> None:
        df, ids = self._some_facts(ROWS // 2)
        sums = df.groupBy("kind").agg(F.sum("id")).orderBy("kind").collect()
        expect(
            [row[1] for row in sums],
            [sum(n for n in ids if n % GROUPS == k) for k in range(GROUPS)],
        )

    def cached_join(self) -> None:
        df, ids = self._some_facts(20_000)
        df.cache()
        joined = df.join(self._spark.range(0, ROWS, 3), "id").agg(F.sum("id"))
        expect((joined.collect()[0][0], df.count()), (sum(n for n in ids if n % 3 == 0), len(ids)))
        df.unpersist()

    def append(self) -> None:
        self._append(interrupt=False)

    def overwrite(self) -> None:
        df, ids = self._some_facts(5_000)
        df.write.mode("overwrite").saveAsTable(f"db.public.{self._own_table}")
        expect(self._totals(self._own_table), (len(ids), sum(ids)))

    def interrupted_read(self) -> None:
        reader = self._spark.read.format("jdbc").option("connection", "db")
        sleeping = reader.option("query", "SELECT 1 AS n FROM pg_sleep(600)").load()
        expect(self._finishes_despite_interrupts(sleeping.collect), False)

    def interrupted_write(self) -> None:
        if not self._append(interrupt=True):
            self.counts["interrupted_write, canceled"] += 1

    def _append(self, interrupt: bool) -> bool:
        """Tells whether the write succeeded. If it did not, it must be whole or absent."""
        (df, ids), batch = self._some_facts(20_000), uuid.uuid4().hex
        writer = df.select(F.lit(batch), "id").write

        def write() -> None:
            writer.insertInto("db.public.ledger")

        succeeded = True
        if interrupt:
            succeeded = self._finishes_despite_interrupts(write)
        else:
            write()
        rows = f"ledger WHERE batch = '{batch}'"
        totals = self._totals(rows)
        # An interrupt during COMMIT is reported though the write is there.
        if succeeded or totals != (0, None):
            expect(totals, (len(ids), sum(ids)))
        self._pg.execute(f"DELETE FROM {rows}")
        return succeeded

    def _finishes_despite_interrupts(self, action: Callable[[], object]) -> bool:
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(action)
            while not wait([running], timeout=self._chance.uniform(0.01, 0.5)).done:
                self._spark.interruptAll()  # type: ignore[attr-defined]
        try:
            running.result()
        except PySparkException as error:
            # 08007 says that the interrupt came during COMMIT.
            if error.getCondition() != "OPERATION_CANCELED" and error.getSqlState() != "08007":
                raise
            return False
        return True

    def _some_facts(self, most: int) -> tuple[DataFrame, range]:
        start = self._chance.randrange(ROWS - most)
        ids = range(start, start + self._chance.randrange(GROUPS, most))
        return self._spark.table("db.public.facts").filter(
            F.col("id").between(ids[0], ids[-1])
        ), ids

    def _totals(self, rows: str) -> object:
        return self._pg.execute(f"SELECT count(*), sum(id) FROM {rows}").fetchone()

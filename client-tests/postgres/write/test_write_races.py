"""What a query or an interrupt sees when it meets a write's commit."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import PySparkException

from harness.observe import backends, eventually
from harness.postgres import jdbc_options


@pytest.mark.parametrize("truncate", ["false", "true"])
def test_reads_beside_overwrites_get_whole_tables(spark, jdbc, read, truncate):
    def overwrite(rows):
        writer = spark.range(rows).write.format("jdbc").mode("overwrite")
        writer.options(**jdbc, dbtable="t", truncate=truncate).save()

    overwrite(100)
    counts = set()
    with ThreadPoolExecutor(1) as pool:
        writes = [pool.submit(overwrite, 100 + 100 * (n % 2)) for n in range(30)]
        while not writes[-1].done():
            counts.add(read(dbtable="t").count())
    assert [write.exception() for write in writes] == [None] * 30
    assert counts and counts <= {100, 200}


def test_an_interrupt_during_commit_says_that_the_outcome_is_unknown(spark, start_postgres):
    # A commit that waits for an absent standby never returns.
    postgres = start_postgres(synchronous_standby_names="absent", synchronous_commit="local")
    with postgres.create_database("waits") as pg, ThreadPoolExecutor(1) as pool:
        options = {"dbtable": "t", "sessionInitStatement": "SET synchronous_commit = on"}
        writer = spark.range(1).write.format("jdbc").options(**jdbc_options(pg), **options)
        write = pool.submit(writer.save)
        eventually(lambda: backends(pg, "wait_event = 'SyncRep'"))
        spark.interruptAll()
        with pytest.raises(PySparkException, match="outcome is unknown") as caught:
            write.result()
    assert caught.value.getSqlState() == "08007"


def test_a_write_that_says_it_was_canceled_is_absent(server, connect, pg, target):
    pg.execute("CREATE TABLE t (id bigint)")
    outcomes = {}

    def interrupted_writes(spark, first):
        # The delay settles where half of the interrupts are too late, which is at the commit.
        chance, delay = random.Random(first), 0.03
        for n in range(first, first + 150):
            timer = threading.Timer(delay * chance.uniform(0.8, 1.2), spark.interruptAll)
            timer.start()
            try:
                target.write(spark.range(n, n + 1))
                outcomes[n], delay = "written", delay * 0.95
            except PySparkException as error:
                outcomes[n], delay = error.getSqlState(), delay * 1.05
            timer.cancel()
            timer.join()

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(interrupted_writes, [connect(server) for _ in range(3)], [0, 1000, 2000]))
    present = {n for (n,) in target.rows()}
    found = {(outcome, n in present) for n, outcome in outcomes.items() if outcome != "08007"}
    assert found == {("written", True), ("HY008", False)}

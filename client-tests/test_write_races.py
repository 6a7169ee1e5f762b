"""What a query or an interrupt sees when it meets a write's commit."""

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

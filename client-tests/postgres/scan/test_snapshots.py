"""One query sees one state of the database, whatever happens to it meanwhile."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import PySparkException

from harness.observe import backends, eventually, explained

ROWS = 20_000
BY_ID = {"partitionColumn": "id", "lowerBound": 0, "upperBound": ROWS, "numPartitions": 24}


@pytest.fixture(autouse=True)
def accounts(pg):
    pg.execute(f"""CREATE TABLE t AS SELECT i AS id, 0 AS version, repeat('x', 600) AS pad
        FROM generate_series(1, {ROWS}) i""")


@pytest.fixture
def other(postgres, pg):
    with postgres.connect(pg.info.dbname) as connection:
        yield connection


@pytest.mark.parametrize(
    ("options", "scans"), [({}, 1), (BY_ID, 1), (BY_ID, 2)], ids=["pages", "ranges", "union"]
)
def test_updates_during_a_parallel_read_are_all_seen_or_none(read, other, options, scans):
    frame = read(dbtable="t", **options)
    assert "ranges" in explained(frame)
    done = threading.Event()

    def update():
        while not done.is_set():
            other.execute("UPDATE t SET version = version + 1 WHERE id % 50 = 0")

    changing = (frame if scans == 1 else frame.union(read(dbtable="t"))).filter("id % 50 = 0")
    with ThreadPoolExecutor() as pool:
        updates = pool.submit(update)
        try:
            seen = [changing.groupBy("version").count().collect() for _ in range(6)]
        finally:
            done.set()
        updates.result()
    assert [[row["count"] for row in rows] for rows in seen] == [[scans * ROWS // 50]] * 6
    assert len({rows[0].version for rows in seen}) > 1


def test_another_login_shares_the_snapshot(read, jdbc):
    query = "SELECT txid_current_snapshot()::text AS seen, txid_current() AS own"
    first = read(query=query)
    second = read(query=query, url=jdbc["url"] + "?currentSchema=other")
    rows = first.union(second).collect()
    assert (len({row.seen for row in rows}), len({row.own for row in rows})) == (1, 2)


def test_a_statement_that_is_cut_short_leaves_the_snapshot_usable(start_server, connect, jdbc):
    spark = connect(start_server("--max-connections", "1"))
    table = spark.read.format("jdbc").options(**jdbc, dbtable="t", pushDownLimit=False).load()
    few = table.limit(2)
    assert len(few.union(few).union(table).select("pad").collect()) == ROWS + 4


def test_ddl_that_waits_for_the_read_does_not_hang_it(read, pg, other):
    # The first connection has locked the table, and the DDL is queued, before the second is ready.
    busy = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND query ~ '^(SELECT .id|ALTER)'"
    init = f"SELECT pg_sleep(0.5); SELECT pg_sleep(1) WHERE EXISTS ({busy})"
    table = "(SELECT id, pg_sleep(CASE id WHEN 1 THEN 1 ELSE 0 END)::text FROM t) s"
    frame = read(dbtable=table, sessionInitStatement=init, **{**BY_ID, "numPartitions": 2})
    with ThreadPoolExecutor() as pool:
        rows = pool.submit(lambda: frame.toArrow().num_rows)
        eventually(lambda: backends(pg, "query ~ '^SELECT .id'"))
        other.execute("ALTER TABLE t ADD COLUMN more int")
        assert rows.result() == ROWS


def test_an_error_in_mid_stream_is_never_a_short_result(read):
    table = f"(SELECT id, pad, 1 / (id - {ROWS - 5}) AS q FROM t) s"
    for options in ({}, BY_ID):
        with pytest.raises(PySparkException, match="division by zero") as error:
            read(dbtable=table, **options).toArrow()
        assert error.value.getSqlState() == "22012"


def test_a_killed_backend_is_never_a_short_result(read):
    dies = f"CASE WHEN id = {ROWS - 5} THEN pg_terminate_backend(pg_backend_pid()) END"
    with pytest.raises(PySparkException, match="terminating connection"):
        read(query=f"SELECT pad, {dies} AS dies FROM t").toArrow()
    assert read(dbtable="t").count() == ROWS


TRUNCATE = "TRUNCATE t; INSERT INTO t VALUES (1)"
REPLACE = "CREATE TABLE u AS TABLE t; DROP TABLE t; ALTER TABLE u RENAME TO t"


@pytest.fixture
def changed_midway(read, pg):
    """Runs an action whose query has its snapshot, but has not read t, when t is changed."""

    def run(change, action):
        # A join reads its small side first. That side has the snapshot, and waits meanwhile.
        pg.execute("SELECT pg_advisory_lock(1)")
        gate = read(query="SELECT length(pg_advisory_lock_shared(1)::text) AS zero")
        joined = gate.crossJoin(read(dbtable="t", numPartitions=1)).select("zero", "id")
        with ThreadPoolExecutor() as pool:
            outcome = pool.submit(action, joined)
            eventually(lambda: backends(pg, "wait_event = 'advisory'"))
            try:
                pg.execute(f"SET lock_timeout = '10s'; {change}")
            finally:
                pg.execute("SELECT pg_advisory_unlock(1)")
            return outcome.result()

    return run


@pytest.mark.parametrize(
    ("change", "rows"),
    [
        ("ALTER TABLE t ADD more int; CREATE INDEX ON t (id); DELETE FROM t", ROWS),
        (TRUNCATE, 1),
        (REPLACE, ROWS),
    ],
)
def test_a_table_changed_before_it_is_read_gives_the_rows_of_one_moment(
    changed_midway, change, rows
):
    assert changed_midway(change, lambda frame: frame.toArrow().num_rows) == rows


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("ALTER TABLE t ALTER id TYPE real", "type of column `id` changed"),
        ("ALTER TABLE t DROP id", '"id" does not exist'),
        ("ALTER TABLE t ALTER version TYPE bigint", "`version` changed"),
    ],
)
def test_a_column_changed_before_it_is_read_is_an_error(changed_midway, change, cause):
    with pytest.raises(PySparkException, match=cause):
        changed_midway(change, lambda frame: frame.toArrow())


@pytest.mark.parametrize("change", [TRUNCATE, REPLACE])
def test_a_write_does_not_start_again_when_its_source_is_replaced(changed_midway, tmp_path, change):
    with pytest.raises(PySparkException, match="table t was truncated"):
        changed_midway(change, lambda frame: frame.write.parquet(str(tmp_path / "out")))
    assert not (tmp_path / "out").exists()

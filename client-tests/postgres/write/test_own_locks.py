"""No connection of a job waits without end behind another of the same job."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import PySparkException

from harness.observe import backends, eventually, explained

ROWS = 30_000
BOUND = 60
WIDE = f"SELECT g AS id, repeat('x', 1000) AS pad FROM generate_series(1, {ROWS}) g"


def gated(key, rest):
    """A query that waits while the test holds the advisory lock `key`."""
    return f"SELECT length(pg_advisory_xact_lock_shared({key})::text) AS zero, {rest}"


@pytest.fixture
def background(postgres, pg):
    """A pool of threads. Whatever is still stuck at the end is killed."""
    with ThreadPoolExecutor() as pool:
        yield pool
        pg.execute("""SELECT pg_terminate_backend(pid) FROM pg_stat_activity
            WHERE datname = current_database() AND wait_event_type = 'Lock'""")


@pytest.fixture
def queue_ddl(postgres, pg, background):
    """Starts DDL, and returns its future once it waits for a lock."""
    with contextlib.ExitStack() as stack:

        def queue(sql):
            dba = stack.enter_context(postgres.connect(pg.info.dbname))
            ddl = background.submit(dba.execute, sql)
            stack.callback(dba.cancel)
            blocked = "SELECT pg_blocking_pids(%s) <> '{}'"
            eventually(lambda: pg.execute(blocked, [dba.info.backend_pid]).fetchone()[0])
            return ddl

        yield queue


def test_a_write_behind_ddl_that_waits_for_its_read(read, pg, target, background, queue_ddl):
    pg.execute(f"CREATE TABLE t AS {WIDE}; SELECT pg_advisory_lock(1)")
    frame = read(query=gated(1, "* FROM t")).selectExpr("id + zero AS id", "pad")
    write = background.submit(target.write, frame, "append")
    eventually(lambda: backends(pg, "wait_event = 'advisory'"))
    ddl = queue_ddl("ALTER TABLE t ADD note text")
    pg.execute("SELECT pg_advisory_unlock(1)")
    write.result(BOUND), ddl.result(BOUND)
    assert pg.execute("SELECT count(*) FROM t").fetchone() == (2 * ROWS,)


def test_a_read_behind_ddl_that_waits_for_its_write(read, pg, target, background, queue_ddl):
    # The function locks the table only after the write has.
    pg.execute(f"""CREATE TABLE t (id int, pad text);
        CREATE FUNCTION late(id int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN
          IF id = {ROWS} THEN PERFORM pg_advisory_xact_lock_shared(1); PERFORM FROM t; END IF;
          RETURN id; END $$;
        SELECT pg_advisory_lock(1)""")
    frame = read(query=f"SELECT late(id) AS id, pad FROM ({WIDE}) s")
    write = background.submit(target.write, frame, "append")
    eventually(lambda: backends(pg, "wait_event = 'advisory'"))
    eventually(lambda: backends(pg, "query ~ 'FROM STDIN'"))
    ddl = queue_ddl("ALTER TABLE t ADD note text")
    pg.execute("SELECT pg_advisory_unlock(1)")
    write.result(BOUND), ddl.result(BOUND)
    assert pg.execute("SELECT count(*), count(DISTINCT id) FROM t").fetchone() == (ROWS, ROWS)


def test_a_second_login_behind_ddl_that_waits_for_the_first(read, pg, background, queue_ddl):
    pg.execute(f"CREATE TABLE t AS {WIDE}; ANALYZE t; SELECT pg_advisory_lock(1)")
    first = read(query=gated(1, "count(*) AS n FROM t"))
    joined = first.crossJoin(read(dbtable="t", ApplicationName="second").select("id"))
    rows = background.submit(joined.toArrow)
    eventually(lambda: backends(pg, "wait_event = 'advisory'"))
    ddl = queue_ddl("ALTER TABLE t ADD note text")
    pg.execute("SELECT pg_advisory_unlock(1)")
    assert rows.result(BOUND).num_rows == ROWS
    ddl.result(BOUND)


@pytest.mark.parametrize(
    "init",
    [
        "REFRESH MATERIALIZED VIEW m",
        "REFRESH MATERIALIZED VIEW m; COMMIT",
        "CALL refresh()",
        "VACUUM FULL m",
        "SELECT pg_advisory_lock(7)",
        "LOCK TABLE u",
    ],
)
def test_an_init_statement_that_takes_a_lock(read, pg, background, init):
    pg.execute(f"""CREATE MATERIALIZED VIEW m AS {WIDE}; ANALYZE m; CREATE TABLE u ();
        CREATE PROCEDURE refresh() LANGUAGE plpgsql
        AS $$ BEGIN REFRESH MATERIALIZED VIEW m; COMMIT; END $$""")
    frame = read(dbtable="m", sessionInitStatement=init)
    assert "page ranges" in explained(frame)
    assert background.submit(frame.toArrow).result(BOUND).num_rows == ROWS


def test_each_login_sees_what_its_init_statement_wrote(read):
    def picked(last):
        init = f"CREATE TEMP TABLE picked AS SELECT generate_series(1, {last}) AS id"
        split = {"partitionColumn": "id", "lowerBound": 1, "upperBound": 10, "numPartitions": 4}
        return read(dbtable="picked", sessionInitStatement=init, **split)

    assert len(picked(10).union(picked(20)).collect()) == 30


def test_a_read_and_a_write_whose_init_statements_want_one_lock(read, pg, target, background):
    init = {"sessionInitStatement": "SELECT pg_advisory_lock(7)"}
    pg.execute("CREATE TABLE t AS SELECT 1 AS id")
    write = background.submit(target.write, read(dbtable="t", **init), "append", **init)
    write.result(BOUND)
    assert target.rows() == [(1,), (1,)]


def test_two_logins_that_want_one_lock_for_good_fail(read, background):
    def locking(name):
        init = "SELECT pg_advisory_lock(7)"
        return read(query="SELECT 1 AS n", sessionInitStatement=init, ApplicationName=name)

    with pytest.raises(PySparkException, match="sessionInitStatement.*lock timeout"):
        background.submit(locking("a").union(locking("b")).collect).result(BOUND)

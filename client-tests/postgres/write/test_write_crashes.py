"""Success means that the write's own rows are committed, though PostgreSQL crashes or fails over."""

import contextlib
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from pyspark.errors import PySparkException

from harness.commit_proxy import CommitProxy
from harness.observe import backend_pids, backends, eventually
from harness.postgres import Standby
from harness.writing import Target

# Nothing reaches the disk but by a commit that waits for it.
LAZY_WAL = {"wal_writer_delay": "10s", "bgwriter_lru_maxpages": 0, "autovacuum": "off"}


def value(postgres, query):
    with postgres.connect() as pg:
        return pg.execute(query).fetchone()[0]


def crash(postgres, pid):
    """Kills a backend of this test's PostgreSQL, which keeps its postmaster and recovers."""

    def has_recovered():
        with contextlib.suppress(psycopg.OperationalError):
            return "reinitializing" in postgres.log() and value(postgres, "SELECT true")

    os.kill(pid, signal.SIGKILL)
    eventually(has_recovered)


def writing_backend(postgres):
    """Its process, and its transaction's id."""
    with postgres.connect() as pg:
        (pid,) = backend_pids(pg, "backend_xid IS NOT NULL")
    return pid, int(value(postgres, f"SELECT backend_xid FROM pg_stat_activity WHERE pid = {pid}"))


def commit_others(postgres, beyond):
    while value(postgres, "SELECT txid_current()") <= beyond:
        pass


def write(spark, postgres, proxy=None):
    with postgres.connect() as pg:
        target = Target(pg)
    url = f"jdbc:postgresql://127.0.0.1:{(proxy or postgres).port}/postgres?sslmode=disable"
    target.write(spark.range(3), url=url)


@pytest.fixture
def with_table(start_postgres):
    def start(**settings):
        postgres = start_postgres(**LAZY_WAL, **settings)
        with postgres.connect() as pg:
            pg.execute("CREATE TABLE t (id bigint); CHECKPOINT")
        return postgres

    return start


@pytest.mark.parametrize(
    ("is_reused", "message"), [(True, "outcome of COMMIT is unknown"), (False, "was rolled back")]
)
def test_a_crash_just_before_commit(spark, with_table, is_reused, message):
    postgres, statuses = with_table(), []

    def meanwhile():
        pid, xid = writing_backend(postgres)
        crash(postgres, pid)
        if is_reused:
            commit_others(postgres, beyond=xid)
            statuses.append(value(postgres, f"SELECT txid_status({xid})"))

    with CommitProxy(postgres.port, False, True, meanwhile) as proxy:
        with pytest.raises(PySparkException) as caught:
            write(spark, postgres, proxy)
    # On a slow machine the WAL writer may have saved the id, and then nobody else gets it.
    assert ("was rolled back" if statuses == ["aborted"] else message) in str(caught.value)
    assert value(postgres, "SELECT count(*) FROM t") == 0


def test_a_failover_just_before_commit(spark, with_table):
    primary = with_table()
    with Standby(primary) as standby:
        assert value(standby, "SELECT pg_promote()")

        def meanwhile():
            commit_others(standby, beyond=writing_backend(primary)[1])
            return standby.port

        with CommitProxy(primary.port, True, True, meanwhile) as proxy:
            with pytest.raises(PySparkException, match="unknown.*failed over") as caught:
                write(spark, primary, proxy)
        assert caught.value.getSqlState() == "08007"
        assert value(standby, "SELECT count(*) FROM t") == 0


def test_a_write_outlasts_a_crash_though_commits_are_asynchronous(spark, with_table):
    postgres = with_table(synchronous_commit="off")
    write(spark, postgres)
    with postgres.connect() as pg:
        crash(postgres, pg.info.backend_pid)
    assert value(postgres, "SELECT count(*) FROM t") == 3


def test_a_commit_that_no_synchronous_standby_has_is_not_a_success(spark, with_table):
    postgres = with_table()
    postgres.reconfigure(synchronous_standby_names="absent")
    with postgres.connect() as pg, ThreadPoolExecutor(1) as pool:
        running = pool.submit(write, spark, postgres)
        eventually(lambda: backends(pg, "wait_event = 'SyncRep'"))
        pg.execute("SELECT pg_terminate_backend(%s)", backend_pids(pg, "wait_event = 'SyncRep'"))
        assert running.exception().getSqlState() == "08007"

"""A write is whole or absent, and leaves nothing behind, whatever stops it."""

import contextlib
import socket
import time

import grpc
import pytest
from pyspark.errors import PySparkException
from pyspark.sql.connect import proto
from pyspark.sql.connect.plan import WriteOperation

from harness.calls import Calls
from harness.commit_proxy import CommitProxy
from harness.observe import backend_pids, backends, eventually
from harness.proxy import CuttingProxy
from harness.writing import GATE

ROWS = 50_000
OLD = "CREATE TABLE t (id bigint PRIMARY KEY); INSERT INTO t VALUES (-1)"
every_mode = pytest.mark.parametrize(
    ("mode", "options"),
    [
        pytest.param("append", {}, id="append"),
        pytest.param("append", {"dbtable": "fresh"}, id="create"),
        pytest.param("append", {"upsert": True}, id="upsert"),
        pytest.param("overwrite", {}, id="overwrite"),
        pytest.param("overwrite", {"truncate": True}, id="truncate"),
    ],
)


@pytest.fixture
def untouched(pg, target):
    """Makes the table, and returns a check that it is as it was."""
    pg.execute(OLD)

    def untouched():
        eventually(lambda: not backends(pg, "state <> 'idle'"))
        return (target.rows(), target.relations()) == ([(-1,)], ["t"])

    return untouched


@pytest.fixture
def gated(pg, untouched):
    """Makes writes to `t`, or to any new table, wait at the gate inside their transaction."""
    pg.execute(f"""CREATE FUNCTION last_row() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN PERFORM {GATE}; RETURN NULL; END';
        CREATE TRIGGER gate AFTER INSERT ON t EXECUTE FUNCTION last_row();
        CREATE FUNCTION new_table() RETURNS event_trigger LANGUAGE plpgsql AS $$BEGIN
            EXECUTE format('CREATE TRIGGER gate AFTER INSERT ON %s EXECUTE FUNCTION last_row()',
                (SELECT objid::regclass FROM pg_event_trigger_ddl_commands() LIMIT 1)); END$$;
        CREATE EVENT TRIGGER gate ON ddl_command_end WHEN TAG IN ('CREATE TABLE')
            EXECUTE FUNCTION new_table()""")


@every_mode
def test_a_query_that_fails_late(spark, target, untouched, mode, options):
    frame = spark.range(ROWS).selectExpr(f"id + 0 * (1 div ({ROWS - 1} - id)) AS id")
    with pytest.raises(PySparkException, match="DIVIDE_BY_ZERO"):
        target.write(frame, mode, **options)
    assert untouched()


@every_mode
def test_a_row_that_postgres_refuses(spark, target, untouched, mode, options):
    frame = spark.range(ROWS).selectExpr(f"IF(id = {ROWS - 1}, 'bad', string(id)) AS id")
    with pytest.raises(PySparkException, match=r'(?s)"bad".*COPY (t|fresh), line 50000, column id'):
        target.write(frame, mode, createTableColumnTypes="id BIGINT", **options)
    assert untouched()


def test_an_early_bad_row_stops_an_endless_query(spark, target, untouched):
    with pytest.raises(PySparkException, match="duplicate key"):
        target.write(spark.range(-1, 10**15))
    assert untouched()


@every_mode
def test_an_interrupt(spark, pg, target, gated, untouched, mode, options):
    with target.held(spark.range(ROWS), mode, **options) as write:
        spark.interruptAll()
        assert write.exception().getCondition() == "OPERATION_CANCELED"
        assert untouched()


@every_mode
def test_a_lost_connection(spark, pg, target, gated, untouched, mode, options):
    with target.held(spark.range(ROWS), mode, **options) as write:
        pg.execute("""SELECT pg_terminate_backend(pid) FROM pg_stat_activity
            WHERE datname = current_database() AND wait_event = 'advisory'""")
        assert "terminating connection" in str(write.exception())
    assert untouched()


def test_a_backend_killed_just_after_its_copy(spark, pg, target, untouched):
    class Proxy(CuttingProxy):
        """Delivers the backend's next answers in one piece with its last error."""

        def _relay(self, source, sink, allowance):
            with contextlib.suppress(OSError):
                while data := source.recv(1 << 16):
                    sink.sendall(data)
                    if b"COPY 1\0" in data:
                        time.sleep(0.3)
                        writers = backend_pids(pg, "backend_xid IS NOT NULL")
                        pg.execute("SELECT pg_terminate_backend(%s)", writers)
                        sink.sendall(b"".join(iter(lambda: source.recv(1 << 16), b"")))
                sink.shutdown(socket.SHUT_RDWR)

    with Proxy(pg.info.port, limit=0) as proxy, pytest.raises(PySparkException) as caught:
        url = f"jdbc:postgresql://127.0.0.1:{proxy.port}/{pg.info.dbname}?sslmode=disable"
        target.write(spark.range(1), url=url)
    assert caught.value.getSqlState() in ("08006", "57P01")
    assert untouched()


@every_mode
def test_a_killed_server(start_server, target, gated, untouched, mode, options):
    server = start_server()
    spark = server.session()
    spark.client.set_retry_policies([])
    with target.held(spark.range(ROWS), mode, **options) as write:
        server.process.kill()
        assert write.exception()
    assert untouched()
    spark.stop()


def test_a_query_timeout(spark, target, gated, untouched):
    with target.held(spark.range(ROWS), "append", queryTimeout=2) as write:
        assert "queryTimeout" in str(write.exception())
        assert untouched()


def test_a_deferred_constraint(spark, pg, target, untouched):
    pg.execute("ALTER TABLE t ADD up bigint REFERENCES t DEFERRABLE INITIALLY DEFERRED")
    with pytest.raises(PySparkException, match="violates foreign key"):
        target.write(spark.range(3).selectExpr("id", "id + 1 AS up"))
    target.write(spark.range(3).selectExpr("id", "(id + 1) % 3 AS up"))
    assert target.rows() == [(-1, None), (0, 1), (1, 2), (2, 0)]


@pytest.mark.parametrize(
    ("delivers", "reconnects", "outcome"),
    [
        (True, True, contextlib.nullcontext()),
        (False, True, pytest.raises(PySparkException, match="was rolled back")),
        (True, False, pytest.raises(PySparkException, match="outcome of COMMIT is unknown")),
    ],
)
def test_a_connection_lost_at_commit(spark, pg, target, untouched, delivers, reconnects, outcome):
    with CommitProxy(pg.info.port, delivers, reconnects) as proxy, outcome:
        url = f"jdbc:postgresql://127.0.0.1:{proxy.port}/{pg.info.dbname}?sslmode=disable"
        target.write(spark.range(1), url=url)
    assert proxy.cuts == 1
    assert target.rows() == ([(-1,), (0,)] if delivers else [(-1,)])


def test_a_repeated_request_writes_once(spark, target):
    frame, calls = spark.range(3), Calls(spark)
    write = WriteOperation(frame._plan)
    write.source, write.mode, write.options = "jdbc", "append", target.options
    plan = proto.Plan(command=write.command(spark.client))
    list(calls.execute(frame, plan=plan))
    assert list(calls.execute(frame, plan=plan))[-1].HasField("result_complete")
    calls.release()
    with pytest.raises(grpc.RpcError, match="INVALID_HANDLE"):
        list(calls.execute(frame, plan=plan))
    assert target.rows() == [(0,), (1,), (2,)]

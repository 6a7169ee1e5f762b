"""Workers do a query's work under the server's rules: snapshot, cap, token and TLS."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from pyspark.errors import ArithmeticException, PySparkException
from pyspark.sql import Window
from pyspark.sql import functions as F

from harness.certificates import Identity
from harness.observe import backends, eventually, explained
from harness.postgres import free_port
from harness.queries import PUSHDOWN_OFF
from harness.workers import GIVING_UP, Worker, naming

ROWS = 20_000
BY_ID = {"partitionColumn": "id", "lowerBound": 0, "upperBound": ROWS, "numPartitions": 8}
TOKEN = {"SPARKGRES_TOKEN": "s3cret"}
HEALTH = "/grpc.health.v1.Health/Check"
# Its last rows wait until `gate` is closed.
GATED = f"""(SELECT id, pad, CASE WHEN id > {ROWS * 3 // 4}
    THEN wait() END AS gate FROM t) s"""


@pytest.fixture(autouse=True)
def table(pg):
    pg.execute(f"""CREATE TABLE t AS SELECT i AS id, i % 7 AS k, 0 AS version,
        (i / 100.0)::numeric(10,2) AS price, repeat('x', 600) AS pad
        FROM generate_series(1, {ROWS}) i; ANALYZE t""")


class Cluster:
    def __init__(self, workers, server, spark, jdbc):
        self.workers, self.server, self.spark, self.jdbc = workers, server, spark, jdbc

    def read(self, dbtable="t", **options):
        options = self.jdbc | PUSHDOWN_OFF | options
        return self.spark.read.format("jdbc").options(**options, dbtable=dbtable).load()

    def total(self):
        return self.read().agg(F.sum("id")).first()[0]

    def work(self, what="statements"):
        return [worker.work(what) for worker in self.workers]

    def assert_all_worked(self):
        assert all(self.work())
        assert not GIVING_UP.findall(self.server.log())


@pytest.fixture
def start(start_server, connect, jdbc):
    def start(*flags, worker=(), count=2, env=None, worker_env=None):
        started = (Worker(*worker, env=worker_env or env) for _ in range(count))
        workers = [connect.stack.enter_context(it) for it in started]
        server = start_server(*naming(workers), *flags, env=env)
        token = {"token": env["SPARKGRES_TOKEN"]} if env and "SPARKGRES_TOKEN" in env else {}
        return Cluster(workers, server, connect(server, **token), jdbc)

    return start


@pytest.fixture
def gate(postgres, pg):
    """A connection that holds a lock. A worker would not wait long for it without polling."""
    pg.execute("""CREATE FUNCTION wait() RETURNS text LANGUAGE plpgsql AS $$
        BEGIN WHILE NOT pg_try_advisory_xact_lock_shared(1) LOOP PERFORM pg_sleep(0.02); END LOOP;
        RETURN ''; END $$""")
    with postgres.connect(pg.info.dbname) as holder:
        holder.execute("SELECT pg_advisory_lock(1)")
        yield holder


def held(pg):
    """Waits until both workers have reached the gate."""
    eventually(lambda: backends(pg, "wait_event = 'PgSleep'") >= 2)


@pytest.mark.parametrize("options", [{}, BY_ID], ids=["pages", "ranges"])
def test_both_workers_scan_join_and_aggregate(start, pg, options):
    cluster = start()
    a, b = cluster.read(**options).alias("a"), cluster.read(**options).alias("b")
    joined = a.join(b, F.col("a.id") == F.col("b.id") + 1).filter("a.price * 2 > 1.5")
    frame = joined.groupBy("a.k").agg(
        F.count("*"), F.sum(F.col("b.price") * 2), F.max(F.col("b.id").cast("string"))
    )
    assert explained(frame.orderBy("k")).splitlines()[1] == "On workers"
    want = pg.execute("""SELECT a.k, count(*), sum(b.price * 2), max(b.id::text COLLATE "C")
        FROM t a JOIN t b ON a.id = b.id + 1 WHERE a.price * 2 > 1.5 GROUP BY 1 ORDER BY 1""")
    assert [tuple(row) for row in frame.orderBy("k").collect()] == want.fetchall()
    cluster.assert_all_worked()
    assert min(cluster.work("tasks")) >= 3
    assert min(cluster.work("bytes")) > ROWS


def test_workers_read_the_pages_beneath_a_view(start, pg):
    pg.execute("CREATE VIEW v AS SELECT id, price FROM t WHERE id % 2 = 0")
    cluster = start()
    total = cluster.read("v").agg(F.sum("price")).first()[0]
    assert (total,) == pg.execute("SELECT sum(price) FROM v").fetchone()
    cluster.assert_all_worked()


def test_one_worker_is_enough_and_a_name_is_looked_up(start_server, connect, jdbc):
    worker = connect.stack.enter_context(Worker())
    server = start_server("--workers", worker.address.replace("127.0.0.1", "localhost"))
    cluster = Cluster([worker], server, connect(server), jdbc)
    assert cluster.total() == sum(range(ROWS + 1))
    cluster.assert_all_worked()


def test_small_scans_and_steps_that_see_partitions_stay_on_the_server(start, read):
    cluster = start()
    assert cluster.read("(SELECT id FROM t LIMIT 5) s").count() == 5

    def placed(frame):
        return frame.select("id", F.spark_partition_id()).orderBy("id").collect()

    assert placed(cluster.read(**BY_ID)) == placed(read(dbtable="t", **BY_ID))
    assert cluster.work() == [0, 0]


def test_what_cannot_be_sent_runs_above_the_workers(start):
    cluster = start()
    rank = F.row_number().over(Window.partitionBy("k").orderBy(F.desc("id")))
    last = cluster.read().select("id", rank.alias("n")).filter("n = 1")
    doubled = last.select(F.transform(F.array("id"), lambda id: id * 2)[0])
    assert sorted(row[0] for row in doubled.collect()) == [2 * (ROWS - i) for i in range(6, -1, -1)]
    cluster.assert_all_worked()


def test_an_error_on_a_worker_keeps_its_condition(start):
    cluster = start()
    with pytest.raises(ArithmeticException) as raised:
        cluster.read().groupBy("k").agg(F.sum(F.col("id") / (F.col("id") - 9000))).collect()
    assert (raised.value.getCondition(), raised.value.getSqlState()) == ("DIVIDE_BY_ZERO", "22012")
    with pytest.raises(PySparkException, match="invalid input syntax") as raised:
        cluster.read("(SELECT id, pad::int AS n FROM t) s", **BY_ID).collect()
    assert raised.value.getSqlState() == "22P02"
    assert not GIVING_UP.findall(cluster.server.log())
    eventually(lambda: all(cluster.work("tasks")))


def test_workers_and_server_share_one_snapshot(start, postgres, pg):
    cluster, done = start(), threading.Event()

    def update():
        with postgres.connect(pg.info.dbname) as other:
            while not done.is_set():
                other.execute("UPDATE t SET version = version + 1 WHERE id % 50 = 0")

    here = cluster.read().coalesce(1)
    changing = cluster.read(**BY_ID).filter("id % 50 = 0").select("version").distinct()
    versions = changing.union(here.filter("id % 50 = 0").select("version").distinct())
    with ThreadPoolExecutor() as pool:
        updates = pool.submit(update)
        try:
            seen = [[row.version for row in versions.collect()] for _ in range(5)]
        finally:
            done.set()
        updates.result()
    assert [(len(found), len(set(found))) for found in seen] == [(2, 1)] * 5
    assert len({found[0] for found in seen}) > 1
    cluster.assert_all_worked()


def test_a_table_truncated_before_workers_read_it_restarts_the_query(start, pg, gate):
    cluster = start()
    first = cluster.read("(SELECT wait() AS gate) s")
    with ThreadPoolExecutor() as pool:
        rows = pool.submit(first.crossJoin(cluster.read(**BY_ID)).select("gate", "id").collect)
        eventually(lambda: backends(pg, "wait_event = 'PgSleep'"))
        pg.execute("TRUNCATE t; INSERT INTO t VALUES (7)")
        gate.close()
        assert [row.id for row in rows.result()] == [7]
    assert all(cluster.work("tasks"))


def test_a_sort_merges_partitions_that_do_not_overlap(start):
    cluster = start()
    wide = cluster.read(**BY_ID).select("id", F.repeat("pad", 4).alias("text"))
    ids = wide.orderBy("id").toArrow()["id"]
    assert ids.to_pylist() == list(range(1, ROWS + 1))
    cluster.assert_all_worked()


def test_the_cap_counts_the_connections_of_workers(start, pg):
    cluster, role = start("--max-connections", "4"), f"capped_{pg.info.dbname}"
    # PostgreSQL itself refuses a fifth connection.
    pg.execute(f"CREATE ROLE {role} LOGIN PASSWORD 'p' CONNECTION LIMIT 4")
    pg.execute(f"GRANT SELECT ON t TO {role}")
    frame = cluster.read(**BY_ID, user=role, password="p").groupBy("k").count()
    assert len(frame.collect()) == 7
    with ThreadPoolExecutor(4) as pool:
        counts = list(pool.map(lambda _: sum(row[1] for row in frame.collect()), range(12)))
    assert counts == [ROWS] * 12
    cluster.assert_all_worked()
    for process in [cluster.server, *cluster.workers]:
        assert "too many connections" not in process.log()


def test_a_paused_result_lets_its_connections_go(start):
    cluster = start("--max-connections", "3")
    wide = cluster.read().select("id", F.repeat("pad", 10))
    rows = wide.toLocalIterator()
    first = next(rows)
    assert cluster.total() == sum(range(ROWS + 1))
    assert first.id + sum(row.id for row in rows) == sum(range(ROWS + 1))
    cluster.assert_all_worked()


def test_workers_spill_what_exceeds_their_memory(start):
    cluster = start(worker=("--memory-limit", "32M"))
    wide = cluster.read().select("id", F.concat(F.repeat("pad", 4), "id").alias("text"))
    joined = wide.join(wide.toDF("other", "text"), "text")
    assert tuple(joined.agg(F.count("*"), F.max(F.col("id") - F.col("other"))).first()) == (ROWS, 0)
    cluster.assert_all_worked()


def test_workers_spill_a_shuffle(start):
    cluster = start(worker=("--memory-limit", "32M"))
    texts = cluster.read().select(F.concat(F.repeat("pad", 4), "id").alias("text"))
    assert texts.union(texts).distinct().count() == ROWS
    cluster.assert_all_worked()


def test_a_table_is_overwritten_from_itself(start, pg, target):
    cluster = start()
    target.write(cluster.read().select((F.col("id") + 1).alias("id")), "overwrite")
    assert pg.execute("SELECT count(*), min(id) FROM t").fetchone() == (ROWS, 2)
    cluster.assert_all_worked()


def test_workers_that_are_down_are_left_out(start, start_server, connect, jdbc):
    cluster = start()
    cluster.workers[0].process.kill()
    cluster.workers[0].process.wait()
    assert cluster.total() == sum(range(ROWS + 1))
    assert cluster.work()[1] > 0
    server = start_server("--workers", f"127.0.0.1:{free_port()}")
    assert Cluster([], server, connect(server), jdbc).total() == sum(range(ROWS + 1))
    assert "a worker is left out" in server.log()


def test_the_server_takes_over_from_a_worker_lost_before_the_first_row(start, pg, gate):
    cluster = start()
    with ThreadPoolExecutor() as pool:
        count = pool.submit(cluster.read(GATED, **BY_ID).agg(F.count("gate")).collect)
        held(pg)
        cluster.workers[0].process.kill()
        eventually(lambda: "takes over" in cluster.server.log())
        gate.close()
        assert count.result()[0][0] == ROWS // 4


def test_a_worker_lost_later_fails_the_write_and_leaves_no_row(start, pg, jdbc, gate):
    cluster = start()
    pg.execute("CREATE TABLE copy (id int, pad text, gate text)")
    writer = cluster.read(GATED, **BY_ID).write.format("jdbc").options(**jdbc, dbtable="copy")
    with ThreadPoolExecutor() as pool:
        write = pool.submit(writer.mode("append").save)
        held(pg)
        eventually(lambda: backends(pg, "query ~ 'FROM STDIN'"))
        cluster.workers[0].process.kill()
        with pytest.raises(PySparkException, match=f"{cluster.workers[0].address} was lost"):
            write.result()
    assert pg.execute("SELECT FROM copy").rowcount == 0


def test_interrupting_a_query_stops_the_statements_of_workers(start, pg, gate):
    cluster = start()
    with ThreadPoolExecutor() as pool:
        rows = pool.submit(cluster.read(GATED, **BY_ID).agg(F.count("gate")).collect)
        held(pg)
        cluster.spark.interruptAll()
        with pytest.raises(PySparkException, match="OPERATION_CANCELED"):
            rows.result()
    eventually(lambda: backends(pg) <= 1 and not backends(pg, "state <> 'idle'"))


def test_workers_let_go_when_their_server_dies(start, pg, gate):
    cluster = start()
    cluster.spark.client.set_retry_policies([])
    with ThreadPoolExecutor() as pool:
        pool.submit(cluster.read(GATED, **BY_ID).agg(F.count("gate")).collect)
        held(pg)
        cluster.server.process.kill()
        eventually(lambda: not backends(pg))


def test_sigterm_lets_a_running_query_end(start, pg, gate):
    cluster = start()
    leaving = cluster.workers[0]
    with ThreadPoolExecutor() as pool, grpc.insecure_channel(leaving.address) as channel:
        count = pool.submit(cluster.read(GATED, **BY_ID).agg(F.count("gate")).collect)
        held(pg)
        leaving.process.send_signal(signal.SIGTERM)
        eventually(lambda: channel.unary_unary(HEALTH)(b"") == b"\x08\x02")
        assert cluster.total() == sum(range(ROWS + 1))
        gate.close()
        assert count.result()[0][0] == ROWS // 4
    assert leaving.process.wait(30) == 0
    assert leaving.log().count(" worked ") == 1
    assert "takes over" not in cluster.server.log()


def test_a_worker_that_runs_out_of_time_to_drain_is_lost(start, pg, gate):
    cluster = start(worker=("--drain-timeout", "0"))
    with ThreadPoolExecutor() as pool:
        count = pool.submit(cluster.read(GATED, **BY_ID).agg(F.count("gate")).collect)
        held(pg)
        cluster.workers[0].process.terminate()
        assert cluster.workers[0].process.wait(30) == 0
        gate.close()
        assert count.result()[0][0] == ROWS // 4
    assert "was lost: it was stopped" in cluster.server.log()


def test_the_token_guards_all_but_health(start):
    cluster = start(env=TOKEN)
    assert cluster.read().groupBy("k").count().count() == 7
    cluster.assert_all_worked()
    calls = ["/sparkgres.Worker/Shift", "/worker.WorkerService/GetWorkerInfo"]
    with grpc.insecure_channel(cluster.workers[0].address) as channel:
        assert channel.unary_unary(HEALTH)(b"") == b"\x08\x01"
        channel.unary_unary(calls[1])(b"", metadata=[("authorization", "Bearer s3cret")])
        for call in calls:
            for metadata in [[], [("authorization", "Bearer wrong")]]:
                with pytest.raises(grpc.RpcError) as raised:
                    channel.unary_unary(call)(b"", metadata=metadata)
                assert raised.value.code() == grpc.StatusCode.UNAUTHENTICATED
    for process in [cluster.server, *cluster.workers]:
        assert "s3cret" not in process.log()


def test_workers_may_have_a_token_of_their_own(start):
    own = TOKEN | {"SPARKGRES_WORKER_TOKEN": "other"}
    with pytest.raises(PySparkException, match="refuses the server's token"):
        start(env=TOKEN, worker_env=own).total()
    cluster = start(env=own)
    assert cluster.total() == sum(range(ROWS + 1))
    cluster.assert_all_worked()


def test_a_worker_connects_only_to_the_hosts_that_it_allows(start, postgres):
    cluster = start(worker=("--allow-host", f"127.0.0.1:{postgres.port}"), count=1)
    assert cluster.total() == sum(range(ROWS + 1))
    cluster.assert_all_worked()
    cluster = start(worker=("--allow-host", f"127.0.0.1:{free_port()}"), count=1)
    assert cluster.total() == sum(range(ROWS + 1))
    assert cluster.work() == [0]
    assert f"the host 127.0.0.1:{postgres.port}. Its operator" in cluster.server.log()


@pytest.mark.parametrize(
    ("own_token", "worker", "warnings"),
    [
        (None, (), [True, True]),
        ("s3cret", (), [True, True]),
        (None, ("--allow-host", "127.0.0.1"), [True, False]),
        ("other", (), [False, False]),
    ],
)
def test_a_way_round_the_allowed_hosts_is_warned_of(start, own_token, worker, warnings):
    env = TOKEN | ({"SPARKGRES_WORKER_TOKEN": own_token} if own_token else {})
    cluster = start("--allow-host", "127.0.0.1", worker=worker, count=1, env=env)
    logs = [process.log() for process in (cluster.server, *cluster.workers)]
    assert ["SPARKGRES_WORKER_TOKEN" in log for log in logs] == warnings


def test_a_worker_needs_a_token_beyond_loopback():
    with pytest.raises(RuntimeError, match="set SPARKGRES_TOKEN"), Worker("--listen", "0.0.0.0:0"):
        pass


@pytest.mark.parametrize(
    ("names", "trusted", "refusal"),
    [
        ("IP:127.0.0.1", "ca", None),
        ("IP:127.0.0.1", "stranger", "UnknownIssuer"),
        ("DNS:elsewhere", "ca", "not valid for name"),
    ],
)
def test_workers_are_checked_over_tls(start, tmp_path, names, trusted, refusal):
    signers = {name: Identity.self_signed(tmp_path / name, name) for name in {"ca", trusted}}
    own = signers["ca"].issue(tmp_path / "worker", "worker", extension=f"subjectAltName={names}")
    tls = ("--tls-cert", str(own.certificate), "--tls-key", str(own.key))
    # Among themselves, the workers know each other by their one certificate.
    cluster = start("--worker-ca", str(signers[trusted].certificate), worker=tls)
    assert cluster.read().groupBy("k").count().count() == 7
    if refusal:
        assert refusal in cluster.server.log()
        assert cluster.work() == [0, 0]
    else:
        cluster.assert_all_worked()

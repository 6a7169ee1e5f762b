"""The pool, the cap on connections, sockets and time limits."""

import functools
import socket
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import quote

import pytest
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame

from harness.observe import backends, eventually
from harness.postgres import jdbc_options
from harness.proxy import CuttingProxy

ROWS = 100_000
BY_ID = {"partitionColumn": "id", "lowerBound": 0, "upperBound": ROWS, "numPartitions": 50}


@pytest.fixture
def capped(pg, jdbc, start_server, connect):
    """Makes a reader of a table of 100 MB, on a server with the given cap."""
    pg.execute(f"""CREATE TABLE t AS SELECT i AS id, repeat('x', 1000) AS pad
        FROM generate_series(1, {ROWS}) i""")

    def capped(cap):
        spark = connect(start_server("--max-connections", str(cap)))
        return lambda **options: spark.read.format("jdbc").options(**jdbc | options).load()

    return capped


def test_a_connection_is_used_again(read):
    pids = [read(query="SELECT pg_backend_pid()").first()[0] for _ in range(10)]
    assert len(set(pids)) < 5


def test_a_dead_idle_connection_is_replaced_unseen(read, pg):
    pid = read(query="SELECT pg_backend_pid()").first()[0]
    eventually(lambda: backends(pg, "state <> 'idle'") == 0)
    pg.execute("SELECT pg_terminate_backend(%s)", [pid])
    eventually(lambda: backends(pg, f"pid = {pid}") == 0)
    assert read(query="SELECT pg_backend_pid()").first()[0] != pid


def test_many_queries_wait_their_turn_under_the_cap(capped, pg):
    read = capped(2)
    with ThreadPoolExecutor(6) as pool:
        frames = [read(dbtable="t", **options) for options in [{}, BY_ID] * 3]
        counts = [pool.submit(frame.count) for frame in frames]
        most = 0
        while not all(count.done() for count in counts):
            most = max(most, backends(pg))
    assert ([count.result() for count in counts], most) == ([ROWS] * 6, 2)


@pytest.mark.parametrize(
    "variation",
    [
        lambda jdbc, n: {"ApplicationName": f"sparkgres {n}"},
        lambda jdbc, n: {"sessionInitStatement": f"SELECT {n}"},
        lambda jdbc, n: {
            "url": jdbc["url"].replace("127.0.0.1", ["localhost", "127.1"][n % 2]),
            "targetServerType": ["any", "primary", "preferSecondary"][n % 3],
        },
    ],
    ids=["name", "init", "address"],
)
def test_the_cap_holds_however_the_logins_differ(capped, pg, jdbc, variation):
    read = capped(2)
    slow = "(SELECT id, pg_sleep(0.02)::text FROM t WHERE id <= 3 AND ctid < '(1,0)') s"
    frames = [read(dbtable=slow, **variation(jdbc, n)) for n in range(6)]
    union = functools.reduce(DataFrame.union, frames)
    assert len(union.columns) == 2
    with ThreadPoolExecutor() as pool:
        results = [pool.submit(frame.collect) for frame in [union, union, *frames]]
        most = 0
        while not all(result.done() for result in results):
            most = max(most, backends(pg))
    assert ([len(result.result()) for result in results], most) == ([18, 18] + [3] * 6, 2)


def test_two_logins_in_one_query_need_two_connections(capped):
    read = capped(1)
    with pytest.raises(PySparkException, match="--max-connections"):
        read(dbtable="t").union(read(dbtable="t", ApplicationName="other")).toArrow()


def test_one_connection_serves_a_sort_of_many_partitions(capped):
    ordered = capped(1)(dbtable="t", **BY_ID).orderBy("id").toArrow()
    assert ordered["id"].to_pylist() == list(range(1, ROWS + 1))


def test_one_connection_serves_joins_and_unions_of_many_partitions(capped):
    read = capped(1)
    left, right = read(dbtable="t", **BY_ID), read(dbtable="t")
    assert left.select("id").join(right.select("id"), "id").count() == ROWS
    assert right.union(left).union(right).toArrow().num_rows == 3 * ROWS


@pytest.mark.parametrize("options", [{}, BY_ID], ids=["whole", "ranges"])
def test_a_query_runs_while_an_open_iterator_has_the_only_connection(capped, pg, options):
    read = capped(1)
    table = read(dbtable="t", **options)
    rows = table.toLocalIterator()
    first = next(rows)
    assert table.count() == ROWS
    pg.execute("DELETE FROM t")
    assert first.id + sum(row.id for row in rows) == ROWS * (ROWS + 1) // 2
    assert backends(pg) == 1


def test_no_login_meets_the_connection_or_the_settings_of_another(capped, pg, jdbc):
    read, user = capped(1), f"{pg.info.dbname}_user"
    pg.execute(f"CREATE ROLE {user} LOGIN PASSWORD 'own'")
    query = """SELECT current_user::text, current_setting('work_mem'), to_regclass('mine')::text,
        (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())"""
    init = "SET work_mem = '77MB'; CREATE TEMP TABLE mine (); SELECT pg_advisory_lock(1)"
    spoil = "SELECT set_config('work_mem', '66MB', false), pg_advisory_lock(2)::text"
    for _ in range(2):
        assert read(query=query, sessionInitStatement=init).first()[1:] == ("77MB", "mine", 1)
        assert tuple(read(query=query, user=user, password="own").first()) == (user, "4MB", None, 0)
        read(query=spoil).collect()
        assert tuple(read(query=query).first()) == (jdbc["user"], "4MB", None, 0)
        with pytest.raises(PySparkException, match="password authentication failed"):
            read(query=query, password="own").first()


def test_a_restart_between_queries_goes_unseen(spark, start_postgres):
    postgres = start_postgres()
    with postgres.connect() as pg:
        frame = spark.read.format("jdbc").options(**jdbc_options(pg), query="SELECT 1").load()
    assert frame.count() == 1
    postgres.stop("immediate")
    with pytest.raises(PySparkException, match="FAILED_JDBC.CONNECTION"):
        frame.count()
    postgres.start()
    assert frame.count() == 1


def test_a_statement_whose_connection_is_cut_is_not_run_again(read, pg):
    pg.execute("CREATE SEQUENCE runs")
    query = "SELECT (SELECT nextval('runs')), repeat('x', 1000) FROM generate_series(1, 9000)"
    with CuttingProxy(pg.info.port, limit=1 << 20) as proxy:
        url = f"jdbc:postgresql://127.0.0.1:{proxy.port}/{pg.info.dbname}"
        with pytest.raises(PySparkException, match="was lost.*08006"):
            read(url=url, query=query).toArrow()
    assert pg.execute("SELECT nextval('runs')").fetchone() == (2,)


@pytest.mark.parametrize("form", ["host", "escaped", "factory", "postgres"])
def test_a_unix_socket_is_reached(spark, postgres, pg, jdbc, form):
    pg.execute("CREATE VIEW v AS SELECT inet_client_addr() IS NULL AS local")
    folder, port, name = str(postgres.folder), postgres.port, pg.info.dbname
    factory = "socketFactory=org.newsclub.net.unix.AFUNIXSocketFactory$FactoryArg"
    urls = {
        "host": f"postgresql:///{name}?host={folder}&port={port}",
        "escaped": f"jdbc:postgresql://{quote(folder, safe='')}:{port}/{name}",
        "factory": f"jdbc:postgresql:{name}?{factory}&socketFactoryArg={folder}/.s.PGSQL.{port}",
    }
    reader = spark.read.options(user=jdbc["user"], password=jdbc["password"])
    if form in urls:
        reader.format("jdbc").options(url=urls[form], dbtable="v")
    else:
        reader.format("postgres").options(host=folder, port=port, database=name, table="v")
    assert reader.load().first().local


def test_a_silent_host_costs_its_connect_timeout_and_the_next_is_tried(read, pg):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        silent = f"jdbc:postgresql://127.0.0.1:{listener.getsockname()[1]}"
        options = {"query": "SELECT 1", "connectTimeout": 1}
        with pytest.raises(PySparkException, match="connectTimeout"):
            read(url=f"{silent}/x", **options).count()
        url = f"{silent},127.0.0.1:{pg.info.port}/{pg.info.dbname}"
        assert read(url=url, **options).count() == 1


def test_socket_timeout_ends_a_silent_statement_and_spares_a_steady_one(read, pg):
    steady = "SELECT repeat('x', 20000), pg_sleep(0.1)::text FROM generate_series(1, 30)"
    assert len(read(query=steady, socketTimeout=2).collect()) == 30
    with pytest.raises(PySparkException, match="socketTimeout"):
        read(query="SELECT pg_sleep(600)::text", socketTimeout=1).collect()
    eventually(lambda: backends(pg, "state <> 'idle'") == 0)


def test_the_application_name_holds_the_operation_that_an_interrupt_cancels(spark, read, pg):
    with ThreadPoolExecutor() as pool:
        rows = pool.submit(read(query="SELECT pg_sleep(600)::text").collect)
        eventually(lambda: backends(pg, "wait_event = 'PgSleep'"))
        sleeper = "wait_event = 'PgSleep' AND datname = current_database()"
        names = pg.execute(f"SELECT application_name FROM pg_stat_activity WHERE {sleeper}")
        assert names.fetchall() == [(f"sparkgres {each}",) for each in spark.interruptAll()]
        with pytest.raises(PySparkException, match="OPERATION_CANCELED"):
            rows.result()
    eventually(lambda: backends(pg, "state <> 'idle'") == 0)


def test_a_users_own_application_name_is_kept(read):
    def name(**options):
        return read(query="SELECT current_setting('application_name')", **options).first()[0]

    assert name(ApplicationName="nightly") == "nightly"
    assert name(sessionInitStatement="SET application_name = 'mine'") == "mine"
    assert name(sessionInitStatement="SELECT").startswith("sparkgres ")


@pytest.mark.parametrize("major", [13, 18])
def test_the_oldest_and_newest_versions_read_and_write_alike(spark, start_postgres, major):
    with start_postgres(major=major).connect() as pg:
        pg.execute(f"""CREATE TYPE mood AS ENUM ('low', 'high');
            CREATE TABLE t AS SELECT i AS id, 'high'::mood, ARRAY[i] AS a, repeat('x', 200) AS pad
            FROM generate_series(1, {ROWS}) i""")
        for options in ({}, BY_ID):
            table = spark.read.format("jdbc").options(**jdbc_options(pg), **options, dbtable="t")
            assert sorted(table.load().toArrow()["id"].to_pylist()) == list(range(1, ROWS + 1))
        assert tuple(table.load().filter("id = 7 AND pad > 'a'").first())[:3] == (7, "high", [7])
        table.load().write.format("jdbc").options(**jdbc_options(pg), dbtable="copy").save()
        assert pg.execute("SELECT count(DISTINCT id) FROM copy").fetchone() == (ROWS,)


def test_a_copy_that_is_refused_at_its_start_leaves_the_connection_usable(capped, pg, jdbc):
    read, user = capped(1), f"{pg.info.dbname}_user"
    pg.execute(f"CREATE ROLE {user} LOGIN PASSWORD 'own'; GRANT SELECT ON t TO {user}")
    login = {"user": user, "password": "own"}
    backend = read(query="SELECT pg_backend_pid()", **login)
    before = backend.first()
    writer = backend.sparkSession.range(3).write.format("jdbc").options(**jdbc | login, dbtable="t")
    with pytest.raises(PySparkException, match="permission denied"):
        writer.mode("append").save()
    assert backend.first() == before

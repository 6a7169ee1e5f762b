"""Through PgBouncer in transaction mode, where each transaction may meet another backend."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from pyspark.errors import PySparkException

from harness.observe import backends, eventually, explained
from harness.pgbouncer import pgbouncer

ROWS = 50_000
BACKENDS = 3
BY_ID = {"partitionColumn": "id", "lowerBound": 0, "upperBound": ROWS, "numPartitions": 8}


@pytest.fixture(scope="module")
def port(postgres):
    with pgbouncer(postgres, BACKENDS, "SET work_mem = 9216; SET app.tenant = acme") as port:
        yield port


@pytest.fixture
def jdbc(jdbc, pg, port):
    pg.execute(f"""CREATE TYPE mood AS ENUM ('low', 'high');
        CREATE TABLE t AS SELECT i AS id, 'high'::mood, ARRAY[i] AS a, repeat('x', 300) AS pad
        FROM generate_series(1, {ROWS}) i""")
    return jdbc | {"url": f"jdbc:postgresql://127.0.0.1:{port}/{pg.info.dbname}"}


@pytest.fixture
def on_every_backend(pg, port):
    """The distinct answers that other clients of the pooler get to a query."""

    def answers(query):
        with contextlib.ExitStack() as stack:
            dsn, login = pg.info.dsn, {"password": pg.info.password, "port": port, "options": ""}
            clients = [stack.enter_context(psycopg.connect(dsn, **login)) for _ in range(BACKENDS)]
            return {client.execute(query).fetchone() for client in clients}

    return answers


def test_queries_that_want_more_backends_than_there_are_all_finish(read, on_every_backend):
    def ids(options):
        return sorted(read(dbtable="t", **options).toArrow()["id"].to_pylist())

    with ThreadPoolExecutor(4) as pool:
        assert all(found == list(range(1, ROWS + 1)) for found in pool.map(ids, [{}, BY_ID] * 2))
    assert on_every_backend("SELECT count(*) FROM pg_prepared_statements") == {(0,)}


def test_a_view_is_read_by_pages(read, pg):
    pg.execute("CREATE VIEW v AS SELECT id, id * 0.5 AS half, mood FROM t WHERE id > 10")
    frame = read(dbtable="v")
    assert "page ranges" in explained(frame)
    assert sorted(frame.collect()) == pg.execute("SELECT * FROM v ORDER BY id").fetchall()


def test_custom_types_errors_and_settings_last_from_query_to_query(read, pg):
    pg.execute(f"ALTER DATABASE {pg.info.dbname} SET TimeZone = 'Asia/Tokyo'")
    for _ in range(4):
        assert tuple(read(dbtable="t").filter("id = 7").first())[:3] == (7, "high", [7])
        assert read(query="SELECT current_setting('TimeZone')").first()[0] == "UTC"
        with pytest.raises(PySparkException, match="42P01"):
            read(dbtable="nope").count()


def test_an_init_statement_holds_for_its_read_and_for_nobody_else(read, pg, on_every_backend):
    pg.execute("CREATE SCHEMA own; CREATE TABLE own.t AS SELECT generate_series(1, 9) AS id")
    for options in ({}, BY_ID, {}):
        own = read(dbtable="t", sessionInitStatement="SET search_path = own", **options)
        assert (own.columns, own.count()) == (["id"], 9)
        assert on_every_backend("SHOW search_path") == {('"$user", public',)}


def test_a_cancel_reaches_the_backend(read, pg):
    with pytest.raises(PySparkException, match="queryTimeout"):
        read(query="SELECT pg_sleep(600)::text", queryTimeout=1).collect()
    eventually(lambda: backends(pg, "state <> 'idle'") == 0)
    assert read(dbtable="t").count() == ROWS


@pytest.mark.parametrize("in_place", [False, True])
def test_a_write_is_whole_or_absent_and_keeps_its_init_statement(
    read, pg, jdbc, on_every_backend, in_place
):
    pg.execute(f"CREATE SCHEMA own; CREATE TABLE own.copy (id int CHECK (id < {ROWS}))")
    options = jdbc | {"dbtable": "copy", "sessionInitStatement": "SET search_path = own"}
    # Only a source with the target's own init statement can stay in the database.
    init = {"sessionInitStatement": options["sessionInitStatement"]} if in_place else {}
    ids = read(dbtable="public.t", **init).select("id")
    ids = ids.filter("id > 49000") if in_place else ids
    with pytest.raises(PySparkException, match="violates check constraint"):
        ids.write.format("jdbc").options(**options).mode("append").save()
    ids.filter(f"id < {ROWS}").write.format("jdbc").options(**options).mode("append").save()
    assert pg.execute("SELECT count(*) FROM own.copy").fetchone() == (ids.count() - 1,)
    assert on_every_backend("SHOW search_path") == {('"$user", public',)}


def test_what_the_poolers_connect_query_set_holds_for_everybody(read, jdbc, on_every_backend):
    state = "SELECT current_setting('work_mem') AS memory, current_setting('app.tenant') AS tenant"
    spoil = "SELECT set_config('app.tenant', 'other', false) AS a, pg_advisory_lock(1)::text AS b"
    few = read(dbtable="t").select("id").limit(3)
    uses = [
        lambda: read(dbtable="t", **BY_ID).count(),
        lambda: read(query=spoil).collect(),
        lambda: read(query=f"{spoil}, txid_current()").collect(),
        lambda: read(dbtable="t", sessionInitStatement="SET app.tenant = other").count(),
        lambda: few.write.format("jdbc").options(**jdbc, dbtable="copy").mode("append").save(),
    ]
    for use in uses:
        use()
        assert on_every_backend(state) == {("9MB", "acme")}
        assert read(query=state).first() == ("9MB", "acme")
        assert on_every_backend("SELECT count(*) FROM pg_locks WHERE objid = 1") == {(0,)}


def test_what_a_read_writes_or_notifies_is_kept(read, pg):
    pg.execute("""CREATE TABLE log (n int); LISTEN news;
        CREATE FUNCTION log() RETURNS int LANGUAGE sql AS 'INSERT INTO log VALUES (1) RETURNING n'""")
    read(query="SELECT log()").collect()
    eventually(lambda: pg.execute("TABLE log").fetchall() == [(1,)])
    read(query="SELECT pg_notify('news', 'done')::text").collect()
    assert [note.payload for note in pg.notifies(timeout=30, stop_after=1)] == ["done"]


def test_no_statement_has_a_name_for_the_pooler_to_keep(read, pg):
    assert read(query="SELECT count(*) FROM pg_prepared_statements").first()[0] == 0
    assert len(read(dbtable="t").first()) == 4
    pg.execute("ALTER TABLE t ADD more int")
    assert len(read(dbtable="t").first()) == 5

"""A DBA's limits on time, space and connections, and what a login trigger sets."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import PySparkException

from harness.observe import backends, eventually, statements
from harness.postgres import jdbc_options


@pytest.fixture
def limit(pg):
    return lambda setting: pg.execute(f"ALTER DATABASE {pg.info.dbname} SET {setting}")


def napping(pg, seconds, when="BEFORE"):
    """Makes the table t, in which each row takes this long."""
    pg.execute(f"""CREATE TABLE t (id bigint PRIMARY KEY);
        CREATE FUNCTION nap() RETURNS trigger LANGUAGE plpgsql
        AS $$ BEGIN PERFORM pg_sleep({seconds}); RETURN NEW; END $$;
        CREATE TRIGGER nap {when} INSERT ON t FOR EACH ROW EXECUTE FUNCTION nap()""")


def test_statement_timeout_spares_a_read_that_moves_or_waits_for_its_client(read, limit):
    limit("statement_timeout = '1s'")
    steady = "SELECT repeat('x', 20000), pg_sleep(0.05)::text FROM generate_series(1, 30)"
    assert len(read(query=steady).collect()) == 30
    rows = read(query="SELECT repeat('x', 1000) FROM generate_series(1, 40000)").toLocalIterator()
    next(rows)
    time.sleep(1.2)
    assert 1 + sum(1 for _ in rows) == 40000
    assert read(query="SELECT current_setting('statement_timeout')").first()[0] == "1s"


@pytest.mark.parametrize("by_init", [False, True])
def test_statement_timeout_ends_a_read_that_is_stuck(read, pg, limit, by_init):
    setting = "statement_timeout = '500ms'"
    options = {"sessionInitStatement": f"SET {setting}"} if by_init else limit(setting) and {}
    with pytest.raises(PySparkException, match="statement timeout") as error:
        read(query="SELECT pg_sleep(600)::text", **options).collect()
    assert error.value.getSqlState() == "57014"
    eventually(lambda: backends(pg, "state <> 'idle'") == 0)


@pytest.mark.parametrize(
    ("when", "options"), [("BEFORE", {}), ("AFTER", {}), ("BEFORE", {"upsert": "true"})]
)
def test_statement_timeout_spares_a_write_that_moves(spark, pg, limit, target, when, options):
    napping(pg, 0.01, when)
    limit("statement_timeout = '1s'")
    target.write(spark.range(200), "append", **options)
    assert len(target.rows()) == 200


@pytest.mark.parametrize("cause", ["trigger", "row lock"])
def test_statement_timeout_ends_a_write_that_is_stuck(spark, pg, limit, target, cause):
    napping(pg, 600 if cause == "trigger" else 0)
    limit("statement_timeout = '500ms'")
    with pg.transaction(force_rollback=True):
        if cause == "row lock":
            pg.execute("INSERT INTO t VALUES (500)")
        with pytest.raises(PySparkException, match="(statement|lock) timeout"):
            target.write(spark.range(1000), "append")
    assert target.rows() == []


@pytest.mark.parametrize("by", ["statement_timeout", "queryTimeout"])
def test_a_pushed_statement_that_times_out_is_left_to_the_engine(read, pg, limit, by):
    # Each row is slow only where PostgreSQL is asked to aggregate it.
    pg.execute("""CREATE FUNCTION slow(n int) RETURNS bool LANGUAGE sql AS $$
          SELECT pg_sleep(CASE WHEN current_query() ~ '(sum|count)\\(' THEN 600 ELSE 0 END) IS NOT NULL $$;
        CREATE VIEW v AS SELECT n FROM generate_series(1, 100) n WHERE slow(n)""")
    options = {by: 1} if by == "queryTimeout" else limit(f"{by} = '1s'") and {}
    view = read(dbtable="v", **options)
    total = view.selectExpr("sum(n)")
    assert "sum(" in statements(total)[0]
    assert (total.first()[0], view.count()) == (5050, 100)


def test_a_pushed_statement_past_temp_file_limit_is_left_to_the_engine(
    read, pg, postgres, limit, target
):
    pg.execute("CREATE TABLE u AS SELECT md5(g::text) AS k FROM generate_series(1, 50000) g")
    pg.execute("ANALYZE u")
    limit("temp_file_limit = '100kB'"), limit("work_mem = '64kB'")
    distinct = read(dbtable="u", numPartitions=1).selectExpr("count(DISTINCT k) AS n")
    assert "DISTINCT" in statements(distinct)[0]
    assert distinct.first().n == 50000
    assert "exceeds" in postgres.log()
    target.write(distinct, "append")
    assert target.rows() == [(50000,)]


def test_a_cancel_by_the_dba_is_not_worked_around(read, pg, limit):
    limit("statement_timeout = '10min'")
    total = read(query="SELECT length(pg_sleep(600)::text) AS n").selectExpr("sum(n)")
    with ThreadPoolExecutor() as pool:
        rows = pool.submit(total.collect)
        eventually(lambda: backends(pg, "wait_event = 'PgSleep'"))
        pg.execute("""SELECT pg_cancel_backend(pid) FROM pg_stat_activity
            WHERE datname = current_database() AND wait_event = 'PgSleep'""")
        with pytest.raises(PySparkException, match="user request"):
            rows.result(60)


@pytest.fixture
def limited_role(pg):
    name = f"{pg.info.dbname}_limited"
    pg.execute(f"CREATE ROLE {name} LOGIN PASSWORD 'own' CONNECTION LIMIT 2")
    return {"user": name, "password": "own"}


def test_our_idle_connections_make_room_in_a_roles_limit(read, jdbc, limited_role):
    elsewhere = jdbc["url"].rsplit("/", 1)[0] + "/postgres"
    for options in [{"currentSchema": "a"}, {"url": elsewhere}, {"currentSchema": "b"}] * 2:
        assert read(query="SELECT 1", **limited_role, **options).count() == 1


def test_queries_take_turns_in_a_roles_limit(read, limited_role):
    frame = read(query="SELECT pg_sleep(0.2)::text", **limited_role)
    with ThreadPoolExecutor(6) as pool:
        assert [len(rows) for rows in pool.map(lambda _: frame.collect(), range(6))] == [1] * 6


def test_a_limit_that_others_have_filled_is_an_error(read, pg, limited_role):
    pg.execute(f"ALTER ROLE {limited_role['user']} CONNECTION LIMIT 0")
    with pytest.raises(PySparkException, match="too many connections for role"):
        read(query="SELECT 1", **limited_role).count()


def test_a_reused_connection_has_what_a_login_trigger_set(read, pg):
    if pg.info.server_version < 170000:
        pytest.skip("Login triggers came with PostgreSQL 17.")
    pg.execute("""CREATE FUNCTION greet() RETURNS event_trigger LANGUAGE plpgsql AS $$ BEGIN
          SET app.tenant = 'acme'; SET work_mem = '9MB'; SET ROLE pg_monitor; END $$;
        CREATE EVENT TRIGGER greet ON login EXECUTE FUNCTION greet()""")
    state = "SELECT current_setting('app.tenant') a, current_setting('work_mem') b, current_user c"
    for _ in range(3):
        assert read(query=state).first() == ("acme", "9MB", "pg_monitor")
        read(query="SELECT set_config('app.tenant', 'other', false)").collect()


@pytest.mark.parametrize("major", [13, 16])
def test_a_reused_connection_has_the_role_that_its_login_set(spark, start_postgres, major):
    with start_postgres(major=major).connect() as pg:
        options = jdbc_options(pg) | {"options": "-c role=pg_monitor"}
    role = spark.read.format("jdbc").options(**options, query="SELECT current_user").load()
    assert [role.first()[0] for _ in range(4)] == ["pg_monitor"] * 4

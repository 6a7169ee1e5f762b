"""A write whose query is of the target's own database is one statement, and acts as any other."""

import itertools

import psycopg
import pytest
from pyspark.errors import ArithmeticException, PySparkException
from pyspark.sql import Observation
from pyspark.sql import functions as F

from benchmark.link import delayed
from harness.monitor import HTTP, Monitor
from harness.observe import backends, eventually
from harness.pgbouncer import pgbouncer
from harness.queries import PUSHDOWN_OFF, UUID
from harness.writing import GATE

OFF = {"pushDownPredicate": "false"}
TIMES = ["2024-03-10 02:30:00.555555", "0044-03-15 12:00 BC", "infinity", "-infinity"]
NUMBERS = ["0", "-0.5", "2.5", "3.5", "1234.565"]
# The type of a source, its values, and the types of the targets that take them in place.
PAIRS = {
    "bool": (["t", "f"], "bool, text"),
    "int2": (["-32768", "7"], "int8, float4, numeric, numeric(7,1), varchar(6)"),
    "int8": (["9223372036854775807", "16777217"], "float4, float8, numeric, text"),
    "oid": (["4294967295"], "int8"),
    "float4": (["NaN", "-0", "0.1", "1e10"], "float4, float8, numeric"),
    "float8": ([*NUMBERS, "-0", "0.30000000000000004"], "int4, float4, numeric, numeric(6,2)"),
    "numeric(9,3)": (NUMBERS, "int2, float4, float8, numeric, numeric(6,2), text, positive"),
    "numeric": (["1.5", "0.0000000000000000005"], "numeric, text, float8"),
    "char(4)": (["a", "", "é "], "text, varchar(2), char(2), char(6), bpchar, short"),
    "text": (["12", " 7 "], "int4, numeric(3,1), jsonb, json, interval, money"),
    "varchar(9)": (["{1, 2}", "{}"], "int4[], text[]"),
    "name": (["a"], "text"),
    "jsonb": (['{"b": 1.50, "a": [1e2]}', "null"], "jsonb, json, text"),
    "json": (['{"b":1,  "b":2}'], "json, jsonb, text"),
    "uuid": ([UUID], "uuid, text, char(40)"),
    "mood": (["sad", "ok"], "mood, other_mood, text"),
    "inet": (["10.0.0.1", "10.0.0.1/8"], "inet, text"),
    "interval": (["1 mon -2 days 3.5 s"], "interval, text"),
    "pair": (["(,)", '(1,"a b")'], "pair, text"),
    "bytea": (["\\x00ff", ""], "bytea"),
    "date": (TIMES, "date, timestamp, timestamptz"),
    "timestamp": (TIMES, "date, timestamp(2), timestamptz"),
    "timestamptz": (TIMES, "date, timestamp, timestamptz, timestamptz(0)"),
    "int4[]": (["[5:6]={1,NULL}", "{}"], "int4[], int8[], numeric(3,1)[], text[]"),
    "int4[][]": (["[0:1][2:3]={{1,2},{3,4}}"], "int4[]"),
    "text[]": (['{"a b",NULL,"NULL"}'], "text[], varchar(4)[], char(5)[]"),
    "uuid[]": ([f"{{{UUID}}}"], "uuid[], text[]"),
    "mood[]": (["{sad,ok}"], "mood[], other_mood[]"),
}


@pytest.fixture
def jdbc(pg, jdbc):
    pg.execute(f"ALTER DATABASE {pg.info.dbname} SET log_statement = 'mod'")
    pg.execute("""CREATE TABLE s (id int PRIMARY KEY, v text, n numeric(6,2));
        INSERT INTO s VALUES (1, 'a', 1.5), (2, 'b', NULL), (3, 'b', 2)""")
    return jdbc


@pytest.fixture
def stays(postgres, target):
    """Makes a write, and tells whether it sent no rows to PostgreSQL."""

    def stays(frame, mode="append", **options):
        start = len(postgres.log())
        target.write(frame, mode, **options)
        return "FROM STDIN" not in postgres.log()[start:]

    return stays


def printed(pg, table):
    return pg.execute(f"SELECT {table}::text FROM {table} ORDER BY 1").fetchall()


@pytest.mark.parametrize("source", PAIRS)
def test_it_stores_what_the_round_trip_stores(pg, read, stays, source):
    values, types = PAIRS[source][0], PAIRS[source][1].split(", ")
    pg.execute(f"""CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE TYPE pair AS (a int, b text);
        CREATE TYPE other_mood AS ENUM ('ok', 'sad'); CREATE DOMAIN short AS varchar(3);
        CREATE DOMAIN positive AS numeric(6,1) CHECK (VALUE > -1); CREATE TABLE x (v {source})""")
    with pg.cursor().copy("COPY x FROM STDIN") as copy:
        for value in [*values, None]:
            copy.write_row([value])
    columns = ", ".join(f"c{n} {name}" for n, name in enumerate(types))
    pg.execute(f"CREATE TABLE t ({columns}); CREATE TABLE moved (LIKE t)")
    frame = read(dbtable="x").selectExpr(*(f"v AS c{n}" for n in range(len(types))))
    assert stays(frame) and not stays(frame, dbtable="moved", **OFF)
    assert printed(pg, "t") == printed(pg, "moved")
    assert stays(frame, dbtable="new") and not stays(frame, dbtable="new_moved", **OFF)
    assert printed(pg, "new") == printed(pg, "new_moved")


@pytest.mark.parametrize(
    ("value", "custom", "column", "in_place"),
    [
        ("1.1::float4", "v DOUBLE", "float8", True),
        ("1.005::numeric(5,3)", "v DECIMAL(4,2)", "numeric", True),
        ("true", "v STRING", "text", True),
        ("ARRAY[1, 2]", "v STRING", "int[]", True),
        ("timestamptz '2024-01-01 00:00+02'", "v TIMESTAMP_NTZ", "timestamptz", True),
        ("'12'::text", "v INT", "int", False),
        ("'1'::text", "", "interval day", False),
        ("ARRAY['a'::char(3)]", "", "text[]", False),
        ("ARRAY[date 'infinity']", "", "date[]", False),
        ("time '01:02'", "", "time", False),
    ],
)
def test_custom_and_rare_types_are_exact_or_make_the_round_trip(
    pg, read, stays, value, custom, column, in_place
):
    pg.execute(f"""CREATE TABLE x AS SELECT {value} AS v;
        CREATE TABLE t (v {column}); CREATE TABLE moved (LIKE t)""")
    frame = read(dbtable="x", customSchema=custom)
    assert stays(frame) == in_place and not stays(frame, dbtable="moved", **OFF)
    assert printed(pg, "t") == printed(pg, "moved")


def test_instants_and_readings_meet_as_on_the_machines_clock(
    pg, jdbc, stays, connect, start_server
):
    spark = connect(start_server(env={"TZ": "Europe/Oslo"}))
    pg.execute("""CREATE TABLE x AS SELECT v::date AS a, v AS b, v::timestamptz AS c
        FROM (VALUES (timestamp '2024-03-31 02:30'), ('infinity')) given (v)""")
    frame = spark.read.format("jdbc").options(**jdbc, dbtable="x").load()
    kept = set()
    for name, column in itertools.product("abc", ["date", "timestamp", "timestamptz"]):
        pg.execute(f"""DROP TABLE IF EXISTS t, moved;
            CREATE TABLE t ({name} {column}); CREATE TABLE moved (LIKE t)""")
        kept |= {(name, column)} if stays(frame.select(name)) else set()
        stays(frame.select(name), dbtable="moved", **OFF)
        assert printed(pg, "t") == printed(pg, "moved")
    assert kept == {("a", "date"), ("a", "timestamp"), ("c", "timestamptz")}


@pytest.mark.parametrize(
    ("value", "column", "error"),
    [
        ("'NaN'::numeric(5,2)", "numeric", "NUMERIC_VALUE_OUT_OF_RANGE"),
        ("1e20::numeric", "numeric", "NUMERIC_VALUE_OUT_OF_RANGE"),
        ("timestamptz '294276-01-01'", "timestamptz", "`v`"),
        ("'{{1}}'::int[]", "int[]", "COLUMN_ARRAY_ELEMENT_TYPE_MISMATCH"),
        ("70000", "smallint", "`70000` to column `v`"),
        ("'abc'::text", "varchar(2)", "too long"),
        ("'abc'::text", "uuid", "`abc` to column `v`"),
        ("NULL::int", "int NOT NULL", "null value"),
    ],
)
def test_a_value_that_does_not_fit_fails_as_on_the_round_trip(
    pg, read, target, value, column, error
):
    pg.execute(f"CREATE TABLE x AS SELECT {value} AS v; CREATE TABLE t (v {column})")
    frame = read(dbtable="x", customSchema="v ARRAY<INT>" if "[]" in column else "")
    with pytest.raises(PySparkException, match=error):
        target.write(frame)
    assert target.rows() == []


def test_a_failing_query_gives_sparks_error_or_sparks_answer(spark, read, target, stays):
    frame = read(dbtable="s").selectExpr("id + 2147483645 AS id")
    with pytest.raises(ArithmeticException, match="ARITHMETIC_OVERFLOW"):
        target.write(frame)
    assert target.relations() == ["s"]
    spark.conf.set("spark.sql.ansi.enabled", "false")
    assert not stays(frame)
    assert target.rows() == [(-(2**31),), (2**31 - 2,), (2**31 - 1,)]


def test_a_new_table_is_the_same_either_way(pg, read, stays):
    frame = read(dbtable="s").selectExpr("*", "1 AS one", "current_timestamp() AS at")
    options = {"tableComment": "it's", "createTableColumnTypes": "v VARCHAR(3)"}
    assert stays(frame, "error", **options) and not stays(frame, dbtable="moved", **options, **OFF)
    definition = """SELECT attname, atttypid, atttypmod, attnotnull, attcollation,
        obj_description(attrelid) FROM pg_attribute WHERE attrelid = %s::regclass ORDER BY attnum"""
    assert list(pg.execute(definition, ["t"])) == list(pg.execute(definition, ["moved"]))


@pytest.mark.parametrize("parallel", [False, True])
def test_joins_and_groups_stay(pg, read, target, stays, parallel):
    for setting in ("parallel_setup_cost", "parallel_tuple_cost", "min_parallel_table_scan_size"):
        if parallel:
            pg.execute(f"ALTER DATABASE {pg.info.dbname} SET {setting} = 0")
    source = read(dbtable="s")
    totals = source.join(read(query="SELECT v FROM s"), "v").groupBy("v").agg(F.avg("n").alias("n"))
    assert stays(totals.repartition(4))
    assert target.rows("v, n::text") == [("a", "1.500000"), ("b", "2.000000")]
    assert target.relations() == ["s", "t"]


def test_a_table_is_appended_to_and_upserted_from_itself(pg, read, stays):
    source = read(dbtable="s")
    assert stays(source.selectExpr("id + 3 AS id", "v"), dbtable="s")
    assert stays(source.selectExpr("id + 5 AS id", "'c' AS v"), dbtable="s", upsert=True)
    assert pg.execute("SELECT string_agg(v, '' ORDER BY id) FROM s").fetchone() == ("abbabcccccc",)


def test_an_upsert_refuses_duplicate_keys_that_change_nothing(pg, read, target):
    pg.execute("CREATE TABLE t (v text PRIMARY KEY, one int); INSERT INTO t VALUES ('b', 1)")
    with pytest.raises(PySparkException, match=r"duplicate keys \(\"v\"\) = \(b\)"):
        target.write(read(dbtable="s").selectExpr("v", "1 AS one"), upsert=True)


@pytest.mark.parametrize(
    ("key", "values", "cause"),
    [
        ("numeric(5, 0)", "(1.2), (1.4)", "duplicate keys"),
        ("varchar(2)", "('ab'), ('ab ')", "duplicate keys"),
        ("text COLLATE loose", "('ab'), ('AB')", "duplicate keys"),
        ("int", "(1), (NULL)", "holds NULL"),
    ],
)
def test_an_upsert_judges_keys_as_the_table_stores_them(pg, read, target, key, values, cause):
    pg.execute(
        "CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);"
        f"CREATE TABLE t (k {key} UNIQUE, one int);"
        f"CREATE TABLE x AS SELECT k, 1 AS one FROM (VALUES {values}) v (k);"
        "INSERT INTO t SELECT * FROM x LIMIT 1"
    )
    with pytest.raises(PySparkException, match=cause):
        target.write(read(dbtable="x"), upsert=True, upsertKeyColumns="k")
    assert target.rows("count(*)") == [(1,)]


def test_what_could_differ_makes_the_round_trip(pg, read, target, stays):
    source = read(dbtable="s")
    assert stays(source)
    for option in PUSHDOWN_OFF:
        assert not stays(read(dbtable="s", **{option: "false"}))
    assert not stays(source, "overwrite") and not stays(source, "overwrite", truncate=True)
    assert not stays(source.union(source)) and not stays(source.orderBy("v"))
    assert not stays(source, isolationLevel="SERIALIZABLE")
    assert not stays(source, queryTimeout=60)
    assert not stays(source, **target.login("INSERT ON t"))
    limited = {"options": "-c statement_timeout=60s"}
    assert not stays(read(dbtable="s", **limited), **limited)
    observation = Observation()
    assert not stays(source.observe(observation, F.count("*").alias("rows")))
    assert observation.get == {"rows": 3}


def test_a_function_in_the_source_does_not_see_the_rows_being_written(pg, read, target):
    pg.execute("""CREATE TABLE t (v text);
        CREATE FUNCTION is_new(text) RETURNS bool LANGUAGE plpgsql
            AS 'BEGIN RETURN NOT EXISTS (SELECT FROM t WHERE v = $1); END';
        CREATE VIEW fresh AS SELECT v FROM s WHERE is_new(v)""")
    target.write(read(dbtable="fresh"))
    assert target.rows() == [("a",), ("b",), ("b",)]


def test_a_new_table_does_not_hide_its_own_source(pg, read, target):
    pg.execute("CREATE SCHEMA first")
    path = {"currentSchema": "first,public"}
    target.write(read(dbtable="s", **path).select("id", "n"), dbtable="first.s", **path)
    assert pg.execute("SELECT count(*) FROM first.s").fetchone() == (3,)


def test_a_source_that_changes_its_type_meanwhile_is_not_misread(pg, read, target):
    pg.execute("CREATE TABLE t (LIKE s)")
    with target.behind("LOCK t", read(dbtable="s"), "append") as write:
        pg.execute("ALTER TABLE s ALTER n TYPE numeric(9,4) USING n + 0.0001")
    assert "changed while the query was planned" in str(write.exception())
    assert target.rows() == []


def test_it_gives_way_to_a_migration_of_both_tables(pg, read, target):
    pg.execute("CREATE TABLE t (LIKE s)")
    with psycopg.connect(pg.info.dsn, password=pg.info.password) as migration:
        with target.behind("LOCK t", read(dbtable="s"), "append") as write:
            migration.execute("LOCK s; SET LOCAL deadlock_timeout = '2s'")
            migration.pgconn.send_query(b"LOCK t; INSERT INTO s VALUES (4); COMMIT")
        outcomes = iter(migration.pgconn.get_result, None)
        assert {outcome.status for outcome in outcomes} == {psycopg.pq.ExecStatus.COMMAND_OK}
    assert write.exception() is None and len(target.rows()) == 4


def test_an_interrupt_rolls_it_back(spark, pg, read, target):
    pg.execute(f"""CREATE TABLE t (LIKE s);
        CREATE FUNCTION gate() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM {GATE}; RETURN NULL; END';
        CREATE TRIGGER gate AFTER INSERT ON t EXECUTE FUNCTION gate()""")
    with target.held(read(dbtable="s"), "append") as write:
        assert backends(pg, "query ^@ 'INSERT INTO'") == 1
        spark.interruptAll()
        eventually(lambda: not backends(pg, "state <> 'idle'"))
    assert "OPERATION_CANCELED" in str(write.exception()) and target.rows() == []


def test_its_rows_are_counted_and_one_pooled_backend_is_enough(
    postgres, pg, jdbc, stays, connect, start_server
):
    server = start_server(*HTTP)
    with pgbouncer(postgres, 1, "SELECT 1") as port:
        pooled = jdbc | {"url": f"jdbc:postgresql://127.0.0.1:{port}/{pg.info.dbname}"}
        frame = connect(server).read.format("jdbc").options(**pooled, dbtable="s").load()
        assert stays(frame, **pooled, upsert=True, upsertKeyColumns="id")
        assert stays(frame.selectExpr("id + 3 AS id"), **pooled)
    eventually(lambda: Monitor(server).metric("rows_total") == 6)


def test_many_rows_stay_if_the_database_is_far(postgres, pg, read, target, stays):
    pg.execute("CREATE TABLE x AS SELECT generate_series(1, 60000) AS id; ANALYZE x")
    with delayed({"host": postgres.host, "port": str(postgres.port)}) as link:
        far = {"url": f"jdbc:postgresql://127.0.0.1:{link['port']}/{pg.info.dbname}"}
        assert stays(read(dbtable="x", **far), **far)
    assert target.rows("count(*)") == [(60000,)]

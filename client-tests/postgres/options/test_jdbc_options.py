"""The options of format("jdbc"), and the errors that wrong ones get."""

from decimal import Decimal

import pytest
from pyspark.errors import PySparkException

from harness.observe import backends, eventually, explained
from harness.postgres import free_port


@pytest.fixture(autouse=True)
def table(pg):
    pg.execute("CREATE TABLE t AS SELECT i AS id, i / 4.0 AS n FROM generate_series(1, 10) i")


@pytest.mark.parametrize(
    "options",
    [
        {"query": "SELECT * FROM t;"},
        {"query": "-- all\nSELECT * FROM t; -- of it's rows\n/* a /* nested */ end */ ;"},
        {"query": "WITH x AS (SELECT *, '--;' a, $q$';$q$ b, E'\\';' c FROM t) TABLE x -- end"},
        {"query": 'SELECT id AS "a;--" FROM t'},
        {"dbtable": "(SELECT * FROM t)"},
        {"dbtable": "(SELECT * FROM t) x; -- end"},
        {"dbtable": "(t a JOIN t b USING (id, n))"},
        {"dbtable": "x", "prepareQuery": "WITH x AS (TABLE t) -- end"},
        {"dbtable": "x", "sessionInitStatement": "CREATE TEMP TABLE x AS TABLE t; ANALYZE x"},
    ],
)
def test_sql_works_as_it_is_pasted(read, options):
    frame = read(**options)
    assert (len(frame.collect()), frame.count(), frame.limit(3).count()) == (10, 10, 3)


def test_a_libpq_url_carries_the_login(spark, pg):
    info = pg.info
    url = f"postgresql://{info.user}:%73ecret@{info.host}:{free_port()},{info.host}:{info.port}"
    reader = spark.read.format("jdbc").options(url=f"{url}/{info.dbname}", dbtable="t")
    assert reader.load().count() == 10


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"password": "hunter2"}, "password authentication failed.*28P01"),
        ({"url": "jdbc:mysql://127.0.0.1/x?password=hunter2"}, "for mysql"),
        ({"url": "jdbc:postgresql://127.0.0.1:hunter2/x"}, "port"),
        ({"dbtable": "nope"}, 'relation "nope" does not exist.*42P01'),
        ({"dbtable": "t\0"}, "cannot be sent"),
        ({"driver": "com.mysql.Driver"}, "driver"),
        ({"fetchsize": "-1"}, "fetchsize"),
        ({"pushDownPredicate": "maybe"}, "pushDownPredicate"),
        ({"lowerBound": "1"}, "all or none"),
        ({"sslmode": "require"}, "no SSL"),
        ({"keytab": "k"}, "`principal` is required"),
        ({"connectionProvider": "postgres"}, "connectionProvider"),
        ({"gssEncMode": "require"}, "UNSUPPORTED_FEATURE.*gssEncMode"),
        ({"targetServerType": "best"}, "targetServerType"),
        ({"channelBinding": "require"}, "did not use channel binding"),
        ({"sessionInitStatement": "SELEC"}, "sessionInitStatement.*syntax error"),
        ({"customSchema": "id ARRAY<INT>"}, "column `id`"),
    ],
)
def test_a_wrong_option_fails_in_analysis_and_names_the_cause(read, server, options, cause):
    with pytest.raises(PySparkException, match=cause) as error:
        read(**{"dbtable": "t", **options}).printSchema()
    assert "hunter2" not in str(error.value) + server.log()


def test_a_wrong_port_is_named(read):
    address = f"127.0.0.1:{free_port()}"
    with pytest.raises(PySparkException, match=f"{address}.*refused"):
        read(url=f"jdbc:postgresql://{address}/x", dbtable="t").count()


def test_a_schema_must_be_the_tables_own(spark, jdbc):
    def load(schema):
        return spark.read.format("jdbc").schema(schema).options(**jdbc, dbtable="t").load()

    assert load("id int, n decimal(38,18)").count() == 10
    with pytest.raises(PySparkException, match="USER_SPECIFIED_AND_ACTUAL_SCHEMA_MISMATCH"):
        load("id long").count()


def test_custom_schema_converts_as_jdbc_does(read):
    query = "SELECT true a, 1.75 b, 1.1::real c, '12' d, 1e30 e, ARRAY[1, 2] f, ARRAY[1] g, 5 h"
    custom = "a string, B decimal(4,1), c double, d int, e double, f string, g array<long>"
    row = read(query=query, customSchema=custom).first()
    assert tuple(row) == ("t", Decimal("1.8"), 1.1, 12, 1e30, "{1,2}", [1], 5)


def test_query_timeout_cancels_the_statement(read, pg):
    with pytest.raises(PySparkException, match="queryTimeout"):
        read(query="SELECT pg_sleep(600)::text", queryTimeout=1).collect()
    eventually(lambda: backends(pg, "state <> 'idle'") == 0)


def test_explain_shows_the_sql_and_no_password(read, jdbc):
    url = f"{jdbc['url']}?password={jdbc['password']}"
    plan = explained(read(url=url, dbtable="t").filter("id > 3").select("n").limit(2))
    assert 'SELECT "n" FROM t WHERE "id" > 3 LIMIT 2' in plan
    assert jdbc["password"] not in plan
    assert "WHERE" not in explained(read(dbtable="t", pushDownPredicate=False).filter("id > 3"))

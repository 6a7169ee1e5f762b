"""Arrow Flight SQL, through ADBC into pandas and Polars, and through pyarrow's plain client."""

import contextlib
import datetime
import signal
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from adbc_driver_flightsql import DatabaseOptions, dbapi
from google.protobuf.any_pb2 import Any
from google.protobuf.wrappers_pb2 import StringValue
from pyarrow import flight

from harness.certificates import Identity
from harness.monitor import HTTP, Monitor
from harness.observe import backends, eventually
from harness.postgres import free_port

TOKEN = "open-sesame"
WITH_TOKEN = {"SPARKGRES_TOKEN": TOKEN}
BEARER = DatabaseOptions.AUTHORIZATION_HEADER.value
SLEEPING = "wait_event = 'PgSleep'"


@pytest.fixture
def start(start_server, pg):
    """Starts a server on which the test's database is `shop`."""
    pg.execute(
        "CREATE TABLE items (id int PRIMARY KEY, name text, price numeric(6, 2));"
        "INSERT INTO items VALUES (1, 'pen', 1.50), (2, NULL, 20);"
        "CREATE SCHEMA sales; CREATE VIEW sales.slow AS SELECT pg_sleep(600)::text AS s"
    )
    info = pg.info
    url = f"postgresql://{info.user}:{info.password}@{info.host}:{info.port}/{info.dbname}"
    return lambda *flags, env=None: start_server("--database", f"shop={url}", *flags, env=env)


@pytest.fixture
def adbc(connect):
    def adbc(server, scheme="grpc", **options):
        uri = f"{scheme}://{server.address}"
        return connect.stack.enter_context(dbapi.connect(uri, options, autocommit=True))

    return adbc


@pytest.fixture
def named(start):
    return start(*HTTP)


@pytest.fixture
def shop(named, adbc):
    return adbc(named)


def rows(connection, sql, parameters=None):
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters)
        return cursor.fetchall()


def statement(sql):
    """CommandStatementQuery is encoded as a StringValue is."""
    name = "type.googleapis.com/arrow.flight.protocol.sql.CommandStatementQuery"
    command = Any(type_url=name, value=StringValue(value=sql).SerializeToString())
    return flight.FlightDescriptor.for_command(command.SerializeToString())


def fetch(client, sql, options=None):
    [endpoint] = client.get_flight_info(statement(sql), options).endpoints
    return client.do_get(endpoint.ticket, options)


def test_a_table_arrives_in_pandas_and_polars(shop):
    sql = "SELECT * FROM shop.public.items ORDER BY id"
    expected = {"id": [1, 2], "name": ["pen", None], "price": [Decimal("1.50"), Decimal("20.00")]}
    assert pd.read_sql(sql, shop).to_dict("list") == expected
    assert pl.read_database(sql, shop).to_dict(as_series=False) == expected
    empty = pl.read_database(f"{sql} LIMIT 0", shop)
    assert empty.schema == {"id": pl.Int32, "name": pl.String, "price": pl.Decimal(6, 2)}


def test_types_and_values_are_those_of_spark_connect(server, spark, adbc):
    sql = """SELECT id, 1.5D, 2.25, X'00ff', NULL, DATE'2024-02-29', TIMESTAMP'2024-01-01 10:00:00',
             TIMESTAMP_NTZ'2024-01-01 10:00:00', INTERVAL 3 DAYS, array(id, NULL), map('k', id),
             named_struct('a', array('x')) FROM range(3)"""
    with adbc(server).cursor() as cursor:
        assert cursor.adbc_execute_schema(sql) == spark.sql(sql).toArrow().schema
        cursor.execute(sql)
        assert cursor.fetch_arrow_table() == spark.sql(sql).toArrow()


@pytest.mark.parametrize(
    "value",
    [
        *[7, -1.5, True, None, "it's ? -- é", b"\x00", Decimal("-12.340"), [1, None]],
        *[datetime.date(2024, 2, 29), datetime.datetime(2024, 1, 1, 10, 0, 0, 5)],
        *[datetime.datetime(2024, 1, 1, tzinfo=datetime.timezone.utc), datetime.timedelta(1, 2)],
    ],
    ids=repr,
)
def test_a_parameter_keeps_its_value(server, adbc, value):
    assert rows(adbc(server), "SELECT ?, '?'", (value,)) == [(value, "?")]


def test_a_prepared_statement_is_bound_again_and_pushed_down(shop, named):
    with shop.cursor() as cursor:
        sql = "SELECT name FROM shop.public.items WHERE id = ? AND price > ? LIMIT ?"
        assert len(cursor.adbc_prepare(sql)) == 3
        for parameters, expected in [((1, 1, 5), [("pen",)]), ((2, 1, 5), [(None,)])]:
            cursor.execute(sql, parameters)
            assert cursor.fetchall() == expected
    assert "= 2" in Monitor(named).get()[1]
    assert rows(shop, "SELECT count(*) FROM IDENTIFIER(?)", ("shop.public.items",)) == [(2,)]
    assert rows(shop, "SELECT :b - :a", pa.record_batch({"a": [1], "b": [5]})) == [(4,)]
    assert rows(shop, "SELECT ? * 2", pa.record_batch({"n": [1, 2, 3]})) == [(2,), (4,), (6,)]


def test_an_insert_runs_once_though_nobody_fetches(shop, named, pg):
    with shop.cursor() as cursor:
        cursor.execute("INSERT INTO shop.public.items VALUES (?, ?, 3)", (3, "ink"))
    with flight.connect(f"grpc://{named.address}") as client:
        insert = statement("INSERT INTO shop.public.items (id) VALUES (4)")
        assert client.get_schema(insert).schema == pa.schema([])
        ticket = client.get_flight_info(insert).endpoints[0].ticket
        assert [client.do_get(ticket).read_all().num_rows for _ in range(2)] == [0, 0]
    added = pg.execute("SELECT id, name FROM items WHERE id > 2 ORDER BY 1").fetchall()
    assert added == [(3, "ink"), (4, None)]


@pytest.mark.parametrize(("source", "count"), [("VALUES (?, upper(?))", 3000), ("SELECT ?, ?", 20)])
def test_many_rows_of_parameters_are_one_write(shop, pg, source, count):
    sql = f"INSERT INTO shop.public.items (id, name) {source}"
    new = [(n, f"N{n}") for n in range(3, 3 + count)]
    with shop.cursor() as cursor:
        with pytest.raises(dbapi.Error, match="duplicate key"):
            cursor.executemany(sql, [*new, (1, "again")])
        assert pg.execute("SELECT FROM items").rowcount == 2
        cursor.executemany(sql, new)
        assert cursor.rowcount == count
    assert pg.execute("SELECT id, name FROM items WHERE id > 2 ORDER BY 1").fetchall() == new


def test_an_update_needs_no_preparing(shop):
    with shop.cursor() as cursor:
        cursor.adbc_statement.set_sql_query("INSERT OVERWRITE shop.public.items SELECT 9, 'a', 1")
        assert cursor.adbc_statement.execute_update() == 1
    assert rows(shop, "SELECT id FROM shop.public.items") == [(9,)]


@pytest.mark.parametrize(
    "options",
    [{}, {BEARER: "Bearer for-a-proxy", DatabaseOptions.WITH_COOKIE_MIDDLEWARE.value: "true"}],
)
@pytest.mark.filterwarnings("ignore:Cannot disable autocommit")
def test_views_and_settings_last_for_one_connection(named, adbc, options):
    other = adbc(named, **options)
    with contextlib.closing(other.adbc_clone()) as own:
        rows(own, "USE shop.public")
        rows(own, "CREATE TEMP VIEW cheap AS SELECT id FROM items WHERE price < 5")
        rows(own, "SET spark.sql.ansi.enabled = false")
        assert rows(own, "SELECT id, 1 / 0 FROM cheap") == [(1, None)]
        with pytest.raises(dbapi.Error, match="TABLE_OR_VIEW_NOT_FOUND"):
            rows(other, "SELECT * FROM cheap")
        assert Monitor(named).metric("sessions") == 1
    assert Monitor(named).metric("sessions") == 0


def test_session_options_choose_the_catalog_and_the_settings(shop):
    shop.adbc_current_catalog = "shop"
    assert rows(shop, "SELECT count(*) FROM items") == [(2,)]
    shop.adbc_current_db_schema = "sales"
    assert (shop.adbc_current_catalog, shop.adbc_current_db_schema) == ("shop", "sales")
    option = "adbc.flight.sql.session.option.spark.sql.session.timeZone"
    shop.adbc_connection.set_options(**{option: "Asia/Tokyo"})
    assert rows(shop, "SELECT string(timestamp_seconds(0))") == [("1970-01-01 09:00:00",)]


def test_an_expired_session_is_an_error_and_not_an_empty_one(start, adbc):
    server = start("--session-timeout", "1")
    connection = adbc(server)
    rows(connection, "SET spark.sql.ansi.enabled = false")
    eventually(lambda: "idle session closed" in server.log())
    with pytest.raises(dbapi.Error, match="SESSION_CLOSED"):
        rows(connection, "SELECT 1")


def test_a_large_parameter_keeps_its_value(shop, pg):
    text = "xy" * 3_000_000
    assert rows(shop, "SELECT ?", [text]) == [(text,)]
    assert rows(shop, "SELECT length(concat(?, ?))", [text] * 2) == [(2 * len(text),)]
    rows(shop, "INSERT INTO shop.public.items VALUES (3, ?, 0)", [text])
    assert pg.execute("SELECT name FROM items WHERE id = 3").fetchone() == (text,)


def test_a_database_that_is_down_hides_no_other(start, adbc):
    down = f"down=postgresql://nobody:x@127.0.0.1:{free_port()}/x"
    catalogs = adbc(start("--database", down)).adbc_get_objects().read_all().to_pylist()
    schemas = {it["catalog_name"]: len(it["catalog_db_schemas"]) for it in catalogs}
    assert (schemas["down"], schemas["shop"]) == (0, 2)


def test_catalogs_schemas_tables_and_columns_are_listed(shop):
    def listed(**filters):
        catalogs = shop.adbc_get_objects(**filters).read_all().to_pylist()
        return {
            (catalog["catalog_name"], schema["db_schema_name"], t["table_name"], t["table_type"]): [
                column["column_name"] for column in t["table_columns"] or []
            ]
            for catalog in catalogs
            for schema in catalog["catalog_db_schemas"]
            for t in schema["db_schema_tables"]
        }

    rows(shop, "CREATE TEMP VIEW mine AS SELECT 1 AS one")
    items = ("shop", "public", "items", "TABLE")
    assert listed() == {
        items: ["id", "name", "price"],
        ("shop", "sales", "slow", "VIEW"): ["s"],
        ("spark_catalog", "default", "mine", "VIEW"): ["one"],
    }
    assert listed(depth="tables", table_name_filter="it_m%") == {items: []}
    assert list(listed(depth="tables", table_types_filter=["TABLE"])) == [items]
    assert len(listed(db_schema_filter="pg_catalog", table_name_filter="pg_class")) == 1
    schema = shop.adbc_get_table_schema("items", catalog_filter="shop", db_schema_filter="public")
    assert schema.types == [pa.int32(), pa.string(), pa.decimal128(6, 2)]
    assert shop.adbc_get_table_types() == ["TABLE", "VIEW"]
    assert shop.adbc_get_info()["vendor_name"] == "sparkgres"


@pytest.mark.parametrize(
    ("sql", "parameters", "kind", "message"),
    [
        ("SELEC 1", None, dbapi.ProgrammingError, "PARSE_SYNTAX_ERROR"),
        ("SELECT * FROM absent", None, dbapi.ProgrammingError, "TABLE_OR_VIEW_NOT_FOUND"),
        ("SELECT ?", None, dbapi.ProgrammingError, "UNBOUND_SQL_PARAMETER"),
        ("SELECT ?", (1, 2), dbapi.ProgrammingError, "has 1 parameters, but 2 are bound"),
        ("DELETE FROM t", None, dbapi.NotSupportedError, "the statement DELETE"),
    ],
)
def test_errors_name_their_cause(server, adbc, sql, parameters, kind, message):
    with pytest.raises(kind, match=message):
        rows(adbc(server), sql, parameters)


def test_an_error_after_the_first_rows_is_not_a_short_result(server, adbc):
    with pytest.raises(Exception, match="DIVIDE_BY_ZERO"), adbc(server).cursor() as cursor:
        cursor.execute("SELECT 1 / (id - 900000) FROM range(0, 1000000, 1, 1)")
        cursor.fetch_arrow_table()


def test_what_is_not_flight_sql_is_refused(server):
    with flight.connect(f"grpc://{server.address}") as client:
        with pytest.raises(pa.ArrowInvalid, match="no Flight SQL command"):
            client.do_get(flight.Ticket(b"\xff\xff"))
        with pytest.raises(pa.ArrowInvalid, match="no Flight SQL command"):
            client.get_flight_info(flight.FlightDescriptor.for_path("items"))
        with pytest.raises(pa.ArrowNotImplementedError, match="BeginTransaction"):
            list(client.do_action("BeginTransaction"))


def test_wide_rows_fit_the_smallest_usual_message_limit(server, adbc):
    limit = {DatabaseOptions.WITH_MAX_MSG_SIZE.value: str(4 << 20)}
    found = rows(
        adbc(server, **limit), "SELECT id, repeat(string(id % 10), 10000) FROM range(2000)"
    )
    assert found == [(n, str(n % 10) * 10000) for n in range(2000)]


def test_a_slow_client_holds_the_query_back_and_a_gone_one_ends_it(named, pg):
    pg.execute("CREATE VIEW endless AS SELECT generate_series(1, 1e12::int8), repeat('x', 999)")
    with flight.connect(f"grpc://{named.address}") as client:
        reader = fetch(client, "SELECT * FROM shop.public.endless")
        assert reader.read_chunk().data.num_rows > 0
        eventually(lambda: backends(pg, "wait_event = 'ClientWrite'"))
        reader.cancel()
        eventually(lambda: not backends(pg, "state = 'active'"))
    eventually(lambda: Monitor(named).metric('queries_total{outcome="canceled"}') == 1)


def test_the_limit_on_queries_holds_and_a_cancel_reaches_postgres(start, adbc, pg):
    server = start("--max-queries", "1")
    with adbc(server).cursor() as cursor, ThreadPoolExecutor() as pool:
        sleep = pool.submit(lambda: cursor.execute("FROM shop.sales.slow").fetchall())
        try:
            eventually(lambda: backends(pg, SLEEPING))
            with pytest.raises(Exception, match="--max-queries"):
                rows(adbc(server), "SELECT 1")
        finally:
            cursor.adbc_cancel()
        assert sleep.exception()
    eventually(lambda: not backends(pg, SLEEPING))


def test_a_result_is_finished_before_the_server_stops(named):
    with flight.connect(f"grpc://{named.address}") as client:
        reader = fetch(client, "SELECT * FROM range(10000000)")
        first = reader.read_chunk().data.num_rows
        named.process.send_signal(signal.SIGTERM)
        assert first + reader.read_all().num_rows == 10_000_000
    assert named.process.wait(30) == 0


def test_the_token_is_a_bearer_token_or_a_password(start, adbc):
    server = start("--log-level", "trace", *HTTP, env=WITH_TOKEN)
    for login in [{BEARER: f"Bearer {TOKEN}"}, {"username": "ana", "password": TOKEN}]:
        connection = adbc(server, **login)
        rows(connection, "CREATE TEMP VIEW v AS SELECT id FROM shop.public.items")
        assert rows(connection, "SELECT max(id) AS top FROM v") == [(2,)]
    page = Monitor(server, TOKEN).get()[1]
    assert "SELECT max(id) AS top" in page and 'user="ana" rows=1' in server.log()
    assert TOKEN not in page + server.log()
    for login in [{}, {BEARER: "Bearer wrong"}, {"username": TOKEN, "password": "wrong"}]:
        with pytest.raises(dbapi.Error, match="token is missing or wrong"):
            rows(adbc(server, **login), "SELECT 1")


def test_the_handshake_gives_a_token_that_cannot_be_altered(start):
    with flight.connect(f"grpc://{start(env=WITH_TOKEN).address}") as client:
        name, value = client.authenticate_basic_token("ana", TOKEN)
        assert TOKEN.encode() not in value
        options = flight.FlightCallOptions(headers=[(name, value)])
        fetch(client, "CREATE TEMP VIEW v AS SELECT 5 AS n", options).read_all()
        assert fetch(client, "FROM v", options).read_all().to_pylist() == [{"n": 5}]
        for altered in [value[:-1], value.replace(b"..", b".x.")]:
            with pytest.raises(flight.FlightUnauthenticatedError):
                fetch(client, "SELECT 1", flight.FlightCallOptions(headers=[(name, altered)]))


def test_tls_and_the_allow_rules_hold(start, adbc, tmp_path):
    names = ("-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1")
    identity = Identity.self_signed(tmp_path / "server", "localhost", *names)
    tls = ("--tls-cert", str(identity.certificate), "--tls-key", str(identity.key))
    server = start(*tls, "--allow-host", "db.invalid", env=WITH_TOKEN)
    roots = {DatabaseOptions.TLS_ROOT_CERTS.value: identity.certificate.read_text()}
    connection = adbc(server, "grpc+tls", username="ana", password=TOKEN, **roots)
    assert rows(connection, "SELECT count(*) FROM shop.public.items") == [(2,)]
    with pytest.raises(dbapi.Error, match="--allow-folder"):
        rows(connection, f"SELECT * FROM text.`{identity.key}`")

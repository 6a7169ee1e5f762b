"""A primary and its hot standby: reading the standby, and choosing between the two."""

import pytest
from pyspark.errors import PySparkException

from harness.observe import explained
from harness.postgres import Postgres, Standby, free_port

ROWS = 50_000
BY_ID = {"partitionColumn": "id", "lowerBound": 0, "upperBound": ROWS, "numPartitions": 8}
PORT = "SELECT inet_server_port()"


@pytest.fixture(scope="module")
def primary():
    with Postgres() as primary:
        with primary.connect() as pg:
            pg.execute(f"""CREATE TABLE t AS SELECT i AS id, ARRAY[i] AS a, repeat('x', 300) AS pad
                FROM generate_series(1, {ROWS}) i""")
        yield primary


@pytest.fixture(scope="module")
def standby(primary):
    with Standby(primary) as standby:
        yield standby


@pytest.fixture
def read(spark):
    def read(ports, **options):
        url = f"jdbc:postgresql://{','.join(f'127.0.0.1:{port}' for port in ports)}/postgres"
        login = {"url": url, "user": Postgres.user, "password": Postgres.password}
        return spark.read.format("jdbc").options(**login, **options).load()

    return read


def test_a_standby_is_read_in_parallel(read, standby, server):
    logged = len(server.log())
    for options in ({}, BY_ID):
        table = read([standby.port], dbtable="t", **options)
        assert "ranges" in explained(table)
        assert sorted(table.toArrow()["id"].to_pylist()) == list(range(1, ROWS + 1))
    assert "fewer connections" not in server.log()[logged:]


def test_a_write_finds_the_primary_and_a_standby_refuses_it(spark, read, primary, standby):
    url = f"jdbc:postgresql://127.0.0.1:{standby.port},127.0.0.1:{primary.port}/postgres"
    login = {"url": url, "user": Postgres.user, "password": Postgres.password}
    writer = spark.range(3).write.format("jdbc").options(**login, dbtable="written")
    with pytest.raises(PySparkException, match="read-only transaction"):
        writer.save()
    writer.option("targetServerType", "primary").save()
    assert read([primary.port], dbtable="written").count() == 3


@pytest.mark.parametrize(
    ("option", "value", "wants_standby"),
    [
        ("targetServerType", "primary", False),
        ("targetServerType", "preferPrimary", False),
        ("targetServerType", "secondary", True),
        ("targetServerType", "preferSecondary", True),
        ("target_session_attrs", "primary", False),
        ("target_session_attrs", "standby", True),
    ],
)
def test_the_kind_asked_for_is_found_in_any_order(
    read, primary, standby, option, value, wants_standby
):
    wanted, other = (standby, primary) if wants_standby else (primary, standby)
    options = {option: value, "query": PORT}
    for ports in ([free_port(), other.port, wanted.port], [wanted.port, other.port]):
        assert read(ports, **options).first()[0] == wanted.port
    if value.startswith("prefer"):
        assert read([other.port], **options).first()[0] == other.port
    else:
        with pytest.raises(PySparkException, match=f"{other.port}.*is not a"):
            read([other.port], **options).first()


def test_balancing_spreads_queries_and_keeps_each_on_one_server(read, primary, standby, server):
    logged = len(server.log())
    table = "(SELECT id, inet_server_port() AS port FROM t WHERE id % 1000 = 0) s"
    frame = read([primary.port, standby.port], dbtable=table, loadBalanceHosts=True, **BY_ID)
    seen = {frozenset(row.port for row in frame.collect()) for _ in range(24)}
    assert seen == {frozenset([primary.port]), frozenset([standby.port])}
    assert "fewer connections" not in server.log()[logged:]


def test_a_promoted_standby_is_no_longer_taken_for_one(read, start_postgres):
    primary = start_postgres()
    with Standby(primary) as standby:
        ports = [primary.port, standby.port]
        kinds = ("primary", "secondary")
        writable, secondary = (read(ports, query=PORT, targetServerType=kind) for kind in kinds)
        assert [writable.first()[0], secondary.first()[0]] == ports
        with standby.connect() as pg:
            primary.stop()
            pg.execute("SELECT pg_promote()")
        assert writable.first()[0] == standby.port
        with pytest.raises(PySparkException, match="not a read-only secondary"):
            secondary.first()

"""A subscriber keeps up with every kind of write to a table that is published."""

import pytest
from pyspark.errors import PySparkException

from harness.observe import eventually
from harness.postgres import DEFAULT_MAJOR, Postgres
from harness.writing import GATE, Target

TABLE = "CREATE TABLE t (id bigint PRIMARY KEY, v text)"


@pytest.fixture(scope="module")
def postgres():
    with Postgres(wal_level="logical", wal_retrieve_retry_interval="100ms") as postgres:
        yield postgres


@pytest.fixture(params=["ALL TABLES", "TABLES IN SCHEMA public"])
def subscriber(request, postgres, pg):
    if "SCHEMA" in request.param and DEFAULT_MAJOR < 15:
        pytest.skip("Schemas can be published from PostgreSQL 15.")
    pg.execute(f"{TABLE}; CREATE PUBLICATION p FOR {request.param}")
    # A subscription cannot make its own slot in the same cluster.
    pg.execute("SELECT pg_create_logical_replication_slot('s', 'pgoutput')")
    with postgres.create_database(f"{pg.info.dbname}_copy") as copy:
        copy.execute(TABLE)
        source = f"""host={postgres.host} port={postgres.port} dbname={pg.info.dbname}
            user={postgres.user} password={postgres.password}"""
        copy.execute(f"""CREATE SUBSCRIPTION s CONNECTION '{source}' PUBLICATION p
            WITH (create_slot = false, copy_data = false)""")
        yield Target(copy)
        copy.execute("DROP SUBSCRIPTION s")


def test_a_subscriber_follows_every_mode(spark, target, subscriber):
    def write(ids, v, mode, **options):
        target.write(spark.range(*ids).selectExpr("id", f"'{v}' AS v"), mode, **options)
        eventually(lambda: subscriber.rows() == target.rows())

    write((0, 2), "a", "append")
    write((1, 3), "b", "append", upsert=True)
    write((2, 4), "c", "append", upsert=True, **target.login("ALL ON t", temp=False))
    write((3, 5), "d", "overwrite", truncate=True)
    write((4, 6), "e", "overwrite")
    write((5, 7), "f", "overwrite", isolationLevel="SERIALIZABLE")
    write((7, 8), "g", "append")
    assert subscriber.rows() == [(5, "f"), (6, "f"), (7, "g")]


def test_a_published_table_is_overwritten_from_itself_or_not_at_all(pg, read, target):
    pg.execute(f"{TABLE}; INSERT INTO t VALUES (1, 'a'); CREATE PUBLICATION p FOR ALL TABLES")
    with pytest.raises(PySparkException, match="invalid input"):
        frame = read(dbtable="t").selectExpr("v AS day")
        target.write(frame, "overwrite", createTableColumnTypes="day DATE")
    target.write(read(dbtable="t").selectExpr("id + 1 AS id", "v"), "overwrite")
    assert (target.rows(), target.relations()) == ([(2, "a")], ["t"])


def test_an_output_plugin_gets_the_tables_own_name(spark, pg, target):
    pg.execute(TABLE)
    pg.execute("SELECT pg_create_logical_replication_slot('d', 'test_decoding', true)")
    target.write(spark.range(1), "overwrite")
    changes = pg.execute("SELECT data FROM pg_logical_slot_get_changes('d', NULL, NULL)")
    assert [data for (data,) in changes if "INSERT" in data] == [
        "table public.t: INSERT: id[bigint]:0"
    ]


def test_an_overwrite_fails_if_a_publication_appears_while_it_loads(spark, pg, target):
    pg.execute(f"""{TABLE}; INSERT INTO t VALUES (1, 'a');
        CREATE FUNCTION new_table() RETURNS event_trigger LANGUAGE plpgsql AS
            'BEGIN PERFORM {GATE}; END';
        CREATE EVENT TRIGGER gate ON ddl_command_end WHEN TAG IN ('CREATE TABLE')
            EXECUTE FUNCTION new_table()""")
    with target.held(spark.range(1), "overwrite") as write:
        pg.execute("CREATE PUBLICATION p FOR ALL TABLES")
    assert write.exception().getSqlState() == "40001"
    assert target.rows() == [(1, "a")]

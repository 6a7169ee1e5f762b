"""With `truncate`, indexes are built after a large load, and the table's definition is unchanged."""

import subprocess

import psycopg
import pytest
from pyspark.errors import PySparkException

from harness.observe import eventually
from harness.postgres import DEFAULT_MAJOR, installation
from harness.writing import GATE, Target

ROWS = 50_000
DUMPS = "SELECT wait_event_type FROM pg_stat_activity WHERE application_name = 'pg_dump'"
FUNCTION = "CREATE FUNCTION f() RETURNS {} LANGUAGE plpgsql AS 'BEGIN {}; END'"
TABLE = """CREATE TABLE t (id bigint CONSTRAINT key PRIMARY KEY, v text, n bigint);
    CREATE INDEX plain ON t (n); INSERT INTO t VALUES (-1, 'old', 0)"""


@pytest.fixture
def frame(spark):
    return spark.range(ROWS).selectExpr("id", "string(id) AS v", "id % 7 AS n")


@pytest.fixture
def dump(pg):
    """Starts `pg_dump`, whose output is the definition of all that the database has."""
    command = [installation(DEFAULT_MAJOR) / "pg_dump", "--schema-only", pg.info.dsn]
    login = {"PGPASSWORD": pg.info.password}
    return lambda: subprocess.Popen(command, env=login, stdout=subprocess.PIPE, text=True)


def definition(dumping):
    lines = dumping.communicate()[0].splitlines()
    assert dumping.returncode == 0
    # These have a random key.
    return [line for line in lines if not line.startswith(("\\restrict", "\\unrestrict"))]


def indexes(pg):
    listing = (
        "SELECT indexrelid::regclass::text, indexrelid FROM pg_index WHERE indrelid = 't'::regclass"
    )
    return set(pg.execute(listing))


@pytest.fixture
def rebuilt(pg, target, frame, dump):
    """Reloads the table, and gives the names of the indexes that are new."""

    def rebuilt(rows=frame, **options):
        before, old = definition(dump()), indexes(pg)
        eventually(lambda: not list(pg.execute(DUMPS)))
        target.write(rows, "overwrite", truncate=True, **options)
        assert definition(dump()) == before
        assert target.rows("count(*), min(id)") == [(rows.count(), 0)]
        return {name for name, _ in indexes(pg) - old}

    return rebuilt


def test_indexes_come_back_with_all_that_they_had(pg, rebuilt):
    pg.execute(f"""{TABLE}; ALTER INDEX key SET (fillfactor = 70); ALTER TABLE t CLUSTER ON plain;
        ALTER TABLE t ADD CONSTRAINT "Odd %s" UNIQUE (v, n) INCLUDE (id);
        CREATE INDEX sorted ON t (v COLLATE "C" text_pattern_ops DESC NULLS LAST);
        CREATE INDEX hashed ON t USING hash (v); COMMENT ON INDEX key IS 'it''s \\ an index';
        COMMENT ON CONSTRAINT key ON t IS 'a key'; CREATE TABLE parent AS SELECT generate_series(0, 6) n;
        ALTER TABLE parent ADD UNIQUE (n); ALTER TABLE t ADD FOREIGN KEY (n) REFERENCES parent (n)""")
    assert rebuilt() == {"key", "plain", '"Odd %s"', "sorted", "hashed"}
    with pytest.raises(psycopg.errors.UniqueViolation):
        pg.execute("INSERT INTO t VALUES (7, 'again', 0)")


def test_indexes_keep_their_tablespaces(start_postgres, frame):
    with start_postgres(allow_in_place_tablespaces="on").create_database("spaces") as pg:
        pg.execute("CREATE TABLESPACE a LOCATION ''")
        pg.execute("CREATE TABLESPACE b LOCATION ''")
        pg.execute(f"{TABLE}; ALTER INDEX key SET TABLESPACE a")
        pg.execute("ALTER DATABASE spaces SET default_tablespace = b")
        old = indexes(pg)
        Target(pg).write(frame, "overwrite", truncate=True)
        placed = "SELECT indexname, tablespace FROM pg_indexes WHERE tablename = 't'"
        assert dict(pg.execute(placed).fetchall()) == {"key": "a", "plain": None}
        assert not old & indexes(pg)


@pytest.mark.parametrize(
    ("setup", "names"),
    [
        ("CREATE INDEX ON t (lower(v)); CREATE INDEX ON t (v) WHERE n = 1", "key plain"),
        ("ALTER TABLE t ADD UNIQUE (v) DEFERRABLE, ADD EXCLUDE (id WITH =)", "key plain"),
        ("CREATE TABLE child (id bigint REFERENCES t)", "plain"),
        ("CREATE VIEW grouped AS SELECT id, v FROM t GROUP BY id", "plain"),
        ("CREATE PUBLICATION p FOR TABLE t", "plain"),
        ("ALTER TABLE t REPLICA IDENTITY USING INDEX key", "plain"),
        ("ALTER INDEX plain DEPENDS ON EXTENSION plpgsql", "key"),
        (
            """CREATE TABLE whole (LIKE t, PRIMARY KEY (id)) PARTITION BY RANGE (id);
            ALTER TABLE whole ATTACH PARTITION t DEFAULT""",
            "plain",
        ),
        ("CREATE TABLE heir () INHERITS (t)", ""),
        (
            FUNCTION.format("trigger", "RETURN NULL")
            + "; CREATE TRIGGER g AFTER INSERT ON t EXECUTE FUNCTION f()",
            "",
        ),
        (FUNCTION.format("int", "RETURN 1") + "; ALTER TABLE t ADD d int DEFAULT f()", ""),
        (
            FUNCTION.format("event_trigger", "NULL")
            + "; CREATE EVENT TRIGGER e ON sql_drop EXECUTE FUNCTION f()",
            "",
        ),
    ],
)
def test_an_index_that_something_leans_on_stays_in_place(pg, rebuilt, setup, names):
    pg.execute(f"{TABLE}; {setup}")
    assert rebuilt(cascadeTruncate=True) == set(names.split())


def test_a_small_load_and_one_by_another_than_the_owner_keep_the_indexes(
    pg, target, frame, rebuilt
):
    pg.execute(TABLE)
    assert rebuilt(frame.filter(f"id < {ROWS - 1}")) == set()
    assert rebuilt(**target.login("ALL ON t")) == set()


def test_a_build_that_has_no_room_gives_way_to_a_plain_load(pg, rebuilt):
    pg.execute(TABLE)
    assert rebuilt(options="-c maintenance_work_mem=1MB -c temp_file_limit=0") == set()


def test_a_duplicate_key_fails_as_in_any_load(pg, target, frame):
    pg.execute(TABLE)
    old = indexes(pg)
    with pytest.raises(PySparkException, match=r'constraint "key".*\(id\)=\(5\) already exists'):
        target.write(frame.union(frame.filter("id = 5")), "overwrite", truncate=True)
    assert (target.rows(), indexes(pg)) == ([(-1, "old", 0)], old)


def test_an_older_snapshot_sees_the_new_rows_through_the_new_index(pg, target, frame):
    pg.execute(TABLE)
    with psycopg.connect(pg.info.dsn, password=pg.info.password) as report:
        report.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        target.write(frame, "overwrite", truncate=True)
        assert report.execute("SELECT v FROM t WHERE id = 9").fetchall() == [("9",)]


def test_a_dump_that_starts_during_the_load_is_whole(pg, target, frame, dump):
    pg.execute(f"{TABLE}; ALTER TABLE t ADD gate text DEFAULT {GATE}::text")
    before = definition(dump())
    eventually(lambda: not list(pg.execute(DUMPS)))
    with target.held(frame, "overwrite", truncate=True) as write:
        dumping = dump()
        eventually(lambda: list(pg.execute(DUMPS)) == [("Lock",)])
    assert write.exception() is None
    assert definition(dumping) == before

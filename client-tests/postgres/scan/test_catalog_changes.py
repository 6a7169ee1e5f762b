"""Tables that are swapped, attached or detached beneath a snapshot: the rows of one moment, or
SQLSTATE 40001."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import PySparkException

from harness.observe import backends, eventually, explained, statements

ROWS = 30_000
PARTITIONED = """CREATE TABLE t (part int) PARTITION BY LIST (part);
    CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1); CREATE TABLE t2 (part int);
    INSERT INTO t1 VALUES (1); INSERT INTO t2 VALUES (2)"""
PLAIN = "CREATE TABLE t AS SELECT 1 AS part; CREATE TABLE u (part int)"
ATTACH = "ALTER TABLE t ATTACH PARTITION t2 FOR VALUES IN (2)"
# Each change leaves rows that the old snapshot cannot see, or takes away some that it can.
CHANGES = {
    "rename": (
        PLAIN,
        "INSERT INTO u VALUES (2); ALTER TABLE t RENAME TO old; ALTER TABLE u RENAME TO t",
    ),
    "set schema": (
        "CREATE TABLE t AS SELECT 1 AS part; CREATE SCHEMA s; CREATE TABLE s.t (part int)",
        "INSERT INTO s.t VALUES (2); DROP TABLE t; ALTER TABLE s.t SET SCHEMA public",
    ),
    "rename schema": (
        "CREATE TABLE t AS SELECT 1 AS part; CREATE SCHEMA s; CREATE TABLE s.t (part int)",
        "INSERT INTO s.t VALUES (2); ALTER SCHEMA public RENAME TO old; ALTER SCHEMA s RENAME TO public",
    ),
    "view": (
        "CREATE TABLE u (part int); CREATE VIEW t AS SELECT 1 AS part",
        "INSERT INTO u VALUES (2); CREATE OR REPLACE VIEW t AS TABLE u",
    ),
    "attach": (PARTITIONED, f"DELETE FROM t1; DELETE FROM t2; {ATTACH}"),
    "detach": (f"{PARTITIONED}; {ATTACH}", "DELETE FROM t1; ALTER TABLE t DETACH PARTITION t2"),
    "drop partition": (f"{PARTITIONED}; {ATTACH}", "DELETE FROM t1; DROP TABLE t2"),
    "inherit": (
        f"{PLAIN}; INSERT INTO u VALUES (2)",
        "DELETE FROM t; DELETE FROM u; ALTER TABLE u INHERIT t",
    ),
    "no inherit": (
        f"{PLAIN}; INSERT INTO u VALUES (2); ALTER TABLE u INHERIT t",
        "DELETE FROM ONLY t; ALTER TABLE u NO INHERIT t",
    ),
}
HARMLESS = [
    "ANALYZE t; GRANT SELECT ON t, t1 TO PUBLIC; COMMENT ON TABLE t IS 'x'",
    "CREATE INDEX ON t (part); ALTER TABLE t ADD more int; ALTER TABLE t1 SET (fillfactor = 50)",
    "CREATE TABLE t3 PARTITION OF t FOR VALUES IN (3); GRANT USAGE ON SCHEMA public TO PUBLIC",
    "BEGIN; ALTER TABLE t DETACH PARTITION t1; ALTER TABLE t RENAME TO x; ROLLBACK",
]


@pytest.fixture
def read_after(read, pg):
    """The rows of t, for a query that takes its snapshot before a change and reads after it."""

    def run(change):
        pg.execute("SELECT pg_advisory_lock(1)")
        gate = read(
            query="SELECT length(pg_advisory_lock_shared(1)::text) AS zero", pushDownJoin=False
        )
        # A join reads its small side first.
        large = read(query="SELECT part FROM t UNION ALL SELECT 0 FROM generate_series(1, 5000)")
        joined = gate.crossJoin(large)
        with ThreadPoolExecutor() as pool:
            rows = pool.submit(joined.collect)
            eventually(lambda: backends(pg, "wait_event = 'advisory'"))
            try:
                pg.execute(f"SET lock_timeout = '10s'; {change}")
            finally:
                pg.execute("SELECT pg_advisory_unlock(1)")
            return sorted(row.part for row in rows.result() if row.part)

    return run


@pytest.mark.parametrize(("tables", "change"), CHANGES.values(), ids=CHANGES)
def test_a_read_that_has_sent_no_row_starts_again(read_after, pg, tables, change):
    pg.execute(tables)
    assert read_after(change) == [part for (part,) in pg.execute("SELECT * FROM t ORDER BY 1")]


@pytest.mark.parametrize("change", HARMLESS)
def test_other_ddl_leaves_the_snapshot_alone(read_after, pg, change):
    pg.execute(PARTITIONED)
    assert read_after(f"{change}; DELETE FROM t") == [1]


@pytest.fixture
def large(pg):
    """Two partitions of 45 MB, of which the second is not attached."""
    pg.execute(f"""CREATE TABLE t (part int, pad text) PARTITION BY LIST (part);
        CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1); CREATE TABLE t2 (LIKE t);
        INSERT INTO t1 SELECT 1, repeat('x', 1500) FROM generate_series(1, {ROWS});
        INSERT INTO t2 SELECT 2, pad FROM t1; ANALYZE t; SET lock_timeout = '10s'""")


def scanned_around(frame, change):
    """How many rows each partition gave, if `change` is called in mid-scan."""
    assert "page ranges" in explained(frame)
    rows = frame.toLocalIterator()
    counts = Counter([next(rows).part])
    change()
    counts.update(row.part for row in rows)
    return counts


def test_a_partition_attached_in_mid_scan_is_never_read_in_part(read, pg, large):
    with pytest.raises(PySparkException, match="t2 was attached") as error:
        scanned_around(read(dbtable="t"), lambda: pg.execute(ATTACH))
    assert error.value.getSqlState() == "40001"


def test_a_partition_created_in_mid_scan_is_left_out(read, pg, large):
    def create():
        with pg.transaction(), pg.cursor() as cursor:
            cursor.execute("CREATE TABLE t3 (LIKE t)")
            with cursor.copy("COPY t3 FROM STDIN (FREEZE)") as copy:
                copy.write(f"3\t{'x' * 1500}\n" * ROWS)
        pg.execute("ALTER TABLE t ATTACH PARTITION t3 FOR VALUES IN (3)")

    assert scanned_around(read(dbtable="t"), create) == {1: ROWS}


def test_a_partition_detached_concurrently_in_mid_scan_is_read_whole(read, pg, large):
    pg.execute(f"{ATTACH}; ANALYZE t; SET lock_timeout = '200ms'")

    def begin_detaching():
        with pytest.raises(Exception, match="lock timeout"):
            pg.execute("ALTER TABLE t DETACH PARTITION t2 CONCURRENTLY")
        assert pg.execute("SELECT FROM pg_inherits WHERE inhdetachpending").rowcount == 1

    assert scanned_around(read(dbtable="t"), begin_detaching) == {1: ROWS, 2: ROWS}


def test_partitions_that_a_filter_excludes_are_neither_locked_nor_counted(read, pg, large):
    pg.execute(f"{ATTACH}; ANALYZE t")
    frame = read(dbtable="t", queryTimeout=10).filter("part = 1")
    with pg.transaction(force_rollback=True):
        pg.execute("LOCK t2")
        assert frame.toArrow().num_rows == ROWS
    pg.execute("DELETE FROM t1 WHERE ctid >= '(400,0)'")
    pg.execute("VACUUM ANALYZE t1")
    assert len(statements(frame)) == 1


REFUSE = """CREATE FUNCTION allowed() RETURNS bool {} LANGUAGE plpgsql AS $$ BEGIN
      IF current_query() ~ 'ctid' THEN RAISE 'no ctid' USING ERRCODE = '0A000'; END IF;
      RETURN true; END $$;
    ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON t USING (allowed())"""


@pytest.mark.parametrize(
    "refusal",
    [
        "ALTER DATABASE {database} SET enable_tidscan = off",
        "REVOKE ALL ON t FROM {database}; GRANT SELECT (part, pad) ON t TO {database}",
        "REVOKE EXECUTE ON FUNCTION pg_export_snapshot FROM PUBLIC",
        REFUSE.format("IMMUTABLE"),
        REFUSE.format("VOLATILE"),
    ],
    ids=["no tid scan", "columns", "no export", "when planned", "when run"],
)
def test_a_table_is_read_whole_where_a_split_is_turned_down(read, pg, large, refusal):
    name = pg.info.dbname
    pg.execute(f"CREATE ROLE {name} LOGIN PASSWORD 'own'; GRANT SELECT ON t TO {name}")
    pg.execute(refusal.format(database=name))
    frame = read(dbtable="t", user=name, password="own")
    assert frame.toArrow().num_rows == ROWS
    is_known_early = "export" not in refusal and "VOLATILE" not in refusal
    assert (len(statements(frame)) == 1) == is_known_early


@pytest.mark.parametrize(
    "spelling",
    [
        "127.0.0.1:{port}/{database}?targetServerType=primary",
        "localhost:{port}/{database}",
        "localhost:{port},127.0.0.1:{port}/{database}?loadBalanceHosts=true",
        "{socket}:{port}/{database}",
    ],
)
def test_every_spelling_of_an_address_shares_the_snapshot(read, pg, postgres, spelling):
    socket = str(postgres.folder).replace("/", "%2F")
    url = spelling.format(port=postgres.port, database=pg.info.dbname, socket=socket)
    pg.execute("CREATE TABLE t AS SELECT 1 AS v FROM generate_series(1, 5000); ANALYZE t")
    pg.execute("SELECT pg_advisory_lock(1)")
    first = read(query="SELECT min(v) + length(pg_advisory_lock_shared(1)::text) AS early FROM t")
    second = read(url=f"jdbc:postgresql://{url}", dbtable="t")
    with ThreadPoolExecutor() as pool:
        rows = pool.submit(first.crossJoin(second).distinct().collect)
        eventually(lambda: backends(pg, "wait_event = 'advisory'"))
        pg.execute("UPDATE t SET v = 2")
        pg.execute("SELECT pg_advisory_unlock(1)")
        assert rows.result() == [(1, 1)]

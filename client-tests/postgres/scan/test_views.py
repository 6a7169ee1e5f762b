"""A view or query over one table is read by that table's pages, if that gives the same rows."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import PySparkException
from pyspark.sql import functions as F

from harness.observe import eventually, explained

ROWS = 12_000
# Queries that are split, both as they are and as views.
ROW_BY_ROW = [
    "SELECT * FROM t",
    "select id, k from public . t where k = 1 or id < 50 -- either",
    'SELECT "T".id, "T".k + 1 AS "from" FROM "t" "T" /* WHERE */ WHERE (k IS DISTINCT FROM 2);',
    "SELECT a AS id, b IS NOT DISTINCT FROM 3 AS three FROM t AS x (a, b)",
    "SELECT id, to_jsonb(s)::text AS whole FROM (SELECT id, k FROM t WHERE k > 1) s WHERE k < 5",
    "(SELECT id, upper(left(pad, 2)) || ') WHERE snow' AS s, ctid::text AS place FROM t)",
    "SELECT id, to_char(at, 'YYYY-MM'), extract(day FROM at)::int AS day, twice(k) FROM t",
    "SELECT id, unnest(ARRAY[k, -k]) AS signed FROM t WHERE at < '2024-01-05'::timestamptz",
    "SELECT odd.id, version FROM odd WHERE version <> 3",
    "SELECT id, k FROM parted WHERE id > 50",
]
# Queries whose rows or order would differ, or that we cannot tell from those.
WHOLE = [
    "SELECT id FROM t ORDER BY id DESC",
    "SELECT * FROM (SELECT id, k FROM t OFFSET 10) s",
    "SELECT id FROM t LIMIT 11000",
    "SELECT DISTINCT k FROM t",
    "SELECT count(*) FROM t",
    "SELECT k, sum(id) FROM t GROUP BY k",
    "SELECT id, row_number() OVER () FROM t",
    "SELECT id FROM t FOR UPDATE",
    "SELECT id FROM t UNION ALL SELECT 0",
    "SELECT a.id FROM t a RIGHT JOIN t b ON a.id = -b.id",
    "SELECT id FROM t TABLESAMPLE BERNOULLI (50)",
    "SELECT id FROM t WHERE k = (SELECT k FROM t LIMIT 1)",
    "WITH t AS (SELECT id FROM t LIMIT 11000) SELECT * FROM t",
    "SELECT id, random() FROM t",
    "SELECT id, pg_catalog.now() FROM t",
    "SELECT id FROM t WHERE at < current_timestamp",
    "SELECT id, 'now'::text::timestamptz AS at FROM t",
    "SELECT id, age(at) FROM t",
    "SELECT id, pg_backend_pid() FROM t",
    "SELECT id, began(t) FROM t",
    "SELECT id, t.began FROM t",
    "SELECT * FROM stamped",
]


@pytest.fixture(autouse=True)
def tables(pg):
    pg.execute(f"""CREATE TABLE t AS SELECT i AS id, i % 7 AS k, repeat('x', 800) AS pad,
            '2024-01-01'::timestamptz + i * interval '1 min' AS at FROM generate_series(1, {ROWS}) i;
        ANALYZE t; CREATE VIEW odd AS SELECT id, k AS version FROM t WHERE id % 2 = 1""")


@pytest.fixture
def functions(pg):
    pg.execute("""CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 2 * $1';
        CREATE FUNCTION began(t) RETURNS timestamptz STABLE LANGUAGE sql AS 'SELECT now()';
        CREATE VIEW stamped AS SELECT id, now() FROM t""")


@pytest.fixture
def reader(pg):
    name = f"reader_{pg.info.dbname}"
    pg.execute(f"CREATE ROLE {name} LOGIN PASSWORD 'pw'")
    return {"user": name, "password": "pw"}


def is_split(frame):
    return "page ranges" in explained(frame)


def rows(frame):
    return Counter(map(tuple, frame.collect()))


def ids(frame):
    return sorted(frame.select("id").toArrow()["id"].to_pylist())


def test_row_by_row_sources_are_split_and_give_their_rows(pg, read, functions):
    pg.execute("""CREATE TABLE parted (LIKE t) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (1000);
        CREATE TABLE high PARTITION OF parted DEFAULT; INSERT INTO parted TABLE t""")
    for query in ROW_BY_ROW:
        pg.execute(f"DROP VIEW IF EXISTS v; CREATE VIEW v AS {query}")
        want = Counter(pg.execute("SELECT * FROM v").fetchall())
        for source in ({"query": query}, {"dbtable": "v"}):
            frame = read(**source)
            assert is_split(frame), (query, source)
            if "pad" in frame.columns:
                assert ids(frame) == list(range(1, ROWS + 1))
            else:
                assert rows(frame) == want, (query, source)


def test_other_sources_are_one_statement(pg, read, functions):
    for query in WHOLE:
        pg.execute(f"DROP VIEW IF EXISTS v; CREATE VIEW v AS {query}")
        assert not is_split(read(query=query)), query
        assert not is_split(read(dbtable="v")), query
    assert not is_split(read(query="SELECT id FROM t WHERE at < 'now'"))
    assert not is_split(read(dbtable="odd", numPartitions=1))


def test_an_operator_that_may_vary_keeps_a_query_whole(pg, read):
    pg.execute("""CREATE FUNCTION jitter(int, int) RETURNS float8 LANGUAGE sql AS 'SELECT random()';
        CREATE OPERATOR +~ (LEFTARG = int, RIGHTARG = int, FUNCTION = jitter)""")
    assert not is_split(read(query="SELECT id +~ k AS n FROM t"))


@pytest.mark.parametrize(
    "source", ["odd", "odd o", "(SELECT * FROM odd) AS o", "t WHERE id % 2 = 1"]
)
def test_pushed_steps_join_the_ranges(read, source):
    frame = read(dbtable=source).filter("id > 100")
    narrowed = frame.select((F.col("id") > 5000).alias("late"))
    assert is_split(frame) and is_split(narrowed)
    assert ids(frame) == list(range(101, ROWS, 2))
    assert rows(narrowed) == {(False,): 2450, (True,): 3500}
    assert read(dbtable=source, pushDownAggregate=False).count() == ROWS // 2


def test_a_view_keeps_its_own_table_under_another_search_path(pg, read):
    pg.execute("CREATE SCHEMA other; CREATE TABLE other.t AS SELECT -id AS id, k, pad FROM t")
    frame = read(dbtable="odd", sessionInitStatement="SET search_path = other, public")
    assert is_split(frame)
    assert ids(frame) == list(range(1, ROWS, 2))


@pytest.mark.parametrize(
    ("setup", "splits"),
    [
        ("GRANT SELECT ON odd, t TO {0}", True),
        ("GRANT SELECT ON odd, t TO {0}; ALTER VIEW odd SET (security_invoker)", True),
        ("GRANT SELECT (id) ON odd TO {0}; GRANT SELECT ON t TO {0}", True),
        ("GRANT SELECT ON odd TO {0}", False),
        ("GRANT SELECT ON odd TO {0}; GRANT SELECT (id, k) ON t TO {0}", False),
        ("GRANT SELECT ON odd, t TO {0}; ALTER VIEW odd SET (security_barrier)", False),
        ("GRANT SELECT ON odd, t TO {0}; ALTER TABLE t ENABLE ROW LEVEL SECURITY", False),
        ("GRANT SELECT ON odd, t TO {0}; CREATE SCHEMA s; ALTER TABLE t SET SCHEMA s", False),
    ],
)
def test_a_view_is_read_with_its_owners_rights(pg, read, reader, setup, splits):
    pg.execute(setup.format(reader["user"]))
    frame = read(dbtable="odd", **reader).select("id")
    assert is_split(frame) == splits
    assert ids(frame) == list(range(1, ROWS, 2))


def test_the_right_to_the_table_does_not_open_the_view(pg, read, reader):
    pg.execute(f"GRANT SELECT ON t TO {reader['user']}")
    with pytest.raises(PySparkException, match="permission denied for view odd"):
        read(dbtable="odd", **reader).collect()


def test_a_query_is_split_under_the_readers_policy(pg, read, reader):
    pg.execute(f"""GRANT SELECT ON t TO {reader["user"]}; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY tenth ON t USING (id % 10 = 0)""")
    frame = read(query="SELECT id FROM t WHERE id > 100", **reader)
    assert is_split(frame)
    assert ids(frame) == list(range(110, ROWS + 1, 10))


@pytest.mark.parametrize(
    ("change", "first"),
    [
        ("CREATE OR REPLACE VIEW odd AS SELECT id, k AS version FROM t WHERE id % 2 = 0", 2),
        ("ALTER TABLE t ENABLE ROW LEVEL SECURITY", 1),
        ("ALTER TABLE t RENAME TO old; CREATE TABLE t (LIKE old); GRANT SELECT ON t TO PUBLIC", 1),
    ],
)
def test_a_view_that_changes_after_planning_is_read_as_it_then_is(
    postgres, pg, jdbc, read, reader, change, first
):
    pg.execute(f"GRANT SELECT ON odd, t TO {reader['user']}")
    # The join waits for its small side, in another database, before this one has a snapshot.
    with postgres.create_database(f"{pg.info.dbname}_gate") as other, ThreadPoolExecutor() as pool:
        other.execute("SELECT pg_advisory_lock(1)")
        url = jdbc["url"].replace(pg.info.dbname, other.info.dbname)
        gate = read(url=url, query="SELECT length(pg_advisory_xact_lock_shared(1)::text) AS zero")
        joined = gate.crossJoin(read(dbtable="odd", **reader))
        assert is_split(joined)
        found = pool.submit(joined.collect)
        waiting = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'advisory' AND datname = %s"
        try:
            eventually(lambda: pg.execute(waiting, [other.info.dbname]).fetchone())
            pg.execute(change)
        finally:
            other.execute("SELECT pg_advisory_unlock(1)")
        assert sorted(row.id for row in found.result()) == list(range(first, ROWS + 1, 2))

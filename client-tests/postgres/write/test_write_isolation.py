"""What readers see of a write, the write's own query among them."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import IsolationLevel

from harness.pgbouncer import pgbouncer
from harness.writing import GATE

ROWS = 40_000
PLAIN = "CREATE TABLE t (id int PRIMARY KEY, n int, pad text)"
PARTITIONED = f"{PLAIN} PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF t DEFAULT"
FILL = f"INSERT INTO t SELECT i, 1, repeat('x', 300) FROM generate_series(1, {ROWS}) i"
OVERWRITES = [
    pytest.param(PLAIN, False, id="drop"),
    pytest.param(PLAIN, True, id="truncate"),
    pytest.param(PARTITIONED, False, id="drop partitioned"),
    pytest.param(PARTITIONED, True, id="truncate partitioned"),
]


def doubled(frame):
    return frame.withColumn("n", frame.n * 2)


@pytest.mark.parametrize(("table", "truncate"), OVERWRITES)
@pytest.mark.parametrize("column", ["2", "2.0D", "'2'"])
def test_an_older_snapshot_never_finds_the_table_empty(
    spark, pg, postgres, target, table, truncate, column
):
    pg.execute(f"{table}; INSERT INTO t VALUES (1, 1)")
    with postgres.connect(pg.info.dbname) as reader:
        reader.isolation_level = IsolationLevel.REPEATABLE_READ
        with reader.transaction():
            reader.execute("SELECT 1")
            target.write(
                spark.sql(f"SELECT 2 AS id, {column} AS n"), "overwrite", truncate=truncate
            )
            assert reader.execute("SELECT id FROM t").fetchall() in ([(1,)], [(2,)])
    assert target.rows("id") == [(2,)]


@pytest.mark.parametrize(("table", "truncate"), OVERWRITES)
def test_readers_see_the_old_rows_while_the_query_runs(pg, read, target, table, truncate):
    pg.execute(f"{table}; INSERT INTO t VALUES (0, 1); SET lock_timeout = '5s'")
    query = f"SELECT id FROM generate_series(1, {ROWS}) id WHERE id < {ROWS} OR {GATE} IS NOT NULL"
    with target.held(read(query=query), "overwrite", truncate=truncate) as write:
        assert target.rows("id") == [(0,)]
        assert read(dbtable="t").count() == 1
    write.result()
    assert target.rows("count(*), min(id)") == [(ROWS, 1)]


@pytest.mark.parametrize(("table", "truncate"), OVERWRITES)
@pytest.mark.parametrize("cap", ["1", "8"])
def test_a_table_is_overwritten_from_itself(
    pg, jdbc, target, start_server, connect, table, truncate, cap
):
    pg.execute(f"{table}; {FILL}")
    spark = connect(start_server("--max-connections", cap))
    frame = spark.read.load(format="jdbc", dbtable="t", **jdbc)
    for _ in range(2):
        target.write(doubled(frame), "overwrite", truncate=truncate)
    target.write(frame.limit(10), "overwrite", truncate=truncate)
    assert target.rows("count(DISTINCT id), sum(n)") == [(10, 40)]


@pytest.mark.parametrize(
    ("way", "truncate"),
    [("view", True)]
    + [
        (way, truncate)
        for way in ["query", "partition", "login", "ranges"]
        for truncate in [False, True]
    ],
)
def test_a_table_is_overwritten_from_itself_by_another_way(pg, read, target, way, truncate):
    pg.execute(f"{PARTITIONED if way == 'partition' else PLAIN}; {FILL}")
    if way == "view":
        pg.execute("CREATE VIEW v AS TABLE t")
    bounds = {"partitionColumn": "id", "lowerBound": 0, "upperBound": ROWS, "numPartitions": 20}
    options = {
        "view": {"dbtable": "v"},
        "query": {"query": "SELECT * FROM t"},
        "partition": {"dbtable": "part"},
        "login": {"dbtable": "t", **target.login("SELECT ON t")},
        "ranges": {"dbtable": "t", **bounds},
    }
    target.write(doubled(read(**options[way])), "overwrite", truncate=truncate)
    assert target.rows("count(*), sum(n)") == [(ROWS, 2 * ROWS)]


def test_a_table_is_appended_to_and_upserted_from_itself(pg, read, target):
    pg.execute(f"{PLAIN}; {FILL}")
    frame = read(dbtable="t")
    target.write(frame.withColumn("id", frame.id + ROWS))
    target.write(doubled(frame), upsert=True)
    assert target.rows("count(*), sum(n)") == [(2 * ROWS, 4 * ROWS)]


@pytest.mark.parametrize("cap", [1, 3])
def test_the_cap_holds_for_reads_and_writes_together(pg, jdbc, target, start_server, connect, cap):
    pg.execute(f"{PLAIN}; {FILL}; CREATE TABLE copies (LIKE t)")
    login = target.login("ALL ON t, copies")
    pg.execute(f"ALTER ROLE {login['user']} CONNECTION LIMIT {cap}")
    spark = connect(start_server("--max-connections", str(cap)))
    frame = spark.read.load(format="jdbc", dbtable="t", **{**jdbc, **login})
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: target.write(frame, dbtable="copies", **login), range(4)))
    assert pg.execute("SELECT count(*) FROM copies").fetchone() == (4 * ROWS,)


def test_a_pooler_with_one_backend_serves_the_read_and_the_write(pg, postgres, read, target):
    pg.execute(f"{PLAIN}; {FILL}")
    with pgbouncer(postgres, backends=1) as port:
        url = f"jdbc:postgresql://127.0.0.1:{port}/{pg.info.dbname}"
        frame = read(dbtable="t", url=url)
        target.write(frame.withColumn("id", frame.id + ROWS), url=url)
        target.write(doubled(frame), upsert=True, url=url)
        target.write(doubled(frame), "overwrite", url=url)
    assert target.rows("count(*), sum(n)") == [(2 * ROWS, 8 * ROWS)]

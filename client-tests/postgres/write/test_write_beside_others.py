"""A write that waits for another transaction acts on the table as that one leaves it."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest

from harness.writing import GATE

PLAIN = "CREATE TABLE t (id bigint PRIMARY KEY, v text)"
PARTITIONED = f"{PLAIN} PARTITION BY RANGE (id); CREATE TABLE part PARTITION OF t DEFAULT"
every_level = pytest.mark.parametrize(
    "level", ["READ_COMMITTED", "REPEATABLE_READ", "SERIALIZABLE"]
)


@every_level
@pytest.mark.parametrize(
    ("mode", "options", "grants"),
    [
        pytest.param("append", {}, "ALL", id="append"),
        pytest.param("append", {}, "INSERT (id)", id="column privilege"),
        pytest.param("append", {"upsert": True}, "ALL", id="upsert"),
        pytest.param("overwrite", {"truncate": True}, "ALL", id="truncate"),
    ],
)
def test_a_column_changes_its_type(spark, pg, target, level, mode, options, grants):
    pg.execute(PLAIN)
    options = {**options, **target.login(f"{grants} ON t"), "isolationLevel": level}
    change = "ALTER TABLE t ALTER id TYPE double precision"
    with target.behind(change, spark.range(1000, 1001), mode, **options) as write:
        pass
    write.result()
    assert target.rows("id") == [(1000.0,)]


@every_level
@pytest.mark.parametrize("table", [PLAIN, PARTITIONED], ids=["plain", "partitioned"])
@pytest.mark.parametrize("truncate", [False, True])
def test_an_overwrite_keeps_no_row_of_another_writer(spark, pg, target, level, table, truncate):
    pg.execute(table)
    options = {"truncate": truncate, "isolationLevel": level}
    with target.behind("INSERT INTO t VALUES (7)", spark.range(1), "overwrite", **options) as write:
        pass
    write.result()
    assert target.rows("id") == [(0,)]


@every_level
@pytest.mark.parametrize("mode", ["append", "overwrite"])
def test_another_table_takes_the_name(spark, pg, target, level, mode):
    pg.execute(f"{PARTITIONED}; INSERT INTO t VALUES (7); CREATE TABLE fresh (id float8)")
    swap = "ALTER TABLE t RENAME TO former; ALTER TABLE fresh RENAME TO t"
    with target.behind(swap, spark.range(1, 2), mode, truncate=True, isolationLevel=level) as write:
        pass
    write.result()
    assert target.rows() == [(1.0,)]
    assert pg.execute("SELECT id FROM former").fetchall() == [(7,)]


@every_level
@pytest.mark.parametrize(
    ("mode", "ids"), [("append", [0, 7]), ("overwrite", [0]), ("ignore", [7]), ("error", [7])]
)
def test_another_transaction_creates_the_table_first(spark, target, level, mode, ids):
    create = "CREATE TABLE t AS SELECT 7 AS id"
    with target.behind(create, spark.range(1), mode, isolationLevel=level) as write:
        pass
    assert "already exists" in str(write.exception()) if mode == "error" else not write.exception()
    assert target.rows() == [(n,) for n in ids]


@every_level
def test_another_transaction_drops_the_table(spark, pg, target, level):
    pg.execute(PLAIN)
    with target.behind("DROP TABLE t", spark.range(1), "append", isolationLevel=level) as write:
        pass
    write.result()
    assert target.rows() == [(0,)]


upsert_targets = pytest.mark.parametrize(
    ("table", "temp"),
    [
        pytest.param(PLAIN, True, id="plain"),
        pytest.param(f"{PLAIN}; ALTER TABLE t ADD n serial", True, id="sequence"),
        pytest.param(PARTITIONED, True, id="partitioned"),
        pytest.param(PARTITIONED, False, id="no TEMP"),
    ],
)


@upsert_targets
@pytest.mark.parametrize("change", ["UPDATE t SET v = 'theirs'", "DELETE FROM t"])
def test_an_upsert_that_commits_last_holds_in_every_row(spark, pg, target, table, temp, change):
    pg.execute(f"{table}; INSERT INTO t VALUES (0, 'mine'), (1, 'old'), (2, 'mine')")
    login = target.login("ALL ON ALL TABLES IN SCHEMA public", temp=temp)
    pg.execute(f"GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO {login['user']}")
    frame = spark.range(3).selectExpr("id", "'mine' AS v")
    with target.behind(change, frame, "append", upsert=True, **login) as write:
        pass
    write.result()
    assert target.rows("id, v") == [(0, "mine"), (1, "mine"), (2, "mine")]


@pytest.mark.parametrize(
    ("index", "columns"),
    [("id", ["id", "v"]), ("id", ["id"]), ('id COLLATE "C"', ["id"])],
    ids=["with values", "keys alone", "keys in another collation"],
)
def test_an_upsert_locks_the_rows_that_it_leaves_as_they_are(spark, pg, target, index, columns):
    pg.execute(f"""CREATE TABLE t (id text, v text); CREATE UNIQUE INDEX ON t ({index});
        INSERT INTO t VALUES ('a', 'same');
        CREATE FUNCTION last_row() RETURNS trigger LANGUAGE plpgsql AS
            'BEGIN PERFORM {GATE}; RETURN NULL; END';
        CREATE TRIGGER gate AFTER INSERT ON t EXECUTE FUNCTION last_row()""")
    frame, before = spark.sql("SELECT 'a' AS id, 'same' AS v"), target.rows("ctid, xmin")
    with target.held(frame.select(columns), "append", upsert=True, upsertKeyColumns="id") as write:
        with pytest.raises(psycopg.errors.LockNotAvailable):
            pg.execute("SELECT FROM t FOR UPDATE NOWAIT")
    write.result()
    assert target.rows("ctid, xmin") == before


@upsert_targets
def test_upserts_of_the_same_keys_do_not_deadlock_or_mix(spark, pg, target, table, temp):
    pg.execute(f"{table}; INSERT INTO t SELECT i, i % 2 FROM generate_series(0, 4999) i")
    login = target.login("ALL ON ALL TABLES IN SCHEMA public", temp=temp)
    pg.execute(f"GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO {login['user']}")

    def upsert(n):
        ids = spark.range(5000) if n % 2 else spark.range(4999, -1, -1)
        target.write(ids.selectExpr("id", f"'{n % 2}' AS v"), upsert=True, **login)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(upsert, range(4)))
    assert target.rows("count(*), count(DISTINCT v)") == [(5000, 1)]

"""`upsert=true` inserts new keys, updates changed rows and touches nothing else."""

import pytest
from pyspark.errors import IllegalArgumentException, PySparkException


@pytest.fixture
def upsert(spark, target):
    def upsert(rows, schema="id int, v string", **options):
        target.write(spark.createDataFrame(rows, schema), upsert=True, **options)

    return upsert


@pytest.mark.parametrize("temp", [True, False])
def test_inserts_and_updates_and_then_changes_nothing(pg, target, upsert, temp):
    pg.execute("""CREATE TABLE t (id int PRIMARY KEY, v json, kept text DEFAULT 'new');
        INSERT INTO t VALUES (1, '1', 'a'), (2, '2', 'b'), (3, '3', 'c')""")
    login = target.login("SELECT, INSERT, UPDATE ON t", temp=temp)
    rows = [(2, None), (3, "[3]"), (4, "4")]
    upsert(rows, **login)
    assert target.rows() == [(1, 1, "a"), (2, None, "b"), (3, [3], "c"), (4, 4, "new")]
    versions = target.rows("id, ctid, xmin")
    upsert(rows, **login)
    assert target.rows("id, ctid, xmin") == versions


def test_unchanged_rows_draw_nothing_from_a_sequence(pg, target, upsert):
    pg.execute(
        'CREATE TABLE t (k serial PRIMARY KEY, "Id" int, v text, n numeric(3, 1), UNIQUE (v, "Id"))'
    )
    for rows in [[(1, "a", 1.26)], [(1, "a", 1.26)], [(1, "b", 2.0)]]:
        upsert(rows, "id int, v string, n double", upsertKeyColumns="id, `v`")
    assert target.rows("k, v, n::text") == [(1, "a", "1.3"), (2, "b", "2.0")]


def test_a_table_of_keys_alone_gains_the_new_ones(pg, target, upsert):
    pg.execute(
        "CREATE TABLE t (id int, v text, PRIMARY KEY (id, v)); INSERT INTO t VALUES (1, 'a')"
    )
    upsert([(1, "a"), (2, "a")])
    assert target.rows() == [(1, "a"), (2, "a")]


def test_a_new_table_gets_the_key(target, upsert):
    with pytest.raises(IllegalArgumentException, match="no primary key"):
        upsert([(1, "a")])
    upsert([(1, "a")], upsertKeyColumns="id")
    upsert([(1, "b")])
    assert target.rows() == [(1, "b")]


def test_reaches_partitions_and_the_table_behind_a_view(pg, target, upsert):
    pg.execute("""CREATE TABLE t (id int PRIMARY KEY, v text) PARTITION BY RANGE (id);
        CREATE TABLE p PARTITION OF t DEFAULT; CREATE VIEW w AS TABLE t""")
    upsert([(1, "a"), (2, "a")])
    upsert([(2, "b"), (3, "b")], dbtable="w", upsertKeyColumns="id")
    assert target.rows() == [(1, "a"), (2, "b"), (3, "b")]


@pytest.mark.parametrize("temp", [True, False])
def test_duplicate_keys_are_named_however_far_apart(spark, pg, target, temp):
    pg.execute("CREATE TABLE t (id int PRIMARY KEY)")
    frame = spark.range(30_000).union(spark.range(17, 19))
    with pytest.raises(PySparkException, match=r'duplicate keys \("id"\) = \(17\), \(18\)\.'):
        target.write(frame, upsert=True, **target.login("ALL ON t", temp=temp))
    assert target.rows() == []


def test_a_null_key_needs_an_index_that_equates_nulls(pg, target, upsert):
    pg.execute("CREATE TABLE t (id int UNIQUE, v text)")
    with pytest.raises(PySparkException, match='key column "id" holds NULL'):
        upsert([(None, "a")], upsertKeyColumns="id")
    if pg.info.server_version >= 150000:
        pg.execute("CREATE UNIQUE INDEX ON t (id) NULLS NOT DISTINCT")
        upsert([(None, "a")], upsertKeyColumns="id")
        upsert([(None, "b")], upsertKeyColumns="id")
        assert target.rows() == [(None, "b")]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "key column `k` is not among"),
        ({"upsertKeyColumns": "nope"}, "key column `nope` is not among"),
        ({"upsertKeyColumns": "id"}, "need a primary key or a unique index"),
    ],
)
def test_a_key_that_cannot_serve_is_explained(pg, upsert, options, message):
    pg.execute("CREATE TABLE t (k serial PRIMARY KEY, id int, v text)")
    with pytest.raises(PySparkException, match=message):
        upsert([(1, "a")], **options)


def test_many_small_batches_need_no_temporary_table(spark, pg, target):
    pg.execute("CREATE TABLE t (id int PRIMARY KEY, v text)")
    frame = spark.range(200_000).selectExpr("id", r"concat('é\t\\', id) AS v")
    target.write(frame, upsert=True, batchsize=5, **target.login("ALL ON t", temp=False))
    assert target.rows(r"count(*), bool_and(v = E'é\t\\' || id)") == [(200_000, True)]
    assert pg.execute("SELECT count(*) FROM pg_largeobject_metadata").fetchone() == (0,)

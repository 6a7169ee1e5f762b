"""Save modes and the options of a write."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import AnalysisException, IllegalArgumentException, PySparkException

OLD = "CREATE TABLE t (id bigint); INSERT INTO t VALUES (9)"


@pytest.mark.parametrize("mode", ["append", "overwrite", "ignore", "error"])
def test_every_mode_creates_a_missing_table(spark, target, mode):
    target.write(spark.range(2), mode)
    assert target.rows() == [(0,), (1,)]


def test_error_and_ignore_leave_a_table_alone_and_run_no_query(spark, pg, target):
    pg.execute(OLD)
    failing = spark.range(2).selectExpr("id div 0 AS id")
    target.write(failing, "ignore")
    with pytest.raises(AnalysisException, match="'t' already exists"):
        target.write(failing, "error")
    assert target.rows() == [(9,)]


def test_overwrite_replaces_the_definition(spark, pg, target):
    pg.execute("CREATE TABLE t (old text PRIMARY KEY)")
    frame = spark.sql("SELECT 1 AS a, nullif('x', 'y') AS b")
    options = {"tableComment": "it's \\ new", "createTableOptions": "WITH (fillfactor = 70)"}
    target.write(frame, "overwrite", **options)
    columns = (
        "SELECT attname, attnotnull FROM pg_attribute WHERE attrelid = 't'::regclass AND attnum > 0"
    )
    assert pg.execute(columns).fetchall() == [("a", True), ("b", False)]
    table = "SELECT obj_description(oid), reloptions FROM pg_class WHERE relname = 't'"
    assert pg.execute(table).fetchone() == ("it's \\ new", ["fillfactor=70"])
    assert target.relations() == ["t"]


@pytest.mark.parametrize("truncate", [False, True])
def test_overwrite_with_no_rows_empties_the_table(spark, pg, target, truncate):
    pg.execute(OLD)
    target.write(spark.range(0), "overwrite", truncate=truncate)
    assert target.rows() == []


def test_a_table_with_dependents_is_truncated_but_not_dropped(spark, pg, target):
    pg.execute(f"{OLD}; CREATE VIEW v AS TABLE t")
    with pytest.raises(PySparkException, match=r"(?s)view v depends on.*`truncate`"):
        target.write(spark.range(1), "overwrite")
    assert (target.rows(), target.relations()) == ([(9,)], ["t"])
    target.write(spark.range(1), "overwrite", truncate=True)
    assert pg.execute("TABLE v").fetchall() == [(0,)]


@pytest.mark.parametrize("partitioned", [False, True])
def test_truncate_reaches_referring_tables_only_when_asked(spark, pg, target, partitioned):
    partitions = "PARTITION BY RANGE (id); CREATE TABLE p PARTITION OF t DEFAULT"
    pg.execute(f"""CREATE TABLE t (id int PRIMARY KEY) {partitions if partitioned else ""};
        CREATE TABLE child (id int REFERENCES t ON DELETE CASCADE);
        INSERT INTO t VALUES (9); INSERT INTO child VALUES (9)""")
    with pytest.raises(PySparkException, match="referenced in a foreign key"):
        target.write(spark.range(1), "overwrite", truncate=True)
    assert pg.execute("TABLE child").fetchall() == [(9,)]
    target.write(spark.range(1), "overwrite", truncate=True, cascadeTruncate=True)
    assert (target.rows(), pg.execute("TABLE child").fetchall()) == ([(0,)], [])


def test_format_postgres_takes_its_names_literally(spark, pg):
    pg.execute('CREATE SCHEMA "My schema"')
    info = pg.info
    options = {"host": info.host, "port": info.port, "database": info.dbname, "user": info.user}
    options |= {"password": info.password, "tableSchema": "My schema", "table": 'a"; b.c'}
    frame = spark.range(5).toDF('x"' + "é" * 40)
    for mode in ["error", "overwrite", "append"]:
        frame.write.save(format="postgres", mode=mode, batchSize=2, **options)
    assert pg.execute('TABLE "My schema"."a""; b.c"').rowcount == 10


def test_the_session_is_set_up_as_asked(spark, pg, target, jdbc):
    pg.execute("""CREATE TABLE t (id int, tenant text DEFAULT current_setting('app.tenant'),
        level text DEFAULT current_setting('transaction_isolation'))""")
    url = jdbc["url"] + "?reWriteBatchedInserts=true&stringtype=unspecified"
    for n, level in enumerate(["NONE", "REPEATABLE_READ", "SERIALIZABLE"]):
        options = {"isolationLevel": level, "sessionInitStatement": f"SET app.tenant = {n}"}
        target.write(spark.range(n, n + 1), url=url, **options)
    assert target.rows() == [
        (0, "0", "read committed"),
        (1, "1", "repeatable read"),
        (2, "2", "serializable"),
    ]


@pytest.mark.parametrize("truncate", [False, True])
def test_overwrite_works_under_a_snapshot(spark, pg, target, truncate):
    pg.execute(OLD)
    target.write(spark.range(1), "overwrite", truncate=truncate, isolationLevel="SERIALIZABLE")
    assert target.rows() == [(0,)]


def test_a_read_only_login_does_not_write(spark, target):
    with pytest.raises(PySparkException, match="read-only transaction"):
        target.write(spark.range(1), readOnly=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dbtable": "t; DROP TABLE u"}, "a table's name"),
        ({"query": "SELECT 1"}, "not `query`"),
        ({"isolationLevel": "SNAPSHOT"}, "isolationLevel"),
        ({"batchsize": 0}, "batchsize"),
        ({"truncate": "yes"}, "truncate"),
        ({"upsertKeyColumns": "id"}, "needs `upsert=true`"),
        ({"upsert": True, "upsertKeyColumns": "id,"}, "upsertKeyColumns"),
        ({"upsert": True, "mode": "overwrite"}, "discards them"),
    ],
)
def test_a_bad_option_is_named(spark, target, options, message):
    with pytest.raises(IllegalArgumentException, match=message):
        target.write(spark.range(1), **options)
    assert target.relations() == []


def test_writes_that_race_to_create_a_table_all_arrive(spark, target):
    with ThreadPoolExecutor() as pool:
        list(pool.map(target.write, [spark.range(20_000)] * 4))
    assert target.rows("count(*)") == [(80_000,)]


def test_columns_match_by_name_and_the_same_spelling_wins(spark, pg, target):
    pg.execute('CREATE TABLE t (id int, "Ab" int, "aB" int)')
    target.write(spark.sql("SELECT 2 AS aB, 1 AS ID"))
    assert target.rows() == [(1, None, 2)]
    for columns, condition in [
        ("1 AS ab", "AMBIGUOUS_REFERENCE"),
        ("1 AS id, 2 AS ID", "COLUMN_ALREADY_EXISTS"),
    ]:
        with pytest.raises(AnalysisException, match=condition):
            target.write(spark.sql(f"SELECT {columns}"))


def test_a_role_with_one_connection_can_write(spark, pg, target):
    pg.execute(OLD)
    login = target.login("ALL ON t")
    pg.execute(f"ALTER ROLE {login['user']} CONNECTION LIMIT 1")
    target.write(spark.range(200_000).repartition(8), numPartitions=1, **login)
    assert target.rows("count(*)") == [(200_001,)]

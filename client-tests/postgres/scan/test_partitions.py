"""How scans are split, and that every split returns each row once."""

import pytest
from pyspark.sql import functions as F

from harness.observe import explained
from harness.postgres import jdbc_options

ROWS = 20_000
FILL = f"SELECT i AS id, repeat('x', 600) AS pad FROM generate_series(1, {ROWS}) i"


def ids(frame):
    return sorted(frame.select("id").toArrow()["id"].to_pylist())


@pytest.mark.parametrize(
    "definition",
    [
        f"CREATE TABLE t WITH (autovacuum_enabled = false) AS {FILL}",
        f"CREATE MATERIALIZED VIEW t AS {FILL}",
        f"""CREATE TABLE t (id int, pad text) PARTITION BY RANGE (id);
            CREATE TABLE small PARTITION OF t FOR VALUES FROM (0) TO (100);
            CREATE TABLE rest PARTITION OF t DEFAULT PARTITION BY HASH (id);
            CREATE TABLE even PARTITION OF rest FOR VALUES WITH (MODULUS 2, REMAINDER 0);
            CREATE TABLE odd PARTITION OF rest FOR VALUES WITH (MODULUS 2, REMAINDER 1);
            INSERT INTO t {FILL}""",
        f"CREATE TABLE t (id int, pad text); CREATE TABLE c () INHERITS (t); INSERT INTO c {FILL}",
    ],
    ids=["never analysed", "materialised", "partitioned", "inherited"],
)
def test_a_large_table_is_split_by_pages(pg, read, definition):
    pg.execute(definition)
    frame = read(dbtable="t")
    assert "page ranges" in explained(frame)
    assert ids(frame) == list(range(1, ROWS + 1))
    assert frame.filter("id > 10").count() == ROWS - 10


def test_what_pages_would_not_speed_up_is_one_statement(pg, read):
    pg.execute(f"CREATE TABLE t AS {FILL}; CREATE INDEX ON t (id); ANALYZE t")
    pg.execute("CREATE TABLE small AS TABLE t LIMIT 100")
    table = read(dbtable="t")
    whole = [read(dbtable="small"), read(dbtable="t", numPartitions=1)]
    for frame in [table.filter("id = 7"), table.limit(5), *whole]:
        assert "one statement" in explained(frame)


def test_postgres_13_reads_a_large_table_whole(spark, start_postgres):
    with start_postgres(major=13).connect() as pg:
        pg.execute(f"CREATE TABLE t AS {FILL}")
        frame = spark.read.format("jdbc").options(**jdbc_options(pg), dbtable="t").load()
        assert "one statement" in explained(frame)
        assert ids(frame) == list(range(1, ROWS + 1))


@pytest.mark.parametrize(
    ("lower", "upper", "count", "firsts"),
    [
        (1, 1000, 7, {0: 1, 1: 146, 2: 288, 3: 430, 4: 572, 5: 714, 6: 856}),
        (-17, 50, 9, {2: 1, 3: 6, 4: 13, 5: 20, 6: 27, 7: 34, 8: 41}),
    ],
)
def test_ranges_begin_where_sparks_do(read, lower, upper, count, firsts):
    bounds = {"lowerBound": lower, "upperBound": upper, "numPartitions": count}
    frame = read(dbtable="generate_series(1, 1000) id", partitionColumn="id", **bounds)
    assert dict(frame.groupBy(F.spark_partition_id()).agg(F.min("id")).collect()) == firsts


@pytest.mark.parametrize(
    ("kind", "values", "lower", "upper"),
    [
        ("int8", "-9223372036854775808,0,9223372036854775807", -(2**63), 2**63 - 1),
        ("float8", "-inf,2.5,inf,NaN", 0, 10),
        ("date", "-infinity,2024-02-01,infinity", "2024-01-01", "2024-03-01"),
        ("timestamptz", "-infinity,2024-11-03 06:00,infinity", "2024-11-03", "2024-11-03 09:00"),
    ],
)
def test_bounds_drop_no_row(spark, read, kind, values, lower, upper):
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    table = f"unnest('{{NULL,{values}}}'::{kind}[]) k"
    bounds = {"lowerBound": lower, "upperBound": upper, "numPartitions": 20}
    assert read(dbtable=table, partitionColumn="k", **bounds).count() == values.count(",") + 2


def test_num_partitions_caps_the_connections(spark, jdbc):
    table = "(SELECT i, pg_backend_pid() AS pid, pg_sleep(0.02) FROM generate_series(0, 11) i) s"
    predicates = [f"s.i = {i} -- one row" for i in range(12)]
    properties = {**jdbc, "numPartitions": "2"}
    frame = spark.read.jdbc(jdbc["url"], table, predicates=predicates, properties=properties)
    pids = [row.pid for row in frame.select("pid").collect()]
    assert (len(pids), len(set(pids))) == (12, 2)

"""A `timestamp` with no zone is a reading of the server machine's clock, and SQL runs there."""

import datetime as dt
import sys

import pytest
from pyspark.errors import PySparkException
from pyspark.sql import functions as F

from harness.observe import eventually, explained
from harness.pgbouncer import pgbouncer
from harness.postgres import jdbc_options
from harness.queries import PUSHDOWN_OFF
from harness.workers import EAGER, Worker, naming

TIMES = ["2024-01-15 12:00:00", "2024-03-31 01:30:00", "2024-03-31 03:30:00", "2024-07-01 00:30:00"]


@pytest.fixture
def oslo(start_server, connect, pg, jdbc):
    pg.execute("CREATE TABLE t AS SELECT x, ARRAY[x] AS xs FROM unnest(%s::timestamp[]) x", [TIMES])
    spark = connect(start_server(env={"TZ": "Europe/Oslo"}))
    return spark.read.format("jdbc").options(**jdbc, dbtable="t").load()


@pytest.fixture
def tokyo(start_server, connect):
    """A session in UTC, on a machine that is not."""
    spark = connect(start_server(env={"TZ": "Asia/Tokyo"}))
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    return spark


def test_the_reading_is_what_the_session_shows(oslo):
    shown = oslo.select(F.col("x").cast("string"), F.col("xs")[0].cast("string")).collect()
    assert [tuple(row) for row in shown] == [(time, time) for time in TIMES]
    assert oslo.select(F.unix_timestamp("x")).first()[0] == 1705316400


@pytest.mark.parametrize("time", TIMES)
def test_filters_compare_readings(oslo, time):
    position = TIMES.index(time)
    assert oslo.filter(F.col("x") == time).count() == 1
    assert oslo.filter(F.col("x") < time).count() == position
    assert oslo.filter(F.col("x") > time).count() == len(TIMES) - position - 1


def test_a_filter_runs_in_postgresql(oslo):
    assert "timestamp '2024-07-01 00:30:00'" in explained(oslo.filter(F.col("x") >= TIMES[3]))


def test_the_reading_is_written_back(oslo, pg, jdbc):
    pg.execute("CREATE TABLE copy (x timestamp, xs timestamp[], day date)")
    rows = oslo.withColumn("day", F.col("x"))
    rows.write.format("jdbc").options(**jdbc, dbtable="copy").mode("append").save()
    written = pg.execute("SELECT x::text, xs[1]::text, day::text FROM copy ORDER BY x").fetchall()
    assert written == [(time, time, time[:10]) for time in TIMES]


@pytest.mark.parametrize(
    ("zone", "hours"),
    [("Asia/Tokyo", 9), ("Asia/Calcutta", 5.5), ("GMT+03:00", 3), ("JST-9", 9), ("UTC+3", -3)],
)
def test_sql_runs_in_the_machines_zone(start_server, connect, pg, jdbc, zone, hours):
    spark = connect(start_server(env={"TZ": zone}))
    pg.execute(
        "CREATE TABLE t (id bigint, at timestamptz DEFAULT now(), x timestamp DEFAULT now())"
    )
    spark.range(1).write.format("jdbc").options(**jdbc, dbtable="t").mode("append").save()
    query = "SELECT at, x, at::timestamp AS y, extract(timezone FROM at)::int AS east FROM t"
    frame = spark.read.format("jdbc").options(**jdbc, query=query).load()
    assert frame.selectExpr("at = x", "at = y", "east").first() == (True, True, hours * 3600)


def test_dates_and_readings_become_instants_in_the_machines_zone(tokyo, pg, jdbc):
    pg.execute("""CREATE TABLE t (day timestamptz, ntz timestamptz, days timestamptz[],
        instant timestamptz, string timestamptz); SET TimeZone = 'Asia/Tokyo'""")
    rows = tokyo.sql("""SELECT date'2024-01-02' day, timestamp_ntz'2024-01-02' ntz,
        array(date'2024-01-02') days, timestamp'2024-01-01 15:00:00Z' instant""")
    # A string makes the COPY text.
    for frame in (rows, rows.withColumn("string", F.lit("2024-01-02"))):
        frame.write.format("jdbc").options(**jdbc, dbtable="t").mode("append").save()
    values = "SELECT unnest(ARRAY[day, ntz, days[1], instant, string])::text FROM t"
    assert [row[0] for row in pg.execute(values)].count("2024-01-02 00:00:00+09") == 9


def test_custom_schema_converts_in_the_machines_zone(tokyo, jdbc):
    query = """SELECT t AS a, t AS b, t AS c, date '2024-01-02' AS d
        FROM (SELECT timestamptz '2024-01-01 20:00Z' AS t) s"""
    custom = "a TIMESTAMP_NTZ, b DATE, c STRING, d TIMESTAMP"
    frame = tokyo.read.format("jdbc").options(**jdbc, query=query, customSchema=custom).load()
    frame = frame.filter("a = timestamp_ntz'2024-01-02 05:00:00' AND b = '2024-01-02'")
    shown = frame.select([F.col(name).cast("string") for name in "cd"])
    assert shown.collect() == [("2024-01-02 05:00:00+09", "2024-01-01 15:00:00")]


def test_ranges_across_a_change_of_the_clocks_hold_each_row_once(oslo, pg, jdbc):
    pg.execute("""CREATE TABLE minutes AS SELECT generate_series(timestamptz '2024-03-30 23:00Z',
        '2024-03-31 02:59Z', '1 minute') AS at""")
    bounds = {"lowerBound": "2024-03-31 01:00:00", "upperBound": "2024-03-31 04:00:00"}
    split = {"partitionColumn": "at", "numPartitions": 9, **bounds}
    reader = oslo.sparkSession.read.format("jdbc").options(**jdbc, dbtable="minutes", **split)
    assert len(reader.load().collect()) == 240


def test_pushed_sql_is_exact_in_any_zone_of_postgresql(tokyo, pg, jdbc):
    pg.execute("""CREATE TABLE t AS SELECT at, at AT TIME ZONE 'UTC' AS ntz, at::date AS day
        FROM generate_series(timestamptz '2024-01-01Z', '2024-01-03Z', '1 hour') at""")

    def answers(**options):
        reader = tokyo.read.format("jdbc").options(**jdbc, dbtable="t", preferTimestampNTZ=True)
        t = reader.options(**options).load()
        frames = [
            t.filter("at >= '2024-01-02' AND ntz < '2024-01-02 05:00:00'"),
            t.groupBy(F.to_date("at"), F.to_date("ntz")).agg(F.min("at"), F.max(F.hour("at"))),
            t.groupBy(F.expr("coalesce(at, timestamp'2024-01-01')")).count(),
            t.filter("at = ntz OR at = day").agg(F.count("*")),
            t.filter("at = day").agg(F.count("*")),
            t.select("at").union(t.select("at")).orderBy(F.desc("at")).limit(3),
        ]
        return [sorted(frame.collect()) for frame in frames]

    right = answers(**PUSHDOWN_OFF)
    assert answers() == answers(sessionInitStatement="SET TIME ZONE 'America/Adak'") == right


def test_the_zone_holds_through_pgbouncer(tokyo, spark, postgres, pg, jdbc):
    with pgbouncer(postgres, 1) as port:
        options = jdbc | {"url": f"jdbc:postgresql://127.0.0.1:{port}/{pg.info.dbname}"}
        options["query"] = "SELECT current_setting('TimeZone')"
        for extra in ({}, {"sessionInitStatement": "SELECT 1"}, {}):
            for session, zone in ((tokyo, "Asia/Tokyo"), (spark, "UTC")):
                assert (
                    session.read.format("jdbc").options(**options, **extra).load().first()[0]
                    == zone
                )


@pytest.mark.skipif(sys.platform == "darwin", reason="macOS runs no program that was altered.")
def test_a_zone_that_postgresql_knows_by_another_name(start_server, start_postgres, connect, oslo):
    postgres = start_postgres(log_timezone="UTC")
    postgres.keep_only_zones("UTC", "Asia/Kolkata")
    india = connect(start_server(env={"TZ": "Asia/Calcutta"}))
    with postgres.create_database("shop") as pg, pgbouncer(postgres, 1) as port:
        for address in (postgres.port, port):
            options = jdbc_options(pg) | {"url": f"jdbc:postgresql://127.0.0.1:{address}/shop"}
            options["query"] = "SELECT current_setting('TimeZone')"
            assert india.read.format("jdbc").options(**options).load().first()[0] == "Asia/Kolkata"
            with pytest.raises(PySparkException, match="`TZ`"):
                oslo.sparkSession.read.format("jdbc").options(**options).load().first()


def test_workers_use_the_servers_zone(start_server, connect, pg, jdbc):
    pg.execute("""CREATE TABLE t AS SELECT i AS id, timestamptz '2024-01-01 20:00Z' AS at
        FROM generate_series(1, 100) i""")
    worker = connect.stack.enter_context(Worker(env={"TZ": "America/Adak"}))
    server = start_server(*naming([worker]), *EAGER, env={"TZ": "Asia/Tokyo"})
    options = {"dbtable": "(SELECT id, at, at::date AS day FROM t) s", "customSchema": "at DATE"}
    options |= {"partitionColumn": "id", "lowerBound": 0, "upperBound": 100, "numPartitions": 2}
    frame = connect(server).read.format("jdbc").options(**jdbc, **options, **PUSHDOWN_OFF).load()
    day = dt.date(2024, 1, 2)
    assert frame.groupBy("at", "day").count().collect() == [(day, day, 100)]
    eventually(lambda: worker.work("statements"))

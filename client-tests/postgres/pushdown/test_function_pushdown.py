"""Everyday functions and rankings run in PostgreSQL, with Spark's answers and its indexes."""

import pytest
from pyspark.errors import PySparkException
from pyspark.sql import Window
from pyspark.sql import functions as F

from harness import queries
from harness.observe import explained, rows_touched, statements


@pytest.fixture
def both(read):
    """Runs a step on the table `t` with pushdown and without, and gives the first frame."""

    def run(step):
        pushed, kept = step(read(dbtable="t")), step(read(dbtable="t", **queries.PUSHDOWN_OFF))
        assert sorted(pushed.collect(), key=repr) == sorted(kept.collect(), key=repr)
        return pushed

    return run


@pytest.mark.parametrize("collation", ["C", "default", "en-US-x-icu", "tr-x-icu", "lt-x-icu"])
def test_a_change_of_case_finds_sparks_rows_through_an_index(pg, both, collation):
    words = [
        "KISS",
        "kiss",
        "\u212aiss",
        "K\u0130SS",
        "k\u0131ß",
        "Ki\u017fs",
        "\ufb01x",
        "FIX",
        "É",
    ]
    pg.execute(f"""CREATE TABLE t AS SELECT n::text COLLATE "{collation}" AS s
        FROM generate_series(1, 20000) n; CREATE INDEX ON t (lower(s)); CREATE INDEX ON t (upper(s))""")
    pg.execute("INSERT INTO t SELECT unnest(%s::text[])", [words])
    pg.execute("ANALYZE")
    for condition in ("lower(s) = 'kiss'", "upper(s) IN ('KISS', 'FIX', 'A', 'B')"):
        frame = both(lambda t, condition=condition: t.filter(condition))
        assert rows_touched(pg, *statements(frame)) < 10
    frame = both(lambda t: t.filter("lower(s) = 'é' OR upper(s) LIKE '%SS'"))
    assert len(pg.execute(*statements(frame)).fetchall()) < 10


@pytest.mark.parametrize(
    ("zone", "day"),
    [
        ("+05:30", "2024-03-01"),
        ("America/New_York", "2024-11-03"),
        ("America/Sao_Paulo", "2018-11-04"),
        ("America/Havana", "2023-11-05"),
        ("Pacific/Apia", "2011-12-30"),
        # Its clocks went back from 00:01 to 23:01.
        ("America/St_Johns", "2009-11-01"),
    ],
)
def test_a_function_of_a_time_is_compared_as_a_range(spark, pg, both, zone, day):
    spark.conf.set("spark.sql.session.timeZone", zone)
    pg.execute(f"""CREATE TABLE t AS SELECT n, timestamptz '{day}Z' + n * interval '10 min' AS at,
        date '{day}' + n AS day FROM generate_series(-2000, 2000) n;
        CREATE INDEX ON t (at); CREATE INDEX ON t (day); ANALYZE""")
    for condition in [
        f"to_date(at) = '{day}'",
        f"date_trunc('day', at) = '{day}'",
        f"date_trunc('hour', at) BETWEEN '{day} 01:00' AND '{day} 02:30'",
        f"date_add(at, 1) = '{day}'",
        f"datediff(day, '{day}') BETWEEN -1 AND 3",
        f"year(day) = {day[:4]}",
        f"trunc(add_months(day, 1), 'month') = '{day[:8]}01'",
        f"day > timestamp '{day} 00:30' AND day - INTERVAL 7 DAYS <= '{day}'",
    ]:
        frame = both(lambda t, condition=condition: t.filter(condition).select("n"))
        if zone != "America/St_Johns":
            assert rows_touched(pg, *statements(frame)) == frame.count(), condition


@pytest.mark.parametrize("day", ["4714-11-24 BC", "5874897-12-31", "infinity"])
def test_dates_beyond_postgresqls_range_are_left_to_the_engine(spark, pg, both, day):
    spark.conf.set("spark.sql.session.timeZone", "+05:30")
    pg.execute(f"CREATE TABLE t AS SELECT date '{day}' AS a, date '2024-01-01' AS b")
    for moved in ("date_add(a, 9)", "date_sub(a, 9)", "trunc(a, 'year')", "add_months(a, -1)"):
        frame = both(lambda t, moved=moved: t.selectExpr(f"unix_date(max({moved}))"))
        assert "pg_catalog.max" in statements(frame)[0]
        both(lambda t, moved=moved: t.filter(f"{moved} > b").select("b"))


def test_a_date_that_spark_cannot_move_raises_its_error(pg, read):
    pg.execute("CREATE TABLE t AS SELECT date '2024-01-01' AS day, 2147483647 AS n")
    with pytest.raises(PySparkException, match="DATETIME_OVERFLOW"):
        read(dbtable="t").selectExpr("max(date_add(day, n))").collect()


@pytest.fixture
def sales(pg):
    pg.execute("""CREATE TABLE t AS SELECT n AS id, n % 500 AS shop, date '2024-01-01' + n % 90 AS day,
            (ARRAY['É', 'é ', 'ß', 'SS', NULL])[n % 5 + 1] AS kind, (n % 7 / 4.0)::numeric(6,2) AS price,
            nullif(n % 3, 0)::float8 AS weight
        FROM generate_series(1, 20000) n; CREATE INDEX ON t (shop); ANALYZE""")


@pytest.mark.usefixtures("sales")
@pytest.mark.parametrize("zone", ["UTC", "America/New_York"])
def test_postgresql_groups_by_the_arguments_of_inexact_keys(spark, pg, both, zone):
    spark.conf.set("spark.sql.session.timeZone", zone)
    keys = F.date_trunc("month", "day"), F.upper(F.trim("kind"))
    results = F.avg("price"), F.avg("weight"), F.sum("id"), F.count("kind"), F.max("weight")
    frame = both(lambda t: t.groupBy(*keys).agg(*results, F.min("kind")))
    assert len(pg.execute(*statements(frame)).fetchall()) == 90
    frame = both(lambda t: t.groupBy(*keys).agg(F.count_distinct("shop")))
    assert "GROUP BY" not in statements(frame)[0]


@pytest.mark.usefixtures("sales")
@pytest.mark.parametrize("ranking", [F.row_number, F.rank, F.dense_rank])
def test_postgresql_picks_the_first_rows_of_a_few_keys(pg, both, ranking):
    place = ranking().over(Window.partitionBy("shop").orderBy(F.desc("weight"), "price"))

    def first(table):
        rows = table.filter("shop < 3").select("shop", "price", place.alias("n"))
        return rows.filter("n <= 2")

    frame = both(first)
    assert len(pg.execute(*statements(frame)).fetchall()) == frame.count()
    assert rows_touched(pg, *statements(frame)) == 120


@pytest.mark.usefixtures("sales")
def test_a_ranking_of_a_query_is_not_read_by_pages(pg, read):
    pg.execute(
        "INSERT INTO t SELECT t.* FROM t, generate_series(1, 4); DROP INDEX t_shop_idx; ANALYZE"
    )
    place = F.row_number().over(Window.partitionBy("shop").orderBy("id"))
    rows = read(query="SELECT * FROM t WHERE shop < 3").withColumn("n", place).filter("n = 1")
    [statement] = statements(rows)
    assert "row_number" in statement
    assert sorted(row.id for row in rows.collect()) == [1, 2, 500]


@pytest.mark.parametrize("ranking", ["row_number", "rank", "dense_rank"])
@pytest.mark.parametrize("keys", [7, 40000])
def test_the_engine_drops_beaten_rows_before_it_ranks(spark, ranking, keys):
    rows = f"""SELECT v, {ranking}() OVER (PARTITION BY k ORDER BY v DESC) AS n FROM (
        SELECT nullif(id % {keys}, 3) AS k, nullif(hash(id) % 50, 0) / 2 AS v FROM range(60000))"""
    bounded, plain = (
        spark.sql(f"SELECT count(*), sum(hash(v, n)) FROM ({rows}) WHERE {test}")
        for test in ("n <= 3", "n + 0 * hash(v) <= 3")
    )
    assert [("Drop rows" in explained(it)) for it in (bounded, plain)] == [True, False]
    assert bounded.collect() == plain.collect()

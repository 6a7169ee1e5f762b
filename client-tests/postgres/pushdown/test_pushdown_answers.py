"""Pushing work into PostgreSQL changes no answer and no error."""

import os
import re

import pytest
from pyspark.errors import ArithmeticException
from pyspark.sql import functions as F

from harness import queries
from harness.observe import explained, statements

QUERIES = int(os.environ.get("SPARKGRES_TEST_QUERIES", "300"))
FIRST = int(os.environ.get("SPARKGRES_TEST_FIRST_QUERY", "0"))
OF_VALUES = re.compile("OVERFLOW|BY_ZERO|OUT_OF_RANGE|CAST_INVALID_INPUT")


@pytest.mark.timeout(2 * QUERIES)
def test_random_queries_answer_the_same_pushed_or_not(pg, jdbc, server, connect):
    queries.load(pg)
    pushed, kept = connect(server), connect(server)
    queries.register(pushed, jdbc)
    queries.register(kept, jdbc | queries.PUSHDOWN_OFF)
    whole = 0
    for seed in range(FIRST, FIRST + QUERIES):
        query = queries.Generator(seed)
        case = f"seed {seed}, {query.settings}: {query.text}"
        got, want = queries.answer(pushed, query), queries.answer(kept, query)
        if isinstance(want, str):
            # Of two values that fail, either may be met first.
            assert OF_VALUES.search(want.split(":")[0]), f"{case}\n{want}"
            assert isinstance(got, str) and OF_VALUES.search(got.split(":")[0]), f"{case}\n{got}"
        else:
            assert got == want, case
        if seed % 5 == 0:
            plan = explained(pushed.sql(query.text))
            # PostgreSQL may turn a statement down only for a constant that fails.
            refusal = re.search("PostgreSQL reports: (?!.*(range|overflow|zero|convert))", plan)
            assert not refusal, f"{case}\n{plan}"
            assert " AS t1" not in explained(kept.sql(query.text)), case
            whole += " AS t1" in plan
    assert whole > QUERIES / 5 / 2


def test_a_join_ends_though_the_join_above_skips_one_of_its_partitions(pg, jdbc, spark):
    queries.load(pg)
    queries.register(spark, jdbc | queries.PUSHDOWN_OFF)
    # So few keys leave a partition of the outer join with nothing to match.
    query = """
        SELECT 1 FROM (
          SELECT *, row_number() OVER (PARTITION BY one ORDER BY first DESC, k DESC) AS n FROM (
            SELECT y.k, 1 AS one, min(y.tz) AS first FROM b x FULL JOIN b y ON x.i = minute(y.ts)
            GROUP BY 1, 2 ORDER BY k NULLS LAST LIMIT 3)) z
        WHERE n <= {} AND first <> timestamp'9999-12-31 23:59:59.999Z'
          AND (SELECT count(*) FROM a WHERE a.i = z.k) < 2 ORDER BY k DESC LIMIT 3 OFFSET 2"""
    assert [spark.sql(query.format(most)).collect() for most in (1, 2)] == [[], []]


@pytest.mark.timeout(2 * QUERIES)
def test_random_queries_write_the_same_in_place_or_not(postgres, pg, jdbc, server, connect):
    queries.load(pg)
    pg.execute(f"ALTER DATABASE {pg.info.dbname} SET log_statement = 'mod'")
    pushed, kept = connect(server), connect(server)
    queries.register(pushed, jdbc)
    queries.register(kept, jdbc | queries.PUSHDOWN_OFF)
    start, seeds = len(postgres.log()), range(FIRST, FIRST + QUERIES, 3)
    for seed in seeds:
        query = queries.Generator(seed)
        got, want = (queries.written(spark, query, pg) for spark in (pushed, kept))
        case = f"seed {seed}, {query.settings}: {query.text}"
        if isinstance(want, str):
            assert OF_VALUES.search(want.split(":")[0]), f"{case}\n{want}"
            assert isinstance(got, str) and OF_VALUES.search(got.split(":")[0]), f"{case}\n{got}"
        else:
            assert got == want, case
    log = postgres.log()[start:]
    assert log.count("statement: INSERT INTO") > len(seeds) / 4
    # A statement that is refused would go unnoticed, since the round trip takes over.
    assert not re.findall(
        "ERROR: .*(?:syntax|does not exist|is of type|cannot cast) (?!for).*", log
    )


@pytest.fixture
def numbers(pg, read):
    pg.execute("""CREATE TABLE t (id int PRIMARY KEY, i int, z int, f float8, d numeric(38,0));
        INSERT INTO t VALUES (1, 6, 2, 1e308, 9e37), (2, 2147483647, 0, 1e308, 9e37)""")
    return read(dbtable="t")


@pytest.mark.parametrize(
    ("aggregate", "condition"),
    [
        ("sum(i + 1)", "ARITHMETIC_OVERFLOW"),
        ("max(i / z)", "DIVIDE_BY_ZERO"),
        ("max(i % z)", "REMAINDER_BY_ZERO"),
        ("min(smallint(i))", "CAST_OVERFLOW"),
        ("sum(d)", "ARITHMETIC_OVERFLOW"),
        ("max(d * 10)", "NUMERIC_VALUE_OUT_OF_RANGE"),
    ],
)
def test_a_pushed_aggregate_raises_sparks_error(numbers, aggregate, condition):
    frame = numbers.selectExpr(aggregate)
    assert re.search(r"pg_catalog\.(sum|min|max)", statements(frame)[0])
    with pytest.raises(ArithmeticException, match=condition):
        frame.collect()


def test_the_engine_answers_where_postgresql_refuses(spark, numbers):
    frame = numbers.agg(F.sum("f"))
    assert "pg_catalog.sum" in statements(frame)[0]
    assert frame.first()[0] == float("inf")
    spark.conf.set("spark.sql.ansi.enabled", "false")
    assert numbers.selectExpr("min(i + 1)").first()[0] == -(2**31)


def test_a_guard_keeps_its_rows_from_a_division(numbers):
    assert numbers.filter("z <> 0 AND i / z > 1").count() == 1


def test_a_limit_hides_no_error_of_a_later_row(numbers):
    frame = numbers.selectExpr("id", "i + 1").orderBy("id").limit(1)
    assert "LIMIT 1" in statements(frame)[0]
    with pytest.raises(ArithmeticException, match="ARITHMETIC_OVERFLOW"):
        frame.collect()


def test_a_query_with_an_outer_join_has_nulls_in_not_null_columns(numbers, read):
    frame = read(query="SELECT b.id FROM t a LEFT JOIN t b ON a.id = b.id + 1")
    assert frame.orderBy("id").limit(1).collect() == [(None,)]


def test_overlapping_predicates_still_give_duplicates(spark, jdbc, numbers):
    frame = spark.read.jdbc(jdbc["url"], "t", predicates=["id < 3", "id > 1"], properties=jdbc)
    assert frame.count() == 3
    assert frame.join(numbers, "id").count() == 3
    assert [row.id for row in frame.orderBy(F.desc("id")).limit(2).collect()] == [2, 2]


def test_a_prepared_query_is_aggregated_and_joined(numbers, read):
    frame = read(prepareQuery="WITH w AS (SELECT id FROM t)", query="SELECT * FROM w")
    assert statements(frame.agg(F.max("id")))[0].startswith("WITH w")
    assert frame.agg(F.max("id")).first()[0] == 2
    assert frame.join(numbers, "id").count() == 2


def test_sources_with_other_sessions_share_no_statement(pg, numbers, read):
    pg.execute("CREATE SCHEMA other; CREATE TABLE other.t AS SELECT 2 AS id")
    other = read(dbtable="t", sessionInitStatement="SET search_path = other")
    joined = numbers.join(other, "id").select("id")
    assert "differ in database, login" in explained(joined)
    assert joined.collect() == [(2,)]


def test_tables_too_wide_for_one_statement_are_joined(pg, read):
    name = "n" * 58
    columns = ", ".join(f"{n} AS {name}{n}" for n in range(900))
    pg.execute(f"CREATE TABLE wide AS SELECT 1 AS id, {columns}")
    row = read(dbtable="wide").join(read(dbtable="wide"), "id").first()
    assert tuple(row) == (1, *range(900), *range(900))


def test_a_window_over_one_row_can_be_sorted(pg, spark, jdbc):
    queries.load(pg)
    queries.register(spark, jdbc | queries.PUSHDOWN_OFF)
    frame = spark.sql("""SELECT o1 = false AS x, r, r NOT IN (3000000000, 2, -1, 3000000000) AS y FROM (
        SELECT *, row_number() OVER (PARTITION BY o0 ORDER BY o1, o2 DESC NULLS FIRST) AS r FROM (
            SELECT try_sum(a.id) AS o0, max(b.p) AS o1, min(boolean(2024)) AS o2
            FROM b JOIN a ON isnan(b.g) = a.p HAVING try_sum(DISTINCT a.i) > 1
            ORDER BY o2, o0, o1 NULLS LAST LIMIT 10))
        WHERE r = 2 AND (o0 IS NOT NULL OR boolean(r) IN (false, NULL, false, false))
        ORDER BY x DESC, r NULLS LAST, y DESC NULLS FIRST LIMIT 3""")
    assert frame.collect() == []

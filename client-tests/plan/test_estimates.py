"""What is done for large tables changes no answer: reuse, the order of joins, and early grouping.

The tables are small, and PostgreSQL is told that they are large.
"""

import os
import random
from collections import Counter

import pytest
from pyspark.errors import ArithmeticException

from harness import queries
from harness.observe import explained, statements

QUERIES = int(os.environ.get("SPARKGRES_TEST_QUERIES", "300")) // 3
STAR = """
    SELECT setseed(0.5);
    CREATE TABLE days AS SELECT n AS day_id, n / 20 AS yr, n % 4 AS qtr FROM generate_series(0, 799) n;
    CREATE TABLE shops AS SELECT n AS shop_id, 'town ' || n % 5 AS town, nullif(n % 3, 0) AS grade
        FROM generate_series(0, 19) n;
    INSERT INTO shops VALUES (3, 'twin', 1), (NULL, NULL, 2);
    CREATE TABLE sales AS SELECT n AS id, nullif((random() * 59)::int, 7) AS day,
        nullif((random() * 24)::int, 2) AS shop, (random() * 5)::int AS units,
        nullif((random() * 100)::int, 9)::numeric(7, 2) AS price FROM generate_series(1, 1500) n;
"""


def claim_to_be_large(pg, tables):
    pg.execute("ANALYZE")
    for table in tables:
        pg.execute(f"ALTER TABLE {table} SET (autovacuum_enabled = false)")
        pg.execute(f"UPDATE pg_class SET reltuples = 3e6 WHERE oid = '{table}'::regclass")


def load_star(pg, spark, jdbc):
    pg.execute(STAR)
    claim_to_be_large(pg, ["sales"])
    for table in ("days", "shops", "sales"):
        spark.read.format("jdbc").options(**jdbc, dbtable=table).load().createTempView(table)


@pytest.fixture
def star(pg, spark, jdbc):
    load_star(pg, spark, jdbc)


def assert_as_in_postgres(spark, pg, query):
    assert Counter(map(tuple, spark.sql(query).collect())) == Counter(pg.execute(query)), query


def repeating_query(pick):
    """Several parts of one shape, each with filters and aggregates of its own."""
    source = pick.choice(
        [
            "sales JOIN days ON day = day_id JOIN shops ON shop = shop_id",
            "shops JOIN sales ON shop = shop_id JOIN days ON day = day_id",
            "sales JOIN days ON day = day_id LEFT JOIN shops ON shop = shop_id",
            "days JOIN sales ON day = day_id FULL JOIN shops ON shop = shop_id",
            "(SELECT * FROM sales WHERE units < 4 UNION ALL SELECT * FROM sales WHERE price > 50) s"
            " JOIN days ON day = day_id JOIN shops ON shop = shop_id",
        ]
    )
    tests = [
        *("true", "yr = 0", "yr = 1", "yr = 9", "qtr < 2", "grade IS NULL", "town = 'town 1'"),
        *("price > 60", "(units = 1 OR grade = 2)", "units > 0 AND price / nullif(units, 0) > 9"),
        "shop IN (SELECT shop FROM sales WHERE price > 98)",
    ]
    calls = ["count(*)", "sum(price)", "sum(units * price)", "max(price)", "count(DISTINCT units)"]
    calls += ["sum(units) FILTER (WHERE qtr = 1)", "count(grade)"]
    keys = pick.choice(["", "town", "yr", "town, yr", "ROLLUP (town, qtr)"])

    def part():
        where = " AND ".join(pick.sample(tests, pick.randint(1, 2)))
        key = {"": "0", "yr": "yr"}.get(keys, "town")
        grouping = f"GROUP BY {keys}" if keys else ""
        having = pick.choice(["HAVING count(*) > 0", "HAVING count(*) > 20", ""])
        # Of no rows, PostgreSQL's ROLLUP gives a grand total and Spark's gives nothing.
        having = having or ("HAVING count(*) > 0" if "ROLLUP" in keys else "")
        value = f"CAST({pick.choice(calls)} AS decimal(20, 2))"
        return f"(SELECT {key} AS k, {value} AS v FROM {source} WHERE {where} {grouping} {having})"

    if pick.random() < 0.5:
        return " UNION ALL ".join(f"SELECT {n} AS n, * FROM {part()} p" for n in range(3))
    return f"SELECT a.k, a.v, b.v AS w FROM {part()} a {pick.choice(['', 'LEFT'])} JOIN {part()} b ON a.k = b.k"


@pytest.mark.timeout(6 * QUERIES)
def test_random_repeated_parts_give_postgresqls_answers(star, spark, pg):
    reused = 0
    for seed in range(QUERIES):
        query = repeating_query(random.Random(seed))
        assert_as_in_postgres(spark, pg, query)
        reused += seed % 4 == 0 and "computed once" in explained(spark.sql(query))
    assert reused > QUERIES / 4 / 2


@pytest.mark.timeout(6 * QUERIES)
def test_random_queries_answer_the_same_on_tables_that_seem_large(pg, jdbc, spark):
    queries.load(pg)
    queries.register(spark, jdbc)
    cases = [queries.Generator(seed) for seed in range(QUERIES)]
    answers = [queries.answer(spark, query) for query in cases]
    tables = pg.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").fetchall()
    claim_to_be_large(pg, [name for (name,) in tables])
    for query, want in zip(cases, answers, strict=True):
        got = queries.answer(spark, query)
        # Of two values that fail, either may be met first.
        assert got == want or type(got) is type(want) is str, query.text


def scans_of_sales(frame):
    return sum(statement.count(" sales") for statement in statements(frame))


def test_a_table_of_a_with_clause_is_computed_once(star, spark, pg):
    query = """WITH t AS (SELECT yr, shop, sum(price) AS total FROM sales, days WHERE day = day_id GROUP BY 1, 2)
        SELECT a.shop, a.total, b.total AS later FROM t a JOIN t b ON a.shop = b.shop AND a.yr = 0 AND b.yr = 1"""
    assert scans_of_sales(spark.sql(query)) == 1
    assert_as_in_postgres(spark, pg, query)


def test_subqueries_with_different_filters_share_a_scan(star, spark, pg):
    each = [f"(SELECT sum(price) FROM sales WHERE units = {n}) AS s{n}" for n in (1, 2, 3, 99)]
    query = f"SELECT {', '.join(each)}"
    assert scans_of_sales(spark.sql(query)) == 1
    assert_as_in_postgres(spark, pg, query)


def test_a_part_fails_only_on_its_own_rows(star, spark, pg):
    query = """SELECT (SELECT max(units) FROM sales WHERE id < 100) AS a,
        (SELECT max(60 % units) FROM sales WHERE id < 100 AND units > {}) AS b"""
    assert scans_of_sales(spark.sql(query.format(0))) == 1
    assert_as_in_postgres(spark, pg, query.format(0))
    with pytest.raises(ArithmeticException, match="BY_ZERO"):
        spark.sql(query.format(-1)).collect()


def test_random_values_are_not_shared(star, spark):
    part = "(SELECT sum(rand()) FROM sales)"
    assert len(set(spark.sql(f"SELECT {part} AS a, {part} AS b").first())) == 2


def test_reused_rows_go_to_disk_under_a_small_limit(start_server, connect, pg, jdbc):
    spark = connect(start_server("--memory-limit", "64M"))
    pg.execute("""CREATE TABLE t AS SELECT n, repeat(md5(n::text), 300) AS text
        FROM generate_series(1, 6000) n""")
    claim_to_be_large(pg, ["t"])
    spark.read.format("jdbc").options(**jdbc, dbtable="t").load().createTempView("t")
    frame = spark.sql("""SELECT sum(crc32(text) * 0 + n) FROM t
        UNION ALL SELECT count(DISTINCT crc32(text) * 0 + n % 7) FROM t GROUP BY n > 0""")
    assert "computed once" in explained(frame)
    assert sorted(row[0] for row in frame.collect()) == [7, 18_003_000]


@pytest.mark.parametrize("key", ["grade", "coalesce(grade, 0)", "units"])
def test_a_join_above_a_left_join_keeps_its_padded_rows_if_they_match(star, spark, pg, key):
    joins = f"sales LEFT JOIN shops ON shop = shop_id AND price > 20 JOIN days ON day_id = {key}"
    assert_as_in_postgres(spark, pg, f"SELECT town, qtr, count(*) FROM {joins} GROUP BY 1, 2")


def test_a_large_table_is_grouped_before_it_gets_its_names(star, spark, pg):
    query = """SELECT town, grade, sum(price), count(*), min(units) FROM sales JOIN shops ON shop = shop_id
        GROUP BY town, grade"""
    assert any(
        'GROUP BY t1."shop"' in it or 'GROUP BY t2."shop"' in it
        for it in statements(spark.sql(query))
    )
    assert_as_in_postgres(spark, pg, query)

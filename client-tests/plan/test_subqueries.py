"""Subqueries whose right answer is PostgreSQL's. Spark answers most wrongly or not at all."""

import pytest

TABLES = """
WITH t(k, v) AS (VALUES (1, 10), (1, 30), (2, 5), (NULL, 7)),
     u(k, w) AS (VALUES (1, 4), (2, 6), (2, 50), (NULL, NULL))
"""


@pytest.mark.parametrize(
    "query",
    [
        "SELECT v, w FROM t LEFT JOIN u ON (v IN (SELECT w + 1 FROM u)) IS NULL",
        "SELECT v, w FROM t LEFT JOIN u ON NOT (v > 20 OR t.k IN (SELECT k FROM u WHERE w = 4))",
        "SELECT v FROM t WHERE k = (SELECT k FROM u WHERE v > 6 ORDER BY k NULLS FIRST LIMIT 1)",
        "SELECT v, (SELECT sum(w + v) FROM u WHERE u.k = t.k) FROM t",
        "SELECT k, sum(v) FROM t GROUP BY ROLLUP (k)"
        " HAVING EXISTS (SELECT 1 FROM u WHERE w < sum(v) - 2 AND u.k = t.k)",
        "SELECT * FROM (WITH RECURSIVE c(n) AS (WITH c(n) AS (SELECT v FROM t)"
        " SELECT n FROM c UNION ALL SELECT n + 10 FROM c WHERE n < 30) SELECT * FROM c) s",
    ],
)
def test_answers_as_standard_sql_does(spark, pg, query):
    rows = [tuple(row) for row in spark.sql(TABLES + query).collect()]
    assert sorted(rows, key=repr) == sorted(pg.execute(TABLES + query), key=repr)


def test_a_limit_in_a_subquery_takes_the_first_rows_of_a_small_table(spark):
    query = "SELECT v, (SELECT w FROM u WHERE w > v - 2 LIMIT 1) FROM t ORDER BY v"
    assert spark.sql(TABLES + query).collect() == [(5, 4), (7, 6), (10, 50), (30, 50)]


@pytest.mark.parametrize("negation", ["", "NOT"])
@pytest.mark.parametrize("rows", ["w IS NULL OR w = 4", "k = 2", "w > 99", "k IS NULL", "w > v"])
def test_membership_beside_another_condition(spark, pg, negation, rows):
    query = (
        f"{TABLES} SELECT v FROM t WHERE v = 30 OR k {negation} IN (SELECT k FROM u WHERE {rows})"
    )
    assert sorted(map(tuple, spark.sql(query).collect())) == sorted(pg.execute(query))


@pytest.mark.parametrize("test", ["IN", "NOT IN"])
@pytest.mark.parametrize("rows", ["w = 4", "w < v"])
def test_membership_nested_on_its_left(spark, pg, test, rows):
    value = "v > 7"
    for _ in range(15):
        value = f"({value}) {test} (SELECT w > 5 FROM u WHERE {rows})"
    query = f"{TABLES} SELECT v, {value} FROM t"
    assert sorted(map(tuple, spark.sql(query).collect())) == sorted(pg.execute(query))


def test_grouped_subqueries_within_each_other(spark, pg):
    query = "SELECT 1"
    for n in range(12, 0, -1):
        query = f"SELECT count(*) + ({query}) FROM t t{n} WHERE t{n}.k = t{n - 1}.k GROUP BY k"
    query = f"{TABLES} SELECT v, ({query}) FROM t t0"
    assert sorted(map(tuple, spark.sql(query).collect())) == sorted(pg.execute(query))


@pytest.mark.parametrize("test", ["EXISTS", "t{}.k IN"])
def test_correlated_subqueries_within_each_other(spark, pg, test):
    query = "SELECT k FROM t t16 WHERE t16.v = t15.v AND t16.v > 5"
    for n in range(15, -1, -1):
        own = f"t{n}.v = t{n - 1}.v AND" if n else ""
        query = f"SELECT k FROM t t{n} WHERE {own} {test.format(n)} ({query})"
    rows = [tuple(row) for row in spark.sql(TABLES + query).collect()]
    assert sorted(rows, key=repr) == sorted(pg.execute(TABLES + query), key=repr)

"""Windows over many partitions, and over batches, give what PostgreSQL's do."""

import pytest

ROWS = """SELECT id, CASE WHEN id < 8000 THEN (id - id % 7) + id % 2 WHEN id < 8500 THEN -1 END AS k,
    nullif(id * 37 % 11, 3) AS o, CASE WHEN id % 5 > 1 THEN id * 53 % 101 - 50 END AS v FROM {}"""
CALLS = """count(*); count(v); sum(v); sum(CAST(v * 0.25 AS DECIMAL(9, 2))); sum(CAST(v AS FLOAT) / 4)
    avg(CAST(v AS FLOAT)); min(v); max(CAST(v + 150 AS VARCHAR(3))); bit_or(v)"""


def compare(spark, pg, calls):
    query = f"SELECT id, {', '.join(calls)} FROM ({ROWS}) t ORDER BY id"
    ours = spark.sql(query.format("range(8600)")).collect()
    theirs = pg.execute(query.format("generate_series(0, 8599) AS id")).fetchall()
    assert [(a, b) for a, b in zip(ours, theirs, strict=True) if tuple(a) != b][:3] == []


@pytest.mark.parametrize(
    "frame",
    [
        "",
        "ORDER BY o NULLS FIRST",
        "ORDER BY id ROWS BETWEEN 2 PRECEDING AND CURRENT ROW",
        "ORDER BY id ROWS BETWEEN 1 FOLLOWING AND 200 FOLLOWING",
        "ORDER BY id ROWS BETWEEN 3 PRECEDING AND 2 PRECEDING",
        "ORDER BY o DESC NULLS LAST RANGE BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING",
        "ORDER BY o NULLS LAST RANGE BETWEEN 4 PRECEDING AND 1 PRECEDING",
    ],
)
def test_aggregates_over_a_frame(spark, pg, frame):
    calls = [call for line in CALLS.splitlines() for call in line.split(";")]
    calls += ["first_value(v)", "last_value(v)"] if "ROWS" in frame else []
    calls += ["sum(v) FILTER (WHERE o > 5)", "count(v) FILTER (WHERE o > 99)"]
    compare(spark, pg, [f"{call} OVER (PARTITION BY k {frame})" for call in calls])


@pytest.mark.parametrize("others", [[], ["count(v)", "percent_rank()"]])
def test_rankings_and_shifts(spark, pg, others):
    tied = [f"{f} OVER (PARTITION BY k ORDER BY o NULLS LAST)" for f in ["rank()", "dense_rank()"]]
    tied += [f"{f} OVER (PARTITION BY k ORDER BY o NULLS LAST)" for f in others]
    exact = ["row_number()", *(["lag(v)", "lead(v, 2, o)"] if others else [])]
    compare(spark, pg, tied + [f"{f} OVER (PARTITION BY k ORDER BY id DESC)" for f in exact])


def test_the_first_and_last_values_that_are_not_null(spark):
    def value(n):
        return n if n % 7 < 2 else None

    window = "OVER (PARTITION BY id div 10 ORDER BY id ROWS BETWEEN 3 PRECEDING AND 1 FOLLOWING)"
    calls = [f"{name}(if(id % 7 < 2, id, NULL), true) {window}" for name in ("first", "last")]
    for n, first, last in spark.range(100).selectExpr("id", *calls).collect():
        known = [m for m in range(n - 3, n + 2) if m // 10 == n // 10 and value(m) is not None]
        assert (first, last) == ((known[0], known[-1]) if known else (None, None))

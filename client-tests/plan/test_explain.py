"""`explain()` shows a query's steps in the query's own names."""

import re
import textwrap

import pytest
from pyspark.sql import Window
from pyspark.sql import functions as F

from harness.observe import explained

MODES = ["simple", "formatted", "extended", "cost", "codegen"]
# Columns by position or by id, and the names of DataFusion's nodes and types.
INTERNAL = re.compile(r"@\d|#\w|Exec\b|expr=|Utf8|Int(32|64)|__common")


def shown(frame, mode="simple"):
    """The plan with no heading, no address, and two spaces before each remark."""
    text = explained(frame, mode).removeprefix("== Physical Plan ==\n").strip()
    return re.sub(r"(?<=[^ │\n]) {4,}", "  ", re.sub(r"PostgreSQL \S+/\w+", "PostgreSQL", text))


def check(frame, expected):
    assert shown(frame) == textwrap.dedent(expected).strip()


@pytest.fixture
def local(spark):
    schema = "id int, s string, d double, a array<int>, r struct<n: int>, m map<string, int>"
    frame = spark.createDataFrame([(1, "a", 1.5, [1], (1,), {"a": 1})], schema)
    frame.createTempView("l")
    spark.range(200_000).selectExpr("id AS k").createTempView("r")
    return frame


@pytest.fixture
def orders(pg, read):
    pg.execute("""CREATE TABLE orders AS SELECT n AS id, 'new' AS status, 'Ann' AS clerk
        FROM generate_series(1, 100) n; ANALYZE""")
    return read(dbtable="orders")


def test_a_step_says_why_it_stays_in_the_engine(orders):
    check(
        orders.filter("soundex(clerk) = 'A500'").groupBy("status").count(),
        """
        Aggregate by status: count(*)
        └─ Filter: soundex(clerk) = 'A500'  stays here: `soundex` has no exact form in PostgreSQL
           └─ PostgreSQL  one statement
                SELECT "status", "clerk" FROM orders
        """,
    )


def test_each_reason_is_beside_its_own_step(orders, local):
    clerks = orders.groupBy("id").agg(F.first("clerk").alias("clerk"))
    lines = shown(local.select("id", "s").join(clerks, "id").orderBy("s").limit(2)).splitlines()
    reasons = [re.sub(r"^\W*(\w+).* stays here", r"\1", line) for line in lines if "stays" in line]
    assert reasons == [
        "Inner: it reads what is not in PostgreSQL",
        "Aggregate: `first` has no exact form in PostgreSQL",
    ]


def test_a_pushed_aggregate_keeps_its_name(orders):
    frame = orders.groupBy("status").agg(F.max("id").alias("last"), F.min("id"))
    assert shown(frame.orderBy(F.desc("last"), "min(id)")).startswith(
        "Sort by last DESC, min(id)\n"
    )


def test_a_split_statement_is_shown_once_unless_more_is_asked_for(orders, read):
    split = read(
        dbtable="orders", partitionColumn="id", lowerBound=0, upperBound=90, numPartitions=9
    )
    check(split.select("id"), 'PostgreSQL  9 ranges of "id"\n  SELECT "id" FROM orders')
    full = shown(split.select("id"), "formatted")
    assert (full.count("SELECT"), "... 1 more" in full, '"id" >= 80\n' in full) == (8, True, True)


@pytest.mark.parametrize(
    "text",
    [
        "(id + 1) * 2 - (id - 3)",
        "id != 0 AND 5 % id > 1 OR s IS NULL",
        "NOT (s <=> 'it\\'s')",
        "CASE WHEN id > 1 THEN 'a' ELSE s END",
        "coalesce(s, 'x') LIKE 'a%b'",
        "CAST(s AS DATE) > DATE '2024-01-31'",
        "id IN (1, 2, 3, 5)",
        "r.n + a[0] + m['k']",
        "transform(a, x1 -> x1 + id)",
        "aggregate(a, 0, (x1, x2) -> x1 + x2)",
    ],
)
def test_an_expression_reads_as_it_was_written(local, text):
    assert shown(local.selectExpr(f"{text} AS `the result`")).startswith(
        f"Project: {text} AS `the result`\n"
    )


def test_an_expression_that_is_hidden_from_the_optimizer_is_shown(local):
    text = "abs(" * 60 + "id" + ")" * 60
    assert shown(local.selectExpr(f"{text} AS n")).startswith(f"Project: {text} AS n\n")


def test_a_long_name_is_whole(local):
    name = "the_number_of_orders_that_were_placed_in_march"
    check(
        local.select((F.col("id") + 1).alias(name)).orderBy(name),
        f"Sort by {name}\n└─ Project: id + 1 AS {name}\n   └─ Local rows: id  1 row",
    )


def test_aggregates_are_shown_as_written_however_they_run(spark, local):
    check(
        spark.sql("""SELECT k % 7 AS day, count(DISTINCT k), sum(k) AS total FROM r GROUP BY 1
            ORDER BY total DESC LIMIT 3"""),
        """
        Sort by total DESC, keeping the first 3
        └─ Project: k % 7 AS day
           └─ Aggregate by k % 7: count(DISTINCT k), sum(k) AS total
              └─ Find the distinct values
                 └─ Project: id AS k
                    └─ Range(0, 200000, 1): id
        """,
    )


def test_a_distinct_aggregate_beneath_a_limit_is_shown_as_written(spark, local):
    plan = shown(spark.sql("SELECT count(DISTINCT k) AS n, sum(k) FROM r LIMIT 5"), "simple")
    assert "Aggregate: count(DISTINCT k) AS n, sum(k)" in plan


def test_joins_unions_and_subqueries(spark, local):
    check(
        spark.sql("""SELECT id FROM l WHERE id < (SELECT max(k) FROM r)
            UNION ALL SELECT id FROM l ANTI JOIN range(9) b ON l.id = b.id AND d > b.id"""),
        """
        With subqueries
        ├─ Union
        │  ├─ Filter: id < (subquery 1)
        │  │  └─ Local rows: id  1 row
        │  └─ Left anti hash join on id, d > CAST(right.id AS DOUBLE)
        │     ├─ Local rows: id, d  1 row
        │     └─ Range(0, 9, 1): id  9 rows
        └─ Subquery 1
           └─ Aggregate: max(k)
              └─ Project: id AS k
                 └─ Range(0, 200000, 1): id
        """,
    )


def test_windows_and_generators(local):
    latest = Window.partitionBy("s").orderBy(F.desc("d"))
    rows = local.select("s", "d", F.explode("a").alias("n"))
    check(
        rows.select(
            F.rank().over(latest).alias("place"), F.sum("n").over(latest.rowsBetween(-1, 0))
        ),
        """
        Window: rank() OVER (PARTITION BY s ORDER BY d DESC) AS place, sum(n) OVER (PARTITION BY s ORDER BY d DESC ROWS BETWEEN 1 PRECEDING AND CURRENT ROW)
        └─ Sort by s NULLS LAST, d DESC
           └─ Project: col AS n
              └─ Generate: explode(a)
                 └─ Local rows: s, d, a  1 row
        """,
    )


def test_steps_on_partitions(local):
    frame = local.repartition(3, "s").sortWithinPartitions(F.desc("d"))
    check(
        frame.select(F.spark_partition_id()),
        """
        Project: spark_partition_id()
        └─ Number the rows: position
           └─ Sort each partition by d DESC
              └─ Repartition into 3 by hash(s)
                 └─ Local rows: s, d  1 row
        """,
    )


def test_files_and_the_cache(spark, tmp_path):
    spark.range(20).selectExpr("id", "id % 4 AS p").write.partitionBy("p").parquet(f"{tmp_path}/t")
    frame = spark.read.parquet(f"{tmp_path}/t").filter("p > 1").cache()
    assert re.fullmatch(
        rf"Filter: p > 1\n└─ Parquet {tmp_path}/t: id, p\s+2 of 4 files", shown(frame)
    )
    frame.count()
    check(frame.select("id").limit(4), "Limit 4\n└─ Cached rows: id  10 rows")


@pytest.mark.parametrize(
    "query",
    [
        "SELECT id, s, sum(d), grouping(s) FROM l GROUP BY ROLLUP (id, s)",
        "SELECT s, (SELECT sum(k) FROM r WHERE k = id) FROM l WHERE id IN (SELECT k FROM r) OR d > 2",
        "SELECT id FROM l UNION SELECT k FROM r EXCEPT ALL SELECT 1",
        "SELECT upper(s) || lower(s), upper(s), avg(CAST(d AS DECIMAL(9, 2))) OVER () FROM l",
        "SELECT concat(s, s), count(DISTINCT id, d), collect_list(upper(s)) FROM l GROUP BY 1",
        "SELECT * FROM l UNPIVOT (v FOR n IN (id, d))",
        "SELECT count(*) FROM l GROUP BY session_window(timestamp(s), '5 minutes')",
    ],
)
def test_no_step_shows_the_engines_own_names(spark, local, query):
    for mode in ("simple", "extended"):
        plan = shown(spark.sql(query), mode)
        assert not INTERNAL.search(plan), plan
    assert INTERNAL.search(shown(spark.sql(query), "codegen"))


def test_a_wide_or_long_plan_stays_short(local):
    wide = local.select([(F.col("id") + n).alias(f"c{n}") for n in range(1000)])
    assert shown(wide).splitlines()[0].endswith("id + 11 AS c11 and 988 more")
    doubled = local.select("s")
    for _ in range(25):
        doubled = doubled.select(F.concat("*", "*"))
    assert len(shown(doubled)) < 25 * 500


def test_sql_explains_in_each_mode(spark, local):
    query = "SELECT s FROM l WHERE id > 1"
    for mode in MODES:
        plan = spark.sql(f"EXPLAIN {mode.removeprefix('simple')} {query}").first().plan
        assert plan.strip() == explained(spark.sql(query), mode).strip()
    headings = re.findall("== (.*) Plan ==", explained(spark.sql(query), "extended"))
    assert headings == ["Analyzed Logical", "Optimized Logical", "Physical"]


@pytest.mark.parametrize("mode", MODES)
def test_no_mode_shows_a_password_or_a_key(read, jdbc, mode):
    query = "SELECT 'host=db password=hunter2' AS login"
    frame = read(query=query).select(F.expr("aes_encrypt(login, 'hunter2hunter2hu')"))
    plan = explained(frame.orderBy(F.max(frame[0]).over(Window.partitionBy(frame[0]))), mode)
    assert ("aes_encrypt(" in plan, "hunter2" in plan, jdbc["password"] in plan) == (
        True,
        False,
        False,
    )

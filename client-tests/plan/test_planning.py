"""Deep and wide plans give the answers of small ones, and planning has a budget."""

import functools
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pyspark.errors import PySparkException
from pyspark.sql import Window
from pyspark.sql import functions as F

from harness.observe import eventually, explained

WIDTH = 300


def nested(form, start, depth):
    return functools.reduce(lambda inner, n: form.format(inner, n=n), range(depth), start)


def values(frame):
    return [row[0] for row in frame.collect()]


@pytest.mark.parametrize(
    ("form", "start", "expected"),
    [
        ("nullif({}, {n} + 2)", "id", [0, 1, None]),
        ("nullifzero({})", "id", [None, 1, 2]),
        ("nanvl({}, {n})", "double(id)", [0, 1, 2]),
        ("coalesce({}, id + {n})", "nullif(id, 1)", [0, 1, 2]),
        ("coalesce(nullif(id, id), {}, id + {n})", "nullif(id, 1)", [0, 1, 2]),
        ("nvl2({}, id, NULL)", "nullif(id, 1)", [0, None, 2]),
        ("if({}, id < 0, id >= 0)", "id = 1", [False, True, False]),
        ("if(id > 0, abs({}), -1)", "id", [-1, 1, 2]),
        ("if({} = 1, 1, 0)", "id", [0, 1, 0]),
        ("int({} BETWEEN 1 AND 1)", "id", [0, 1, 0]),
        ("double({} IN (double(id * 9), 1D))", "double(id)", [1, 1, 0]),
        ("CASE {} WHEN 0 THEN 0 WHEN 1 THEN 1 ELSE 7 END", "id", [0, 1, 7]),
        ("string({} LIKE ANY ('t%', '1'))", "string(id)", ["false", "true", "false"]),
        ("id = {n} + 2 OR (id > 0 AND ({}))", "4 / id > 3", [False, True, True]),
        ("nullif(transform(array(id), x -> {})[0], 1)", "id", [0, None, 2]),
    ],
)
def test_nested_calls_compute_an_argument_once(spark, form, start, expected):
    assert values(spark.range(3).selectExpr(nested(form, start, 30))) == expected


def test_a_shared_argument_is_computed_only_where_its_branch_is_taken(spark):
    risky = nested("nullif({}, {n} + 10)", "6 div id", 12)
    chosen = spark.range(3).selectExpr(f"coalesce(if(id = 0, -1, NULL), {risky}, 0)")
    assert values(chosen) == [-1, 6, 3]
    with pytest.raises(PySparkException, match="DIVIDE_BY_ZERO"):
        spark.range(3).selectExpr(risky).collect()


def test_deep_expressions_hold_aggregates_windows_and_grouping_keys(spark):
    deep = functools.partial(nested, "nullif({}, {n} + 100)", depth=20)
    mixed = nested("if(id % 2 >= 0, abs({}), 0)", "sum(id) + id % 2", 20)
    query = f"SELECT {deep('sum(id)')}, {mixed} FROM range(4) GROUP BY id % 2 ORDER BY 1"
    assert [tuple(row) for row in spark.sql(query).collect()] == [(2, 2), (4, 5)]
    assert values(spark.range(3).selectExpr(deep("sum(id) OVER (ORDER BY id)"))) == [0, 1, 3]


def test_aliases_that_each_use_the_last_twice(spark):
    steps = ", ".join(f"a{n} + a{n} AS a{n + 1}" for n in range(40))
    assert spark.sql(f"SELECT id AS a0, {steps} FROM range(1, 2)").first().a40 == 2**40


def test_chained_field_updates(spark):
    column = F.col("s")
    for n in range(20):
        column = column.withField(f"f{n}", F.lit(n)).withField("inner.n", F.lit(n))
    records = spark.range(2).selectExpr("if(id = 0, NULL, struct(struct(id AS n) AS inner)) AS s")
    updated = records.select(column.dropFields("f0"))
    nothing, record = values(updated)
    assert nothing is None
    assert record.asDict(True) == {"inner": {"n": 19}} | {f"f{n}": n for n in range(1, 20)}
    assert len(updated.columns[0]) == 65536


def test_many_correlated_subqueries(spark):
    one = "(SELECT max(i.id) + {} FROM range(3) i WHERE i.id < o.id)"
    query = f"SELECT {', '.join(map(one.format, range(20)))} FROM range(2, 3) o"
    assert list(spark.sql(query).first()) == list(range(1, 21))
    tests = " AND ".join(f"(id = 0 OR {one.format(n)} > {n})" for n in range(20))
    assert sorted(values(spark.sql(f"SELECT * FROM range(3) o WHERE {tests}"))) == [0, 2]


@pytest.mark.parametrize(
    "form",
    [
        "SELECT id FROM range(3) WHERE id IN ({})",
        "SELECT max(id) FROM range(3) WHERE id <= ({})",
        "SELECT ({}) + id FROM range(1)",
        "SELECT nullif(({}), 7)",
    ],
)
def test_subqueries_within_subqueries(spark, form):
    assert values(spark.sql(nested(form, "SELECT 1L", 30))) == [1]


def test_a_recursive_query_may_have_the_name_of_a_view(spark):
    body = "SELECT 1 UNION ALL SELECT n + 1 FROM days WHERE n < 4"
    query = f"WITH RECURSIVE days(n) AS ({body}) SELECT * FROM days"
    spark.sql(f"CREATE TEMP VIEW days AS {query}")
    assert values(spark.table("days")) == values(spark.sql(query)) == [1, 2, 3, 4]


def counted(frame, length):
    frame = frame.withColumn("c0", F.col("id"))
    for n in range(1, length):
        frame = frame.withColumn(f"c{n}", frame[f"c{n - 1}"] + 1)
    return frame


@pytest.mark.parametrize("length", [20, 60])
def test_a_long_chain_computes_only_what_is_used(spark, length):
    frame = counted(spark.range(3), length).withColumn("ratio", 6 / F.col("id"))
    last = f"c{length - 1}"
    assert values(frame.select(last)) == [length - 1, length, length + 1]
    assert values(frame.filter("c1 > 1").select("ratio")) == [6, 3]
    assert list(frame.filter(F.col(last) == length).first()) == [1, *range(1, length + 1), 6]


def test_a_long_chain_knows_the_columns_of_its_earlier_frames(spark):
    early = counted(spark.range(3), 15)
    late = early.withColumn("c3", F.lit(0)).withColumn("rank", F.spark_partition_id())
    late = late.withColumn("more", early["c4"] * 2)
    assert values(late.filter(early["c3"] == 4).select("more")) == [10]
    assert early.withColumn("x", F.lit(1)).select(early["*"]).columns == early.columns
    for missing in ("c3", "more"):
        with pytest.raises(PySparkException, match="CANNOT_RESOLVE_DATAFRAME_COLUMN"):
            late.select(early[missing]).collect()


def test_a_long_chain_of_windows(spark):
    frame = spark.range(4).withColumn("w0", F.col("id"))
    for n in range(1, 16):
        window = Window.partitionBy(F.col("id") % (n % 2 + 1)).orderBy("id")
        frame = frame.withColumn(f"w{n}", F.max(f"w{n // 2}").over(window) + 1)
    assert list(frame.filter("id = 3").first()) == [3, *(3 + n.bit_length() for n in range(16))]


def test_many_different_windows(spark):
    sums = (f"sum(id) OVER (PARTITION BY id % {n}) AS w{n}" for n in range(1, 46))
    assert list(spark.range(4).selectExpr("id", *sums).filter("id = 3").first()) == [
        3,
        6,
        4,
        *[3] * 43,
    ]


@pytest.mark.parametrize(
    ("operator", "expected"),
    [
        ("UNION ALL", [0, 0, 0, 1, 1, 1, 1, 2, 2, None, None]),
        ("UNION", [0, 1, 2, None]),
        ("EXCEPT ALL", [0, 2, 2]),
        ("EXCEPT", [2]),
    ],
)
def test_chains_of_set_operations(spark, operator, expected):
    parts = ["(0), (0), (1), (1), (2), (2), (NULL)", "(1)", "(NULL), (0)", "(1)"]
    query = f" {operator} ".join(f"SELECT * FROM VALUES {rows}" for rows in parts)
    assert values(spark.sql(f"{query} ORDER BY 1 NULLS LAST")) == expected


@pytest.fixture
def wide(pg, read):
    columns = ", ".join(f"nullif(id, {n + 3}) AS c{n}" for n in range(WIDTH))
    pg.execute(f"CREATE TABLE t AS SELECT id, {columns} FROM generate_series(0, 4) id")
    return read(dbtable="t")


def test_wide_frames(wide):
    assert values(wide.dropna().sort("id")) == [0, 1, 2]
    assert wide.dropna(thresh=WIDTH).count() == 5
    assert list(wide.fillna(-1).filter("c0 = -1").first()) == [3, -1, *[3] * (WIDTH - 1)]
    sums = wide.agg(*(F.sum(f"c{n}").alias(f"s{n}") for n in range(WIDTH)))
    assert list(sums.first()) == [7, 6, *[10] * (WIDTH - 2)]
    assert sums.filter("s0 > 7").collect() == sums.filter(F.lit(False)).collect() == []
    assert len(wide.union(wide).distinct().join(wide.select("id"), "id").collect()) == 5


def test_filters_and_pruning_reach_postgres_through_a_wide_projection(wide):
    filled = wide.fillna(-1)
    assert "WHERE" in explained(filled.filter("id = 2"))
    assert '"c7"' not in explained(filled.select("c1"))


def doubling(levels):
    step = "t{1} AS (SELECT id + 1 AS id FROM t{0} UNION ALL SELECT * FROM t{0})"
    steps = ", ".join(step.format(n, n + 1) for n in range(levels))
    return f"WITH t0 AS (SELECT * FROM range(1)), {steps} SELECT count(*) FROM t{levels}"


def test_a_plan_that_doubles_meets_a_named_limit(spark):
    with pytest.raises(PySparkException, match="PLANNING_LIMIT_EXCEEDED.*50000 steps"):
        spark.sql(doubling(40)).collect()


def test_the_time_for_planning_is_a_setting(spark):
    spark.conf.set("spark.sparkgres.planningSeconds", "0")
    with pytest.raises(PySparkException, match="PLANNING_LIMIT_EXCEEDED.*planningSeconds"):
        spark.range(1).collect()
    spark.conf.unset("spark.sparkgres.planningSeconds")
    assert spark.range(1).count() == 1


def test_an_interrupt_stops_planning(start_server, connect):
    server = start_server()
    spark = connect(server)

    def ticks():
        fields = Path(f"/proc/{server.process.pid}/stat").read_text().rpartition(")")[2].split()
        return int(fields[11]) + int(fields[12])

    def is_idle():
        before = ticks()
        time.sleep(0.5)
        return ticks() - before < 3

    # Few steps, each with many expressions: this would plan for minutes.
    costly = " + ".join(f"abs(id + {n})" for n in range(300))
    query = doubling(40).replace("id + 1 AS", f"{costly} AS")
    with ThreadPoolExecutor() as pool:
        start = ticks()
        planning = pool.submit(spark.sql, query)
        eventually(lambda: ticks() > start + 20)
        assert len(spark.interruptAll()) == 1
        with pytest.raises(PySparkException, match="OPERATION_CANCELED"):
            planning.result()
    eventually(is_idle)

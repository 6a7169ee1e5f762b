"""What is sent to PostgreSQL: the statements, their use of indexes, and the options."""

import os
import re

import pytest
from pyspark.errors import ArithmeticException
from pyspark.sql import functions as F

from harness import REPOSITORY, conformance
from harness.observe import explained, rows_touched, statements

SNAPSHOT = REPOSITORY / "client-tests/postgres/pushdown/statements.sql"


def test_the_recorded_cases_send_the_statements_of_the_snapshot(spark, pg, tmp_path):
    pg.execute((conformance.CASES / "fixture.sql").read_text(encoding="utf-8"))
    entries = []
    for source in conformance.cases("pushdown").values():
        spark.conf.set("spark.sql.ansi.enabled", "true")
        names = conformance.vocabulary(spark, pg, tmp_path)
        names["zone"]("UTC")
        *steps, last = source.split(" ;; ")
        for step in steps:
            exec(step, names)
        frame = eval(last, names)
        if isinstance(frame, int) and last.endswith(".count()"):
            frame = eval(last.removesuffix(".count()"), names).groupBy().count()
        if not isinstance(frame, bool):
            sent = (re.sub(r"(\d+, ){20,}", "..., ", text) for text in statements(frame))
            entries.append("\n".join([f"-- {source}", *sent, ""]))
    text = "\n".join(entries)
    if os.environ.get("SPARKGRES_UPDATE_SNAPSHOTS"):
        SNAPSHOT.write_text(text, encoding="utf-8")
    assert text == SNAPSHOT.read_text(encoding="utf-8")


@pytest.fixture
def big(pg, read):
    pg.execute("""CREATE TYPE mood AS ENUM ('sad', 'ok');
        CREATE TABLE big AS SELECT n AS id, n AS i, n::text COLLATE "en-US-x-icu" AS s,
            n::text COLLATE "C" AS v, lpad(to_hex(n), 32, '0')::uuid AS u,
            (CASE n WHEN 7 THEN 'ok' ELSE 'sad' END)::mood AS m, date '2000-01-01' + n AS day,
            timestamp '2000-01-01' + n * interval '1 hour' AS ts,
            timestamptz '2000-01-01Z' + n * interval '1 hour' AS tz
        FROM generate_series(1, 20000) n;
        CREATE TABLE few AS SELECT * FROM big WHERE id = 7;
        ALTER TABLE big ADD PRIMARY KEY (id)""")
    for column in ("i", "s", "v", "u", "m", "day", "ts", "tz"):
        pg.execute(f"CREATE INDEX ON big ({column})")
    pg.execute("ANALYZE")
    return read(dbtable="big")


def test_indexes_serve_a_top_n_in_each_direction(pg, big):
    for name in ("id", "i", "v", "u", "day", "ts", "tz"):
        for order in (F.asc, F.desc, F.asc_nulls_last, F.desc_nulls_first):
            [statement] = statements(big.orderBy(order(name)).limit(3))
            assert rows_touched(pg, statement) < 10, statement


def test_indexes_serve_the_extremes(pg, big):
    for name in ("id", "i", "v", "day", "ts", "tz"):
        [statement] = statements(big.agg(F.min(name), F.max(name)))
        assert rows_touched(pg, statement) < 10, statement


def test_indexes_serve_joins(pg, read, big):
    for name in ("id", "i", "s", "v", "u", "day", "ts", "tz"):
        [statement] = statements(read(dbtable="few").join(big, name))
        assert rows_touched(pg, statement) < 10, statement
    pg.execute("SET enable_seqscan = off; SET enable_mergejoin = off; SET enable_hashjoin = off")
    [statement] = statements(read(dbtable="few").join(big, "m"))
    assert "Index Cond" in str(pg.execute(f"EXPLAIN {statement}").fetchall()), statement


def test_an_index_serves_a_correlated_aggregate(spark, pg, read, big):
    query = "SELECT id FROM {few} f WHERE i >= (SELECT max(id) FROM {big} b WHERE b.i = f.id)"
    frame = spark.sql(query, few=read(dbtable="few"), big=big)
    assert rows_touched(pg, *statements(frame)) < 10
    assert frame.collect() == [(7,)]


@pytest.mark.parametrize(
    ("schema", "rows", "sent"),
    [
        ("id long", [(5,), (7,), (None,)], '"id" IN (5, 7)'),
        ("s string", [("5",), ("7",), ("o'k",)], "\"s\" IN ('5', '7', 'o''k')"),
        ("id int, v string", [(5, "5"), (7, "7"), (9, "x")], "\"v\" IN ('5', '7', 'x')"),
    ],
)
def test_a_small_frame_sends_its_keys(start_server, connect, jdbc, big, schema, rows, sent):
    server = start_server("--log-level", "debug")
    spark = connect(server)
    small = spark.createDataFrame(rows, schema)
    large = spark.read.format("jdbc").options(**jdbc, dbtable="big").load()
    assert sorted(row.i for row in large.join(small, small.columns).collect()) == [5, 7]
    assert sent in server.log()
    assert large.join(small, small.columns, "left").count() == 20000
    assert large.join(small, small.columns, "anti").count() == 19998


def test_a_file_or_a_cached_frame_sends_its_keys(start_server, connect, jdbc, big, tmp_path):
    server = start_server("--log-level", "debug")
    spark = connect(server)
    large = spark.read.format("jdbc").options(**jdbc, dbtable="big").load()
    (tmp_path / "keys.csv").write_text("".join(f"{n}\n" for n in range(11, 5000, 10)))
    assert large.join(spark.read.csv(str(tmp_path), schema="id int"), "id").count() == 499
    assert '"id" IN (11, 21, 31, ' in server.log()
    cached = large.filter("i < 3").select((F.col("i") * 100).alias("id")).cache()
    both = large.join(large.select("id", F.col("i").alias("twin")), "id")
    assert sorted(row.twin for row in both.join(cached, "id").collect()) == [100, 200]
    assert re.search(r'JOIN big .*"id" IN \(100, 200\)', server.log())


def test_a_small_range_sends_its_keys(start_server, connect, jdbc, big):
    server = start_server("--log-level", "debug")
    spark = connect(server)
    large = spark.read.format("jdbc").options(**jdbc, dbtable="big").load()
    assert sorted(row.i for row in large.join(spark.range(5, 10, 2), "id").collect()) == [5, 7, 9]
    assert '"id" IN (5, 7, 9)' in server.log()


@pytest.mark.parametrize("spare", [1, 0], ids=["answers", "fails"])
def test_groups_that_are_needed_twice_are_computed_once(start_server, connect, pg, jdbc, spare):
    pg.execute(f"""CREATE TABLE sales AS SELECT n % 50 AS shop, n AS amount
        FROM generate_series(1, 1000) n UNION ALL SELECT 7, {2**31 - 1 - spare}""")
    server = start_server("--log-level", "debug")
    spark = connect(server)
    spark.read.format("jdbc").options(**jdbc, dbtable="sales").load().createTempView("sales")
    best = spark.sql("""WITH totals AS (SELECT shop, sum(amount + 1) AS total FROM sales GROUP BY 1)
        SELECT shop FROM totals WHERE total = (SELECT max(total) FROM totals)""")
    if spare:
        assert best.collect() == [(7,)]
    else:
        with pytest.raises(ArithmeticException, match="ARITHMETIC_OVERFLOW"):
            best.collect()
    assert len(re.findall("reading.*SELECT .*GROUP BY", server.log())) == 1


def test_parallel_workers_do_not_each_compute_a_joined_grouping(spark, pg, read):
    pg.execute("""CREATE TABLE lines AS SELECT n / 4 AS k, n % 10 AS v FROM generate_series(1, 200000) n;
        CREATE INDEX ON lines (k); ANALYZE""")
    # As for a table far larger than this one.
    eager = "SET parallel_setup_cost = 0; SET min_parallel_table_scan_size = 0; SET work_mem = 64"
    query = """SELECT count(*) FROM {lines} WHERE v = 9
        AND k IN (SELECT k FROM {lines} GROUP BY k HAVING min(v) = 6)"""
    frame = spark.sql(query, lines=read(dbtable="lines", sessionInitStatement=eager))
    assert "AS MATERIALIZED" in statements(frame)[0]
    assert frame.collect() == pg.execute(query.format(lines="lines")).fetchall()


def test_a_top_n_is_pushed_beneath_a_function_that_stays(big):
    frame = big.select("id", F.upper("m")).orderBy(F.desc("id")).limit(2)
    assert statements(frame)[0].endswith('ORDER BY t1."id" DESC LIMIT 2')
    assert frame.collect() == [(20000, "SAD"), (19999, "SAD")]


def test_a_join_that_multiplies_rows_stays_in_the_engine(big):
    frame = big.select("m", "id").join(big.select("m", "i"), "m")
    assert re.search(r"join on m +stays here: scanning is cheaper", explained(frame))
    assert len(statements(frame)) == 2


def test_explain_names_what_has_no_exact_form(big):
    frame = big.groupBy("m").agg(F.max(F.col("s").rlike("7")))
    assert re.search(r"Aggregate by .* stays here: `rlike` has no exact form", explained(frame))


def test_each_option_keeps_its_step_in_the_engine(read, big):
    for option, step, keyword in [
        ("pushDownPredicate", lambda t: t.filter("i > 19998").groupBy().count(), "WHERE"),
        ("pushDownAggregate", lambda t: t.groupBy("m").count(), "GROUP BY"),
        ("pushDownLimit", lambda t: t.orderBy("id").limit(2), "LIMIT"),
        ("pushDownOffset", lambda t: t.orderBy("id").offset(1).limit(2), "OFFSET"),
        ("pushDownJoin", lambda t: t.filter("i < 3").select("id").join(t, "id"), "JOIN"),
    ]:
        pushed, kept = step(big), step(read(dbtable="big", **{option: "false"}))
        assert keyword in str(statements(pushed))
        assert keyword not in str(statements(kept))
        assert f"`{option}` is false" in explained(kept)
        assert sorted(pushed.collect()) == sorted(kept.collect())


def test_postgresql_draws_a_sample_only_when_asked(pg, read, big):
    assert "TABLESAMPLE" not in explained(big.sample(False, 0.1, 3))
    sample = read(dbtable="big", pushDownTableSample="true").sample(False, 0.1, 3).select("id")
    drawn = pg.execute("SELECT id FROM big TABLESAMPLE BERNOULLI (10) REPEATABLE (3)").fetchall()
    assert sorted(sample.collect()) == sorted(drawn)
    assert sample.count() == len(drawn)
    pg.execute("CREATE VIEW shown AS TABLE big")
    assert 1500 < read(dbtable="shown", pushDownTableSample="true").sample(0.1, 3).count() < 2500

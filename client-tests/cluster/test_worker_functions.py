"""A function that a worker makes again computes what the server's does."""

import pytest

from harness.observe import explained
from harness.queries import PUSHDOWN_OFF
from harness.workers import GIVING_UP, Worker, cluster, naming

SCALARS = """
    i + 1; i * f; d / 3; d * d; -i; i div 2; i % 3; try_divide(i, i - 2); i & 6; abs(d); f <=> 0.5
    round(d, 1); round(f, -1); sqrt(i); pow(f, 2); conv(i, 10, 2); greatest(i, f); nanvl(f, 0)
    CAST(i AS string); CAST(d AS int); try_cast(s AS int); CAST(t AS date); CAST(day AS timestamp)
    s LIKE 'a%'; s RLIKE '[0-4]$'; regexp_replace(s, '[a-c]', '-'); regexp_extract(s, '(\\\\d)', 1)
    upper(s); substring(s, 2, 2); concat_ws('-', s, i); lpad(s, 8, '*'); split(s, 'b'); trim(c)
    format_string('%05d', i); format_number(d, 1); to_char(d, '999D99'); translate(s, 'ab', 'x')
    c = 'a'; c IN ('a', 'bb'); i BETWEEN 2 AND 4; coalesce(s, 'none'); nullif(i, 2); if(i > 2, s, c)
    CASE WHEN i > 3 THEN d ELSE 0 END; i > 1 AND 6 / (i - 1) > 2; md5(s); sha2(s, 256); hash(i, s)
    year(day); hour(t); date_add(day, i); add_months(day, 1); datediff(day, DATE'2020-01-01')
    date_trunc('day', t); date_format(t, 'yyyy HH:mm z'); t + INTERVAL 1 MONTH; t - t
    to_timestamp(CAST(day AS string), 'yyyy-MM-dd'); unix_timestamp(t); extract(week FROM day)
    from_utc_timestamp(t, 'Asia/Tokyo'); months_between(t, day); t < current_timestamp()
    a[0]; element_at(a, -1); size(a); array_contains(a, 2); sort_array(a, false); slice(a, 1, 1)
    array(i, 1); array_union(a, array(1, NULL)); map(i, s)[2]; struct(i, s AS text); sequence(1, i)
    named_struct('x', d).x; to_json(struct(i, t)); from_json(j, 'n INT'); get_json_object(j, '$.n')
    from_csv(s, 'x STRING', map('sep', 'b')); base64(encode(s, 'UTF-16')); explode(a)
"""
AGGREGATES = """
    count(*); count(s); count(DISTINCT s); count(DISTINCT i, s); count_if(i > 2); sum(i); sum(d)
    sum(f); sum(DISTINCT i); try_sum(i); avg(i); avg(d); min(f); max(s); min(t); max(a)
    sum(i) FILTER (WHERE f > 1); max_by(s, i); bool_or(i > 5); bit_xor(i); median(i); mode(c)
    percentile(i, array(0.25, 0.5)); percentile_approx(i, 0.5); approx_count_distinct(s)
    round(stddev(i), 9); round(corr(i, f), 9); round(skewness(i), 9); sort_array(collect_list(i))
    sort_array(collect_set(c)); first(i % 2); sum(t - TIMESTAMP'2020-01-01')
"""


def listed(text):
    return [item.strip() for line in text.strip().splitlines() for item in line.split("; ")]


@pytest.fixture(scope="module")
def distributed():
    with cluster() as (server, _):
        yield server


@pytest.mark.parametrize("settings", [("true", "UTC"), ("false", "America/New_York")])
def test_functions_are_sent_and_answer_the_same(distributed, server, connect, pg, jdbc, settings):
    pg.execute("""CREATE TABLE t AS SELECT i, i / 2.0::float8 AS f, (i * 1.25)::numeric(9,2) AS d,
        NULLIF('ab' || i, 'ab3') AS s, repeat('a', 1 + i / 7)::char(3) AS c, ARRAY[i, 2] AS a,
        '2024-03-08'::date + i AS day, '2024-03-10 3:00Z'::timestamptz + i * '1h'::interval AS t,
        json_build_object('n', i) AS j FROM generate_series(1, 8) i""")
    split = {"partitionColumn": "i", "lowerBound": 1, "upperBound": 9, "numPartitions": 4}
    sessions = connect(distributed), connect(server)
    for spark in sessions:
        spark.conf.set("spark.sql.ansi.enabled", settings[0])
        spark.conf.set("spark.sql.session.timeZone", settings[1])
        reader = spark.read.format("jdbc").options(**jdbc, **PUSHDOWN_OFF, **split, dbtable="t")
        reader.load().createOrReplaceTempView("t")
    for query in [
        f"SELECT {', '.join(listed(SCALARS))} FROM t",
        f"SELECT i % 2, {', '.join(listed(AGGREGATES))} FROM t GROUP BY 1",
    ]:
        sent, kept = (spark.sql(query) for spark in sessions)
        assert explained(sent).splitlines()[1] == "On workers"
        assert sorted(map(repr, sent.collect())) == sorted(map(repr, kept.collect()))
    assert not GIVING_UP.findall(distributed.log())


def test_distinct_aggregates_are_sent_as_groupings_that_spill(distributed, connect, pg, jdbc):
    pg.execute("CREATE TABLE t AS SELECT i, nullif(i % 7, 2) AS n FROM generate_series(1, 99) i")
    split = {"partitionColumn": "i", "lowerBound": 1, "upperBound": 99, "numPartitions": 4}
    spark = connect(distributed)
    reader = spark.read.format("jdbc").options(**jdbc, **PUSHDOWN_OFF, **split, dbtable="t")
    reader.load().createOrReplaceTempView("t")
    query = """SELECT i % 2, count(DISTINCT n), sum(DISTINCT i % 9), count(DISTINCT 'a' || n),
        count(n), sum(i) FROM t GROUP BY 1"""
    assert explained(spark.sql(query)).splitlines()[1] == "On workers"
    assert sorted(map(tuple, spark.sql(query).collect())) == sorted(pg.execute(query))
    assert not GIVING_UP.findall(distributed.log())


def test_distinct_aggregates_spill_on_a_server_that_has_workers(start_server, connect):
    with Worker() as worker:
        spark = connect(start_server(*naming([worker]), "--memory-limit", "32M"))
        rows = spark.range(0, 100_000, 1, 2).selectExpr("id", "concat(id, repeat('x', 400)) AS s")
        counts = rows.selectExpr("count(DISTINCT s)", "count(DISTINCT id % 9)").first()
        assert tuple(counts) == (100_000, 9)

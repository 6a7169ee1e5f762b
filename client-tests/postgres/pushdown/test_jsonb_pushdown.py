"""Functions of JSON fetch only the members that they read, and their filters use indexes."""

import json
import re

import pytest
from pyspark.errors import PySparkException
from pyspark.sql import functions as F

from harness import queries
from harness.observe import rows_touched, statements

VALUES = [
    *("370", '"370"', "370.0", "3.7e2", '"0370"', "-0", "1.50", '"1.50"', '"1.5"', "1e-7", "1e30"),
    *("12345678.5", "1" + "0" * 400 + ".5", "9223372036854775808", "true", '"true"', "null"),
    *('"null"', '""', r'"a\"\\\n\u0001é😀"', '"[1]"', "[1]", "[]", "{}", "[[1.0, 2], [null]]"),
    *('{"k": 1.10, "K": [{"k": "x"}, {"k": 2}]}', '[{"k": 370}, {"k": null}]'),
]
ODD_NAME = 'o"d,d\\ {x}'
PATHS = [
    *("$.k", "$.K", "$.k.k", "$.k[0]", "$.k[0][*]", "$.k[*].k", "$.k[*][*]", "$.k.K[1].k", "$[0]"),
    *("$['a.b']", f"$.{ODD_NAME}", "$.0", "$", "$.k[9999999999]", "k"),
]
SCHEMAS = [
    *("k string, K string", "k int", "k bigint, x date", "k double", "k boolean"),
    *("k struct<k: double, K: array<struct<k: string>>>", "k int, _corrupt_record string"),
]


@pytest.fixture
def frames(spark, pg, read):
    """The same documents with pushdown and without."""
    spark.conf.set("spark.sql.caseSensitive", "true")
    documents = [None, *VALUES]
    for value in VALUES:
        documents.append(f'{{"k": 0, "k": {value}, "K": 1, "0": 2}}')
        documents.append(f'{{"a.b": {value}, {json.dumps(ODD_NAME)}: {value}, "k": [{value}]}}')
        documents.append(f'{{"k": {value}, "wide": {list(range(2000))}}}')
    # Spark's parser takes 1,000 levels.
    documents += [f'{{"k": 370, "deep": {"[" * n}{"]" * n}}}' for n in (999, 1000)]
    pg.execute("CREATE TABLE t (id serial, body jsonb); CREATE INDEX ON t USING gin (body)")
    pg.cursor().executemany("INSERT INTO t (body) VALUES (%s)", [(it,) for it in documents])
    return read(dbtable="t"), read(dbtable="t", **queries.PUSHDOWN_OFF)


def assert_alike(frames, step):
    pushed, kept = (sorted(map(repr, step(frame).collect())) for frame in frames)
    assert pushed == kept


def fetches_documents(frame):
    return any(re.search(r'(SELECT|,) (t\d+\.)?"body"(,| FROM)', it) for it in statements(frame))


@pytest.mark.parametrize("path", PATHS)
def test_a_path_gives_sparks_text(frames, path):
    value = F.get_json_object("body", path)
    assert_alike(frames, lambda t: t.select("id", value))
    for text in ("370", "1.5", "true", "null", "[1]", "0"):
        assert_alike(frames, lambda t, text=text: t.filter(value == text).select("id"))


@pytest.mark.parametrize(
    "condition",
    [
        *("{} IS NULL", "{} IS NOT NULL", "{} != '370'", "{} > '1.5'", "{} LIKE '%E%'"),
        *("{} IN ('370', '', 'x', '-0')", "{} NOT IN ('1.5', '[1]', 'a', 'b')", "{} <=> '370'"),
        *("upper({}) = 'TRUE'", "try_cast({} AS INT) = 370", "try_cast({} AS BIGINT) IS NULL"),
        *("try_cast({} AS DOUBLE) > 1.5", "NOT try_cast({} AS BOOLEAN)"),
    ],
)
def test_a_filter_keeps_sparks_rows(frames, condition):
    condition = condition.format("get_json_object(body, '$.k')")
    assert " WHERE " in statements(frames[0].filter(condition))[0]
    assert_alike(frames, lambda t: t.filter(condition).select("id"))


def test_a_filter_hides_no_value_that_fails_its_cast(pg, frames):
    for value in ("370.0", '"x"', "9223372036854775808", "[]"):
        pg.execute("UPDATE t SET body = %s", [f'{{"k": {value}}}'])
        with pytest.raises(PySparkException, match="CAST_INVALID_INPUT"):
            frames[0].filter("get_json_object(body, '$.k') = 7").collect()


@pytest.mark.parametrize("schema", SCHEMAS)
def test_from_json_gives_sparks_fields(frames, schema):
    def parsed(frame):
        return frame.select("id", F.from_json("body", schema).alias("j"))

    assert_alike(frames, parsed)
    assert_alike(frames, lambda t: parsed(t).select("id", "j.k"))
    assert_alike(frames, lambda t: parsed(t).filter("j.k IS NULL").select("id"))
    if "struct" not in schema:
        constant = "true" if "boolean" in schema else "'370'"
        assert_alike(frames, lambda t: parsed(t).filter(f"j.k = {constant}"))
    assert fetches_documents(parsed(frames[0])) == ("_corrupt_record" in schema)


def test_failfast_sees_the_whole_record(frames):
    parsed = F.from_json("body", "k int, K int", {"mode": "FAILFAST"})
    with pytest.raises(PySparkException, match="MALFORMED_RECORD_IN_PARSING"):
        frames[0].filter(parsed.K == 5).collect()


def test_json_tuple_gives_sparks_text(frames):
    def step(frame):
        return frame.select("id", F.json_tuple("body", "k", "a.b", ODD_NAME, "k"))

    assert_alike(frames, step)
    assert_alike(frames, lambda t: step(t).filter("c0 = '370' OR c1 > '1.5'"))
    assert not fetches_documents(step(frames[0]))


@pytest.mark.parametrize(
    "query",
    [
        "SELECT get_json_object(body, '$.k'), count(*) FROM {t} GROUP BY 1",
        "SELECT count(*) FROM {t} WHERE get_json_object(body, '$.k') RLIKE '7'",
        "SELECT a.id, from_json(b.body, 'k int') FROM {t} a LEFT JOIN {t} b ON a.id = b.id + 9",
        "SELECT a.id FROM {t} a JOIN range(400) r ON get_json_object(body, '$.k') = string(r.id)",
        "SELECT rank() OVER (ORDER BY get_json_object(body, '$.k')) FROM {t}",
        "SELECT (SELECT max(get_json_object(body, '$.K')) FROM {t})",
    ],
)
def test_members_take_the_place_of_documents_through_other_steps(spark, frames, query):
    assert not fetches_documents(spark.sql(query, t=frames[0]))
    assert_alike(frames, lambda t: spark.sql(query, t=t))


def test_only_the_fields_that_are_read_are_fetched(frames):
    schema = ", ".join(f"{name} string" for name in "abcdefghijk")
    [statement] = statements(frames[0].select(F.from_json("body", schema).alias("j")).select("j.k"))
    assert re.findall(r"-> '(\w)'", statement) == ["k"]


def test_a_document_that_is_needed_whole_is_fetched_once(frames):
    frame = frames[0].withColumn("k", F.get_json_object("body", "$.k"))
    assert statements(frame) == ['SELECT "id", "body" FROM t']


@pytest.mark.parametrize(
    "index",
    [
        "USING gin (body)",
        "USING gin (body jsonb_path_ops)",
        "((body -> 'user' ->> 'id')); CREATE INDEX ON t ((body ->> 'kind'))",
        "((body #>> '{user,id}')); CREATE INDEX ON t ((body ->> 'kind'))",
    ],
)
def test_indexes_serve_filters_on_members(pg, read, index):
    pg.execute(f"""CREATE TABLE t AS SELECT n AS id, jsonb_build_object('kind', 'k' || n,
        'user', jsonb_build_object('id', n)) AS body FROM generate_series(1, 20000) n;
        CREATE INDEX ON t {index}; ANALYZE""")
    table = read(dbtable="t")
    for frame in [
        table.filter("get_json_object(body, '$.user.id') = '7'"),
        table.filter("get_json_object(body, '$.kind') IN ('k7', 'a', 'b', 'c')"),
        table.filter("from_json(body, 'user struct<id: bigint>').user.id = 7"),
        table.select("id", F.json_tuple("body", "kind")).filter("c0 = 'k7'"),
    ]:
        assert rows_touched(pg, *statements(frame)) < 10
        assert [row.id for row in frame.collect()] == [7]

"""SQL in options is taken as pgjdbc takes it."""

import datetime as dt

import pytest
from pyspark.errors import IllegalArgumentException

# An expression, and its value as text.
EXPRESSIONS = {
    "j ?? 'a'": "true",
    "j ? 'a'": "true",
    "j ??| ARRAY['z', '??']": "true",
    "j ?| ARRAY['z', '?']": "false",
    "j ??& ARRAY['a', 'z']": "false",
    "j @?? '$.a'": "true",
    "'??{d}' || E'\\'??' || $x$??{t $x$ /* {d */ -- {fn\n": "??{d}'????{t ",
    "{d '2020-02-29'} + 1": "2020-03-01",
    "{T '01:02:03'}": "01:02:03",
    "{ts '2020-01-01 01:02:03.5'}": "2020-01-01 01:02:03.5",
    "'a_' LIKE 'a|_' {escape '|'}": "true",
    "(SELECT count(b) FROM {oj (VALUES (1)) a LEFT JOIN (VALUES (2)) b ON a = b})": "0",
    "{fn ucase({fn concat('a,', {fn left('b)c', 2)})})}": "A,B)",
    "{fn concat('a', NULL)}": None,
    "{fn length('a  ')}": "1",
    "{fn right('abc', 2)}": "bc",
    "{fn locate('b', 'abcb')}": "2",
    "{fn insert('abcd', 2, 2, 'X')}": "aXd",
    "{fn log10(100)}": "2",
    "{fn truncate(1.29, 1)}": "1.2",
    "{fn ifnull(NULL, (ARRAY[1, 2])[2])}": "2",
    "{fn abs(-1)}": "1",
    "{fn curdate()} = current_date": "true",
    "{fn dayofweek({d '2020-01-01'})}": "4",
    "{fn timestampadd(SQL_TSI_QUARTER, 1, {d '2020-01-01'})}": "2020-04-01 00:00:00",
    "{fn timestampdiff(SQL_TSI_DAY, {ts '2020-01-01'}, {ts '2020-01-03 01:00'})}": "2",
}


@pytest.fixture(autouse=True)
def table(pg):
    pg.execute("""CREATE TABLE t (id int, j jsonb, "d??" date);
        INSERT INTO t VALUES (1, '{"a": 1, "??": 2}', '2020-01-01'), (2, '{}', '2021-01-01')""")


def test_escapes_are_rewritten_outside_strings_and_comments(read):
    columns = ", ".join(f"({sql})::text AS c{at}" for at, sql in enumerate(EXPRESSIONS))
    row = read(query=f"SELECT {columns} FROM t WHERE id = 1").first()
    assert dict(zip(EXPRESSIONS, row, strict=True)) == EXPRESSIONS


def test_every_option_that_is_sql_takes_escapes(spark, pg, read, jdbc):
    found = """SELECT id FROM t WHERE j ?? 'a' AND "d??" < {d '2020-06-01'}"""
    for options in (
        {"query": found},
        {"dbtable": f"({found}) s"},
        {"dbtable": "s", "prepareQuery": f"WITH s AS ({found})"},
        {"dbtable": "s", "sessionInitStatement": f"CREATE TEMP VIEW s AS {found}"},
    ):
        assert read(**options).collect() == [(1,)], options
    predicates = ["j ?? 'a'", """"d??" > {d '2020-06-01'}"""]
    split = spark.read.jdbc(jdbc["url"], "t", predicates=predicates, properties=jdbc)
    assert sorted(row.id for row in split.collect()) == [1, 2]
    writer = spark.sql("SELECT date'2020-01-01' AS day WHERE false").write.format("jdbc")
    partitioned = "PARTITION BY LIST ((day > {d '2020-06-01'}))"
    writer.options(**jdbc, dbtable="made", createTableOptions=partitioned).save()
    (key,) = pg.execute("SELECT pg_get_partkeydef('made'::regclass)").fetchone()
    assert str(dt.date(2020, 6, 1)) in key


@pytest.mark.parametrize(
    ("sql", "cause"),
    [
        ("{d '2020-01-01'", "no closing brace"),
        ("{fn now}", "needs parentheses"),
        ("{fn lcase('a', 'b')}", "takes 1 arguments, not 2"),
        ("{fn timestampadd(DAY, 1, now())}", "SQL_TSI_DAY"),
        ("{fn abs(" * 1000, "nested too deeply"),
        ("{fn right(" * 40 + "'a'" + ", 1)}" * 40, "too much SQL"),
    ],
    ids=range(6),
)
def test_a_faulty_escape_is_named(read, sql, cause):
    with pytest.raises(IllegalArgumentException, match=f"`query`.*{cause}"):
        read(query=f"SELECT {sql}").collect()


@pytest.mark.parametrize(
    "clause",
    [
        "LIMIT 1",
        "WHERE id = 1 OR id = 3",
        "ORDER BY id FETCH FIRST ROW ONLY",
        "x order by x.id desc offset 1",
        "EXCEPT SELECT * FROM t WHERE id = 2",
        "GROUP BY 1, 2, 3 HAVING id = 1",
    ],
)
def test_a_dbtable_keeps_its_trailing_clause(read, clause):
    frame = read(dbtable=f"t {clause}")
    assert (frame.count(), len(frame.selectExpr("1").limit(5).collect())) == (1, 1)
    assert [row.id for row in frame.collect()] == [1]
    assert frame.filter("id = 2").collect() == []

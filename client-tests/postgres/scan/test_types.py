"""Each type against PostgreSQL's own text for it, on seeded random values and at its edges."""

import datetime as dt
import random
import struct
import uuid
from decimal import Decimal

import pytest
from pyspark.errors import PySparkException

from harness.postgres import jdbc_options


def text(rng):
    return "".join(rng.choices("ab ,\"'\\{}\n\té李😀", k=rng.randrange(12)))


def integer(bits):
    return lambda rng: rng.randrange(-(2 ** (bits - 1)), 2 ** (bits - 1)) >> rng.randrange(bits)


def decimal(precision, scale):
    def value(rng):
        digits = rng.choices("0001234567899", k=rng.randint(1, precision))
        return Decimal(f"{rng.choice('+-')}{''.join(digits)}E{-scale}")

    return value


def moment(rng):
    return dt.datetime(1, 1, 5) + dt.timedelta(microseconds=rng.randrange(315 * 10**15))


# A type, a maker of values, and the SQL for what Spark should see of column `v`.
RANDOM = [
    ("bool", lambda rng: rng.random() < 0.5, "v"),
    ("int2", integer(16), "v"),
    ("int4", integer(32), "v"),
    ("int8", integer(64), "v"),
    ("float4", lambda rng: rng.uniform(-1, 1) * 10 ** rng.randint(-30, 30), "v::float8"),
    ("float8", lambda rng: struct.unpack("<d", rng.randbytes(7) + b"\x41")[0], "v"),
    *(
        (f"numeric({precision},{scale})", decimal(precision, scale), "v")
        for precision, scale in [(38, 0), (38, 37), (15, 2), (9, 3), (20, 5), (2, 6), (5, -3)]
    ),
    ("numeric(60,10)", decimal(38, 10), "v"),
    ("numeric", decimal(40, 23), "round(v, 18)"),
    ("text", text, "v"),
    ("char(12)", text, "v"),
    ("bytea", lambda rng: rng.randbytes(rng.randrange(9)), "v"),
    ("uuid", lambda rng: uuid.UUID(bytes=rng.randbytes(16)), "v::text"),
    ("jsonb", lambda rng: f'{{"b":{rng.random()},"a":[null]}}', "v::text"),
    ("date", lambda rng: moment(rng).date(), "v"),
    ("timestamp", moment, "v"),
    ("timestamptz", moment, "v"),
    ("time", lambda rng: moment(rng).time(), "date '1970-01-01' + v"),
    ("timetz", lambda rng: f"{moment(rng).time()}{rng.randint(-12, 12):+}", "'epoch'::date + v"),
    ("interval", lambda rng: f"{rng.randint(-99, 99)} months {rng.random():f} days", "v::text"),
    ("inet", lambda rng: ".".join(map(str, rng.randbytes(4))), "host(v)"),
    ("bit(1)", lambda rng: rng.choice("01"), "v = '1'"),
]


@pytest.mark.parametrize(("kind", "make", "seen"), RANDOM, ids=[case[0] for case in RANDOM])
def test_random_values_read_as_postgres_has_them(pg, read, kind, make, seen):
    rng = random.Random(kind)
    pg.execute(f"CREATE TABLE t (id int, v {kind})")
    with pg.cursor().copy("COPY t FROM STDIN") as copy:
        for index in range(1000):
            copy.write_row((index, None if rng.random() < 0.1 else make(rng)))
    pg.execute(f"""CREATE TABLE lists AS
        SELECT array_agg(v ORDER BY id)::{kind}[] AS v FROM t GROUP BY id / 7 ORDER BY id / 7""")
    want = [row[0] for row in pg.execute(f"SELECT {seen} FROM t ORDER BY id")]

    def column(**options):
        return read(**options, preferTimestampNTZ=True).toArrow()["v"].to_pylist()

    assert column(dbtable="t") == want
    assert column(dbtable="lists") == [want[start : start + 7] for start in range(0, len(want), 7)]


def test_arrays_have_the_depth_of_their_declaration_or_their_values(pg, read):
    pg.execute("""CREATE TABLE declared (v int[][][]);
        INSERT INTO declared VALUES (NULL), ('{}'), ('{{{1,NULL}},{{3,4}}}');
        CREATE TABLE copied AS TABLE declared; CREATE VIEW viewed AS TABLE declared""")
    for table in ("declared", "copied", "viewed", "(SELECT v || '{}' AS v FROM declared) s"):
        frame = read(dbtable=table)
        assert frame.dtypes == [("v", "array<array<array<int>>>")]
        assert frame.collect()[2].v == [[[1, None]], [[3, 4]]]


@pytest.mark.parametrize(
    ("declared", "scale"), [("65,30", 18), ("40,25", 23), ("50,45", 33), ("50,10", 10)]
)
def test_a_wide_numeric_is_rounded_and_compared_as_it_is_read(pg, read, declared, scale):
    unit, large = Decimal(f"1e-{scale}"), Decimal(f"25e{36 - scale}")
    pg.execute(f"""CREATE TABLE t AS SELECT v::numeric({declared})
        FROM unnest(ARRAY[{large}, {unit}, {unit / 2}, {unit / 3}, -{unit / 2}]) v""")
    frame = read(dbtable="t")
    assert frame.dtypes == [("v", f"decimal(38,{scale})")]
    assert [row.v for row in frame.collect()] == [large, unit, unit, 0, -unit]
    assert frame.filter(f"v = {unit:f}BD").count() == 2
    assert frame.filter(f"v > CAST(0 AS decimal(38,{scale}))").count() == 3
    assert dict(frame.groupBy("v").count().collect()) == {large: 1, unit: 2, 0: 1, -unit: 1}
    assert frame.filter(f"v = {unit:f}BD").groupBy().sum().first()[0] == 2 * unit


def test_custom_schema_keeps_the_whole_scale_of_a_wide_numeric(read):
    frame = read(query="SELECT 1e-30::numeric(65,30) AS v", customSchema="v DECIMAL(38,30)")
    assert frame.first().v == Decimal("1e-30")


def test_an_array_of_a_domain_reads_as_it_is_printed(pg, read):
    pg.execute("""CREATE DOMAIN flag AS bool; CREATE DOMAIN sure AS flag;
        CREATE DOMAIN code AS char(3); CREATE DOMAIN host AS inet; CREATE DOMAIN ints AS int[];
        CREATE DOMAIN area AS box;
        CREATE TABLE t (f flag[][], s sure[], c code[], h host[], i ints[], a area[]);
        INSERT INTO t VALUES ('{{t},{NULL}}', '{f}', '{a}', '{10.0.0.1}', '{"{1,2}"}',
            '{(1,1),(0,0)}')""")
    printed = ([["t"], [None]], ["f"], ["a  "], ["10.0.0.1"], ["{1,2}"], ["(1,1),(0,0)"])
    assert read(dbtable="t").first() == printed


def test_domains_read_as_their_base_and_other_types_as_text(pg, read):
    pg.execute("""CREATE DOMAIN price AS numeric(6,2); CREATE DOMAIN ints AS int[];
        CREATE TYPE pair AS (a int, b int); CREATE TYPE mood AS ENUM ('a b');
        CREATE TABLE t (p price, i ints, r pair, m mood[], b box[], c cidr);
        INSERT INTO t VALUES (1.5, '{1}', '(,)', '{a b}', '{(1,1),(0,0)}', NULL)""")
    row = read(dbtable="t").filter("r IS NOT NULL").first()
    assert tuple(row) == (Decimal("1.50"), [1], "(,)", ["a b"], ["(1,1),(0,0)"], None)


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        ("date '-infinity'", "0001-01-03"),
        ("timestamptz '-infinity'", "0001-01-03 00:00:00"),
        ("date '0044-03-15 BC'", "-0043-03-15"),
        ("date '1582-10-10'", "1582-10-10"),
        ("timestamp '20000-01-01'", "+20000-01-01 00:00:00"),
        ("time '24:00'", "1970-01-02 00:00:00"),
    ],
)
def test_far_times_read_exactly(spark, read, value, shown):
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    assert read(query=f"SELECT {value} AS v").selectExpr("CAST(v AS STRING)").first()[0] == shown


@pytest.mark.parametrize(
    "value",
    [
        "1e30::numeric(50,10)",
        "1e20::numeric(65,30)",
        "99999999999999999999.9999999999999999995",
        "1e5000",
        "'Infinity'::numeric",
        "timestamp '294276-12-31'",
        "unnest(ARRAY['{1}', '{{1}}'])::int[]",
    ],
)
def test_a_value_that_does_not_fit_is_an_error_that_names_the_column(read, value):
    with pytest.raises(PySparkException, match="Column `odd`.*customSchema"):
        read(query=f"SELECT {value} AS odd").collect()


@pytest.mark.parametrize(
    ("encoding", "words"),
    [("LATIN1", "a é ÿ"), ("WIN1252", "a é €"), ("EUC_JP", "a 亜 雷"), ("SQL_ASCII", "a é 李")],
)
def test_any_server_encoding_reads_and_filters_as_utf8(spark, postgres, encoding, words):
    name, words = f"in_{encoding.lower()}", words.split()
    with postgres.connect() as admin:
        admin.execute(f"CREATE DATABASE {name} ENCODING {encoding} LOCALE 'C' TEMPLATE template0")
    with postgres.connect(name) as pg:
        pg.execute('CREATE TABLE t AS SELECT unnest(%s::text[]) AS "wört"', [words])
        frame = spark.read.format("jdbc").options(**jdbc_options(pg), dbtable="t").load()
    word = frame["wört"]
    for condition, want in [
        (word != "😀", words),
        (word > words[1], words[2:]),
        (word.like("_"), words),
    ]:
        assert [row[0] for row in frame.filter(condition).collect()] == want
    postgres.drop_database(name)

"""Values arrive as INSERT would store them, or fail with the name of their column."""

import datetime as dt
import random
import struct
from decimal import Decimal

import pytest
from pyspark.errors import PySparkException

TYPES = """CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE TYPE pair AS (a int, b text);
    CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE DOMAIN code AS varchar(2);
    CREATE DOMAIN codes AS code[]"""

# A value in Spark, the same in PostgreSQL, and the types of the columns that it goes to.
NUMBERS = ["smallint", "int", "bigint", "real", "float8", "numeric", "numeric(8, 2)", "text"]
ASSIGNMENTS = [
    ("-7Y", "-7", NUMBERS),
    ("12000L", "12000", [*NUMBERS, "positive", "oid", "money", "char(6)"]),
    ("-2.50BD", "-2.50", NUMBERS),
    ("0.005BD", "0.005", NUMBERS),
    ("2.5D", "2.5::float8", NUMBERS),
    ("0.0D", "0::float8", NUMBERS),
    ("-1.1F", "-1.1::real", NUMBERS),
    ("0.1D + 0.2D", "0.1::float8 + 0.2", NUMBERS),
    ("1.25e300D", "1.25e300::float8", ["numeric", "text"]),
    ("-1.25e-300D", "-1.25e-300::float8", ["numeric", "numeric(3, 1)"]),
    ("double('NaN')", "'NaN'::float8", ["numeric", "real", "float8"]),
    ("double('-inf')", "'-inf'::float8", ["real", "float8"]),
    ("true", "true", ["bool", "text"]),
    ("true", "B'1'", ["bit(1)"]),
    ("binary('101')", "B'101'", ["bit(3)", "varbit"]),
    ("X'005c'", "'\\x005c'::bytea", ["bytea", "text"]),
    ("NULL", "NULL", ["int", "int[]", "point", "aclitem", "codes"]),
    ("DATE '2024-02-29'", "date '2024-02-29'", ["date", "timestamp", "timestamptz", "text"]),
    ("DATE '-0043-03-15'", "date '0044-03-15 BC'", ["date", "timestamptz"]),
    ("TIMESTAMP '1969-12-31 23:59:58.678901Z'", "timestamptz '1969-12-31 23:59:58.678901+00'",
     ["date", "timestamp", "timestamptz(2)", "time", "timetz", "text"]),
    ("TIMESTAMP_NTZ '2024-01-02 03:04:05'", "timestamp '2024-01-02 03:04:05'", ["timestamptz"]),
    ("INTERVAL '-1 02:03:04.5' DAY TO SECOND", "interval '-26:03:04.5'", ["interval"]),
    ("INTERVAL '1-2' YEAR TO MONTH", "interval '14 months'", ["interval"]),
    ("'12  '", "'12  '", ["int", "numeric", "json", "jsonb", "code", "varchar(3)", "name", "xml"]),
    ("'ok'", "'ok'", ["mood", "bytea", "tsvector"]),
    ("'{A0EEBC99-9C0B4EF8-BB6D-6BB9-BD380A11}'", "'a0eebc999c0b4ef8bb6d6bb9bd380a11'", ["uuid"]),
    ("'10.1.0.0/16'", "'10.1.0.0/16'", ["inet", "cidr"]),
    ("'[1,5]'", "'[1,5]'", ["int4range", "numrange"]),
    ("'(1,2)'", "'(1,2)'", ["pair", "point"]),
    ("'{1,2}'", "'{1,2}'", ["int[]", "codes"]),
    ("array(1, NULL)", "ARRAY[1, NULL]", ["bigint[]", "numeric(3, 1)[]", "positive[]", "text"]),
    ("array(array('ok'), array(NULL))", "'{{ok},{NULL}}'", ["mood[]", "codes", "text[]"]),
    ("array('(1,1),(0,0)', '(2,2),(0,0)')", "'{(1,1),(0,0);(2,2),(0,0)}'", ["box[]"]),
    ("array('[1]', '\"a\"')", "ARRAY['[1]', '\"a\"']::jsonb[]", ["jsonb[]"]),
    ("array()", "'{}'", ["int[]", "inet[]"]),
]  # fmt: skip


@pytest.mark.parametrize("route", ["alone", "beside text", "without temp"])
def test_values_are_assigned_as_by_insert(spark, pg, target, route):
    pg.execute(TYPES)
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    login = target.login("USAGE ON SCHEMA public", temp=route != "without temp")
    # Only PostgreSQL parses a point, so the whole row is then sent as text.
    beside = ", '(0,0)' AS p" if route == "beside text" else ""
    cases = [(ours, theirs, ty) for ours, theirs, types in ASSIGNMENTS for ty in types]
    for ours, theirs, ty in cases:
        pg.execute(f"""DROP TABLE IF EXISTS t CASCADE; CREATE TABLE t (v {ty}, p point);
            CREATE VIEW w AS TABLE t; GRANT INSERT ON t, w TO PUBLIC; INSERT INTO t VALUES ({theirs})""")
        table = "w" if route == "without temp" else "t"
        target.write(spark.sql(f"SELECT {ours} AS v{beside}"), dbtable=table, **login)
        inserted, written = target.rows("v::text")
        assert written == inserted, (ours, ty)


@pytest.mark.parametrize(
    ("value", "ty", "reason"),
    [
        ("70000", "smallint", "`70000`.*out of range"),
        ("2147483647.5BD", "int", "out of range"),
        ("double('NaN')", "bigint", "out of range"),
        ("9.3e18D", "bigint", "out of range"),
        ("1e300D", "real", "out of range"),
        ("1e-300D", "real", "out of range"),
        ("99.95BD", "numeric(3, 1)", "overflow"),
        ("0", "positive", "check constraint"),
        ("NULL", "int NOT NULL", "not-null"),
        ("'abc'", "code", "too long"),
        ("array('abc')", "codes", "too long"),
        ("'a\\u0000b'", "text", "0x00"),
        ("'a\\u0000b'", "inet", "0x00"),
        ("'a0eebc99'", "uuid", "not valid"),
        ("'{'", "jsonb", "invalid input"),
        ("'{'", "json", "invalid input"),
        ("'glad'", "mood", "invalid input"),
        ("'10.0.0.256'", "inet", "invalid input"),
        ("DATE '-5000-01-01'", "date", "out of range"),
        ("DATE '+400000-01-01'", "timestamp", "out of range"),
        ("TIMESTAMP '-5000-01-01'", "timestamptz", "out of range"),
        ("array(array(1), array(2, 3))", "int[]", "one length"),
        ("array(array(1), NULL)", "int[]", "one length"),
        ("1", "bool", "is of type boolean"),
        ("1", "jsonb", "is of type jsonb"),
        ("array(1)", "int", "is of type integer"),
        ("struct(1)", "jsonb", "to_json"),
    ],
)
def test_a_value_that_does_not_fit_names_its_column(spark, pg, target, value, ty, reason):
    pg.execute(f"{TYPES}; CREATE TABLE t (id int, culprit {ty})")
    with pytest.raises(PySparkException, match=reason) as error:
        target.write(spark.sql(f"SELECT 1 AS id, {value} AS culprit"))
    assert "culprit" in str(error.value)


def generators(rng):
    """For each of Spark's types, a function that gives a random value."""

    def integer(bits):
        return lambda: rng.randrange(-(2 ** (bits - 1)), 2 ** (bits - 1)) >> rng.randrange(bits)

    def decimal(precision, scale):
        def make():
            return Decimal(
                f"{rng.choice('+-')}{rng.randrange(10 ** rng.randint(1, precision))}e-{scale}"
            )

        return make

    def moment():
        return dt.datetime(2, 1, 1) + dt.timedelta(microseconds=rng.randrange(315 * 10**15))

    def listed(element):
        return lambda: [rng.choice([element(), None]) for _ in range(rng.randrange(4))]

    scalars = {
        "boolean": lambda: rng.random() < 0.5,
        "tinyint": integer(8),
        "smallint": integer(16),
        "int": integer(32),
        "bigint": integer(64),
        "float": lambda: struct.unpack("f", rng.randbytes(4))[0],
        "double": lambda: struct.unpack("d", rng.randbytes(8))[0],
        **{f"decimal({p},{s})": decimal(p, s) for p, s in [(38, 0), (38, 37), (38, 38), (9, 3)]},
        "string": lambda: "".join(rng.choices("a \t\n\r\\\"'{},.Né李🙂", k=rng.randrange(6))),
        "binary": lambda: rng.randbytes(rng.randrange(5)),
        "date": lambda: moment().date(),
        "timestamp": moment,
        "timestamp_ntz": moment,
    }
    arrays = {f"array<{ty}>": listed(make) for ty, make in scalars.items()}
    matrix = {"array<array<int>>": lambda: [[rng.randrange(9), None] for _ in range(3)]}
    return scalars | arrays | matrix


@pytest.mark.parametrize("route", ["binary", "text", "staged"])
def test_random_values_of_every_type_come_back_unchanged(spark, pg, read, target, route):
    rng = random.Random(4)
    makers = generators(rng)
    rows = [
        [n] + [make() if rng.random() < 0.9 else None for make in makers.values()]
        for n in range(300)
    ]
    frame = spark.createDataFrame(
        rows, "id int," + ",".join(f"c{n} {ty}" for n, ty in enumerate(makers))
    )
    target.write(frame.limit(0), upsert=True, upsertKeyColumns="id")
    pg.execute("ALTER TABLE t ADD p point")
    written = frame.selectExpr("*", "'(0,0)' AS p") if route == "text" else frame
    target.write(written, upsert=route == "staged")
    back = read(dbtable="t", preferTimestampNTZ=True).drop("p").orderBy("id")
    assert [repr(row) for row in back.collect()] == [repr(row) for row in frame.collect()]


def test_what_is_read_from_a_table_fits_its_twin(spark, pg, read, target):
    pg.execute(f"""{TYPES}; CREATE TABLE source AS SELECT timestamp '2024-03-10 02:30' a,
        time '01:02:03.4' b, B'1'::bit(1) c, B'101'::bit(3) d, 7::oid e, 1.5::money f, 'ok'::mood g,
        interval '1 mon -2 days' h, ARRAY[inet '::1'] i, 'x'::char(3) j, ROW(1, 'a b')::pair k,
        '{{"a": 1}}'::jsonb l, gen_random_uuid() m, ARRAY[timestamp '2024-11-03 01:30'] n;
        CREATE TABLE t (LIKE source)""")
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    target.write(read(dbtable="source"))
    assert target.rows("t::text") == pg.execute("SELECT source::text FROM source").fetchall()

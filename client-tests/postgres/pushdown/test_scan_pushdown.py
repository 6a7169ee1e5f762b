"""Filters that run in PostgreSQL keep the answer, and use its indexes."""

import random
import re

import pytest

from harness.observe import explained

UUID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
WORDS = ["a", "B", "b", "", "ab", "ab ", "ab  ", "é", "5%_", "b\\s", "o'k"]
STRINGS = ["'" + word.replace("\\", "\\\\").replace("'", "\\'") + "'" for word in WORDS]
TIMES = ["infinity", "-infinity", "9999-12-31", "12000-01-01", "2024-03-10", "0001-01-02"]
FLOATS = ["NaN", "inf", "-inf", "-0", "0", "0.1", "16777216"]
DOUBLES = ["CAST('NaN' AS DOUBLE)", "CAST('-inf' AS DOUBLE)", "0D", "0.1D", "0.1F", "16777217"]
HALVES = ["0.0000000000000000005", "-0.0000000000000000005", "0.0000000000000000004", "1.5", "0"]
DAYS = ["date'9999-12-31'", "date'0001-01-03'", "date'2024-03-10'"]
MOMENTS = ["timestamp'9999-12-31 23:59:59.999Z'", "timestamp'2024-03-10'", *DAYS]

# A column's type, its values, and the Spark constants that it is compared with.
COLUMNS = {
    "i": ("int", ["-2147483648", "0", "7"], ["7", "2.5", "7.0", "3000000000", "6.5D", "-7"]),
    "d": ("numeric(6,2)", ["1.25", "-0.01", "7"], ["1.25", "1.251", "7", "-0.01", "1.25D"]),
    "n": ("numeric", HALVES, ["0", "0.000000000000000001", "-0.000000000000000001", "1.5"]),
    "f": ("float8", FLOATS, DOUBLES),
    "r": ("float4", FLOATS, DOUBLES),
    "b": ("bool", ["t", "f"], ["true", "false"]),
    "y": ("bytea", ["", "\\x00", "\\xff"], ["X''", "X'00'", "X'80'"]),
    "s": ('text COLLATE "en-US-x-icu"', WORDS, [*STRINGS, "'a\\u0000'"]),
    "ci": ("text COLLATE nocase", WORDS, STRINGS),
    "v": ('varchar(9) COLLATE "C"', WORDS, STRINGS),
    "c": ("char(4)", WORDS, STRINGS),
    "m": ("mood", ["sad", "ok"], ["'sad'", "'ok'", "'other'"]),
    "dm": ("feeling", ["sad", "ok"], ["'sad'", "'ok'", "'other'"]),
    "u": ("uuid", [UUID, "0" * 32], [f"'{UUID}'", f"'{UUID.upper()}'", "'b'"]),
    "j": ("jsonb", ['{"a":1}', "2"], ["'{\"a\":1}'", "'{\"a\": 1}'", "'2'"]),
    "ip": ("inet", ["10.0.0.1", "9.0.0.0/8"], ["'10.0.0.1'", "'9'"]),
    "day": ("date", TIMES, DAYS),
    "ts": ("timestamp", TIMES, MOMENTS),
    "tz": ("timestamptz", TIMES, MOMENTS),
}
TEXTUAL = ["s", "ci", "v", "c", "m", "u", "j", "ip"]
ALIKE = [TEXTUAL, ["i", "d", "n"], ["i", "f", "r"], ["ts", "tz"]]
OPERATORS = ["=", "!=", "<", "<=", ">", ">=", "<=>"]


@pytest.fixture
def traps(pg):
    rng = random.Random(1)
    pg.execute(f"""CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE DOMAIN feeling AS mood;
        CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE t (id int, {", ".join(f"{name} {c[0]}" for name, c in COLUMNS.items())})""")
    with pg.cursor().copy("COPY t FROM STDIN") as copy:
        for index in range(100):
            copy.write_row([index, *(rng.choice([None, *c[1]]) for c in COLUMNS.values())])


def random_filter(rng, depth):
    if depth and rng.random() < 0.5:
        left, right = random_filter(rng, depth - 1), random_filter(rng, depth - 1)
        return rng.choice([f"({left}) AND ({right})", f"({left}) OR ({right})", f"NOT ({left})"])
    name, op = rng.choice(list(COLUMNS)), rng.choice(OPERATORS)
    constants, word = COLUMNS[name][2], rng.choice(TEXTUAL)
    return rng.choice(
        [
            *[f"{name} {op} {rng.choice(constants)}"] * 3,
            f"{rng.choice(constants)} {op} {name}",
            f"{name} IN ({', '.join(rng.choices([*constants, 'NULL'], k=5))})",
            f"{name} IS NULL OR id % 3 = 0 AND b",
            f" {op} ".join(rng.sample(rng.choice(ALIKE), 2)),
            f"{rng.choice(['startswith', 'endswith', 'contains'])}({word}, {rng.choice(STRINGS)})",
            f"{word} LIKE '{rng.choice(['_', 'a%', '%_ ', 'b'])}'",
        ]
    )


@pytest.mark.usefixtures("traps")
@pytest.mark.parametrize("table", ["t", "(TABLE t UNION ALL TABLE t) s"])
def test_random_filters_keep_the_same_rows_pushed_or_not(spark, read, table):
    spark.conf.set("spark.sql.session.timeZone", "America/New_York")
    frames = [read(dbtable=table, pushDownPredicate=push) for push in (True, False)]
    rng = random.Random(table)
    for _ in range(200):
        condition = random_filter(rng, 2)
        pushed, kept = (frame.filter(condition).select("id").collect() for frame in frames)
        assert sorted(pushed) == sorted(kept), condition


@pytest.mark.usefixtures("traps")
def test_indexes_serve_the_pushed_filters(pg, read):
    pg.execute("SET enable_seqscan = off")
    for condition in [
        "i = 7L",
        "i IN (1, 2, 3, 4, 5)",
        "d > 1",
        "n = 1.5",
        "n < 1.5",
        "s = 'a'",
        "ci = 'a'",
        "v > 'a'",
        "v LIKE 'a%'",
        "c = 'ab  '",
        "m = 'ok'",
        f"u = '{UUID}'",
        "day > '2024-01-01'",
        "ts < '2024-01-01'",
        "tz = '2024-01-01'",
    ]:
        pg.execute(f"CREATE INDEX ON t ({condition.split()[0]})")
        plan = explained(read(dbtable="t").filter(condition))
        assert "Filter" not in plan, condition
        statement = re.search("SELECT .*", plan)[0]
        assert "Index Cond" in str(pg.execute(f"EXPLAIN {statement}").fetchall()), statement

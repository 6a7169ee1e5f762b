"""Seeded random queries over awkward data, to compare two ways of running them."""

import math
import random
from collections.abc import Callable
from typing import Any

import psycopg
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from harness.postgres import jdbc_options

PUSHDOWN_OFF = {
    f"pushDown{step}": "false" for step in ("Predicate", "Aggregate", "Limit", "Offset", "Join")
}
ZONES = ["UTC", "America/New_York", "+05:30"]
TABLES = {"a": 40, "b": 12}

UUID = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
WORDS = [
    "a",
    "A",
    "B",
    "b",
    "",
    "ab",
    "ab ",
    "é",
    "5%_",
    "b\\s",
    "o'k",
    "ok",
    "\U0001f600",
    "\uffee",
    " OK",
    "O\u212a",
    "ß",
    "ΑΣ",
]
TIMES = ["2024-03-10 07:30", "2024-03-10", "1969-12-31 23:59:59.999999", "2021-01-03 23:00"]
ENDLESS = ["infinity", "-infinity", "9999-12-31", "12000-01-01", "0001-01-02", "0044-03-15 BC"]
HALVES = ["0.0000000000000000005", "-0.0000000000000000005", "0.0000000000000000004", "1.5", "0"]
DOCUMENTS = [
    '{"a": 1, "b": {"a": "ok", "b": 7}}',
    '{"a": "a", "A": 2, "b": [1.50, {"a": null}]}',
    '{"a": 1.0, "b": {"a": 1e3, "b": true}}',
    '{"a": "7", "b": {"a": "é", "b": 3000000000}}',
    '{"a": null, "b": "B"}',
    '{"a": {"a": 0.50}, "b": [[], "ab"]}',
    '{"a": 7, "b": {"b": "1"}, "c": "' + "long " * 500 + '"}',
    '[{"a": 1}, null]',
    '"a"',
]
PATHS = ["$.a", "$.b.a", "$.b.b", "$.b[0]", "$.b[*].a", "$[1]"]
RECORD = "'a string, b struct<a: string, b: int>'"

# The family of a column, its type, and its values.
COLUMNS = {
    "k": ("int", "smallint", ["0", "1", "2", "3", "-1"]),
    "i": ("int", "int", ["-2147483648", "2147483647", "0", "7", "-7", "1", "2"]),
    "l": ("int", "bigint", ["9223372036854775807", "0", "1", "7", "3000000000"]),
    "d": ("decimal", "numeric(6,2)", ["1.25", "-0.01", "7", "0", "9999.99", "1.5"]),
    "w": ("decimal", "numeric(38,10)", ["9" * 28, "1.5", "0.0000000001", "3", "0"]),
    "n": ("decimal", "numeric", HALVES),
    "f": ("double", "float8", ["NaN", "inf", "-inf", "-0", "0", "0.5", "7", "-2.25"]),
    "g": ("double", "float8", ["1e308", "1e-320", "1", "0.1"]),
    "r": ("double", "float4", ["NaN", "inf", "-0", "0", "0.1", "16777216", "1.5"]),
    "p": ("bool", "bool", ["t", "f"]),
    "s": ("string", 'text COLLATE "en-US-x-icu"', WORDS),
    "ci": ("string", "text COLLATE nocase", WORDS),
    "v": ("string", 'varchar(9) COLLATE "C"', WORDS),
    "c": ("string", "char(4)", WORDS),
    "m": ("string", "mood", ["sad", "ok", "a"]),
    "u": ("string", "uuid", [UUID, "0" * 32, "f" * 32]),
    "j": ("string", "jsonb", ['{"a":1}', "2", "2.0"]),
    "doc": ("string", "jsonb", DOCUMENTS),
    "day": ("date", "date", TIMES + ENDLESS),
    "ts": ("time", "timestamp", TIMES + ENDLESS),
    "tz": ("time", "timestamptz", TIMES + ENDLESS),
}
CONSTANTS = {
    "int": ["0", "1", "2", "7", "-1", "2S", "3000000000", "2147483647", "2024"],
    "decimal": ["1.5", "0.0", "7.00", "0.001", "-1.25", "0.000000000000000001"],
    "double": ["0D", "0.5D", "-2D", "1e300", "1.5F", "double('NaN')"],
    "bool": ["true", "false"],
    "string": [
        "'a'",
        "'B'",
        "''",
        "'ab'",
        "'ab  '",
        "'é'",
        "'ok'",
        "'SS'",
        "'7'",
        "'o\\'k'",
        f"'{UUID}'",
    ],
    "date": ["date'2024-03-10'", "date'9999-12-31'", "date'0001-01-03'", "date'2024-03-01'"],
    "time": ["timestamp'2024-03-10'", "timestamp'9999-12-31 23:59:59.999Z'"],
}
# Forms that never fail, by the family of their result. A name in braces is an operand's family.
SAFE = {
    "int": [
        *("length({string})", "({int} % 3)", "int({bool})", "({int} div 2)", "year({date})"),
        *("month({date})", "day({date})", "quarter({date})", "dayofweek({date})"),
        *("weekofyear({date})", "dayofyear({date})", "hour({time})", "minute({time})"),
        *("try_add({int}, {int})", "try_mod({int}, {int})", "try_cast({decimal} AS INT)"),
        *("datediff({date}, {date})", "weekday({date})", "second({time})", "round({int})"),
        *("instr({string}, {string})", "octet_length({string})"),
        *("try_cast(get_json_object({doc}, '$.a') AS INT)", f"from_json({{doc}}, {RECORD}).b.b"),
    ],
    "decimal": [
        *("({int} * 0.5)", "({decimal} / 3)", "-({decimal})", "abs({decimal})"),
        *("try_divide({decimal}, {decimal})", "try_cast({decimal} AS DECIMAL(5,1))"),
        *("round({decimal}, 1)", "floor({decimal})", "ceil({decimal})"),
    ],
    "double": [
        *("({double} + {double})", "({double} * {double})", "({double} - {int})", "({int} / 4)"),
        *("-({double})", "abs({double})", "double({decimal})", "float({int})", "float({double})"),
        "try_cast(get_json_object({doc}, '$.b.a') AS DOUBLE)",
    ],
    "bool": ["isnan({double})", "boolean({int})"],
    "string": [
        *("substring({string}, 2, 1)", "substring({string}, 0, 2)", "concat({string}, {string})"),
        *("string({int})", "string({bool})", "upper({string})", "lower({string})"),
        *("trim({string})", "ltrim({string})", "rtrim({string}, {string})"),
        *("replace({string}, {string}, {string})", "concat_ws({string}, {string}, {string})"),
        *(f"get_json_object({{doc}}, '{path}')" for path in PATHS),
        *(f"from_json({{doc}}, {RECORD}).{name}" for name in ("a", "b.a")),
    ],
    "date": [
        *("date({time})", "to_date({time})", "date_add({date}, 1)", "date_sub({date}, 400)"),
        *("add_months({date}, -13)", "last_day({date})", "({date} + INTERVAL 1 MONTH)"),
        *(f"trunc({{date}}, '{unit}')" for unit in ("year", "quarter", "month", "week")),
    ],
    "time": [
        *("timestamp({date})", "timestamp(cast({time} AS TIMESTAMP_NTZ))"),
        *("({time} - INTERVAL '1 02:00:00.5' DAY TO SECOND)", "({time} + INTERVAL 1 YEAR)"),
        *(f"date_trunc('{unit}', {{time}})" for unit in ("month", "week", "day", "hour", "second")),
    ],
}
FAILING = {
    "int": [
        *("({int} + {int})", "({int} - {int})", "({int} * {int})", "({int} % {int})", "-({int})"),
        *("({int} div {int})", "abs({int})", "int({decimal})", "smallint({int})", "int({double})"),
    ],
    "decimal": [
        *("({decimal} + {decimal})", "({decimal} * {decimal})", "({decimal} / {decimal})"),
        *("({decimal} - {int})", "({decimal} % {decimal})", "cast({decimal} AS DECIMAL(4,1))"),
        "round({decimal}, -1)",
    ],
    "double": ["({double} / {double})", "({int} / {int})"],
    "date": ["date_add({date}, int({int}))"],
}
FAMILIES = list(CONSTANTS)
DIRECTIONS = ["", " DESC", " NULLS LAST", " DESC NULLS FIRST"]
COMPARISONS = ["=", "=", "!=", "<", "<=", ">", ">=", "<=>"]

# The columns in reach, by family.
Scope = dict[str, list[str]]


def load(pg: psycopg.Connection) -> None:
    """Creates the tables. Only the first has indexes, which call for other statements."""
    rng = random.Random(1)
    pg.execute("""CREATE TYPE mood AS ENUM ('sad', 'ok', 'a'); CREATE COLLATION nocase
        (provider = icu, locale = 'und-u-ks-level2', deterministic = false)""")
    columns = ", ".join(f"{name} {column[1]}" for name, column in COLUMNS.items())
    for table, rows in TABLES.items():
        pg.execute(f"CREATE TABLE {table} (id int PRIMARY KEY, {columns})")
        with pg.cursor().copy(f"COPY {table} FROM STDIN") as copy:
            for row in range(rows):
                copy.write_row([row, *(rng.choice([None, *c[2]]) for c in COLUMNS.values())])
    for name in COLUMNS:
        pg.execute(f"CREATE INDEX ON a ({name})")
    pg.execute("CREATE INDEX ON a USING gin (doc); ANALYZE")


def register(spark: SparkSession, options: dict[str, str]) -> None:
    for table in TABLES:
        frame = spark.read.format("jdbc").options(dbtable=table, **options).load()
        frame.createOrReplaceTempView(table)


class Generator:
    """Each query has one right answer, whatever plan runs it: a limit follows a total order, and
    an expression that may fail stands only where every row must reach it."""

    def __init__(self, seed: int):
        self.rng = random.Random(seed)
        self.aliases = 0
        self.settings = {
            "spark.sql.ansi.enabled": self.rng.choice(["true", "true", "false"]),
            "spark.sql.session.timeZone": self.rng.choice(ZONES),
        }
        self.text, self.ordered = self.query()

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def fill(self, form: str, operand: Callable[[str], str]) -> str:
        head, *rest = form.split("{")
        return head + "".join(operand(f) + text for f, text in (p.split("}") for p in rest))

    def column(self, scope: Scope, family: str) -> str:
        return self.rng.choice(scope.get(family) or CONSTANTS[family])

    def value(self, scope: Scope, family: str, depth: int = 2) -> str:
        if depth == 0 or self.chance(0.55):
            return self.column(scope, family)

        def operand(family: str) -> str:
            if family == "doc":
                documents = [name for name in scope.get("string", []) if name.endswith(".doc")]
                return self.rng.choice(documents) if documents else self.column(scope, "string")
            if self.chance(0.2):
                return self.rng.choice(CONSTANTS[family])
            return self.value(scope, family, depth - 1)

        own = f"{{{family}}}"
        forms = [*SAFE[family], f"coalesce({own}, {own})", f"greatest({own}, {own})"]
        if self.chance(0.25):
            test = self.condition(scope, depth - 1)
            if family == "bool":
                return f"({test})"
            otherwise = f" ELSE {operand(family)}" if self.chance(0.7) else ""
            return f"CASE WHEN {test} THEN {operand(family)}{otherwise} END"
        return self.fill(self.rng.choice(forms), operand)

    def risky(self, scope: Scope, family: str) -> str:
        if not (family in FAILING and family in scope and self.chance(0.3)):
            return self.value(scope, family)
        return self.fill(self.rng.choice(FAILING[family]), lambda f: self.column(scope, f))

    def condition(self, scope: Scope, depth: int = 1) -> str:
        if depth and self.chance(0.3):
            a, b = self.condition(scope, depth - 1), self.condition(scope, depth - 1)
            return self.rng.choice([f"({a} AND {b})", f"({a} OR {b})", f"(NOT {a})"])
        family = self.rng.choice(list(scope))
        value, op = self.value(scope, family, depth), self.rng.choice(COMPARISONS)
        listed = ", ".join(self.rng.choices([*CONSTANTS[family], "NULL"], k=4))
        forms = [
            *[f"{value} {op} {self.rng.choice(CONSTANTS[family])}"] * 2,
            f"{value} {op} {self.value(scope, family, depth)}",
            f"{value} {self.rng.choice(['IN', 'NOT IN'])} ({listed})",
            f"{value} IS {self.rng.choice(['NULL', 'NOT NULL', 'NOT NULL'])}",
        ]
        if family == "string":
            forms.append(f"{value} LIKE '{self.rng.choice(['_', 'a%', '%b%'])}'")
        return f"({self.rng.choice(forms)})"

    def alias(self) -> str:
        self.aliases += 1
        return f"x{self.aliases}"

    def table(self) -> tuple[str, Scope]:
        alias = self.alias()
        scope: Scope = {"int": [f"{alias}.id"]}
        for name, (family, _, _) in COLUMNS.items():
            scope.setdefault(family, []).append(f"{alias}.{name}")
        return f"{self.rng.choice(list(TABLES))} {alias}", scope

    def source(self, depth: int) -> tuple[str, Scope]:
        kind = self.rng.choice(["table", "table", "join", "join", "nested", "union", "ranked"])
        if depth == 0 or kind == "table":
            return self.table()
        if kind == "join":
            (left, near), (right, far) = (
                self.source(depth - 1),
                self.source(0 if self.chance(0.6) else 1),
            )
            both = {f: near.get(f, []) + far.get(f, []) for f in FAMILIES if f in near or f in far}
            on = self.link(near, far)
            if self.chance(0.3):
                on += f" AND {self.condition(both)}"
            how = self.rng.choice(["INNER", "INNER", "LEFT", "RIGHT", "FULL", "SEMI", "ANTI"])
            right = f"({right})" if " JOIN " in right and not right.startswith("(SELECT") else right
            return f"{left} {how} JOIN {right} ON {on}", near if how in ("SEMI", "ANTI") else both
        families = ["int", *self.rng.choices(FAMILIES, k=2)]
        text, alias = self.select(families, depth - 1, top=False)[0], self.alias()
        if kind == "union":
            operator = self.rng.choice(["UNION ALL", "UNION ALL", "UNION", "INTERSECT", "EXCEPT"])
            text = f"({text}) {operator} ({self.select(families, depth - 1, top=False)[0]})"
        if kind == "ranked":
            text = self.first_rows(text)
            families.append("int")
        scope: Scope = {}
        for position, family in enumerate(families):
            scope.setdefault(family, []).append(f"{alias}.o{position}")
        return f"(SELECT * FROM ({text})) {alias}", scope

    def first_rows(self, query: str) -> str:
        """The rows that tie are alike in all three of the query's columns."""
        function = self.rng.choice(["row_number", "row_number", "rank", "dense_rank"])
        key, *rest = self.rng.sample(["o0", "o1", "o2"], 3)
        order = ", ".join(name + self.rng.choice(DIRECTIONS) for name in rest)
        ranked = f"SELECT *, {function}() OVER (PARTITION BY {key} ORDER BY {order}) AS o3"
        bound = self.rng.choice(["= 1", "= 1", "<= 2", "< 4", "= 2"])
        return f"SELECT * FROM ({ranked} FROM ({query})) WHERE o3 {bound}"

    def link(self, near: Scope, far: Scope) -> str:
        family = self.rng.choice([f for f in near if f in far])
        op = self.rng.choice(["=", "=", "=", "=", "<=>", "<"])
        left, right = self.value(near, family, 1), self.value(far, family, 1)
        # Columns of one type match most often, and are compared as they are stored.
        twins = [name for name in far[family] if name.split(".")[-1] == left.split(".")[-1]]
        return f"{left} {op} {twins[0] if twins and self.chance(0.7) else right}"

    def subquery(self, outer: Scope) -> str:
        (table, inner), family = self.table(), self.rng.choice(list(outer))
        value, other = self.column(outer, family), self.column(inner, family)
        key = f"{self.column(inner, 'int')} = {self.column(outer, 'int')}"
        negated = self.rng.choice(["", "NOT "])
        return self.rng.choice(
            [
                f"{negated}EXISTS (SELECT 1 FROM {table} WHERE {other} = {value})",
                f"{value} {negated}IN (SELECT {other} FROM {table} WHERE {self.condition(inner)})",
                f"{value} >= (SELECT min({other}) FROM {table} WHERE {self.condition(inner)})",
                f"{value} <= (SELECT max({other}) FROM {table} WHERE {key})",
                f"(SELECT count(*) FROM {table} WHERE {key}) < 2",
            ]
        )

    def aggregate(self, scope: Scope, family: str, top: bool) -> str:
        filtered = self.chance(0.1)
        value = self.risky if top and not filtered else self.value
        forms = [f"{name}({value(scope, family)})" for name in ("min", "max")]
        anything = self.value(scope, self.rng.choice(list(scope)))
        if family == "int":
            forms += ["count(*)", f"count({anything})", f"count(DISTINCT {anything})"]
        if family in ("int", "decimal"):
            total = f"{'sum' if top else 'try_sum'}({self.rng.choice(['', '', 'DISTINCT '])}"
            forms += [f"{total}{value(scope, family)})"] * 2
        if family == "decimal":
            forms.append(f"{'avg' if top else 'try_avg'}({value(scope, family)})")
        call = self.rng.choice(forms)
        return f"{call} FILTER (WHERE {self.condition(scope)})" if filtered else call

    def select(self, families: list[str], depth: int, top: bool) -> tuple[str, bool]:
        source, scope = self.source(depth)
        either = (self.condition(scope) for _ in range(self.rng.randint(1, 3)))
        tests = [f"({' OR '.join(either)})"] if self.chance(0.4) else []
        tests += [self.subquery(scope)] if self.chance(0.12) else []
        limited, tail = self.chance(0.35), ""
        if self.chance(0.6 if top else 0.35):
            keys = [self.value(scope, f, 1) for f in families[: self.rng.randrange(len(families))]]
            outputs = keys + [self.aggregate(scope, f, top) for f in families[len(keys) :]]
            if top and not limited and self.chance(0.3):
                # The last digits of these depend on the order of the rows, so nothing reads them.
                terms = self.column(scope, "double") if " JOIN " not in source else "0.5D"
                outputs.append(f"{self.rng.choice(['sum', 'avg'])}({terms})")
            if keys:
                tail = f" GROUP BY {', '.join(str(n + 1) for n in range(len(keys)))}"
            if self.chance(0.2):
                tail += f" HAVING {self.aggregate(scope, 'int', top=False)} > 1"
            elif top and not tests and self.chance(0.2):
                tests = [f"{self.risky(scope, 'int')} > 1"]
            distinct = ""
        else:
            outputs = [(self.risky if top else self.value)(scope, f) for f in families]
            distinct = "DISTINCT " if self.chance(0.25) else ""
        items = ", ".join(f"{output} AS o{n}" for n, output in enumerate(outputs))
        where = f" WHERE {' AND '.join(tests)}" if tests else ""
        text = f"SELECT {distinct}{items} FROM {source}{where}{tail}"
        if limited:
            order = self.rng.sample(range(len(outputs)), len(outputs))
            text += " ORDER BY " + ", ".join(f"o{n}{self.rng.choice(DIRECTIONS)}" for n in order)
            text += f" LIMIT {self.rng.choice([1, 3, 10])}{self.rng.choice(['', '', ' OFFSET 2'])}"
        return text, limited

    def query(self) -> tuple[str, bool]:
        return self.select(self.rng.choices(FAMILIES + ["int", "decimal"], k=3), 2, top=True)


def comparable(value: Any) -> Any:
    if isinstance(value, float):
        return "NaN" if math.isnan(value) else f"{value + 0.0:.12g}"
    return value


def answer(spark: SparkSession, query: Generator) -> list[tuple[Any, ...]] | str:
    """The rows, or the error's condition and message."""
    for name, setting in query.settings.items():
        spark.conf.set(name, setting)
    try:
        table = spark.sql(query.text).toArrow()
    except PySparkException as error:
        return f"{error.getCondition()}: {error}"
    # Python's dates end at the years 1 and 9999.
    storage = {"date32[day]": "int32", "timestamp[us, tz=UTC]": "int64"}
    columns = [c.cast(storage.get(str(c.type), c.type)).to_pylist() for c in table.columns]
    rows = [tuple(map(comparable, row)) for row in zip(*columns, strict=True)]
    return rows if query.ordered else sorted(rows, key=repr)


def written(spark: SparkSession, query: Generator, pg: psycopg.Connection) -> list[Any] | str:
    """The rows that a write of the query leaves in a new table, or its error as `answer` gives it."""
    for name, setting in query.settings.items():
        spark.conf.set(name, setting)
    pg.execute("DROP TABLE IF EXISTS written")
    try:
        frame = spark.sql(query.text)
        frame.write.save(None, "jdbc", None, None, dbtable="written", **jdbc_options(pg))
    except PySparkException as error:
        return f"{error.getCondition()}: {error}"
    names = [f'"{name}"' for name in frame.columns]
    is_float = [ty in ("float", "double") for _, ty in frame.dtypes]
    shown = (n if floats else f"{n}::text" for n, floats in zip(names, is_float, strict=True))
    rows = pg.execute(f"SELECT {', '.join(shown)} FROM written", prepare=False)
    return sorted((tuple(map(comparable, row)) for row in rows), key=repr)

"""Random SQL expressions over the columns that every generated frame has."""

import random
import re

from harness.plans.signatures import COLUMNS, SCALARS, by_name

SIGNATURES = by_name(SCALARS)
GIVING = {ty: [name for name, it in SIGNATURES.items() if it[0] == ty] for ty in [*COLUMNS, "?"]}
GIVING["?"].remove("raise_error")
TYPES = {
    "s": "string",
    "i": "int",
    "n": "double",
    "b": "boolean",
    "x": "binary",
    "d": "date",
    "t": "timestamp",
    "h": "time",
    "a": "array<int>",
    "w": "array<string>",
    "m": "map<string,int>",
    "r": "struct<p:int,q:string>",
}
EDGES = {
    "s": ["''", "'😀'", "repeat('wide ', 4000)", "repeat(s, 3000)"],
    "i": ["0", "-1", "64", "5000", "2147483647", "int(-2147483648)"],
    "n": ["0", "-0.0D", "1E308", "double('NaN')", "9223372036854775807", "0." + "9" * 37],
    "b": ["true", "false"],
    "x": ["X''", "X'FF00'"],
    "d": ["DATE '0001-01-01'", "DATE '9999-12-31'", "date_from_unix_date(2147483647)"],
    "t": ["TIMESTAMP '1582-10-10 00:00:00'", "timestamp_micros(9223372036854775807)"],
    "h": ["TIME '23:59:59.999999'"],
    "a": ["slice(a, 1, 0)", "sequence(1, 300)"],
    "w": ["array_repeat(s, 200)"],
    "m": ["map_filter(m, (k, v) -> false)"],
    "r": ["named_struct('p', int(NULL), 'q', '')"],
}
KEYWORDS = {
    "in": "({} IN ({}, {}))",
    "between": "({} BETWEEN {} AND {})",
    "when": "CASE WHEN {} THEN {} ELSE {} END",
}
# Values of the types that no column has.
OTHERS = [
    "NULL",
    "127Y",
    "1.5F",
    "-9223372036854775808L",
    "9" * 38 + "BD",
    "INTERVAL 1 DAY",
    "INTERVAL '178956970' YEAR",
    "make_interval(1, 2, 3, 4)",
    "TIMESTAMP_NTZ '2020-01-01'",
    "array()",
    "map()",
    "struct()",
    "array(array(1), NULL)",
]
PLACE = re.compile(r"\{(.)\}")


def spelled(name: str, arguments: str) -> str:
    """The template of a call, or of what SQL has in its place."""
    places = arguments.split(", ")
    if name in KEYWORDS:
        return KEYWORDS[name].format(*places)
    if name.isidentifier() and name not in ("and", "or", "not", "div"):
        return f"{name}({arguments})"
    return f"({name} {arguments})" if len(places) == 1 else f"({f' {name} '.join(places)})"


class Expressions:
    def __init__(self, draw: random.Random, edges: float, mistyped: float = 0) -> None:
        """The shares of leaves that are extreme values, and that are of any type."""
        self.draw, self.edges, self.mistyped = draw, edges, mistyped

    def of(self, ty: str, depth: int) -> str:
        if ty == "?":
            ty = self.draw.choice([*COLUMNS, "?"] if depth else list(COLUMNS))
        if depth:
            return self.scalar(self.draw.choice(GIVING[ty]), depth)
        if self.draw.random() < self.mistyped:
            return self.draw.choice([*OTHERS, *COLUMNS])
        if self.draw.random() < self.edges:
            return self.draw.choice([*EDGES[ty], f"CAST(NULL AS {TYPES[ty]})"])
        return ty

    def fill(self, template: str, depth: int) -> str:
        """One place gets the whole depth, so that the text grows only in step with it."""
        deep = self.draw.randrange(max(len(PLACE.findall(template)), 1))
        depths = iter(depth if at == deep else self.draw.randint(0, depth > 1) for at in range(99))
        return PLACE.sub(lambda place: self.of(place[1], next(depths)), template)

    def call(self, name: str, arguments: str, depth: int) -> str:
        return self.fill(spelled(name, arguments), depth)

    def scalar(self, name: str, depth: int) -> str:
        # A function that has no signature here yet gets any arguments.
        unknown = "? " + ", ".join(["{?}"] * self.draw.randint(0, 3))
        ty, arguments = SIGNATURES.get(name, unknown).split(" ", 1)
        call = self.call(name, arguments, depth - 1)
        return f"try_cast({call} AS {TYPES[ty]})" if ty in "it" else call

    def chain(self, ty: str, length: int) -> str:
        """One function around itself, many times."""
        hole = f"{{{ty}}}"
        names = [name for name in GIVING[ty] if hole in SIGNATURES[name]]
        name, text = self.draw.choice(names), ty
        for _ in range(length):
            arguments = SIGNATURES[name][2:].replace(hole, "\0", 1)
            text = self.call(name, arguments, 0).replace("\0", text)
            text = f"try_cast({text} AS {TYPES[ty]})" if ty in "it" else text
            # A text that doubles each time would only be slow.
            text = f"left({text}, 999)" if ty == "s" else text
        return text

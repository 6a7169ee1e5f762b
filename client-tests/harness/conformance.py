"""Cases as data: PySpark expressions, and the answers that Apache Spark gave to them."""

import contextlib
import datetime
import decimal
import io
import json
import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psycopg
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, Row, SparkSession, Window, functions, types

from harness import REPOSITORY
from harness.postgres import Postgres, jdbc_options
from harness.versions import condition_of

CASES = REPOSITORY / "client-tests/cases"

Answer = dict[str, Any]


def groups() -> list[str]:
    return sorted(path.stem for path in CASES.glob("*.txt"))


def cases(group: str) -> dict[int, str]:
    """The cases of a group, by line number."""
    lines = (CASES / f"{group}.txt").read_text(encoding="utf-8").split("\n")
    return {n: line for n, line in enumerate(lines, 1) if line and not line.startswith("#")}


def recorded(group: str) -> dict[str, Answer]:
    with open(CASES / f"{group}.jsonl", encoding="utf-8") as file:
        return dict(map(json.loads, file))


def use_utc() -> None:
    """PySpark shows instants in the zone of the process, so answers depend on it."""
    os.environ["TZ"] = "UTC"
    time.tzset()


def load_fixture(postgres: Postgres) -> psycopg.Connection:
    """Creates the database that the cases read."""
    pg = postgres.create_database("conformance")
    pg.execute((CASES / "fixture.sql").read_text(encoding="utf-8"))
    return pg


def plain(value: object) -> object:
    """Reduce a result to JSON that compares equal across engines."""
    if isinstance(value, (list, tuple)):
        return [plain(v) for v in value]
    if isinstance(value, dict):
        return sorted(([plain(k), plain(v)] for k, v in value.items()), key=repr)
    if isinstance(value, np.integer):  # What `count` gives in PySpark 3.5.
        return int(value)
    if isinstance(value, float):
        return f"{value + 0.0:.11g}"
    if isinstance(value, (bytes, bytearray, memoryview)):
        return bytes(value).hex()
    if isinstance(value, (decimal.Decimal, datetime.date, datetime.time, datetime.timedelta)):
        return str(value)
    return value if value is None or isinstance(value, (bool, int, str)) else str(value)


def vocabulary(
    spark: SparkSession, pg: psycopg.Connection, folder: Path, record: bool = False
) -> dict[str, Any]:
    """The names that a case may use."""
    login = jdbc_options(pg)
    url = login.pop("url")
    # The right answer is Spark's own, with nothing evaluated by PostgreSQL.
    base = {"url": url, **login, **({"pushDownPredicate": "false"} if record else {})}

    def read(**options: Any) -> DataFrame:
        return spark.read.format("jdbc").options(**{**base, **options}).load()

    def t(table: str, **options: Any) -> DataFrame:
        return read(dbtable=table, **options)

    def sql(text: str, **kwargs: Any) -> DataFrame:
        for table in ("users", "orders", "traps"):
            if re.search(rf"\b{table}\b", text, re.I):
                t(table).createOrReplaceTempView(table)
        return spark.sql(text, **kwargs)

    def printed(action: Callable[[], object]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as out:
            action()
        return out.getvalue()

    def zone(name: str) -> None:
        spark.conf.set("spark.sql.session.timeZone", name)

    def legacy() -> None:
        spark.conf.set("spark.sql.ansi.enabled", "false")

    def conf(name: str, value: str = "true") -> None:
        spark.conf.set(f"spark.sql.{name}", value)

    def write(df: DataFrame, mode: str = "error", before: str = "", **options: Any) -> object:
        """Write to table `out`; return its column types and its rows as PostgreSQL prints them."""
        pg.execute("DROP TABLE IF EXISTS out CASCADE")
        if before:
            pg.execute(before)
        df.write.format("jdbc").options(**{**base, "dbtable": "out", **options}).mode(mode).save()
        columns = pg.execute(
            "SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute"
            " WHERE attrelid = 'out'::regclass AND attnum > 0 ORDER BY attnum"
        ).fetchall()
        return columns, sorted(r[0] for r in pg.execute("SELECT o::text FROM out o"))

    def file(name: str, content: str | bytes | None) -> str:
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if content is not None:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return {
        "spark": spark, "F": functions, "T": types, "W": Window, "Row": Row, "c": functions.col,
        "dt": datetime, "D": decimal.Decimal, "url": url, "login": login, "read": read, "t": t,
        "q": lambda text, **options: read(query=text, **options), "sql": sql, "printed": printed,
        "zone": zone, "legacy": legacy, "conf": conf, "write": write, "file": file,
    }  # fmt: skip


def answer(source: str, names: dict[str, Any]) -> tuple[Answer, str]:
    """Run a case, whose last ` ;; `-separated part is its value. Returns (answer, error text)."""
    *steps, last = source.split(" ;; ")
    names["zone"]("UTC")
    try:
        for step in steps:
            exec(step, names)
        value = eval(last, names)
        if not hasattr(value, "collect"):
            return {"value": plain(value)}, ""
        rows = [plain(row) for row in value.collect()]
        if not re.search(r"\.orderBy\((?!.*\.over\()|\.sort\(|ORDER BY[^)]*\"(, args.*)?\)$", last):
            rows.sort(key=repr)
        return {"schema": value.schema.simpleString(), "rows": rows}, ""
    except PySparkException as error:
        condition = condition_of(error)
        if condition.startswith(("_LEGACY", "FAILED_JDBC", "INTERNAL_ERROR")):
            condition = ""
        return {"error": condition.split(".")[0]}, str(error)


def agrees(got: Answer, message: str, want: Answer) -> bool:
    if want.get("error") == "":  # Spark gives no condition: any error but "unsupported" will do.
        return "error" in got and not re.search(
            r"not (yet )?implemented|UNSUPPORTED_FEATURE", message
        )
    return got == want

"""Sixteen everyday jobs on TPC-H's tables, as the users of each engine would write them.

This module runs in the peers' environment.
"""

import os
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any

import psycopg
import pyarrow.compute
import pyarrow.csv
from pyspark.sql import DataFrame, SparkSession, functions

from benchmark.clients import attached_duckdb, jdbc_login
from benchmark.job import Contest
from benchmark.turns import Part, Rows, Suite
from benchmark.workloads import COPIED

PRICED = "SELECT * FROM orders WHERE o_totalprice > 0"
EVENTS = """
    SELECT o_orderkey AS id, jsonb_build_object(
      'kind', o_orderpriority, 'amount', o_totalprice, 'note', o_comment,
      'user', jsonb_build_object('id', o_custkey, 'clerk', o_clerk)) AS body
    FROM orders"""
JSON_LINES = """
    SELECT o_orderkey AS id, CAST(o_orderdate AS text) AS day,
      struct_pack(id := o_custkey, clerk := o_clerk) AS who,
      CAST(o_totalprice AS double) AS amount, o_comment AS note
    FROM orders"""
LATEST = """
    SELECT * FROM (
      SELECT *, row_number() OVER (PARTITION BY o_custkey ORDER BY o_orderdate DESC, o_orderkey) n
      FROM orders) ranked
    WHERE n = 1"""
MONTHLY = """
    SELECT date_trunc('month', o_orderdate), lower(trim(o_orderpriority)),
      round(avg(o_totalprice), 2), count(*)
    FROM orders GROUP BY 1, 2"""
RUNNING = """
    SELECT l_returnflag, max(recent) FROM (
      SELECT l_returnflag, sum(l_extendedprice) OVER (
        PARTITION BY l_partkey ORDER BY l_shipdate, l_orderkey, l_linenumber
        ROWS BETWEEN 6 PRECEDING AND CURRENT ROW) AS recent
      FROM lineitem) sums
    GROUP BY 1"""
HISTORY = """
    SELECT * FROM (
      SELECT o_custkey, o_orderdate,
        lag(o_totalprice) OVER (PARTITION BY o_custkey ORDER BY o_orderdate, o_orderkey) AS previous
      FROM orders) steps
    WHERE o_custkey = 370"""
# The queries that each dialect spells in its own way, with the spellings of Spark and of the others.
KINDS = (
    "SELECT {}, sum(CAST({} AS {})) FROM events GROUP BY 1",
    ("get_json_object(body, '$.kind')", "get_json_object(body, '$.amount')", "double"),
    ("body->>'kind'", "body->>'amount'", "float8"),
)
LOOKUP = (
    "SELECT * FROM events WHERE {} = '370' ORDER BY id LIMIT 1",
    ("get_json_object(body, '$.user.id')",),
    ("(body->'user'->>'id')",),
)
WORDS = (
    "SELECT word, count(*) n FROM (SELECT {} AS word FROM orders) words"
    " GROUP BY word ORDER BY n DESC LIMIT 10",
    ("explode(split(regexp_replace(lower(o_comment), '[^a-z ]', ''), ' '))",),
    ("unnest(string_to_array(regexp_replace(lower(o_comment), '[^a-z ]', '', 'g'), ' '))",),
)
Step = Callable[[], Any]


class Jobs:
    def __init__(self, contest: Contest) -> None:
        self.pg = psycopg.connect(contest.url, autocommit=True)
        self.target = f"{contest.schema}.job"
        self.folder = Path(contest.scratch)
        self.csv, self.json = (str(self.folder / name) for name in ("orders.csv", "events.json"))
        self.add_sources()
        self.duck = attached_duckdb(contest.url)
        self.duck.execute(f"COPY orders TO '{self.csv}'; COPY ({JSON_LINES}) TO '{self.json}'")
        os.sync()
        self.login = jdbc_login(contest.login)
        if contest.remote:
            self.spark = SparkSession.builder.remote(contest.remote).create()
            self.spark.conf.set("spark.sql.session.timeZone", "UTC")
            for name in ("orders", "lineitem", "events"):
                self.read(dbtable=name).createOrReplaceTempView(name)

    def add_sources(self) -> None:
        [(events, view)] = self.ask("SELECT to_regclass('events'), to_regclass('order_view')")
        if not events:
            self.pg.execute(f"CREATE TABLE events AS {EVENTS}")
            self.pg.execute("VACUUM (FREEZE, ANALYZE) events")
        if not view:
            self.pg.execute(f"CREATE VIEW order_view AS {PRICED}")

    def ask(self, query: str) -> Rows:
        return self.pg.execute(query).fetchall()

    def totals(self, query: str, key: str = "o_orderkey") -> Rows:
        return self.ask(f"SELECT count(*), sum({key})::int8 FROM ({query}) outcome")

    def read(self, **options: str) -> DataFrame:
        return self.spark.read.format("jdbc").options(**self.login, **options).load()

    def parts(self) -> list[Part]:
        through = f"postgres_query(pg, '{PRICED}')"
        return [
            self.extract("table", {"dbtable": "orders"}, "orders"),
            self.extract("view", {"dbtable": "order_view"}, "order_view"),
            self.extract("query", {"query": PRICED}, through),
            self.create("copy", lambda: self.spark.sql(COPIED), COPIED, COPIED),
            self.create("latest", lambda: self.spark.sql(LATEST), LATEST, LATEST),
            self.create("csv", self.inferred_csv, f"FROM '{self.csv}'", "TABLE orders"),
            self.flattened_json(),
            self.reload(),
            self.upsert(),
            self.export(),
            self.query("jsonb", *KINDS),
            self.query("monthly", MONTHLY),
            self.query("running", RUNNING),
            self.query("history", HISTORY),
            self.query("words", *WORDS),
            self.query("lookup", *LOOKUP, columns=1),
        ]

    def extract(self, name: str, options: dict[str, str], source: str) -> Part:
        ways = {
            "sparkgres": lambda: self.read(**options).toArrow(),
            "duckdb": lambda: self.duck.sql(f"FROM {source}").to_arrow_table(),
        }
        return Part(name, ways, lambda: self.totals(PRICED), outcome=lambda t: arrow_totals([t]))

    def query(
        self,
        name: str,
        text: str,
        sparks: tuple[str, ...] = (),
        others: tuple[str, ...] = (),
        columns: int | None = None,
    ) -> Part:
        """Only the first `columns` are compared, since each driver has its own form for jsonb."""

        def outcome(rows: Rows) -> Rows:
            return [[without_time(value) for value in row[:columns]] for row in rows]

        ways = {
            "sparkgres": lambda: self.spark.sql(text.format(*sparks)).collect(),
            "duckdb": lambda: self.duck.sql(text.format(*others)).fetchall(),
        }
        return Part(name, ways, lambda: outcome(self.ask(text.format(*others))), outcome=outcome)

    def write(
        self,
        name: str,
        ours: Step,
        theirs: str,
        left: str,
        before: str = "",
        key: str = "o_orderkey",
    ) -> Part:
        """A job that finds the target as `before` makes it, and leaves the rows of `left` in it."""

        def prepare() -> None:
            self.pg.execute(f"DROP TABLE IF EXISTS {self.target}; {before}")
            self.pg.execute("CHECKPOINT")
            self.duck.execute("CALL pg_clear_cache()")

        def outcome(_: object) -> Rows:
            return self.totals(f"TABLE {self.target}", key)

        ways = {"sparkgres": ours, "duckdb": lambda: self.duck.execute(theirs)}
        return Part(name, ways, lambda: self.totals(left), prepare, outcome)

    def save(self, frame: DataFrame, mode: str = "error", **options: str) -> None:
        frame.write.save(None, "jdbc", mode, None, **self.login, **options, dbtable=self.target)

    def create(
        self, name: str, frame: Step, query: str, left: str, key: str = "o_orderkey"
    ) -> Part:
        theirs = f"CREATE TABLE pg.{self.target} AS {query}"
        return self.write(name, lambda: self.save(frame()), theirs, left, key=key)

    def inferred_csv(self) -> DataFrame:
        return self.spark.read.csv(self.csv, header=True, inferSchema=True)

    def flattened_json(self) -> Part:
        def frame() -> DataFrame:
            day = functions.to_date("day").alias("day")
            return self.spark.read.json(self.json).select("id", day, "who.clerk", "amount", "note")

        query = f"SELECT id, day, who.clerk, amount, note FROM '{self.json}'"
        return self.create("json", frame, query, "TABLE orders", key="id")

    def reload(self) -> Part:
        def ours() -> None:
            rows = self.spark.read.csv(self.csv, self.spark.table("orders").schema, header=True)
            self.save(rows, "overwrite", truncate="true")

        target = self.target
        before = (
            f"CREATE TABLE {target} (LIKE orders, PRIMARY KEY (o_orderkey));"
            f" CREATE INDEX ON {target} (o_custkey); CREATE INDEX ON {target} (o_orderdate)"
        )
        theirs = f"BEGIN; TRUNCATE pg.{target}; INSERT INTO pg.{target} FROM '{self.csv}'; COMMIT"
        return self.write("reload", ours, theirs, "TABLE orders", before)

    def upsert(self) -> Part:
        """The target has the first half of the orders. Half of the incoming ones are new to it."""
        [(last,)] = self.ask("SELECT max(o_orderkey) FROM orders")
        middle, reach = last // 2, last // 30
        low, high = middle - reach, middle + reach
        incoming = f"SELECT * FROM orders WHERE o_orderkey BETWEEN {low} AND {high}"
        target = self.target
        before = (
            f"CREATE TABLE {target} AS SELECT * FROM orders WHERE o_orderkey < {middle};"
            f" ALTER TABLE {target} ADD PRIMARY KEY (o_orderkey); ANALYZE {target}"
        )
        others = self.duck.table("orders").columns[1:]
        changes = ", ".join(f"{name} = excluded.{name}" for name in others)
        merge = f"INSERT INTO {target} {incoming} ON CONFLICT (o_orderkey) DO UPDATE SET {changes}"
        return self.write(
            "upsert",
            lambda: self.save(self.spark.sql(incoming), "append", upsert="true"),
            f"CALL postgres_execute(pg, '{merge}')",
            f"SELECT * FROM orders WHERE o_orderkey <= {high}",
            before,
        )

    def export(self) -> Part:
        folder = self.folder / "export"

        def outcome(_: object) -> Rows:
            files = list(folder.glob("*.csv"))
            keys = pyarrow.csv.ConvertOptions(include_columns=["o_orderkey"])
            found = arrow_totals([pyarrow.csv.read_csv(f, convert_options=keys) for f in files])
            for file in files:
                file.unlink()
            return found

        def ours() -> None:
            self.spark.table("orders").write.csv(str(folder), "overwrite", header=True)

        theirs = f"COPY orders TO '{folder}/orders.csv'"
        ways = {"sparkgres": ours, "duckdb": lambda: self.duck.execute(theirs)}
        folder.mkdir(exist_ok=True)
        return Part("export", ways, lambda: self.totals("TABLE orders"), outcome=outcome)


def arrow_totals(tables: list[Any]) -> Rows:
    keys = [table["o_orderkey"] for table in tables if table.num_rows]
    return [(sum(map(len, keys)), sum(pyarrow.compute.sum(key).as_py() for key in keys))]


def without_time(value: object) -> object:
    """The start of a month has a zone in some engines, and none in others."""
    return value.date() if isinstance(value, datetime) else value


def suite(contest: Contest) -> Suite:
    jobs = Jobs(contest)
    interrupts = {"duckdb": jobs.duck.interrupt, "sparkgres": lambda: jobs.spark.interruptAll()}
    return Suite(jobs.parts(), interrupts)

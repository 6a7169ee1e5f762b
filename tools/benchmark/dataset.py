"""The data in PostgreSQL, the text of the queries, and the row counts that every engine must give."""

import os
import re
import subprocess
import uuid
from pathlib import Path
from typing import Any

import psycopg

from benchmark.job import TPCH_TABLES
from benchmark.shapes import SHAPES
from benchmark.workloads import Workload

ORDERS_AT_SCALE_ONE = 1_500_000
PRIMARY_KEYS = {
    "region": "r_regionkey",
    "nation": "n_nationkey",
    "part": "p_partkey",
    "supplier": "s_suppkey",
    "partsupp": "ps_partkey, ps_suppkey",
    "customer": "c_custkey",
    "orders": "o_orderkey",
    "lineitem": "l_orderkey, l_linenumber",
}
INDEXES = ["lineitem (l_partkey, l_suppkey)", "orders (o_custkey)"]


class Dataset:
    """Inside a `with` block, TPC-H is loaded, and a schema that the block drops holds the rest."""

    def __init__(self, pg: psycopg.Connection, peers: Path, scale: float) -> None:
        self.pg = pg
        self._peers = peers
        self._schema = f"benchmark_{uuid.uuid4().hex[:8]}"
        self._counts: dict[str, int] = {}
        if self.value("SELECT to_regclass('lineitem')") is None:
            self._load(scale)
        self.scale = self._count("TABLE orders") / ORDERS_AT_SCALE_ONE
        self.last_order_key = self.value("SELECT max(o_orderkey) FROM orders")

    def __enter__(self) -> "Dataset":
        return self

    def __exit__(self, *_: object) -> None:
        self.pg.execute(f"DROP SCHEMA IF EXISTS {self._schema} CASCADE")

    def value(self, query: str) -> Any:
        [(value,)] = self.pg.execute(query)
        return value

    def scratch_schema(self) -> str:
        self.pg.execute(f"CREATE SCHEMA IF NOT EXISTS {self._schema}")
        return self._schema

    def table(self, workload: Workload) -> str:
        """The table that the workload reads whole or writes to, made here if it is not TPC-H's."""
        if workload.action == "write":
            return self._scratch_table("TABLE", "sink", f"(LIKE {workload.table})")
        if workload.action == "copy":
            return f"{self.scratch_schema()}.copied"
        if shape := SHAPES.get(workload.table):
            return self._scratch_table("UNLOGGED TABLE", workload.table, f"AS {shape(self.scale)}")
        return workload.table

    def queries(self, workload: Workload) -> list[str]:
        if workload.action != "collect":
            return []
        return [workload.sql] if workload.sql else [self._tpch_query(n) for n in range(1, 23)]

    def expected_rows(self, workload: Workload) -> list[int]:
        if workload.action == "copy":
            return [self._count(workload.sql)]
        whole = self.table(workload) if workload.table in SHAPES else workload.table
        return [self._count(query) for query in self.queries(workload) or [f"TABLE {whole}"]]

    def _count(self, query: str) -> int:
        if query not in self._counts:
            self._counts[query] = self.value(f"SELECT count(*) FROM ({query}) AS answer")
        return self._counts[query]

    def _scratch_table(self, kind: str, name: str, body: str) -> str:
        table = f"{self.scratch_schema()}.{name}"
        if self.value(f"SELECT to_regclass('{table}')") is None:
            self.pg.execute(f"CREATE {kind} {table} {body}")
            self.pg.execute(f"VACUUM (FREEZE, ANALYZE) {table}")
            # Otherwise the kernel would write the table out during a measurement.
            os.sync()
        return table

    def _tpch_query(self, number: int) -> str:
        """Read from the installed Sail package, because the text is the TPC's."""
        [path] = self._peers.glob(f"lib/*/site-packages/pysail/data/tpch/queries/q{number}.sql")
        first, *rest = re.sub(r"--.*", "", path.read_text()).strip().split(";")
        # One query comes as a view and a statement that reads it.
        if view := re.fullmatch(r"create view (.*?) as\b(.*)", first, re.DOTALL):
            return f"with {view[1]} as ({view[2]}) {rest[0]}"
        return first

    def _load(self, scale: float) -> None:
        with self.pg.transaction():
            self.pg.execute(Path(__file__).with_name("tables.sql").read_text())
            for table in TPCH_TABLES:
                print(f"Loading {table} at scale {scale:g}", flush=True)
                self._fill(table, scale)
                self.pg.execute(f"ALTER TABLE {table} ADD PRIMARY KEY ({PRIMARY_KEYS[table]})")
            for index in INDEXES:
                self.pg.execute(f"CREATE INDEX ON {index}")
        self.pg.execute(f"VACUUM (FREEZE, ANALYZE) {', '.join(TPCH_TABLES)}")

    def _fill(self, table: str, scale: float) -> None:
        generate = [str(self._peers / "bin/tpchgen-cli"), "csv", "--stdout", "--quiet"]
        generate += [f"--scale-factor={scale}", f"--tables={table}"]
        with (
            subprocess.Popen(generate, stdout=subprocess.PIPE) as generator,
            self.pg.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv, HEADER, FREEZE)") as copy,
        ):
            while generator.stdout and (chunk := generator.stdout.read(1 << 20)):
                copy.write(chunk)
        if generator.returncode:
            raise SystemExit(f"Could not generate {table}; the cause is printed above.")

"""What is measured. A new workload is one more entry in WORKLOADS."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from pyspark.sql import Column, DataFrame, functions
from pyspark.util import PythonEvalType

# How the rows travel: into Python objects, into an Arrow table from PostgreSQL or from the server's
# cache, to a slow reader, to PostgreSQL from a file or from itself, or to a Parquet file.
Action = Literal["collect", "arrow", "cached", "stream", "write", "copy", "parquet"]
# "launch" and "memory" need a new server for each sample. A "suite" has parts: see turns.py.
Measure = Literal["time", "launch", "memory", "suite"]
ReadTable = Callable[[str], DataFrame]

STREAM_BYTES_PER_SECOND = 100e6
# sparkgres and the fastest peer.
FASTEST = ("sparkgres", "duckdb")
COPIED = (
    "SELECT o_orderkey, o_custkey, o_totalprice * 2 AS twice, o_orderdate, o_comment"
    " FROM orders WHERE o_orderstatus <> 'P'"
)


@dataclass(frozen=True)
class Workload:
    title: str
    action: Action = "collect"
    measure: Measure = "time"
    # The table that is read whole, if there is no query: one of TPC-H, or of shapes.py.
    table: str = ""
    # For "collect": the query, or nothing for the 22 of TPC-H. For "copy": the rows.
    sql: str = ""
    # The same query as Spark's users write it.
    frame: Callable[[ReadTable], DataFrame] | None = None
    # False where range partitions would only slow a tuned peer down.
    partitioned: bool = True
    # The engines that run it, if not all that can.
    engines: tuple[str, ...] = ()
    # How many clients do it at once.
    clients: int = 1
    # Whether the database is reached through link.py.
    is_far: bool = False
    # Whether sparkgres may have PostgreSQL do the work.
    pushes_down: bool = True
    # How many workers sparkgres has.
    workers: int = 0
    # Whether it is too long to repeat, and is timed once with no warm-up.
    once: bool = False
    # The gigabytes that the machine must have at scale 1, where the client holds a large result.
    least_memory: float = 0

    @property
    def unit(self) -> str:
        return "MB" if self.measure == "memory" else "s"

    @property
    def needs_own_server(self) -> bool:
        return self.measure in ("launch", "memory") or self.workers > 0


POINT = Workload(
    "one row by key",
    sql="SELECT * FROM orders WHERE o_orderkey = 4001",
    frame=lambda table: table("orders").filter("o_orderkey = 4001"),
    partitioned=False,
)


def extract(title: str, table: str) -> Workload:
    return Workload(title, "arrow", table=table, engines=FASTEST)


# DuckDB is left out: it holds twice the result, which would be 22 GB.
TENFOLD = Workload(
    "the scan at ten times the rows",
    "arrow",
    table="tenfold",
    engines=("sparkgres",),
    once=True,
    least_memory=16,
)

FAR_COPY = Workload(
    "`orders` into a new table over a 20 ms link", "copy", sql=COPIED, engines=FASTEST, is_far=True
)

ENGINE_BOUND = Workload(
    "an edit distance for each order",
    # This only tells how many rows are due, as PostgreSQL has no such function built in.
    sql="SELECT DISTINCT o_orderpriority FROM orders",
    frame=lambda table: (
        table("orders")
        .groupBy("o_orderpriority")
        .agg(functions.expr("sum(levenshtein(o_comment, reverse(o_comment)))"))
    ),
    engines=("sparkgres",),
)


def in_python(title: str, function: Callable[[], Callable[..., Column]]) -> Workload:
    """Counts the orders by what a function makes of two columns. Only a session can define one."""
    return Workload(
        title,
        sql="SELECT DISTINCT left(o_orderpriority, 1), length(o_comment) % 2 FROM orders",
        frame=lambda table: (
            table("orders").groupBy(function()("o_orderpriority", "o_comment")).count()
        ),
        engines=("sparkgres", "spark", "sail"),
    )


WORKLOADS = {
    "scan": Workload("`lineitem` to Arrow", "arrow", table="lineitem"),
    "write": Workload("`orders` from Parquet into a table", "write", table="orders"),
    "point": POINT,
    "topn": Workload(
        "the last 10 rows by key",
        sql="SELECT * FROM orders ORDER BY o_orderkey DESC LIMIT 10",
        frame=lambda table: table("orders").orderBy(functions.desc("o_orderkey")).limit(10),
        partitioned=False,
    ),
    "group": Workload(
        "`lineitem` summed into 7 groups",
        sql="SELECT l_shipmode, count(*), sum(l_extendedprice) FROM lineitem GROUP BY l_shipmode",
        frame=lambda table: (
            table("lineitem")
            .groupBy("l_shipmode")
            .agg(functions.count("*"), functions.sum("l_extendedprice"))
        ),
    ),
    "join": Workload(
        "a selective join on indexed keys",
        sql="SELECT o_orderpriority, count(*) FROM orders JOIN lineitem ON l_orderkey = o_orderkey"
        " WHERE o_custkey < 100 GROUP BY o_orderpriority",
        frame=lambda table: (
            table("orders")
            .filter("o_custkey < 100")
            .join(table("lineitem"), functions.expr("l_orderkey = o_orderkey"))
            .groupBy("o_orderpriority")
            .count()
        ),
    ),
    "tpch": Workload("the 22 TPC-H queries"),
    "jobs": Workload("16 everyday jobs, geometric mean", measure="suite", engines=FASTEST),
    "tpcds": Workload("the 99 TPC-DS queries", measure="suite", engines=FASTEST),
    "launch": Workload("server launch to first rows", "arrow", "launch", table="nation"),
    "scan-memory": Workload("the server's peak in the scan", "arrow", "memory", table="lineitem"),
    "stream-memory": Workload(
        "the server's peak with a slow client", "stream", "memory", table="filler"
    ),
    "cached": Workload(
        "`lineitem` from the server's cache", "cached", table="lineitem", engines=("sparkgres",)
    ),
    "types": extract("uuid, timestamptz, jsonb, long text and arrays", "documents"),
    "wide": extract("500 columns", "columns"),
    "skew": extract("95% of the rows on one key", "skewed"),
    "parquet": Workload("`lineitem` to Parquet", "parquet", table="lineitem", engines=FASTEST),
    "clients": replace(extract("16 clients read `part` at once", "part"), clients=16),
    "far-scan": replace(extract("`orders` to Arrow over a 20 ms link", "orders"), is_far=True),
    "far-point": replace(POINT, title="one row over a 20 ms link", engines=FASTEST, is_far=True),
    "far-copy": FAR_COPY,
    "far-copy-off": replace(
        FAR_COPY, title="the same with pushdown off", engines=("sparkgres",), pushes_down=False
    ),
    "udf": in_python(
        "a Python function of each order",
        lambda: functions.udf(lambda rank, text: int(rank[0]) * 2 + len(text) % 2, "long"),
    ),
    "pandas-udf": in_python(
        "the same as a pandas function",
        lambda: functions.pandas_udf(
            lambda rank, text: rank.str[0].astype(int) * 2 + text.str.len() % 2,
            "long",
            PythonEvalType.SQL_SCALAR_PANDAS_UDF,
        ),
    ),
    "no-workers": ENGINE_BOUND,
    "two-workers": replace(ENGINE_BOUND, title="the same on two workers", workers=2),
    "tenfold": TENFOLD,
    "tenfold-memory": replace(TENFOLD, title="the server's peak in that scan", measure="memory"),
}

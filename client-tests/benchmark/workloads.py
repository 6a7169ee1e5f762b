"""What is measured. A new workload is one more entry in WORKLOADS."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pyspark.sql import DataFrame, functions

# How the rows travel: into Python objects, into an Arrow table, to a slow reader, or to PostgreSQL.
Action = Literal["collect", "arrow", "stream", "write"]
# All but "time" need a new server for each sample.
Measure = Literal["time", "launch", "memory"]
ReadTable = Callable[[str], DataFrame]

STREAM_ROWS_AT_SCALE_ONE = 3_000_000
STREAM_ROW_BYTES = 1024
STREAM_BYTES_PER_SECOND = 100e6


@dataclass(frozen=True)
class Workload:
    title: str
    action: Action = "collect"
    measure: Measure = "time"
    # The table that is read whole, if there is no query.
    table: str = ""
    # For "collect": the query, or nothing for the 22 of TPC-H.
    sql: str = ""
    # The same query as Spark's users write it.
    frame: Callable[[ReadTable], DataFrame] | None = None
    # False where range partitions would only slow a tuned peer down.
    partitioned: bool = True

    @property
    def unit(self) -> str:
        return "MB" if self.measure == "memory" else "s"


WORKLOADS = {
    "scan": Workload("`lineitem` to Arrow", "arrow", table="lineitem"),
    "write": Workload("`orders` from Parquet into a table", "write", table="orders"),
    "point": Workload(
        "one row by key",
        sql="SELECT * FROM orders WHERE o_orderkey = 4001",
        frame=lambda table: table("orders").filter("o_orderkey = 4001"),
        partitioned=False,
    ),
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
    "launch": Workload("server launch to first rows", "arrow", "launch", table="nation"),
    "scan-memory": Workload("the server's peak in the scan", "arrow", "memory", table="lineitem"),
    "stream-memory": Workload(
        "the server's peak with a slow client", "stream", "memory", table="wide"
    ),
}

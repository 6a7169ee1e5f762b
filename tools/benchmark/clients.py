"""Each engine's way to do a workload, as its own users would write it.

A client prepares the workload's steps, and only the steps are timed. A step that reads returns
its count of rows. This module runs in the peers' environment.
"""

import re
import socket
import struct
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import psycopg
import pyarrow.parquet
from pyspark.sql import DataFrame, SparkSession

from benchmark.job import PARTITION_KEYS, TPCH_TABLES, Job
from benchmark.shapes import STREAM_ROW_BYTES
from benchmark.workloads import STREAM_BYTES_PER_SECOND, Workload

Step = Callable[[], object]
# The types that sparkgres takes as text.
CHEAPER_AS_TEXT = {
    psycopg.postgres.types[name].oid for name in ("text", "varchar", "bpchar", "numeric", "jsonb")
}


def jdbc_login(login: dict[str, str]) -> dict[str, str]:
    url = "jdbc:postgresql://{host}:{port}/{dbname}".format(**login)
    return {"url": url, "user": login["user"], "password": login["password"]}


def spark_connect(job: Job, workload: Workload) -> list[Step]:
    spark = SparkSession.builder.remote(job.remote).create()
    login = jdbc_login(job.login)
    tuned = job.engine != "sparkgres"
    if job.engine == "sail":
        from pysail.spark.datasource.jdbc import JdbcDataSource

        spark.dataSource.register(JdbcDataSource)

    def table(name: str) -> DataFrame:
        reader = spark.read.format("jdbc").options(**login, dbtable=name)
        if not workload.pushes_down:
            reader = reader.option("pushDownPredicate", False)
        if tuned:
            reader = reader.option("fetchsize", 10_000)
        if tuned and workload.partitioned and name in PARTITION_KEYS:
            reader = reader.options(
                partitionColumn=PARTITION_KEYS[name],
                lowerBound=1,
                upperBound=job.last_order_key + 1,
                numPartitions=job.parallelism,
            )
        return reader.load()

    if workload.action == "arrow":
        return [lambda: table(job.table).toArrow().num_rows]
    if workload.action == "cached":
        cached = table(job.table).cache()
        return [lambda: cached.toArrow().num_rows]
    if workload.action == "parquet":
        return [lambda: table(job.table).write.parquet(str(job.parquet_folder))]
    if workload.action == "stream":
        return [lambda: read_slowly(table(job.table))]
    if workload.action == "write":
        source = orders_as_parquet(job)
        tuning = {"batchsize": "10000", "reWriteBatchedInserts": "true"} if tuned else {}
        options = {**login, **tuning, "dbtable": job.table}
        return [lambda: spark.read.parquet(source).write.save(None, "jdbc", "append", **options)]
    if workload.action == "copy":
        table("orders").createOrReplaceTempView("orders")
        options = {**login, "dbtable": job.table}
        return [lambda: spark.sql(workload.sql).write.save(None, "jdbc", None, None, **options)]
    if frame := workload.frame:
        return [lambda: len(frame(table).collect())]
    for name in TPCH_TABLES:
        table(name).createOrReplaceTempView(name)
    return counting(job, lambda query: spark.sql(query).collect())


def read_slowly(frame: DataFrame) -> int:
    """Stalls after the first row, and then takes the rest at a bounded rate."""
    rows = 0
    for rows, _ in enumerate(frame.toLocalIterator(), 1):
        if rows == 1:
            time.sleep(5)
        elif rows % 10_000 == 0:
            time.sleep(10_000 * STREAM_ROW_BYTES / STREAM_BYTES_PER_SECOND)
    return rows


def counting(job: Job, fetch: Callable[[str], list[Any]]) -> list[Step]:
    return [partial(lambda query: len(fetch(query)), query) for query in job.queries]


def attached_duckdb(url: str) -> Any:
    import duckdb
    import duckdb_extensions

    connection = duckdb.connect()
    duckdb_extensions.import_extension("postgres_scanner", con=connection)
    connection.execute(f"LOAD postgres_scanner; ATTACH '{url}' AS pg (TYPE postgres)")
    return connection.execute("USE pg.public")


def orders_as_parquet(job: Job) -> str:
    path = Path(job.scratch, "orders.parquet")
    if not path.exists():
        attached_duckdb(job.url).table("orders").write_parquet(str(path), row_group_size=100_000)
    return str(path)


def duckdb(job: Job, workload: Workload) -> list[Step]:
    connection = attached_duckdb(job.url)
    if workload.action == "arrow":
        return [lambda: connection.sql(f"FROM {job.table}").to_arrow_table().num_rows]
    if workload.action == "parquet":
        copy = f"COPY {job.table} TO '{job.parquet_folder}' (FORMAT parquet, PER_THREAD_OUTPUT)"
        return [partial(connection.execute, copy)]
    if workload.action == "copy":
        create = f"CALL pg_clear_cache(); CREATE TABLE pg.{job.table} AS {workload.sql}"
        return [partial(connection.execute, create)]
    if workload.action == "write":
        insert = f"INSERT INTO pg.{job.table} SELECT * FROM read_parquet(?)"
        return [partial(connection.execute, insert, [orders_as_parquet(job)])]
    return counting(job, lambda query: connection.sql(query).fetchall())


def connectorx(job: Job, _: Workload) -> list[Step]:
    from connectorx import read_sql

    split = {"partition_on": PARTITION_KEYS[job.table], "partition_num": job.parallelism}
    query = f"SELECT * FROM {job.table}"
    return [lambda: read_sql(job.url, query, return_type="arrow", **split).num_rows]


def adbc(job: Job, workload: Workload) -> list[Step]:
    from adbc_driver_postgresql import dbapi

    cursor = dbapi.connect(job.url, autocommit=True).cursor()
    if workload.action == "write":
        source = orders_as_parquet(job)
        schema, name = job.table.split(".")
        ingest = partial(cursor.adbc_ingest, name, mode="append", db_schema_name=schema)
        return [lambda: ingest(pyarrow.parquet.read_table(source))]
    return [lambda: cursor.execute(f"SELECT * FROM {job.table}").fetch_arrow_table().num_rows]


def postgres(job: Job, workload: Workload) -> list[Step]:
    """The floor: rows that nobody decodes or encodes, or else the query itself."""
    connection = psycopg.connect(job.url, autocommit=True)
    if workload.action == "collect":
        return counting(job, lambda query: connection.execute(query, prepare=False).fetchall())

    [(size,)] = connection.execute("SELECT pg_relation_size(%s) / 8192", [workload.table])
    cuts = [size * index // job.parallelism for index in range(job.parallelism + 1)]
    selects = [
        f"SELECT * FROM {workload.table} WHERE ctid >= '({first},0)' AND ctid < '({end},0)'"
        for first, end in zip(cuts, cuts[1:], strict=False)
    ]
    pool = ThreadPoolExecutor(job.parallelism)
    if workload.action == "arrow":
        columns = connection.execute(f"TABLE {workload.table} LIMIT 0").description or []
        formats = [int(column.type_code not in CHEAPER_AS_TEXT) for column in columns]
        return [lambda: sum(pool.map(partial(discard_rows, job.url, formats), selects))]

    def export(statement: str) -> bytes:
        with connection.cursor().copy(statement) as copy:
            return b"".join(copy)

    def load(part: bytes) -> None:
        with (
            psycopg.connect(job.url) as writer,
            writer.cursor().copy(f"COPY {job.table} FROM STDIN (FORMAT binary)") as copy,
        ):
            copy.write(part)

    parts = [export(f"COPY ({select}) TO STDOUT (FORMAT binary)") for select in selects]
    return [lambda: list(pool.map(load, parts))]


def discard_rows(url: str, formats: list[int], select: str) -> int:
    """Runs a query on the bare socket, since a driver's work for each row would raise the floor."""
    messages = {
        b"P": b"\0" + select.encode() + bytes(3),
        b"B": bytes(6) + struct.pack(f"!{len(formats) + 1}h", len(formats), *formats),
        b"E": bytes(5),
        b"S": b"",
    }
    request = b"".join(tag + struct.pack("!i", len(it) + 4) + it for tag, it in messages.items())
    ready_for_query = b"Z\0\0\0\5I"
    buffer, tail = bytearray(1 << 20), b""
    with (
        psycopg.connect(url, autocommit=True, sslmode="disable", gssencmode="disable") as owner,
        socket.socket(fileno=socket.dup(owner.fileno())) as wire,
    ):
        wire.setblocking(True)
        wire.sendall(request)
        while not tail.endswith(ready_for_query):
            if not (size := wire.recv_into(buffer)):
                raise ConnectionError("PostgreSQL closed the connection during the scan.")
            tail = (tail + buffer[max(0, size - 256) : size])[-256:]
            # Waking for each of PostgreSQL's 8 KiB pieces would cost it more than they do.
            if size < len(buffer) // 16:
                time.sleep(0.001)
    if not (tag := re.search(rb"SELECT (\d+)\0Z", tail)):
        raise RuntimeError(f"The scan failed: {tail!r}")
    return int(tag[1])


CLIENTS = {
    "sparkgres": spark_connect,
    "spark": spark_connect,
    "sail": spark_connect,
    "duckdb": duckdb,
    "connectorx": connectorx,
    "adbc": adbc,
    "postgres": postgres,
}

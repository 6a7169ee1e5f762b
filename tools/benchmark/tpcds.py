"""The 99 TPC-DS queries. Their text and data are the TPC's, and come from DuckDB's extension.

This module runs in the peers' environment.
"""

import re
from dataclasses import replace
from typing import Any

import duckdb
import duckdb_extensions
import psycopg
from psycopg import sql
from pyspark.sql import SparkSession

from benchmark.clients import attached_duckdb, jdbc_login
from benchmark.job import Contest
from benchmark.turns import Part, Rows, Suite

DATABASE = "tpcds"
# The key of each other table is its first column.
COMPOUND_KEYS = {
    "catalog_returns": "cr_item_sk, cr_order_number",
    "catalog_sales": "cs_item_sk, cs_order_number",
    "inventory": "inv_date_sk, inv_item_sk, inv_warehouse_sk",
    "store_returns": "sr_item_sk, sr_ticket_number",
    "store_sales": "ss_item_sk, ss_ticket_number",
    "web_returns": "wr_item_sk, wr_order_number",
    "web_sales": "ws_item_sk, ws_order_number",
}
SORT_AS_SPARK = "SET default_null_order = 'nulls_first_on_asc_last_on_desc'"


def load(contest: Contest, local: Any) -> list[str]:
    """The names of the tables, which are generated if the database has none."""
    listing = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"
    with psycopg.connect(contest.url, autocommit=True) as pg:
        if not pg.execute(listing).fetchall():
            print(f"Loading TPC-DS at scale {contest.scale:g}", flush=True)
            local.execute(f"CALL dsdgen(sf = {contest.scale})")
            tables = [table for (table,) in local.sql("SHOW TABLES").fetchall()]
            copies = (f"CREATE TABLE pg.public.{table} AS FROM {table}" for table in tables)
            local.execute(f"BEGIN; {'; '.join(copies)}; COMMIT")
            for table in tables:
                key = COMPOUND_KEYS.get(table, local.table(table).columns[0])
                pg.execute(f"ALTER TABLE {table} ADD PRIMARY KEY ({key})")
            pg.execute("VACUUM (FREEZE, ANALYZE)")
        return [table for (table,) in pg.execute(listing)]


def own_database(contest: Contest) -> Contest:
    """TPC-DS cannot share TPC-H's, since both have a table `customer`."""
    with psycopg.connect(contest.url, autocommit=True) as pg:
        if not pg.execute("SELECT 1 FROM pg_database WHERE datname = %s", [DATABASE]).fetchall():
            pg.execute(sql.SQL("CREATE DATABASE {}").format(sql.Identifier(DATABASE)))
    return replace(contest, login={**contest.login, "dbname": DATABASE})


def suite(contest: Contest) -> Suite:
    contest = own_database(contest)
    local = duckdb.connect()
    for extension in ("tpcds", "postgres_scanner"):
        duckdb_extensions.import_extension(extension, con=local)
        local.execute(f"LOAD {extension}")
    local.execute(f"{SORT_AS_SPARK}; ATTACH '{contest.url}' AS pg (TYPE postgres)")
    tables = load(contest, local)
    peer = attached_duckdb(contest.url).execute(SORT_AS_SPARK)
    if contest.remote:
        spark = SparkSession.builder.remote(contest.remote).create()
        for table in tables:
            reader = spark.read.format("jdbc").options(**jdbc_login(contest.login), dbtable=table)
            reader.load().createOrReplaceTempView(table)

    def part(number: int, query: str) -> Part:
        def reference() -> Rows:
            """From DuckDB's own tables, since it answers some queries wrongly over PostgreSQL's."""
            for table in set(tables) & set(re.findall(r"\w+", query.lower())):
                local.execute(f"CREATE TABLE IF NOT EXISTS {table} AS FROM pg.public.{table}")
            return local.sql(query).fetchall()

        for_spark = query.replace('"', "`").rstrip("; \n")
        ways = {
            "sparkgres": lambda: spark.sql(for_spark).collect(),
            "duckdb": lambda: peer.sql(query).fetchall(),
        }
        return Part(f"q{number}", ways, reference)

    queries = local.sql("FROM tpcds_queries() ORDER BY 1").fetchall()
    interrupts = {"duckdb": peer.interrupt, "sparkgres": lambda: spark.interruptAll()}
    return Suite([part(*query) for query in queries], interrupts)

"""A job that writes through a connection of its own in each partition.

Usage: sparkgres submit own_connection.py JDBC_URL

Its functions find the database through libpq's variables, such as PGHOST and PGPASSWORD.
"""

import sys
from collections.abc import Iterator

import psycopg
from pyspark.sql import Row, SparkSession


def save(rows: Iterator[Row]) -> None:
    with psycopg.connect() as connection, connection.cursor() as cursor:
        cursor.executemany("INSERT INTO seen VALUES (%s, %s) ON CONFLICT DO NOTHING", rows)


spark = SparkSession.builder.getOrCreate()
customers = spark.read.jdbc(sys.argv[1], "customers").select("id", "country")
customers.filter("country = 'FR'").repartition(3).rdd.foreachPartition(save)
customers.filter("country = 'JP'").foreachPartition(save)

"""The main job: a filtered JDBC read to Arrow, on the server at REMOTE or else on one of its own."""

import os

import pyarrow.compute as pc
from pyspark.sql import SparkSession

if remote := os.environ.get("REMOTE"):
    spark = SparkSession.builder.remote(remote).getOrCreate()
else:
    import sparkgres

    spark = sparkgres.session()

login = {name: os.environ[f"JDBC_{name.upper()}"] for name in ("url", "user", "password")}
orders = spark.read.format("jdbc").options(**login, dbtable="orders").load()
table = orders.filter("status = 'paid' AND amount > 100").toArrow()
print(f"{table.num_rows} rows, {pc.sum(table['amount'])} in all")
spark.stop()

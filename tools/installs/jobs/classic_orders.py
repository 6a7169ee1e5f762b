"""The main job as one written for spark-submit, with a Python function in its filter."""

import os

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

spark = SparkSession.builder.master("local[2]").getOrCreate()
spark.sparkContext.setLogLevel("ERROR")
login = {name: os.environ[f"JDBC_{name.upper()}"] for name in ("url", "user", "password")}
orders = spark.read.format("jdbc").options(**login, dbtable="orders").load()
is_paid = F.udf(lambda status: status == "paid", "boolean")
paid = orders.filter(is_paid("status") & (orders.amount > 100))
[(rows, total)] = paid.agg(F.count("*"), F.sum("amount")).collect()
print(f"{rows} rows, {total} in all")

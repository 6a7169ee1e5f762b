"""A first job, as tutorials write it for a cluster.

Usage: sparkgres submit tutorial.py JDBC_URL
"""

import sys

import findspark
from pyspark.sql import SparkSession
from pyspark.sql.functions import udf

findspark.init("/opt/spark")

spark = (
    SparkSession.builder.master("local[2]")
    .appName("Customers")
    .config("spark.jars", "postgresql-42.7.3.jar")
    .enableHiveSupport()
    .getOrCreate()
)
spark.sparkContext.setLogLevel("WARN")

customers = (
    spark.read.format("jdbc")
    .options(url=sys.argv[1], dbtable="customers", driver="org.postgresql.Driver")
    .options(partitionColumn="id", lowerBound=1, upperBound=100, numPartitions=4)
    .load()
)
print(spark.sparkContext.appName, "has", customers.rdd.getNumPartitions(), "partitions")

countries = spark.sparkContext.broadcast({"FR": "France", "JP": "Japan"})
name_of = udf(lambda code: countries.value.get(code, "Elsewhere"))
customers.groupBy(name_of("country").alias("country")).count().orderBy("country").show()
spark.stop()

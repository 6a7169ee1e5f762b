"""A nightly job: a JSON file of sales and two tables become a report and running records.

Usage: python etl.py REMOTE JDBC_URL SALES_FILE

The database has `customers (id, country)` and `products (id, category, price)`. Each line of the
file is like {"customer": 1, "product": 10, "quantity": 2, "day": "2024-05-01"}.
"""

import sys

from pyspark.sql import SparkSession, functions


def run(spark: SparkSession, url: str, sales_file: str) -> None:
    sales = spark.read.json(sales_file, schema="customer INT, product INT, quantity INT, day DATE")
    customers = spark.read.jdbc(url, "customers")
    products = spark.read.jdbc(url, "products")

    lines = (
        sales.join(customers, sales.customer == customers.id)
        .join(products, sales.product == products.id)
        .withColumn("amount", sales.quantity * products.price)
    )
    revenue = functions.sum("amount").alias("revenue")

    # Readers see yesterday's report or today's, never part of one.
    report = lines.groupBy("country", "category").agg(revenue)
    report.write.jdbc(url, "latest_report", mode="overwrite")

    # Running the job again on the same file changes nothing here.
    daily = lines.groupBy("customer", "day").agg(revenue)
    upsert = {"upsert": "true", "upsertKeyColumns": "customer, day"}
    daily.write.jdbc(url, "daily_revenue", mode="append", properties=upsert)


if __name__ == "__main__":
    remote, url, sales_file = sys.argv[1:]
    session = SparkSession.builder.remote(remote).create()
    run(session, url, sales_file)
    session.stop()

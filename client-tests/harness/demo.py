"""Build sparkgres, start PostgreSQL with sample data, and read it through PySpark."""

import argparse
import re
import signal
import sys

from pyspark.sql import SparkSession

from harness import REPOSITORY
from harness.postgres import Postgres, jdbc_options
from harness.server import Server, binary

# Shown to the user and then run, so that the two cannot differ.
SCRIPT = """\
orders = spark.read.format("jdbc").options(
    url="{url}", user="{user}", password="{password}",
    dbtable="orders", partitionColumn="id", lowerBound=1, upperBound=200001, numPartitions=4,
).load()
large = orders.filter("status = 'paid' AND amount > 499").select("id", "amount", "placed")
print(large.toPandas().sort_values("id", ignore_index=True).head())
"""


def read_orders(spark: SparkSession, postgres: Postgres, script: str) -> None:
    print(f"PySpark runs:\n\n{script}")
    logged_before = len(postgres.log())
    exec(script, {"spark": spark})
    print("PostgreSQL's log shows the SQL that ran, one statement for each partition:\n")
    for statement in sorted(re.findall(r"execute <unnamed>: (.*)", postgres.log()[logged_before:])):
        print(f"{statement}\n")


def keep_running(server: Server, postgres: Postgres) -> None:
    login = f"{postgres.user}:{postgres.password}@{postgres.host}:{postgres.port}"
    print(
        "Both servers keep running until you press Ctrl-C. The tables are orders and customers.\n\n"
        f"  PostgreSQL  postgresql://{login}/shop\n"
        f'  PySpark     spark = SparkSession.builder.remote("{server.url}").getOrCreate()\n\n'
        "To run a script with PySpark installed: ./dev.py python SCRIPT"
    )
    server.process.wait()
    sys.exit(f"sparkgres has stopped:\n{server.log()}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="dev.py demo", description=__doc__)
    parser.add_argument("--keep", action="store_true", help="keep both servers running afterwards")
    arguments = parser.parse_args()
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)

    print("Building sparkgres. The first build is long: about six minutes on two cores.")
    binary()
    print("Starting PostgreSQL and sparkgres.\n")
    with Postgres(log_statement="all") as postgres, Server() as server:
        with postgres.create_database("shop") as pg:
            pg.execute((REPOSITORY / "docker/sample.sql").read_text())
            script = SCRIPT.format(**jdbc_options(pg))
        spark = server.session()
        try:
            read_orders(spark, postgres, script)
        finally:
            spark.stop()
        if arguments.keep:
            keep_running(server, postgres)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        print("\nStopped.")

"""Measure how the server's processor time grows when a plan is ten times its usual size."""

import argparse
import functools
import statistics
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from benchmark.engines import sparkgres_command
from benchmark.process import ServerProcess

MOST_GROWTH = 15
Shape = Callable[[SparkSession, int], DataFrame]


def chain(column: Callable[[int], Column]) -> Shape:
    def build(spark: SparkSession, size: int) -> DataFrame:
        frame = spark.range(3).withColumn("c0", F.col("id"))
        for n in range(1, size):
            frame = frame.withColumn(f"c{n}", column(n))
        return frame

    return build


def wide(spark: SparkSession, size: int) -> DataFrame:
    return spark.range(3).selectExpr(*(f"nullif(id, {n + 2}) AS c{n}" for n in range(size)))


def sums(spark: SparkSession, size: int) -> DataFrame:
    return wide(spark, size).agg(*(F.sum(f"c{n}") for n in range(size)))


def unions(spark: SparkSession, size: int) -> DataFrame:
    parts = (spark.range(3).select(F.col("id") + n) for n in range(size))
    return functools.reduce(lambda frame, part: frame.union(part), parts)


def differences(spark: SparkSession, size: int) -> DataFrame:
    parts = (spark.range(n, n + 1) for n in range(size))
    return functools.reduce(lambda frame, part: frame.exceptAll(part), parts, spark.range(300))


def running_sum(n: int) -> Column:
    return F.sum("id").over(Window.partitionBy(F.col("id") % n).orderBy("id"))


# Each shape with its usual size.
SHAPES: dict[str, tuple[Shape, int]] = {
    "columns": (chain(lambda n: F.col("id") + n), 100),
    "dependent": (chain(lambda n: F.col(f"c{n - 1}") + 1), 100),
    "unions": (unions, 50),
    "sums": (sums, 200),
    "fillna": (lambda spark, size: wide(spark, size).fillna(0), 200),
    "dropna": (lambda spark, size: wide(spark, size).dropna(), 200),
    "lags": (chain(lambda n: F.lag("id", n).over(Window.orderBy("id"))), 20),
    "windows": (chain(running_sum), 20),
    "exceptAll": (differences, 20),
}


def seconds(server: ServerProcess, frame: DataFrame, runs: int) -> float:
    """The median of the runs. Each repeats the query until the clock's ticks no longer matter."""

    def run() -> float:
        start, count = server.processor_seconds(), 0
        while (spent := server.processor_seconds() - start) < 0.5:
            frame.toArrow()
            count += 1
        return spent / count

    return statistics.median(run() for _ in range(runs))


def measure(options: argparse.Namespace) -> list[float]:
    warnings.filterwarnings("ignore", "WARN WindowExpression")
    growths = []
    with (
        tempfile.TemporaryDirectory() as folder,
        ServerProcess(sparkgres_command(options), folder) as server,
    ):
        spark = SparkSession.builder.remote(server.url).create()
        spark.range(1).collect()
        print("| shape | usual size | its time | at ten times the size | growth |")
        print("| --- | ---: | ---: | ---: | ---: |")
        for name in options.shapes:
            shape, size = SHAPES[name]
            usual, large = (
                seconds(server, shape(spark, n), options.runs) for n in (size, 10 * size)
            )
            growths.append(large / usual)
            times = f"{usual * 1000:.0f} ms | {large * 1000:.0f} ms"
            print(f"| `{name}` | {size} | {times} | {growths[-1]:.1f}× |")
        spark.stop()
    return growths


def main() -> None:
    parser = argparse.ArgumentParser(prog="dev.py planning", description=__doc__)
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--runs", type=int, choices=range(1, 100), default=3, metavar="N")
    options = parser.parse_args()
    # PySpark recurses once for each call of a chain.
    sys.setrecursionlimit(100_000)
    threading.stack_size(256 << 20)
    with ThreadPoolExecutor() as pool:
        growths = pool.submit(measure, options).result()
    if max(growths) > MOST_GROWTH:
        raise SystemExit(f"The time of a shape grew more than {MOST_GROWTH} times.")


if __name__ == "__main__":
    main()

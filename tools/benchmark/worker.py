"""Takes one measurement in a process of its own: a Job on stdin, and samples into a file."""

import importlib
import json
import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import psycopg
import pyarrow.parquet

from benchmark.clients import CLIENTS, Step
from benchmark.job import Job
from benchmark.link import delayed
from benchmark.process import ServerProcess
from benchmark.workloads import WORKLOADS, Workload

# A quick workload repeats for this long, so that its median is steady and a JIT is warm.
LEAST_SECONDS = 2
# A first run that takes longer than this gains little from a warm-up, and is the only one.
MOST_SECONDS = 90


def run_once(job: Job, workload: Workload, steps: list[Step]) -> list[float]:
    """The seconds of each step, once its rows are known to be all there."""
    seconds = []
    for number, (step, expected) in enumerate(zip(steps, job.expected_rows, strict=True), 1):
        if workload.action == "write":
            with psycopg.connect(job.url, autocommit=True) as pg:
                pg.execute(f"TRUNCATE {job.table}")
                pg.execute("CHECKPOINT")
        start = time.perf_counter()
        rows = step()
        seconds.append(time.perf_counter() - start)
        if workload.action == "write":
            with psycopg.connect(job.url) as pg:
                [(rows,)] = pg.execute(f"SELECT count(*) FROM {job.table}")
        if workload.action == "parquet":
            files = job.parquet_folder.glob("*.parquet")
            rows = sum(pyarrow.parquet.read_metadata(file).num_rows for file in files)
            shutil.rmtree(job.parquet_folder)
        if rows != expected:
            raise RuntimeError(f"Step {number} gave {rows} rows, and PostgreSQL has {expected}.")
    return seconds


def on_new_server(job: Job, workload: Workload) -> list[float]:
    start = time.perf_counter()
    with ServerProcess(job.server_command, job.scratch) as server:
        run_once(job, workload, CLIENTS[job.engine](replace(job, remote=server.url), workload))
        elapsed = time.perf_counter() - start
        return [server.peak_megabytes() if workload.measure == "memory" else elapsed]


def together(steps: list[Step]) -> Step:
    """One step that takes several at once, and gives their count of rows if they agree."""
    pool = ThreadPoolExecutor(len(steps))

    def step() -> object:
        counts = set(pool.map(lambda step: step(), steps))
        return counts.pop() if len(counts) == 1 else counts

    return step


def measure(job: Job) -> list[list[float]]:
    workload = WORKLOADS[job.workload]
    if workload.measure == "memory":
        return [on_new_server(job, workload)]
    if workload.measure == "launch":
        # The client's import is no part of a server's launch.
        importlib.import_module("pyspark.sql.connect.session")
        return [on_new_server(job, workload) for _ in range(job.runs)]
    if workload.is_far:
        with delayed(job.login) as login:
            return repeat(replace(job, login=login), workload)
    return repeat(job, workload)


def repeat(job: Job, workload: Workload) -> list[list[float]]:
    steps = [step for _ in range(workload.clients) for step in CLIENTS[job.engine](job, workload)]
    if workload.clients > 1:
        steps = [together(steps)]
    first = run_once(job, workload, steps)
    if workload.once or sum(first) > MOST_SECONDS:
        return [first]
    samples: list[list[float]] = []
    deadline = time.monotonic() + LEAST_SECONDS
    while len(samples) < job.runs or time.monotonic() < deadline:
        samples.append(run_once(job, workload, steps))
    return samples


def main() -> None:
    answer: dict[str, object]
    try:
        answer = {"samples": measure(Job(**json.load(sys.stdin)))}
    except Exception as error:
        answer = {"error": f"{type(error).__name__}: {error}"}
    Path(sys.argv[1]).write_text(json.dumps(answer))
    # At a normal exit, PySpark keeps calling servers that are gone.
    os._exit(0)


if __name__ == "__main__":
    main()

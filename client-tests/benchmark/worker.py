"""Takes one measurement in a process of its own: a Job on stdin, and samples into a file."""

import importlib
import json
import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import psycopg

from benchmark.clients import CLIENTS, Step
from benchmark.job import Job
from benchmark.process import ServerProcess
from benchmark.workloads import WORKLOADS, Workload

# A quick workload repeats for this long, so that its median is steady and a JIT is warm.
LEAST_SECONDS = 2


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
        if rows != expected:
            raise RuntimeError(f"Step {number} gave {rows} rows, and PostgreSQL has {expected}.")
    return seconds


def on_new_server(job: Job, workload: Workload) -> list[float]:
    start = time.perf_counter()
    with ServerProcess(job.server_command, job.scratch) as server:
        run_once(job, workload, CLIENTS[job.engine](replace(job, remote=server.url), workload))
        elapsed = time.perf_counter() - start
        return [server.peak_megabytes() if workload.measure == "memory" else elapsed]


def measure(job: Job) -> list[list[float]]:
    workload = WORKLOADS[job.workload]
    if workload.measure == "memory":
        return [on_new_server(job, workload)]
    if workload.measure == "launch":
        # The client's import is no part of a server's launch.
        importlib.import_module("pyspark.sql.connect.session")
        return [on_new_server(job, workload) for _ in range(job.runs)]
    steps = CLIENTS[job.engine](job, workload)
    run_once(job, workload, steps)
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

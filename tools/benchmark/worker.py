"""Takes one measurement in a process of its own: a request on stdin, and figures into a file."""

import contextlib
import importlib
import json
import os
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

import psycopg
import pyarrow.parquet

from benchmark.clients import CLIENTS, Step
from benchmark.job import Contest, Job
from benchmark.link import delayed
from benchmark.process import ServerProcess
from benchmark.turns import take_turns
from benchmark.workloads import WORKLOADS, Workload

# A quick workload repeats for this long, so that its median is steady and a JIT is warm.
LEAST_SECONDS = 2
# A first run that takes longer than this gains little from a warm-up, and is the only one.
MOST_SECONDS = 90
SUITE_MODULES = {"jobs": "benchmark.everyday", "tpcds": "benchmark.tpcds"}
# What clears the way for each action that writes to a table.
CLEARING = {"write": "TRUNCATE", "copy": "DROP TABLE IF EXISTS"}


def run_once(job: Job, workload: Workload, steps: list[Step]) -> list[float]:
    """The seconds of each step, once its rows are known to be all there."""
    seconds = []
    for number, (step, expected) in enumerate(zip(steps, job.expected_rows, strict=True), 1):
        if clear := CLEARING.get(workload.action):
            with psycopg.connect(job.url, autocommit=True) as pg:
                pg.execute(f"{clear} {job.table}")
                pg.execute("CHECKPOINT")
        start = time.perf_counter()
        rows = step()
        seconds.append(time.perf_counter() - start)
        if clear:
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


def on_workers(job: Job, workload: Workload) -> list[list[float]]:
    command = ["worker" if word == "serve" else word for word in job.server_command]
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(ServerProcess(command, job.scratch))
            for _ in range(workload.workers)
        ]
        named = ["--workers", ",".join(worker.url.removeprefix("sc://") for worker in workers)]
        serve = [*job.server_command, *named, "--worker-min-rows", "0"]
        server = stack.enter_context(ServerProcess(serve, job.scratch))
        samples = repeat(replace(job, remote=server.url), workload)
        # A worker logs its part after the client has the rows.
        time.sleep(0.5)
        if not any(" worked " in worker.log() for worker in workers):
            raise RuntimeError("The workers took no part in the query.")
        return samples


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
        return [on_new_server(job, workload) for _ in range(job.runs or 1)]
    if workload.workers:
        return on_workers(job, workload)
    if workload.is_far:
        with delayed(job.login) as login:
            return repeat(replace(job, login=login), workload)
    return repeat(job, workload)


def repeat(job: Job, workload: Workload) -> list[list[float]]:
    steps = [step for _ in range(workload.clients) for step in CLIENTS[job.engine](job, workload)]
    if workload.clients > 1:
        steps = [together(steps)]
    first = run_once(job, workload, steps)
    if workload.once or not job.runs or sum(first) > MOST_SECONDS:
        return [first]
    samples: list[list[float]] = []
    deadline = time.monotonic() + LEAST_SECONDS
    while len(samples) < job.runs or time.monotonic() < deadline:
        samples.append(run_once(job, workload, steps))
    return samples


def main() -> None:
    answer: dict[str, object]
    request = json.load(sys.stdin)
    try:
        if module := SUITE_MODULES.get(request["workload"]):
            contest = Contest(**request)
            results = take_turns(contest, importlib.import_module(module).suite(contest))
            answer = {"figures": [asdict(result) for result in results]}
        else:
            answer = {"figures": measure(Job(**request))}
    except Exception as error:
        answer = {"error": f"{type(error).__name__}: {error}"}
    Path(sys.argv[1]).write_text(json.dumps(answer))
    # At a normal exit, PySpark keeps calling servers that are gone.
    os._exit(0)


if __name__ == "__main__":
    main()

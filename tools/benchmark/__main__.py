"""Measure sparkgres beside its peers on TPC-H and TPC-DS, and write a table, a chart and JSON."""

import argparse
import contextlib
import os
import platform
import tempfile
from pathlib import Path

import psycopg

from benchmark.dataset import Dataset
from benchmark.engines import ENGINES, PEER_PACKAGES, release_binary, virtualenv
from benchmark.job import Result
from benchmark.report import markdown, write_report
from benchmark.runner import Runner, machine_memory
from benchmark.workloads import WORKLOADS
from harness import REPOSITORY
from harness.postgres import Postgres

POSTGRES_SETTINGS = {"shared_buffers": "2GB", "max_wal_size": "8GB", "fsync": "on"}


def absolute(text: str) -> Path:
    return Path(text).absolute()


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="dev.py benchmark", description=__doc__)
    add = parser.add_argument
    for flag, names in (("--engines", list(ENGINES)), ("--workloads", list(WORKLOADS))):
        listed = f"some of {', '.join(names)} (default: all)"
        add(flag, nargs="+", choices=names, default=names, metavar="NAME", help=listed)
    add("--scale", type=float, default=1, help="the scale factor to load (default: 1)")
    add("--runs", type=int, default=3, help="least timed runs after the warm-up (default: 3)")
    add("--once", action="store_true", help="time each workload once a round, with no warm-up")
    add("--parts", nargs="+", default=[], metavar="NAME", help="of jobs and tpcds, such as csv q14")
    add("--rounds", type=int, default=1, help="turns that each engine takes (default: 1)")
    add("--timeout", type=int, default=1800, help="seconds for one measurement (default: 1800)")
    add("--output", type=absolute, default=REPOSITORY / "target/benchmark", help="results folder")
    add("--pg", metavar="URL", help="a database to use; TPC-H is loaded unless it has lineitem")
    add("--remote", action="append", default=[], metavar="ENGINE=URL", help="a running server")
    add("--peers-venv", type=absolute, help="a virtualenv that has the peers and pyspark-client")
    add("--spark-venv", type=absolute, help="a virtualenv that has Apache Spark")
    add("--jdbc-jar", type=absolute, help="PostgreSQL's JDBC driver, for Spark")
    add("--spark-memory", default="6g", help="Spark's heap (default: 6g)")
    add("--parallelism", type=int, default=usable_cores(), help="tuned peers' partitions")
    options = parser.parse_args()

    options.remote = dict(pair.partition("=")[::2] for pair in options.remote)
    servers = [name for name, engine in ENGINES.items() if engine.server_command]
    if not all(name in servers and url.startswith("sc://") for name, url in options.remote.items()):
        parser.error(f"--remote takes ENGINE=sc://HOST:PORT, for one of {', '.join(servers)}")
    if min(options.runs, options.rounds, options.parallelism, options.timeout) < 1:
        parser.error("--runs, --rounds, --parallelism and --timeout start at 1")
    if options.scale < 0.01:
        parser.error("--scale starts at 0.01")
    if options.peers_venv and not (options.peers_venv / "bin/python").exists():
        parser.error(f"{options.peers_venv} is not a virtualenv")
    return options


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def connect(url: str | None, stack: contextlib.ExitStack) -> psycopg.Connection:
    if not url:
        return stack.enter_context(Postgres(17, **POSTGRES_SETTINGS)).create_database("tpch")
    try:
        return psycopg.connect(url, autocommit=True)
    except psycopg.OperationalError as error:
        raise SystemExit(f"Could not connect to the database of --pg: {error}") from None
    except psycopg.ProgrammingError:
        raise SystemExit("--pg takes postgresql://USER:PASSWORD@HOST:PORT/DATABASE.") from None


def describe(options: argparse.Namespace, dataset: Dataset) -> dict[str, str]:
    memory = machine_memory() / 2**30
    packages = [
        found.name.removesuffix(".dist-info")
        for name in options.engines
        for found in options.peers_venv.glob(f"lib/*/*/{ENGINES[name].package}-*.dist-info")
    ]
    times = f"the median of {options.runs * options.rounds} or more runs after a warm-up"
    return {
        "machine": f"{platform.system()} {platform.machine()}, {usable_cores()} cores, {memory:.0f} GiB",
        "PostgreSQL": dataset.value("SHOW server_version"),
        "packages": ", ".join(packages) or "none",
        "TPC-H scale": f"{dataset.scale:g}",
        "times": f"one run in each of {options.rounds} round(s)" if options.once else times,
        "partitions of tuned peers": str(options.parallelism),
    }


def add_result(results: list[Result], new: Result) -> None:
    """Pools the samples of a measurement's rounds. One round that fails makes it a failure."""
    old = next((r for r in results if (r.engine, r.workload) == (new.engine, new.workload)), None)
    if old is None:
        results.append(new)
    elif new.value is None:
        results[results.index(old)] = new
    elif old.value is not None:
        old.add_samples(new.samples)


def main() -> None:
    options = parse_options()
    options.peers_venv = options.peers_venv or virtualenv(PEER_PACKAGES)
    if "sparkgres" in options.engines and "sparkgres" not in options.remote:
        if not release_binary().is_file():
            raise SystemExit(f"There is no binary at {release_binary()}.")
    results: list[Result] = []
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="sparkgres-benchmark-"))
        pg = stack.enter_context(connect(options.pg, stack))
        dataset = stack.enter_context(Dataset(pg, options.peers_venv, options.scale))
        setting = describe(options, dataset)
        runner = Runner(options, dataset, scratch)
        for engine in options.engines * options.rounds:
            for result in runner.results(engine):
                add_result(results, result)
                write_report(options.output, setting, results)
        for name in options.workloads:
            if WORKLOADS[name].measure == "suite":
                results += runner.suite_results(name)
                write_report(options.output, setting, results)
    if not results:
        raise SystemExit("None of these engines can run any of these workloads.")
    print(f"\n{markdown(setting, results)}\nThe table, chart and JSON are in {options.output}.")
    # A peer's failure is one of the results; ours is a fault.
    if any(result.failed and result.engine == "sparkgres" for result in results):
        raise SystemExit("sparkgres failed a measurement.")


if __name__ == "__main__":
    main()

"""Runs the chosen workloads on one engine after another, each measurement in a new process."""

import argparse
import contextlib
import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from benchmark.dataset import Dataset
from benchmark.engines import ENGINES, Missing, sparkgres_command
from benchmark.job import Contest, Job, Request, Result
from benchmark.process import ServerProcess
from benchmark.report import figure
from benchmark.suites import summaries
from benchmark.workloads import WORKLOADS

# One part of a suite is interrupted after this long, at scale 1.
PART_SECONDS = 60


def machine_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


class Runner:
    def __init__(self, options: argparse.Namespace, dataset: Dataset, scratch: str) -> None:
        self._options = options
        self._dataset = dataset
        self._scratch = scratch

    def results(self, engine: str) -> Iterator[Result]:
        names = [
            name
            for name in self._options.workloads
            if ENGINES[engine].can_run(WORKLOADS[name])
            and engine in (WORKLOADS[name].engines or ENGINES)
            and WORKLOADS[name].measure != "suite"
        ]
        remote = self._options.remote.get(engine, "")
        find_command = ENGINES[engine].server_command
        try:
            command = find_command(self._options) if names and find_command and not remote else []
        except Missing as missing:
            print(f"Leaving out {engine}: {missing}", flush=True)
            yield from (Result(engine, n, WORKLOADS[n].unit, note=str(missing)) for n in names)
            return

        # The timed workloads share one server, which is gone before any other is started.
        timed = [name for name in names if not WORKLOADS[name].needs_own_server]
        with contextlib.ExitStack() as stack:
            if timed and command:
                try:
                    remote = stack.enter_context(ServerProcess(command, self._scratch)).url
                except RuntimeError as error:
                    print(f"Leaving out {engine}: {error}", flush=True)
                    note = "The server did not start."
                    for name in names:
                        yield Result(engine, name, WORKLOADS[name].unit, note=note, failed=True)
                    return
            for name in timed:
                yield self._measure(engine, name, remote, [])
        for name in names:
            if name not in timed:
                yield self._measure(engine, name, "", command)

    def suite_results(self, name: str) -> list[Result]:
        """The figures of each part, and of the whole."""
        options = self._options
        engines = [engine for engine in WORKLOADS[name].engines if engine in options.engines]
        if not engines:
            return []
        with contextlib.ExitStack() as stack:
            remote = options.remote.get("sparkgres", "") if "sparkgres" in engines else ""
            if "sparkgres" in engines and not remote:
                server = ServerProcess(sparkgres_command(options), self._scratch)
                remote = stack.enter_context(server).url
            contest = Contest(
                name,
                self._scratch,
                self._login(),
                engines=engines,
                rounds=options.rounds,
                parts=options.parts,
                part_seconds=round(PART_SECONDS * max(1, self._dataset.scale)),
                scale=options.scale,
                schema=self._dataset.scratch_schema(),
                remote=remote,
            )
            try:
                parts = [Result(**part) for part in self._run_worker(contest)]
            except RuntimeError as error:
                failures = [Result(engine, name, "s") for engine in engines]
                for failure in failures:
                    failure.fail(str(error), contest.secrets)
                return failures
        return summaries(parts) + parts

    def _measure(self, engine: str, name: str, remote: str, command: list[str]) -> Result:
        workload = WORKLOADS[name]
        print(f"{engine:<11}{name:<16}", end="", flush=True)
        result = Result(engine, name, workload.unit)
        if workload.needs_own_server and not command:
            result.note = "Not measured on a server that is already running."
        elif workload.measure == "memory" and sys.platform != "linux":
            result.note = "Peak memory is measured on Linux only."
        elif (needed := workload.least_memory * self._dataset.scale) * 1e9 > machine_memory():
            result.note = f"It needs a machine with {needed:.0f} GB of memory, or a lower --scale."
        else:
            job = replace(self._job(engine, name), remote=remote, server_command=command)
            try:
                result.add_samples(self._run_worker(job))
            except RuntimeError as error:
                result.fail(str(error), job.secrets)
        print(result.note if result.value is None else figure(result), flush=True)
        return result

    def _login(self) -> dict[str, str]:
        parts = ("host", "port", "dbname", "user", "password")
        return {part: str(getattr(self._dataset.pg.info, part)) for part in parts}

    def _job(self, engine: str, name: str) -> Job:
        workload = WORKLOADS[name]
        return Job(
            name,
            self._scratch,
            self._login(),
            engine=engine,
            runs=0 if self._options.once else self._options.runs,
            parallelism=self._options.parallelism,
            table=self._dataset.table(workload),
            queries=self._dataset.queries(workload),
            expected_rows=self._dataset.expected_rows(workload),
            last_order_key=self._dataset.last_order_key,
        )

    def _run_worker(self, request: Request) -> Any:
        answer_file = Path(self._scratch, "answer.json")
        answer_file.unlink(missing_ok=True)
        python = self._options.peers_venv / "bin/python"
        with subprocess.Popen(
            [python, "-W", "ignore", "-m", "benchmark.worker", answer_file],
            cwd=Path(__file__).parents[1],
            stdin=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as worker:
            try:
                worker.communicate(json.dumps(asdict(request)), timeout=self._options.timeout)
            except subprocess.TimeoutExpired:
                raise RuntimeError(f"Not done after {self._options.timeout} s.") from None
            finally:
                # The worker's group holds any server that it has started.
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(worker.pid, signal.SIGKILL)
        if not answer_file.exists():
            raise RuntimeError(f"The client process ended with status {worker.returncode}.")
        answer = json.loads(answer_file.read_text())
        if "error" in answer:
            raise RuntimeError(answer["error"])
        return answer["figures"]

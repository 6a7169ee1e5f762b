"""Runs the load test on a server and a PostgreSQL of its own, and prints what it measured."""

import argparse
import re
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness.monitor import HTTP, Monitor
from harness.observe import backends
from harness.postgres import Postgres
from harness.server import Server
from load.client import SCHEMA, Client

MAX_CONNECTIONS = 16
# The pool closes a connection after 30 idle seconds.
REST_SECONDS = 60
# What the allocator and the runtime may keep of the memory that they have used.
REST_ALLOWANCE_MB = 150


def megabytes(server: Server, field: str) -> float:
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+) kB", status)[0]) * 1024 / 1e6


def comes_true(condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + REST_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
    return True


def run(postgres: Postgres, clients: int, seconds: float) -> list[str]:
    """Returns what went wrong."""
    pg = postgres.create_database("load")
    pg.execute(SCHEMA)
    url = f"postgresql://{postgres.user}:{postgres.password}@{postgres.host}:{postgres.port}/load"
    flags = ("--max-connections", str(MAX_CONNECTIONS), *HTTP)
    with Server(*flags, env={"SPARKGRES_DATABASE": f"db={url}"}) as server, pg:
        metric, before = Monitor(server).metric, megabytes(server, "RssAnon")

        def work(number: int) -> Counter[str]:
            with postgres.connect("load") as own:
                client = Client(number, server.url, own)
                client.run(seconds)
                return client.counts

        most_connections = most_memory = 0.0
        with ThreadPoolExecutor(clients) as pool:
            runs = [pool.submit(work, number) for number in range(clients)]
            while not all(run.done() for run in runs):
                most_connections = max(most_connections, backends(pg))
                most_memory = max(most_memory, megabytes(server, "RssAnon"))
                time.sleep(0.2)
        faults = [f"A client failed: {run.exception()!r}" for run in runs if run.exception()]
        at_rest = {
            "A query still runs.": lambda: metric("running_queries") == 0,
            "A session is still open.": lambda: metric("sessions") == 0,
            "Memory is still reserved.": lambda: metric("memory_bytes") == 0,
            "A connection is still open.": lambda: backends(pg) == 0,
            "The process has not given its memory back.": (
                lambda: megabytes(server, "RssAnon") < before + REST_ALLOWANCE_MB
            ),
        }
        faults += [fault for fault, holds in at_rest.items() if not comes_true(holds)]

        counts = sum((run.result() for run in runs if not run.exception()), Counter[str]())
        for name, count in sorted(counts.items()):
            print(f"{name.replace('_', ' ')}: {count}")
        print(f"queries: {metric('queries_total'):.0f}, rows: {metric('rows_total'):.0f}")
        print(f"connections: at most {most_connections:.0f}, at rest {backends(pg)}")
        after = megabytes(server, "RssAnon")
        print(
            f"memory in MB: at first {before:.0f}, at most {most_memory:.0f}, at rest {after:.0f}"
        )
        return faults


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=32)
    parser.add_argument("--seconds", type=float, default=300)
    arguments = parser.parse_args()
    with Postgres() as postgres:
        faults = run(postgres, arguments.clients, arguments.seconds)
    if faults:
        sys.exit("\n".join(faults))
    print("Every answer was right, and the server came to rest.")


if __name__ == "__main__":
    main()

"""Runs workers, and a server that sends them even the smallest scans."""

import contextlib
import re
from collections.abc import Iterator

from harness.server import Server

EAGER = ("--worker-min-rows", "0")
# What a server logs when it does a query's work itself after all.
GIVING_UP = re.compile(".*(?:takes over from the workers|a worker is left out).*")


class Worker(Server):
    """Runs `sparkgres worker FLAGS` inside a `with` block."""

    command = "worker"
    announces = "127."

    def work(self, what: str) -> int:
        """The `tasks`, `statements` or `bytes` of all the queries that it has logged."""
        return sum(map(int, re.findall(rf" worked .* {what}=(\d+)", self.log())))


def naming(workers: list[Worker]) -> tuple[str, str]:
    return "--workers", ",".join(worker.address for worker in workers)


@contextlib.contextmanager
def cluster() -> Iterator[tuple[Server, list[Worker]]]:
    with Worker() as a, Worker() as b, Server(*naming([a, b]), *EAGER) as server:
        yield server, [a, b]

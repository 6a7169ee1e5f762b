"""Engines take turns at each part of a suite, so that the machine's drift falls on all alike.

This module runs in the peers' environment.
"""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from benchmark.job import Contest, Result

Rows = Sequence[Sequence[Any]]
# A run this short is mostly noise, so a turn repeats it.
QUICK_SECONDS, QUICK_RUNS = 0.1, 5


@dataclass
class Part:
    name: str
    # Each engine's way to do it. Only this is timed.
    ways: dict[str, Callable[[], Any]]
    # The right outcome. It is worked out only if no two engines agree on one.
    reference: Callable[[], Rows]
    prepare: Callable[[], object] = lambda: None
    # The outcome of a run, given what the run returned.
    outcome: Callable[[Any], Rows] = lambda rows: rows


@dataclass
class Suite:
    parts: list[Part]
    # How to stop what each engine is running.
    interrupts: dict[str, Callable[[], object]]


def take_turns(contest: Contest, suite: Suite) -> list[Result]:
    parts = [part for part in suite.parts if part.name in (contest.parts or [part.name])]
    results = {
        (part.name, engine): Result(engine, contest.workload, "s", part=part.name)
        for part in parts
        for engine in contest.engines
    }
    for round_number in range(contest.rounds):
        for number, part in enumerate(parts, round_number):
            outcomes: dict[str, list[Rows]] = {}
            # Whoever goes first warms the caches for the other.
            for engine in contest.engines[:: -1 if number % 2 else 1]:
                result = results[part.name, engine]
                try:
                    with limited(contest.part_seconds, suite.interrupts[engine]):
                        seconds, outcomes[engine] = turn(part, engine)
                    result.add_samples([[run] for run in seconds])
                except Exception as error:
                    result.fail(f"{type(error).__name__}: {error}", contest.secrets)
            for engine in wrong(part, outcomes):
                results[part.name, engine].fail("Its answer is wrong.", [])
            row = (results[part.name, engine] for engine in contest.engines)
            cells = (f"{r.engine} {r.value or 0:7.3f} s {r.note}" for r in row)
            print(f"{contest.workload:<6}{part.name:<9}", *cells, flush=True)
    return list(results.values())


@contextlib.contextmanager
def limited(seconds: float, interrupt: Callable[[], object]) -> Iterator[None]:
    timer = threading.Timer(seconds, interrupt)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def turn(part: Part, engine: str) -> tuple[list[float], list[Rows]]:
    seconds: list[float] = []
    outcomes = []
    while not seconds or (seconds[-1] < QUICK_SECONDS and len(seconds) < QUICK_RUNS):
        part.prepare()
        start = time.perf_counter()
        returned = part.ways[engine]()
        seconds.append(time.perf_counter() - start)
        outcomes.append(part.outcome(returned))
    return seconds, outcomes


def wrong(part: Part, outcomes: dict[str, list[Rows]]) -> list[str]:
    """The engines that gave another outcome than the right one."""
    every = [outcome for runs in outcomes.values() for outcome in runs]
    if not every or (len(outcomes) > 1 and all(agree(every[0], other) for other in every)):
        return []
    right = part.reference()
    return [name for name, runs in outcomes.items() if not all(agree(right, run) for run in runs)]


def agree(these: Rows, those: Rows) -> bool:
    """Rows that tie may come in any order."""

    def rough(row: Sequence[Any]) -> list[str]:
        return [f"{float(value):.1f}" if is_number(value) else str(value) for value in row]

    def in_order(these: Rows, those: Rows) -> bool:
        pairs = zip(these, those, strict=True)
        return all(len(a) == len(b) and all(map(is_close, a, b)) for a, b in pairs)

    return len(these) == len(those) and (
        in_order(these, those) or in_order(sorted(these, key=rough), sorted(those, key=rough))
    )


def is_number(value: object) -> bool:
    return isinstance(value, int | float | Decimal)


def is_close(a: Any, b: Any) -> bool:
    """DuckDB divides decimals as doubles, so a quotient may round to the neighbouring cent."""
    if is_number(a) and is_number(b) and not (isinstance(a, int) and isinstance(b, int)):
        return abs(float(a) - float(b)) <= 0.0101 + 1e-6 * abs(float(b))
    return bool(a == b)

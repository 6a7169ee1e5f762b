"""What the parts of a suite come to."""

import statistics
from collections.abc import Callable

from benchmark.job import Result

# Jobs differ in size a hundredfold, and each counts alike.
WHOLE: dict[str, Callable[[list[float]], float]] = {"jobs": statistics.geometric_mean, "tpcds": sum}
# Nobody minds the ratio of a part that is quicker than this.
NOTICED_SECONDS = 0.4


def times(parts: list[Result], engine: str) -> dict[str, float]:
    return {part.part: part.value for part in parts if part.engine == engine and part.value}


def summaries(parts: list[Result]) -> list[Result]:
    """One result for each engine. It has no figure unless every part has one."""
    wholes = []
    for engine, workload in dict.fromkeys((part.engine, part.workload) for part in parts):
        own = [part for part in parts if part.engine == engine]
        whole = Result(engine, workload, "s", failed=any(part.failed for part in own))
        if len(seconds := list(times(parts, engine).values())) == len(own):
            whole.value = WHOLE[workload](seconds)
        wholes.append(whole)
    return wholes


def shares(parts: list[Result]) -> dict[str, float]:
    """The time of sparkgres over DuckDB's, for each part that both finished."""
    ours, theirs = times(parts, "sparkgres"), times(parts, "duckdb")
    return {name: ours[name] / theirs[name] for name in ours if name in theirs}


def verdict(parts: list[Result]) -> str:
    ours, theirs, share = times(parts, "sparkgres"), times(parts, "duckdb"), shares(parts)
    right = [not part.failed for part in parts if part.engine == "sparkgres"]
    text = f"sparkgres got {sum(right)} of {len(right)} right." if right else ""
    if share:
        total = sum(ours[name] for name in share) / sum(theirs[name] for name in share)
        text += (
            f" Over the {len(share)} that both finished, its share of DuckDB's time is"
            f" {statistics.geometric_mean(share.values()):.2f} as a geometric mean, and"
            f" {total:.2f} in total."
        )
    if noticed := [name for name in share if ours[name] > NOTICED_SECONDS]:
        worst = max(noticed, key=share.__getitem__)
        text += f" Of those over {NOTICED_SECONDS} s, the worst is {worst}, at {share[worst]:.2f}."
    return text

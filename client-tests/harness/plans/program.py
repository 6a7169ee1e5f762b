"""One random plan, as lines of Python, and how it ended."""

import random
import threading
from typing import Any

from pyspark.errors import IllegalArgumentException, PySparkException

from harness.plans.expressions import Expressions
from harness.plans.relations import RELATIONS, Steps, vocabulary
from harness.plans.signatures import COLUMNS, in_manual
from harness.versions import condition_of

FUNCTIONS = in_manual()
# Each plan has this many functions in turn, so that a few hundred plans have them all.
IN_TURN = 3
PATIENCE_SECONDS = 60


def generate(seed: int, number: int) -> list[str]:
    draw = random.Random(f"{seed}/{number}")
    expressions = Expressions(draw, draw.choice([0, 0.05, 0.3]), draw.choice([0] * 9 + [0.1]))
    steps = Steps(draw, expressions, depth=draw.choice([0, 1, 2, 4]))
    names = list(RELATIONS)
    turn = range(number * IN_TURN, (number + 1) * IN_TURN)
    lines = [steps.function(FUNCTIONS[at % len(FUNCTIONS)]) for at in turn]
    lines.append(steps.relation(names[number % len(names)]))
    rows = draw.choice([0, 1, 30, 30, 30])
    match draw.randrange(12):
        case 0:
            lines += [steps.relation(draw.choice(names)) for _ in range(8)]
        case 1:
            lines.append(steps.column(expressions.of("?", 25)))
        case 2:
            lines.append(steps.column(expressions.chain(draw.choice("sinbdtawm"), 30)))
        case 3:
            wide = [f"{expressions.of('?', 1)} AS c{at}" for at in range(100)]
            lines.append(f"whole(df.selectExpr(*{wide!r}))")
        case 4:
            types = draw.choices(list(COLUMNS), k=20)
            lines += [f"df.withColumn('{ty}', F.expr({expressions.of(ty, 1)!r}))" for ty in types]
        case 5:
            rows = 60
            lines.append(steps.column("repeat(s, 2000)"))
        case _:
            lines.append(steps.relation(draw.choice(names)))
    draw.shuffle(lines)
    ansi = f"spark.conf.set('spark.sql.ansi.enabled', {draw.random() < 0.3})"
    # The functions' results are all in `s`. They are computed, but not sent.
    columns = ", ".join(draw.choice([["*"], ["s"], ["s", *draw.sample(list(COLUMNS), 2)]]))
    action = f"df.selectExpr('max(length(string(struct({columns}))))').collect()"
    return [ansi, f"df = source({rows})", *(f"df = {line}" for line in lines), action]


def run(lines: list[str], spark: Any, folder: str) -> PySparkException | None:
    """The error, if there is one. A plan that takes too long is interrupted."""
    timer = threading.Timer(PATIENCE_SECONDS, spark.interruptAll)
    timer.start()
    try:
        exec("\n".join(lines), vocabulary(spark, folder))
    except PySparkException as error:
        return error
    finally:
        timer.cancel()
    return None


def is_named(error: PySparkException) -> bool:
    """Whether an error tells a user what is wrong with the query. Spark has no condition for some
    bad arguments, and a refusal of memory names the flag."""
    if condition := condition_of(error):
        return not condition.startswith(("INTERNAL_ERROR", "OPERATION_CANCELED"))
    return isinstance(error, IllegalArgumentException) or "--memory-limit" in str(error)

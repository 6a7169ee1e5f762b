"""Under a small memory limit, every random plan ends with rows or a named error."""

import os
import random

import pytest

from harness.monitor import HTTP
from harness.plans import program, signatures
from harness.plans.expressions import SIGNATURES, Expressions
from harness.plans.relations import AGGREGATES, RELATIONS, Steps
from harness.server import Server

SEED = int(os.environ.get("SPARKGRES_TEST_SEED", 1))
USUAL = 200
PLANS = int(os.environ.get("SPARKGRES_TEST_PLANS", USUAL))
AT_ONCE = 50


@pytest.fixture(scope="module")
def small():
    with Server("--memory-limit", "256M", *HTTP) as server:
        yield server


@pytest.mark.parametrize("first", range(0, PLANS, AT_ONCE))
def test_a_random_plan_ends_with_rows_or_a_named_error(small, connect, tmp_path, first):
    spark, faults, answered = connect(small), [], 0
    for number in range(first, first + AT_ONCE):
        lines = program.generate(SEED, number)
        error = program.run(lines, spark, str(tmp_path))
        answered += error is None
        text = "\n".join([f"# Plan {number} of seed {SEED}: {error}", *lines])
        assert small.process.poll() is None, text
        assert small.peak_bytes() < 512 << 20, text
        if error and not program.is_named(error):
            faults.append(text)
    assert not faults, "\n\n".join(faults)
    assert "panicked" not in small.log()
    assert answered > AT_ONCE // 2


def test_the_usual_number_of_plans_has_every_function_and_relation():
    assert USUAL * program.IN_TURN >= len(program.FUNCTIONS) > 400
    assert len(RELATIONS) <= USUAL


def test_the_signatures_are_right(spark):
    """A wrong one would be refused by name, and its function would never run."""
    plain = Expressions(random.Random(1), edges=0)
    scalars = [plain.scalar(name, 1) for name in SIGNATURES]
    aggregates = [plain.call(name, arguments, 0) for name, arguments in AGGREGATES.items()]
    steps = Steps(random.Random(1), plain, depth=0)
    others = [*signatures.MERGES, *signatures.GROUPINGS]
    others += [*signatures.by_name(signatures.WINDOWS), *signatures.by_name(signatures.GENERATORS)]
    lines = ["df = source(2)", f"df.selectExpr(*{scalars}).schema"]
    lines += [f"df.selectExpr(*{aggregates}).schema"]
    lines += [f"{steps.function(name)}.schema" for name in others]
    assert program.run(lines, spark, "") is None

"""A server with two workers gives the answers that one gives alone."""

import pytest

from harness import queries
from harness.postgres import Postgres
from harness.workers import GIVING_UP, cluster
from spark import test_conformance

GROUPS = {"read", "types", "frames", "sql", "files", "write", "pushdown"}
CASES = [case for case in test_conformance.every_case() if case.id.split(":")[0] in GROUPS]

tables = test_conformance.tables


@pytest.fixture(scope="module")
def postgres():
    """The cases have left their tables in the shared one."""
    with Postgres() as postgres:
        yield postgres


@pytest.fixture(scope="module")
def running():
    with cluster() as running:
        yield running


@pytest.fixture
def server(running):
    server, _ = running
    before = len(server.log())
    yield server
    assert not GIVING_UP.findall(server.log()[before:])


def tasks(running):
    return [worker.work("tasks") for worker in running[1]]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("source", "want"), CASES)
def test_answers_as_spark_does(spark, tables, tmp_path, source, want):
    test_conformance.test_answers_as_spark_does(spark, tables, tmp_path, source, want)


def test_random_queries_answer_as_they_do_alone(running, spark, start_server, connect, pg, jdbc):
    queries.load(pg)
    alone, before = connect(start_server()), tasks(running)
    for session in (spark, alone):
        queries.register(session, jdbc | queries.PUSHDOWN_OFF)
    for seed in range(25):
        query = queries.Generator(seed)
        got, want = queries.answer(spark, query), queries.answer(alone, query)
        # Of two values that fail, either may be met first.
        assert got == want or type(got) is type(want) is str, f"seed {seed}: {query.text}"
    assert all(now > then for now, then in zip(tasks(running), before, strict=True))

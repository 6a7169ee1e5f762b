"""Fixtures that give tests a real PostgreSQL, a running server and a PySpark session."""

import contextlib
import os
import uuid

import pytest

from harness import conformance
from harness.postgres import Postgres, jdbc_options
from harness.server import Server
from harness.versions import prevent_hangs
from harness.workers import cluster
from harness.writing import Target

conformance.use_utc()


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as postgres:
        yield postgres


@pytest.fixture(scope="session")
def server():
    if os.environ.get("SPARKGRES_TEST_WORKERS"):
        with cluster() as (server, _):
            yield server
    else:
        with Server() as server:
            yield server


@pytest.fixture
def connect():
    """Opens a session on a server, and stops it after the test."""
    with contextlib.ExitStack() as stack:

        def connect(server, **parameters):
            session = server.session(**parameters)
            prevent_hangs(session)
            stack.callback(session.stop)
            return session

        connect.stack = stack
        yield connect


@pytest.fixture
def spark(server, connect):
    if server.process.poll() is not None:
        pytest.fail(f"The server has exited:\n{server.log()[-4000:]}")
    return connect(server)


@pytest.fixture
def pg(postgres):
    name = f"test_{uuid.uuid4().hex[:12]}"
    with postgres.create_database(name) as connection:
        yield connection
    postgres.drop_database(name)


@pytest.fixture
def jdbc(pg):
    return jdbc_options(pg)


@pytest.fixture
def read(spark, jdbc):
    def read(**options):
        return spark.read.format("jdbc").options(**{**jdbc, **options}).load()

    return read


@pytest.fixture
def target(pg):
    return Target(pg)


@pytest.fixture
def start_server(connect):
    # On the stack of `connect`, so that sessions stop before their server does.
    return lambda *flags, **how: connect.stack.enter_context(Server(*flags, **how))


@pytest.fixture
def start_postgres():
    with contextlib.ExitStack() as stack:
        yield lambda **settings: stack.enter_context(Postgres(**settings))

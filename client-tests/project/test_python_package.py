"""The `sparkgres` Python package, which starts a server of its own."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import sparkgres
from harness import REPOSITORY
from harness.observe import eventually
from harness.server import binary


@pytest.fixture(autouse=True)
def built(monkeypatch):
    monkeypatch.setenv("SPARKGRES_BINARY", str(binary()))


@pytest.fixture
def script(tmp_path):
    """Starts Python on these lines, after one that starts `server` and prints its pid."""
    started = []

    def script(lines):
        path = tmp_path / "script.py"
        start = "server = sparkgres.Server(); print(server.pid, flush=True)"
        path.write_text(f"import os, sys, time, sparkgres\n{start}\n{lines}")
        env = {**os.environ, "PYTHONPATH": str(REPOSITORY / "python")}
        python = subprocess.Popen(
            [sys.executable, path],
            env=env,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        started.append(python)
        return python, int(python.stdout.readline())

    yield script
    for python in started:
        python.kill()
        python.communicate()


def is_running(pid):
    try:
        # An orphan stays a zombie where the first process reaps nobody.
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_a_session_reads_a_named_database_and_stops_its_server(pg):
    pg.execute("CREATE TABLE t AS SELECT 7 AS n")
    info = pg.info
    url = f"postgresql://{info.user}:{info.password}@{info.host}:{info.port}/{info.dbname}"
    with sparkgres.session(databases={"shop": url}) as spark:
        assert spark.table("shop.t").first().n == 7
        address = spark.client._builder.endpoint
    probe = subprocess.run([binary(), "health", address], capture_output=True, text=True)
    assert "cannot reach" in probe.stderr
    spark.stop()


def test_sessions_of_one_server_are_apart():
    with sparkgres.Server("--log-level", "debug") as server:
        first, second = server.session(), server.session()
        first.range(3).createTempView("v")
        assert (first.table("v").count(), second.catalog.tableExists("v")) == (3, False)
        assert "query ended" in server.log()
        first.stop()
    assert not is_running(server.pid)
    with pytest.raises(RuntimeError, match="has stopped"):
        server.session()


def test_the_token_reaches_the_session():
    with sparkgres.session(env={"SPARKGRES_TOKEN": "a;b=%c"}) as spark:
        assert spark.range(2).count() == 2


def test_a_failed_start_gives_the_cause():
    with pytest.raises(sparkgres.StartError, match="expected 32M or more"):
        sparkgres.Server("--memory-limit", "1M")


def test_the_server_ends_before_python_does(script):
    python, pid = script("print(server.session().range(5).count())")
    assert (python.stdout.readline(), python.wait()) == ("5\n", 0)
    assert not is_running(pid)


def test_the_server_ends_when_python_is_killed_and_its_fork_lives(script):
    python, pid = script("if os.fork(): print(flush=True)\nsys.stdin.read()")
    python.stdout.readline()
    assert is_running(pid)
    python.kill()
    eventually(lambda: not is_running(pid))


def test_the_server_survives_a_fork_and_an_interrupted_cell(script):
    python, _ = script(
        "os.wait() if os.fork() else sys.exit()\n"
        "try: print(flush=True); time.sleep(60)\n"
        "except KeyboardInterrupt: print(server.session().range(5).count())"
    )
    python.stdout.readline()
    os.killpg(python.pid, signal.SIGINT)
    assert (python.stdout.readline(), python.wait()) == ("5\n", 0)

"""The processes that run Python functions: what they may see, and how they end."""

import os
import shutil
import signal
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pyspark.errors import PySparkException, PythonException
from pyspark.sql import functions as F

from harness.observe import eventually


def call(spark, function):
    return spark.range(1).select(F.udf(function)()).first()[0]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def sleeping(note):
    """A function that starts a program, notes its own ids and that one's, and never returns."""

    def sleep():
        import subprocess

        child = subprocess.Popen(["sleep", "600"])
        Path(f"{note}.new").write_text(f"{os.getpid()} {os.getppid()} {child.pid}")
        os.rename(f"{note}.new", note)
        child.wait()

    return sleep


def test_an_exception_arrives_with_its_traceback(spark):
    def inner():
        raise KeyError("é" * 2000)

    with pytest.raises(PythonException) as caught:
        call(spark, lambda: inner())
    text = str(caught.value)
    assert "in inner" in text and f"KeyError: '{'é' * 2000}'" in text
    assert "sparkgres/" not in text.replace(__file__, "")


@pytest.mark.parametrize(
    ("end", "how"),
    [(lambda: os._exit(3), "exited with 3"), (lambda: os.kill(os.getpid(), 9), "got signal 9")],
)
def test_a_process_that_dies_fails_only_its_query(spark, end, how):
    with pytest.raises(PySparkException, match=f"Python worker exited unexpectedly.*{how}"):
        call(spark, end)
    assert call(spark, lambda: "alive") == "alive"


def test_idle_processes_and_their_parent_are_replaced_if_killed(start_server, connect):
    spark = connect(start_server())
    pids = call(spark, lambda: f"{os.getpid()} {os.getppid()}").split()
    for pid in pids:
        os.kill(int(pid), signal.SIGKILL)
    eventually(lambda: not any(map(is_running, pids)))
    assert call(spark, lambda: "alive") == "alive"


@pytest.mark.parametrize("place", ["step", "lambda"])
def test_an_interrupt_ends_the_process_and_what_it_started(spark, tmp_path, place):
    note, sleep = tmp_path / "pids", sleeping(str(tmp_path / "pids"))
    function = F.udf(lambda _: sleep())
    column = (
        function("id") if place == "step" else F.transform(F.array("id"), lambda it: function(it))
    )
    with ThreadPoolExecutor() as pool:
        query = pool.submit(spark.range(1).select(column).collect)
        eventually(note.exists)
        spark.interruptAll()
        assert "OPERATION_CANCELED" in str(query.exception(30))
    own, _, child = note.read_text().split()
    eventually(lambda: not is_running(own) and not is_running(child))


def test_nothing_outlives_a_killed_server(start_server, connect, tmp_path):
    server, note = start_server(), tmp_path / "pids"
    spark = connect(server)
    with ThreadPoolExecutor() as pool:
        pool.submit(call, spark, sleeping(str(note)))
        eventually(note.exists)
        server.process.kill()
    eventually(lambda: not any(map(is_running, note.read_text().split())))


def test_sessions_share_no_state_and_no_random_numbers(server, connect):
    def mark():
        import numpy

        seen = getattr(sys, "mark", None)
        sys.mark = "marked"
        return f"{seen} {numpy.random.rand()}"

    first, second = connect(server), connect(server)
    answers = [call(spark, mark).split() for spark in (first, second, first)]
    assert [seen for seen, _ in answers] == ["None", "None", "marked"]
    assert answers[0][1] != answers[1][1]


def test_the_processes_of_a_session_end_with_it(server):
    spark = server.session()
    pid = call(spark, lambda: os.getpid())
    spark.stop()
    eventually(lambda: not is_running(pid))


def test_a_process_inherits_no_secret(start_server, connect):
    secrets = {
        "SPARKGRES_TOKEN": "hunter2-hunter2-hunter2",
        "SPARKGRES_DATABASE": "shop=postgresql://ada:hunter2@127.0.0.1:1/shop",
        "PGPASSWORD": "hunter2",
        "AWS_SECRET_ACCESS_KEY": "hunter2",
        "ANYTHING": "hunter2",
    }
    spark = connect(start_server(env=secrets), token=secrets["SPARKGRES_TOKEN"])
    spark.conf.set("spark.executorEnv.REGION", "north")
    seen = call(spark, lambda: f"{dict(os.environ)} {Path('/proc/self/environ').read_bytes()}")
    assert "'REGION': 'north'" in seen and "'PATH'" in seen and "hunter2" not in seen


def test_a_restricted_server_runs_python_only_if_allowed(start_server, connect, tmp_path):
    spark = connect(start_server("--allow-folder", str(tmp_path)))
    (tmp_path / "module.py").write_text("")
    for attempt in [
        lambda: call(spark, lambda: "ran"),
        lambda: spark.range(1).foreachPartition(print),
        lambda: spark.udf.register("f", lambda: "ran"),
        lambda: spark.addArtifact(str(tmp_path / "module.py"), pyfile=True),
    ]:
        with pytest.raises(Exception, match="--allow-python"):
            attempt()
    spark = connect(start_server("--allow-folder", str(tmp_path), "--allow-python"))
    assert call(spark, lambda: "ran") == "ran"


def test_a_python_that_does_not_suit_is_named(start_server, connect, spark, tmp_path, monkeypatch):
    absent = connect(start_server("--python", "/nowhere/python"))
    assert absent.range(3).count() == 3
    with pytest.raises(PySparkException, match="/nowhere/python: No such file.*--python"):
        call(absent, lambda: 1)
    bare = tmp_path / "python"
    bare.write_text(f'#!/bin/sh\nexec {sys.executable} -S "$@"\n')
    bare.chmod(0o755)
    with pytest.raises(PySparkException, match="No module named.*pyspark-client"):
        call(connect(start_server("--python", str(bare))), lambda: 1)
    column = F.udf(lambda: 1)()
    column._expr._function._python_ver = "3.1"
    with pytest.raises(PythonException, match="PYTHON_VERSION_MISMATCH.*client has Python 3.1,"):
        spark.range(1).select(column).collect()


def test_artifacts_belong_to_their_session(server, connect, tmp_path):
    (tmp_path / "single.py").write_text("WORD = 'single'")
    (tmp_path / "data.txt").write_text("data")
    with zipfile.ZipFile(tmp_path / "package.zip", "w") as archive:
        archive.writestr("zipped/__init__.py", "WORD = 'zipped'")
    shutil.copy(tmp_path / "package.zip", tmp_path / "bundle.zip")

    def words():
        import single
        import zipped
        from pyspark import SparkFiles

        return f"{single.WORD} {zipped.WORD} {open(SparkFiles.get('data.txt')).read()} {os.listdir('in')}"

    spark = connect(server)
    assert call(spark, lambda: "before") == "before"
    spark.addArtifacts(str(tmp_path / "single.py"), str(tmp_path / "package.zip"), pyfile=True)
    spark.addArtifacts(str(tmp_path / "data.txt"), file=True)
    spark.addArtifacts(f"{tmp_path}/bundle.zip#in", archive=True)
    assert call(spark, words) == "single zipped data ['zipped']"
    with pytest.raises(PythonException, match="No module named 'single'"):
        call(connect(server), words)
    (tmp_path / "single.py").write_text("WORD = 'changed'")
    with pytest.raises(Exception, match="single.py was added before"):
        spark.addArtifacts(str(tmp_path / "single.py"), pyfile=True)


def test_large_results_and_groups_fit_a_small_memory_limit(start_server, connect):
    server = start_server("--memory-limit", "64M")
    spark = connect(server)
    wide = spark.range(3000).select("id", F.udf(lambda n: f"{n:>100000}")("id").alias("text"))
    sizes = wide.groupBy(F.col("id") % 50).applyInArrow(
        lambda rows: __import__("pyarrow").table({"rows": [rows.num_rows]}), "rows long"
    )
    assert sizes.collect() == [(60,)] * 50
    assert server.peak_bytes() < 400 << 20
    with pytest.raises(PySparkException, match="--memory-limit"):
        call(spark, lambda: "x" * (20 << 20))


def test_a_function_can_stop_what_it_starts(spark):
    @F.udf("array<int>")
    def statuses():
        import multiprocessing
        import subprocess
        import time

        program = subprocess.Popen(["sleep", "20"])
        forks = multiprocessing.get_context("fork")
        is_running = forks.Event()
        fork = forks.Process(target=lambda: (is_running.set(), time.sleep(20)))
        fork.start()
        is_running.wait()
        program.terminate()
        fork.terminate()
        fork.join()
        return [program.wait(), fork.exitcode]

    assert spark.range(1).select(statuses()).first()[0] == [-15, -15]

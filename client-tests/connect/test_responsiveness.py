"""The server answers beside queries that keep every core busy, and beside idle sockets."""

import contextlib
import os
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import PySparkException

from harness.monitor import HTTP, Monitor
from harness.observe import backends, eventually
from harness.server import binary
from harness.workers import EAGER, Worker, naming

# In the dev profile, a thread spends minutes on the 128 batches that tokio lets a task take.
HEAVY = "sum(levenshtein(rpad(id, 80, 'ab'), rpad(id, 80, 'ba c')))"
BOUND = 20


def is_healthy(server):
    command = [binary(), "health", server.address, "--timeout", str(BOUND)]
    return subprocess.run(command, capture_output=True).returncode == 0


def cpu_ticks(server):
    with open(f"/proc/{server.process.pid}/stat") as stat:
        return sum(map(int, stat.read().rsplit(")", 1)[1].split()[11:13]))


def wait_until_busy(server):
    before = cpu_ticks(server)
    eventually(lambda: cpu_ticks(server) > before + os.sysconf("SC_CLK_TCK") // 2)


def test_health_queries_and_interrupts_are_answered_under_full_load(start_server, connect, jdbc):
    server = start_server()
    busy, other = connect(server), connect(server)
    one = other.read.format("jdbc").options(**jdbc, query="SELECT 1").load()
    # Its connection is opened on the threads that the heavy query then takes.
    assert one.count() == 1
    with ThreadPoolExecutor() as pool:
        heavy = pool.submit(busy.range(0, 10**11, 1, 64).selectExpr(HEAVY).collect)
        try:
            wait_until_busy(server)
            assert is_healthy(server)
            assert pool.submit(other.range(0, 9, 1, 4).count).result(BOUND) == 9
            assert pool.submit(one.count).result(BOUND) == 1
            assert len(pool.submit(busy.interruptAll).result(BOUND)) == 1
            with pytest.raises(PySparkException, match="OPERATION_CANCELED"):
                heavy.result(BOUND)
        except BaseException:
            busy.client.set_retry_policies([]), other.client.set_retry_policies([])
            server.process.kill()
            raise


def test_a_busy_worker_answers_health_checks(start_server, connect, pg, jdbc):
    pg.execute("CREATE TABLE t AS SELECT generate_series(1, 500000) AS id; ANALYZE t")
    worker = connect.stack.enter_context(Worker())
    spark = connect(start_server(*naming([worker]), *EAGER))
    table = spark.read.format("jdbc").options(**jdbc, dbtable="t", fetchsize=500).load()
    with ThreadPoolExecutor() as pool:
        heavy = pool.submit(table.selectExpr(HEAVY).collect)
        wait_until_busy(worker)
        healthy = is_healthy(worker)
        spark.interruptAll()
        assert healthy and heavy.exception(BOUND)
    eventually(lambda: backends(pg, "state <> 'idle'") == 0)


def test_idle_sockets_do_not_use_up_the_limit_on_open_files(start_server, connect, jdbc, tmp_path):
    limited = tmp_path / "limited"
    limited.write_text(f'#!/bin/sh\nulimit -n 256\nexec {binary()} "$@"\n')
    limited.chmod(0o755)
    server = start_server(*HTTP, program=limited)
    host, port = server.address.split(":")
    with contextlib.ExitStack() as sockets:
        for _ in range(400):
            sockets.enter_context(socket.create_connection((host, int(port)), timeout=BOUND))
        spark = connect(server)
        assert spark.read.format("jdbc").options(**jdbc, query="SELECT 1").load().count() == 1
        assert Monitor(server).get()[0] == 200
    assert "closing idle sockets" in server.log()

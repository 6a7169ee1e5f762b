"""A short run of the load test."""

import os
import subprocess
import sys

from harness.server import binary


def test_many_clients_get_right_answers_and_leave_the_server_at_rest():
    command = [sys.executable, "-m", "load", "--seconds", "10"]
    env = {**os.environ, "SPARKGRES_BINARY": str(binary())}
    run = subprocess.run(command, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    for step in ("scan", "append", "overwrite", "interrupted read", "interrupted write"):
        assert f"\n{step}: " in run.stdout

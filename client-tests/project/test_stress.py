"""A short run of the stress test."""

import os
import subprocess
import sys

from harness.server import binary


def test_reads_and_writes_keep_their_promises_beside_ddl_and_killed_backends():
    command = [sys.executable, "-m", "stress", "--seconds", "20", "--seed", "1"]
    env = {**os.environ, "SPARKGRES_BINARY": str(binary())}
    run = subprocess.run(command, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    for step in ("split read", "append", "upsert", "attach or detach", "kill"):
        assert f"\n{step}: " in run.stdout

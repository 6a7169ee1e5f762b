"""The README's first command."""

import os
import re
import signal
import subprocess
import sys

import psycopg
import pytest

from harness import REPOSITORY
from harness.server import binary


def test_demo_shows_rows_and_sql_then_serves_until_stopped():
    command = [sys.executable, "-u", "-m", "harness.demo", "--keep"]
    env = {**os.environ, "SPARKGRES_BINARY": str(binary())}
    with subprocess.Popen(
        command, cwd=REPOSITORY / "client-tests", env=env, stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            output = ""
            while "dev.py python" not in output and (line := demo.stdout.readline()):
                output += line
            url = re.search(r"postgresql://\S+/shop$", output, re.M)
            assert url, output
            with psycopg.connect(url[0]) as pg:
                first = pg.execute(
                    "SELECT id, amount FROM orders WHERE status = 'paid' AND amount > 499 ORDER BY id"
                ).fetchone()
        finally:
            demo.send_signal(signal.SIGINT)
        assert demo.wait() == 0
    assert re.search(rf"^0 +{first[0]} +{first[1]} ", output, re.M)
    assert len(re.findall(r"^SELECT .*'paid'", output, re.M)) == 4
    with pytest.raises(psycopg.OperationalError):
        psycopg.connect(url[0])

"""The core of the tests passes with each other version of PySpark."""

import os
import subprocess
import sys

import pytest

from harness import environments
from harness.postgres import DEFAULT_MAJOR, installation
from harness.server import binary

GROUPS = ["read", "write", "types", "sql"]
CORE = " or ".join(["test_core", "in_core_clients", *(f"[{group}:" for group in GROUPS)])
# Cases that use a method or an argument that the client does not have.
GAPS = {"3.5": " and not [sql:18]"}


@pytest.fixture
def python(version):
    if version == "3.5" and sys.version_info >= (3, 13):
        pytest.skip("PySpark 3.5 needs NumPy 1, which has no wheel for this Python")
    installation(DEFAULT_MAJOR)
    return environments.for_client(version)


@pytest.mark.parametrize("version", environments.CLIENTS)
def test_the_core_passes(version, python):
    chosen = f"({CORE}){GAPS.get(version, '')}"
    files = ["connect/test_core.py", "spark/test_conformance.py", "python/test_submit.py"]
    # Shorter than this test's own limit, so that a hang is reported with the stack that hung.
    flags = ["-q", "-p", "no:cacheprovider", "--timeout=60", "--exitfirst"]
    run = subprocess.run(
        [python, "-m", "pytest", *flags, "-k", chosen, *files],
        cwd=environments.TESTS,
        env={**os.environ, "SPARKGRES_BINARY": str(binary())},
        capture_output=True,
        text=True,
    )
    print(run.stdout.splitlines()[-1:])
    assert run.returncode == 0, run.stdout + run.stderr

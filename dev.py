#!/usr/bin/env python3
"""Run sparkgres's demo or tests from a clone. Needs only Rust and Python 3.10 or later.

  dev.py demo [--keep]        build, start PostgreSQL with sample data, and read it from PySpark
  dev.py test [ARGS]          run the linters and every test; ARGS go to pytest
  dev.py pytest [ARGS]        run only the client tests
  dev.py benchmark [ARGS]     measure sparkgres beside Spark, DuckDB and others
  dev.py planning [ARGS]      measure how the time to plan grows with the plan
  dev.py load [--seconds N]   run the load test: 32 clients for 5 minutes
  dev.py stress [ARGS]        run reads and writes beside DDL and killed backends, for a minute
  dev.py installs [ARGS]      install sparkgres in each way that a user can, and run a job on it
  dev.py record GROUP ...     record Apache Spark's answers to a group of cases
  dev.py python [ARGS]        run a script of your own, with PySpark installed

Python packages and PostgreSQL are installed on first use, in ~/.cache/sparkgres.
For root, PostgreSQL goes in /var/cache/sparkgres.
"""

import os
import subprocess
import sys
from pathlib import Path

CLIENT_TESTS = Path(__file__).resolve().parent / "client-tests"
TOOLS = CLIENT_TESTS.with_name("tools")
sys.path.insert(0, str(CLIENT_TESTS))

from harness import environments  # noqa: E402
from harness.cache import CACHE  # noqa: E402

COMMANDS = {
    "demo": ["-u", "-m", "harness.demo"],
    "test": ["-m", "harness.checks"],
    "pytest": ["-m", "pytest", "-c", str(CLIENT_TESTS / "pytest.ini")],
    "benchmark": ["-u", "-m", "benchmark"],
    "planning": ["-u", "-m", "benchmark.planning"],
    "load": ["-u", "-m", "load"],
    "stress": ["-u", "-m", "stress"],
    "installs": ["-u", "-m", "installs"],
    "record": ["-m", "harness.record"],
    "python": [],
}


def main() -> None:
    command, *arguments = sys.argv[1:] or [""]
    if command not in COMMANDS:
        print(__doc__)
        sys.exit(0 if command in ("-h", "--help") else 2)
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("PySpark 4.2 needs Python 3.10 or later.")
    try:
        python = environments.for_tests()
    except subprocess.CalledProcessError:
        sys.exit("Could not install the Python packages; the cause is printed above.")
    if os.environ.get("CI") == "true":
        # CI starts from a new clone each time, and a cold build takes minutes.
        os.environ.setdefault("CARGO_TARGET_DIR", str(CACHE / "target"))
    # gRPC's fork handlers can crash the child that starts PostgreSQL as another user.
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    os.environ["PYTHONPATH"] = f"{CLIENT_TESTS}{os.pathsep}{TOOLS}"
    os.execv(python, [str(python), *COMMANDS[command], *arguments])


if __name__ == "__main__":
    main()

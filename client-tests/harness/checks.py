"""Runs the linters and every test, and reports all that failed. Arguments go to pytest."""

import subprocess
import sys

from harness import REPOSITORY
from harness.server import cargo


def main() -> None:
    module = [sys.executable, "-m"]
    checks = {
        "rustfmt": [cargo(), "fmt", "--check"],
        "ruff check": [*module, "ruff", "check"],
        "ruff format": [*module, "ruff", "format", "--check"],
        "mypy": [*module, "mypy"],
        "clippy": [cargo(), "clippy", "--locked", "--all-targets", "--", "-D", "warnings"],
        "cargo test": [cargo(), "test", "--locked"],
        "pytest": [*module, "pytest", "-c", "client-tests/pytest.ini", *sys.argv[1:]],
    }
    failed = []
    for name, command in checks.items():
        print(f"==> {name}", flush=True)
        if subprocess.run(command, cwd=REPOSITORY).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()

"""Python environments, installed on first use and named for what they hold."""

import hashlib
import subprocess
import sys
from pathlib import Path

from harness import REPOSITORY
from harness.cache import cached

TESTS = REPOSITORY / "client-tests"
# The newest release of each line beside the one in requirements.txt. pyspark-client began with 4.0.
CLIENTS = {
    "3.5": ["pyspark[connect]==3.5.10", "numpy==1.26.4", "pyarrow==21.0.0", "setuptools==80.9.0"],
    "4.0": ["pyspark-client==4.0.4"],
    "4.1": ["pyspark-client==4.1.3"],
    "4.3": ["pyspark-client==4.3.0"],
}


def for_tests() -> Path:
    return _python("venv", (TESTS / "requirements.txt").read_text())


def for_tools() -> Path:
    """The linters of docker/ and deploy/, and what builds a wheel."""
    return _python("tools", (TESTS / "tools.txt").read_text())


def for_client(version: str) -> Path:
    """Another PySpark, with the tests' own versions of all else."""
    pins = (TESTS / "requirements.txt").read_text().splitlines()
    replaced = {"pyspark-client", *(pin.split("==")[0] for pin in CLIENTS[version])}
    others = "\n".join(pin for pin in pins if pin.split("==")[0] not in replaced)
    wanted = "\n".join([*CLIENTS[version], "psycopg[binary]", "pytest", "pytest-timeout"])
    return _python(f"pyspark-{version}", wanted, others)


def spark_jars() -> Path:
    """The jars of the full PySpark, which include the JVM clients."""
    python = _python("pyspark-jvm", "pyspark==4.2.1")
    return next(python.parent.parent.glob("lib/*/site-packages/pyspark/jars"))


def _python(name: str, requirements: str, constraints: str = "") -> Path:
    def install(folder: Path) -> None:
        print(f"Installing Python packages in {folder}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        (folder / "requirements.txt").write_text(requirements)
        (folder / "constraints.txt").write_text(constraints)
        pip = [str(folder / "bin/python"), "-m", "pip", "--disable-pip-version-check", "--quiet"]
        files = ["-r", str(folder / "requirements.txt"), "-c", str(folder / "constraints.txt")]
        subprocess.run([*pip, "install", "--no-compile", *files], check=True)

    identity = f"{requirements}{constraints}{sys.base_prefix} {sys.version}".encode()
    return cached(f"{name}-{hashlib.sha256(identity).hexdigest()[:12]}", install) / "bin/python"

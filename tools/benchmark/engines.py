"""The engines: what each can do, how it is installed, and the command that starts its server."""

import argparse
import functools
import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from benchmark.workloads import Action, Workload
from harness import REPOSITORY
from harness.cache import cached
from harness.server import cargo

# Spark and its client package both install a module named pyspark, so they live apart.
SPARK_PACKAGES = ["pyspark[connect]==4.2.1", "pandas<3"]
# The generator of TPC-H's data, and a package that holds the text of its queries.
TPCH_PACKAGES = ["pysail==0.7.2", "tpchgen-cli==4.0.0"]
PEER_PACKAGES = [
    "adbc-driver-postgresql==1.13.0",
    "connectorx==0.4.6",
    "duckdb==1.5.5",
    "duckdb-extension-postgres-scanner==1.5.5",
    "duckdb-extension-tpcds==1.5.5",
    "duckdb-extensions==1.5.5",
    "pandas<3",
    "psycopg[binary]",
    "pyspark-client==4.2.1",
    *TPCH_PACKAGES,
]
JDBC_JAR_PLACES = ["/usr/share/java/postgresql.jar", "/usr/share/java/postgresql-jdbc.jar"]


class Missing(Exception):
    """This machine lacks something that one engine needs."""


def virtualenv(packages: list[str]) -> Path:
    def install(folder: Path) -> None:
        print(f"Installing {', '.join(packages)}", flush=True)
        pip = [str(folder / "bin/python"), "-m", "pip", "--disable-pip-version-check", "install"]
        for command in ([sys.executable, "-m", "venv", str(folder)], [*pip, "-q", *packages]):
            if subprocess.run(command).returncode:
                raise SystemExit("The installation failed; the cause is printed above.")

    identity = hashlib.sha256(f"{packages} {sys.base_prefix} {sys.version}".encode())
    return cached(f"benchmark-{identity.hexdigest()[:12]}", install)


@functools.cache
def release_binary() -> Path:
    if ready := os.environ.get("SPARKGRES_BINARY"):
        return Path(ready).resolve()
    print("Building the release binary. The first build is long.", flush=True)
    if subprocess.run([cargo(), "build", "--locked", "--release"], cwd=REPOSITORY).returncode:
        raise SystemExit("The build failed; the cause is printed above.")
    return REPOSITORY / os.environ.get("CARGO_TARGET_DIR", "target") / "release/sparkgres"


def sparkgres_command(options: argparse.Namespace) -> list[str]:
    python = f"--python={options.peers_venv / 'bin/python'}"
    return [str(release_binary()), "serve", "--listen", "127.0.0.1:{port}", python]


def sail_command(options: argparse.Namespace) -> list[str]:
    sail = options.peers_venv / "bin/sail"
    return [str(sail), "spark", "server", "--ip", "127.0.0.1", "--port", "{port}"]


def spark_command(options: argparse.Namespace) -> list[str]:
    if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
        raise Missing("Spark needs Java 17 or later, on the PATH or in JAVA_HOME.")
    places = [options.jdbc_jar] if options.jdbc_jar else map(Path, JDBC_JAR_PLACES)
    if not (jar := next((place for place in places if place.is_file()), None)):
        raise Missing(
            "Spark needs PostgreSQL's JDBC driver. Name its jar with --jdbc-jar, or install the"
            " Debian package libpostgresql-jdbc-java."
        )
    programs = (options.spark_venv or virtualenv(SPARK_PACKAGES)) / "bin"
    settings = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": "{port}",
        "spark.driver.maxResultSize": 0,
        "spark.sql.shuffle.partitions": options.parallelism,
        "spark.ui.enabled": "false",
    }
    return [
        "env",
        f"PATH={programs}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
        f"PYSPARK_PYTHON={programs / 'python'}",
        "SPARK_LOCAL_IP=127.0.0.1",
        str(programs / "spark-submit"),
        *("--master", f"local[{options.parallelism}]"),
        *("--driver-memory", options.spark_memory, "--driver-class-path", str(jar)),
        *(part for name, value in settings.items() for part in ("--conf", f"{name}={value}")),
        *("--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"),
    ]


@dataclass(frozen=True)
class Engine:
    title: str
    actions: tuple[Action, ...]
    # None for a library, which runs inside the client's process.
    server_command: Callable[[argparse.Namespace], list[str]] | None = None
    # The package whose version goes into the report.
    package: str = ""

    def can_run(self, workload: Workload) -> bool:
        has_measure = not workload.needs_own_server or self.server_command is not None
        return has_measure and workload.action in self.actions


# They run in this order. A machine's speed drifts, so the closest rivals come next to sparkgres.
ENGINES = {
    "sparkgres": Engine("sparkgres", get_args(Action), sparkgres_command),
    "duckdb": Engine("DuckDB", ("collect", "arrow", "write", "copy", "parquet"), package="duckdb"),
    "postgres": Engine("PostgreSQL alone", ("collect", "arrow", "write")),
    "spark": Engine(
        "Spark, tuned", ("collect", "arrow", "stream", "write"), spark_command, "pyspark_client"
    ),
    "sail": Engine("Sail, tuned", ("collect", "arrow", "stream"), sail_command, "pysail"),
    "connectorx": Engine("ConnectorX", ("arrow",), package="connectorx"),
    "adbc": Engine("ADBC", ("arrow", "write"), package="adbc_driver_postgresql"),
}

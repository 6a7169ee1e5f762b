"""Builds sparkgres and runs it on a free port."""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import TypeVar

from pyspark.sql import SparkSession

from harness import REPOSITORY

Running = TypeVar("Running", bound="Server")


def cargo() -> str:
    path = shutil.which("cargo") or shutil.which("cargo", path=Path.home() / ".cargo/bin")
    if not path:
        raise SystemExit("cargo was not found. Install Rust, for example with rustup.")
    return path


@functools.cache
def binary() -> Path:
    """The file that SPARKGRES_BINARY names, or else a fresh build in the dev profile."""
    if ready := os.environ.get("SPARKGRES_BINARY"):
        return Path(ready).resolve()
    command = [cargo(), "build", "--locked", "--message-format=json-render-diagnostics"]
    build = subprocess.run(command, cwd=REPOSITORY, stdout=subprocess.PIPE, text=True)
    if build.returncode:
        raise SystemExit("The build failed; the cause is printed above.")
    executables = (json.loads(line).get("executable") for line in build.stdout.splitlines())
    return next(Path(path) for path in executables if path)


class Server:
    """Runs `sparkgres serve FLAGS` inside a `with` block. `env` adds to its environment."""

    command = "serve"
    announces = "sc://"

    def __init__(
        self, *flags: str, env: dict[str, str] | None = None, program: Path | None = None
    ) -> None:
        self._command = [str(program or binary()), self.command, *flags]
        settings = ("SPARKGRES_", "AWS_")
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(settings)}
        own = {"SPARKGRES_LISTEN": "127.0.0.1:0", "SPARKGRES_PYTHON": sys.executable}
        self._env = {**inherited, **own, **(env or {})}

    def __enter__(self: Running) -> Running:
        self._log = tempfile.NamedTemporaryFile("ab", prefix="sparkgres-", suffix=".log")
        self.process = subprocess.Popen(
            self._command,
            env=self._env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
        )
        assert self.process.stdout
        self.url = self.process.stdout.readline().strip()
        if not self.url.startswith(self.announces):
            log = self.log()
            self.__exit__()
            raise RuntimeError(f"sparkgres did not start:\n{log}")
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.communicate()
        self._log.close()

    @property
    def address(self) -> str:
        """HOST:PORT"""
        return self.url.removeprefix("sc://").split("/")[0]

    def log(self) -> str:
        return Path(self._log.name).read_text(errors="replace")

    def peak_bytes(self) -> int:
        """The most memory that the process has had."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) << 10

    def session(self, **parameters: str) -> SparkSession:
        """`parameters` go in the URL, as `token` does."""
        pairs = "".join(f";{name}={value}" for name, value in parameters.items())
        return SparkSession.builder.remote(f"sc://{self.address}/{pairs}").create()

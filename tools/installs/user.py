"""Somebody with a new clone, an empty folder and a database, and none of the tests' settings."""

import contextlib
import os
import secrets
import shlex
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from harness import REPOSITORY
from harness.postgres import Postgres, jdbc_options
from harness.server import cargo

# What the jobs print, as PostgreSQL computes it.
ANSWER = "SELECT count(*), sum(amount) FROM orders WHERE status = 'paid' AND amount > 100"


class User:
    def __init__(
        self, home: Path, postgres: Postgres, profile: str, target: Path, local_bases: bool
    ) -> None:
        self.home, self.postgres = home, postgres
        self.profile, self.target, self.local_bases = profile, target, local_bases
        self.token = secrets.token_hex()
        self.env = {k: v for k, v in os.environ.items() if not k.startswith(("SPARK", "PYTHON"))}
        self.env["PATH"] = os.pathsep.join([*os.get_exec_path(), str(Path(cargo()).parent)])
        self.env["CARGO_TARGET_DIR"] = str(target)
        self.clone = home / "clone"
        self.run(
            "git", "clone", "--quiet", "-c", "advice.detachedHead=false", REPOSITORY, self.clone
        )

    def run(self, *command: str | Path, **env: str) -> None:
        self._show(command)
        subprocess.run(command, cwd=self.home, env=self.env | env, check=True)

    def run_in_clone(self, *command: str | Path) -> None:
        self._show(command)
        subprocess.run(command, cwd=self.clone, env=self.env, check=True)

    def output(self, *command: str | Path, **env: str) -> str:
        self._show(command)
        text = subprocess.check_output(command, cwd=self.home, env=self.env | env, text=True)
        return text.strip()

    def expect(self, wanted: str, *command: str | Path, **env: str) -> None:
        """Runs a command, which must print this as a line or the start of one."""
        lines = self.output(*command, **env).splitlines()
        if not (found := next((line for line in lines if line.startswith(wanted)), None)):
            raise RuntimeError(f"expected {wanted!r}, and got {lines}")
        print(found)

    def virtualenv(self, name: str, *install: str, **env: str) -> Path:
        """The `bin` folder of a new one, after `pip install`."""
        folder = self.home / f"venv-{name}"
        self.run(sys.executable, "-m", "venv", folder)
        self.run(folder / "bin/pip", "install", "--no-compile", *install, **env)
        return folder / "bin"

    @contextlib.contextmanager
    def building_anew(self) -> Iterator[None]:
        """Shares only dependencies. Cargo would take another checkout's build for this one's."""
        ours = ["--package=sparkgres", "--package=sparkgres-proto", f"--profile={self.profile}"]
        self.run_in_clone("cargo", "clean", "--locked", "--quiet", *ours)
        try:
            yield
        finally:
            self.run_in_clone("cargo", "clean", "--locked", "--quiet", *ours)

    @contextlib.contextmanager
    def serving(self, *command: str | Path, **env: str) -> Iterator[str]:
        """Yields the URL that a server prints. It must then stop cleanly on SIGTERM."""
        self._show(command)
        with subprocess.Popen(
            command, cwd=self.home, env=self.env | env, stdout=subprocess.PIPE, text=True
        ) as server:
            try:
                assert server.stdout
                if not (url := server.stdout.readline().strip()).startswith("sc://"):
                    raise RuntimeError("the server did not start")
                yield url
            finally:
                if server.poll() is None:
                    # An engine signals the container's process, where `buildah run` would kill it.
                    os.kill(_innermost(server.pid), signal.SIGTERM)
        if server.returncode:
            raise RuntimeError(f"the server exited with {server.returncode}")

    def job(self, programs: Path, script: str, **env: str) -> None:
        """Runs a script of jobs/ with the Python in `programs`, and checks its answer."""
        self.run_job([programs / "python"], script, **env)

    def submit(self, *program: str | Path, **env: str) -> None:
        self.run_job([*program, "submit"], "classic_orders.py", **env)

    def run_job(self, command: list[str | Path], script: str, **env: str) -> None:
        with self.postgres.connect("shop") as pg:
            rows, total = pg.execute(ANSWER).fetchall()[0]
        copy = shutil.copy(Path(__file__).with_name("jobs") / script, self.home)
        self.expect(f"{rows} rows, {total} in all", *command, copy, **self.login(), **env)

    def login(self) -> dict[str, str]:
        """The variables from which the jobs take it."""
        with self.postgres.connect("shop") as pg:
            return {f"JDBC_{name.upper()}": value for name, value in jdbc_options(pg).items()}

    def _show(self, command: tuple[str | Path, ...]) -> None:
        line = shlex.join(map(str, command)).replace(self.token, "TOKEN")
        print(f"$ {line}".replace(f"PASSWORD={self.postgres.password}", "PASSWORD=..."))


def _innermost(pid: int) -> int:
    """The end of a chain of processes, each started by the one before."""
    for status in Path("/proc").glob("[0-9]*/status"):
        with contextlib.suppress(OSError):
            if f"\nPPid:\t{pid}\n" in status.read_text():
                return _innermost(int(status.parent.name))
    return pid

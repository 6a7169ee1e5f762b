"""A server that belongs to this Python process."""

from __future__ import annotations

import atexit
import os
import select
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from sparkgres._binary import binary

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

START_SECONDS = 60
STOP_SECONDS = 10


class StartError(RuntimeError):
    """The server did not start. The message holds its log."""


class Server:
    """Runs `sparkgres serve FLAGS` on a free port, until `stop()` or the end of this process.

    `databases` gives the URL of each named database, and `env` adds to the server's environment.
    With `show_log`, its log and what Python functions print go to this process's standard error.
    """

    url: str
    """What to give to `SparkSession.builder.remote`. It holds the token, if there is one."""

    def __init__(
        self,
        *flags: str,
        databases: Mapping[str, str] | None = None,
        env: Mapping[str, str] | None = None,
        show_log: bool = False,
    ) -> None:
        self._owner = os.getpid()
        self._sessions: list[tuple[Any, Callable[[], None]]] = []
        variables = {"SPARKGRES_PYTHON": sys.executable, **os.environ}
        variables |= {"SPARKGRES_LISTEN": "127.0.0.1:0", **(env or {})}
        if databases:
            # Not as flags, since any user of the machine can read a command line.
            pairs = (f"{name}={url.replace(' ', '%20')}" for name, url in databases.items())
            variables["SPARKGRES_DATABASE"] = " ".join(pairs)
        self._log = tempfile.TemporaryFile("a+b")
        self._process = subprocess.Popen(
            [binary(), "serve", f"--parent-pid={self._owner}", *flags],
            env=variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=None if show_log else self._log,
            # Interrupting a notebook's cell signals the kernel's whole process group.
            start_new_session=True,
        )
        atexit.register(self.stop)
        try:
            self.url = self._announced_url()
        except BaseException:
            self.stop()
            raise
        if token := variables.get("SPARKGRES_TOKEN", "").strip():
            self.url += f"{'' if ';' in self.url else '/'};token={quote(token, safe='')}"

    def __enter__(self) -> Server:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def pid(self) -> int:
        return self._process.pid

    def log(self) -> str:
        """What the running server has logged so far."""
        file = self._log.fileno()
        return os.pread(file, os.fstat(file).st_size, 0).decode(errors="replace")

    def session(self) -> SparkSession:
        """A new session, with views and settings of its own."""
        if self._process.poll() is not None:
            raise RuntimeError("The sparkgres server has stopped.")
        try:
            from pyspark.sql import SparkSession
        except ModuleNotFoundError as error:
            error.msg += '. Install a client: pip install pyspark-client "pandas<3"'
            raise
        spark = SparkSession.builder.remote(self.url).create()
        self._sessions.append((spark, spark.stop))
        return spark

    def stop(self) -> None:
        """Stops its sessions, cancels what is running, and waits for the server to exit."""
        # A fork inherits the exit handler, but not the server.
        if os.getpid() != self._owner:
            return
        atexit.unregister(self.stop)
        try:
            while self._sessions:
                spark, stop_session = self._sessions.pop()
                # If the server has died, PySpark would retry that call for minutes.
                spark.release_session_on_close = False
                stop_session()
        finally:
            self._end_process()

    def _announced_url(self) -> str:
        assert self._process.stdout
        with self._process.stdout as output:
            waiting = select.poll()
            waiting.register(output, select.POLLIN)
            line = output.readline().decode() if waiting.poll(START_SECONDS * 1000) else ""
        if not line.startswith("sc://"):
            raise StartError(f"sparkgres did not start:\n{self.log()}")
        return line.strip()

    def _end_process(self) -> None:
        self._process.send_signal(signal.SIGINT)
        try:
            self._process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        self._log.close()


def session(
    *flags: str, databases: Mapping[str, str] | None = None, env: Mapping[str, str] | None = None
) -> SparkSession:
    """A session on a `Server` of its own, which stops with the session or its `with` block."""
    server = Server(*flags, databases=databases, env=env)
    try:
        spark = server.session()
    except BaseException:
        server.stop()
        raise
    # Before 4.3, a Spark Connect session is no context manager.
    methods = {
        "stop": lambda self: server.stop(),
        "__enter__": lambda self: self,
        "__exit__": lambda self, *_: server.stop(),
    }
    spark.__class__ = type("SparkSession", (type(spark),), methods)
    return spark

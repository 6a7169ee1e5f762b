"""Makes PySpark's classic API work over Spark Connect, in this process only.

A `Layer` knows the server and the job's files. `session`, `context`, `sql_context` and `rdd` are the
classes that it puts in place of PySpark's, and `shipped` is what of them runs on the server.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import urlparse

from sparkgres import _files
from sparkgres._server import Server

# The settings that list files, with what `addArtifacts` calls each kind.
LISTED = {"spark.submit.pyFiles": "pyfile", "spark.files": "file", "spark.archives": "archive"}

current: Any = None


def enable_classic(
    *flags: str,
    remote: str | None = None,
    databases: Mapping[str, str] | None = None,
    env: Mapping[str, str] | None = None,
) -> None:
    """Makes `SparkSession.builder`, `SparkContext` and `SQLContext` use sparkgres from now on.

    They use `remote`, or else a private `Server`, which takes the other arguments and starts with
    the first session. Call this before importing those names.
    """
    start(flags, remote=remote, databases=databases, env=env)


def start(flags: Sequence[str] = (), **options: Any) -> Layer:
    global current
    try:
        from sparkgres._classic import session
    except ModuleNotFoundError as error:
        error.msg += '. Install a client: pip install pyspark-client "pandas<3"'
        raise
    if current:
        current.close()
    else:
        session.install()
    current = Layer(flags, **options)
    return current


def local_path(location: str) -> str:
    parts = urlparse(location)
    return parts.path if parts.scheme in ("file", "local") else location


class Layer:
    def __init__(
        self,
        flags: Sequence[str],
        remote: str | None = None,
        settings: Mapping[str, str] | None = None,
        env: Mapping[str, str] | None = None,
        **server_options: Any,
    ) -> None:
        self.remote = remote
        self.settings = {"spark.master": "local[*]", **(settings or {})}
        """What every session starts with."""
        self.sessions: list[Any] = []
        self.files: list[tuple[str, str]] = []
        """The kind and the path of each file that sessions upload."""
        self._token, self._owner = secrets.token_hex(32), os.getpid()
        self._flags, self._env, self._server_options = flags, env or {}, server_options
        self._server: Server | None = None
        self._folder: str | None = None
        atexit.register(self.close)

    def start_server(self) -> str:
        """Returns the URL of the server, which starts if it is ours and has not."""
        if self.remote:
            return self.remote
        if not self._server:
            env = {**self._env, "SPARKGRES_TOKEN": self._token}
            flags = ("--private", "--allow-python", *self._flags)
            self._server = Server(*flags, env=env, **self._server_options)
            # The sessions must end first.
            atexit.unregister(self._server.stop)
        # PySpark 3.5 sends its `token` only over TLS.
        address = self._server.url.rpartition(";token=")[0]
        return f"{address};authorization=Bearer%20{self._token}"

    def folder(self) -> str:
        """The job's temporary folder."""
        if not self._folder:
            self._folder = tempfile.mkdtemp(prefix="sparkgres-files-")
            _files.use_folder(self._folder)
        return self._folder

    def add_listed_files(self, settings: Mapping[str, str]) -> None:
        for key, kind in LISTED.items():
            for location in filter(None, settings.get(key, "").split(",")):
                self.add_file(kind, location.strip())

    def add_file(self, kind: str, location: str) -> None:
        location, mark, alias = location.partition("#")
        path = os.path.abspath(local_path(location))
        if (kind, path + mark + alias) in self.files:
            return
        if not os.path.isfile(path):
            raise FileNotFoundError(f"{location} is not a file on this machine.")
        copy = os.path.join(self.folder(), alias or os.path.basename(path))
        if kind == "archive":
            _files.unpack(path, copy)
        else:
            shutil.copyfile(path, copy)
        if kind == "pyfile":
            _files.make_importable(copy)
        self.files.append((kind, path + mark + alias))
        for session in self.sessions:
            if not session.is_stopped:
                self.upload(session, self.files[-1:])

    def upload(self, session: Any, files: Sequence[tuple[str, str]]) -> None:
        for kind, location in files:
            path, _, alias = location.partition("#")
            copy = os.path.join(self.folder(), alias or os.path.basename(path))
            session.addArtifacts(location if kind == "archive" else copy, **{kind: True})

    def stop_server(self) -> None:
        if self._server:
            self._server.stop()
            self._server = None
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)

    def close(self) -> None:
        # A fork inherits the exit handler, but not the server.
        if os.getpid() != self._owner:
            return
        atexit.unregister(self.close)
        for session in self.sessions:
            with contextlib.suppress(Exception):
                session.stop()
        self.stop_server()

"""A throwaway PostgreSQL on a free port of the loopback address."""

import os
import pwd
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import psycopg
from psycopg import sql

from harness.postgres_binaries import installation

DEFAULT_MAJOR = int(os.environ.get("SPARKGRES_TEST_POSTGRES", "17"))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def jdbc_options(connection: psycopg.Connection) -> dict[str, str]:
    """The options with which Spark reaches the database of this connection."""
    info = connection.info
    url = f"jdbc:postgresql://{info.host}:{info.port}/{info.dbname}"
    return {"url": url, "user": info.user, "password": info.password}


class Postgres:
    """Runs inside a `with` block, and leaves nothing behind. `settings` go to postgresql.conf."""

    host = "127.0.0.1"
    user = "postgres"
    password = "secret"

    def __init__(self, major: int = DEFAULT_MAJOR, **settings: object) -> None:
        self._installation = installation(major)
        self._settings = settings
        # PostgreSQL refuses to run as root.
        self._owner = pwd.getpwnam("nobody") if os.geteuid() == 0 else None
        self.port = free_port()

    def __enter__(self) -> "Postgres":
        # Not TMPDIR, which may be private to root or too long for the path of a Unix socket.
        self.folder = Path(tempfile.mkdtemp(prefix="sparkgres-postgres-", dir="/tmp"))
        self.data = self.folder / "data"
        try:
            self._initialise()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if (self.data / "postmaster.pid").exists():
            self.stop("immediate")
        shutil.rmtree(self.folder)

    def start(self) -> None:
        self._run("pg_ctl", "start", "--wait", "-D", self.data, "-l", self.folder / "log")

    def stop(self, mode: str = "fast") -> None:
        self._run("pg_ctl", "stop", "--wait", "-D", self.data, "-m", mode)

    def log(self) -> str:
        path = self.folder / "log"
        return path.read_text(errors="replace") if path.exists() else ""

    def connect(self, database: str = "postgres") -> psycopg.Connection:
        """A superuser's connection that commits each statement."""
        return psycopg.connect(
            host=self.host,
            port=self.port,
            user=self.user,
            password=self.password,
            dbname=database,
            autocommit=True,
            client_encoding="UTF8",
            options="-c TimeZone=UTC",
        )

    def create_database(self, name: str) -> psycopg.Connection:
        with self.connect() as admin:
            admin.execute(sql.SQL("CREATE DATABASE {}").format(sql.Identifier(name)))
        return self.connect(name)

    def drop_database(self, name: str) -> None:
        with self.connect() as admin:
            admin.execute(sql.SQL("DROP DATABASE {} WITH (FORCE)").format(sql.Identifier(name)))

    def _initialise(self) -> None:
        password_file = self.folder / "password"
        password_file.write_text(self.password)
        if self._owner:
            # The cache is in root's home, which the owner cannot enter.
            copy = self.folder / "installation"
            self._installation = shutil.copytree(self._installation, copy, symlinks=True)
            for path in (self.folder, *self.folder.rglob("*")):
                os.lchown(path, self._owner.pw_uid, self._owner.pw_gid)
        locale = "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8"
        login = ["--auth=scram-sha-256", f"--username={self.user}", f"--pwfile={password_file}"]
        self._run("initdb", "--no-sync", "-E", "UTF8", f"--locale={locale}", *login, self.data)
        settings = {
            "port": self.port,
            "listen_addresses": self.host,
            "unix_socket_directories": self.folder,
            "max_connections": 200,
            "timezone": "UTC",
            "fsync": "off",
            **self._settings,
        }
        with open(self.data / "postgresql.conf", "a") as file:
            file.writelines(f"{name} = '{value}'\n" for name, value in settings.items())

    def _run(self, program: str, *arguments: str | Path) -> None:
        identity: dict[str, Any] = {}
        if self._owner:
            identity = {"user": self._owner.pw_uid, "group": self._owner.pw_gid, "extra_groups": []}
        result = subprocess.run(
            [self._installation / "bin" / program, *arguments],
            cwd=self.folder,
            env={"PATH": os.defpath, "LC_ALL": "C"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            **identity,
        )
        if result.returncode:
            raise RuntimeError(f"{program} failed:\n{result.stdout}{result.stderr}{self.log()}")

"""A throwaway PostgreSQL on a free port of the loopback address."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import psycopg
from psycopg import sql

from harness import conda_forge
from harness.daemon import hand_over, identity

DEFAULT_MAJOR = int(os.environ.get("SPARKGRES_TEST_POSTGRES", "17"))
RELEASES = {13: "13.23", 14: "14.23", 15: "15.18", 16: "16.14", 17: "17.10", 18: "18.6"}


def installation(major: int) -> Path:
    """The folder with the programs of this major version."""
    if major not in RELEASES:
        raise SystemExit(f"PostgreSQL {major} is not one of {sorted(RELEASES)}.")
    return conda_forge.programs("postgresql", RELEASES[major])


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
        self._major = major
        self._settings = settings
        self._bin = installation(major)
        self.port = free_port()

    def __enter__(self) -> "Postgres":
        # Not TMPDIR, which may be private to root or too long for the path of a Unix socket.
        self.folder = Path(tempfile.mkdtemp(prefix="sparkgres-postgres-", dir="/tmp"))
        self.data = self.folder / "data"
        try:
            hand_over(self.folder)
            self._initialise()
            self._configure()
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

    def reconfigure(self, rules: list[str] | None = None, **settings: object) -> None:
        """Restarts with more settings, and with `rules` at the top of pg_hba.conf."""
        self._settings |= settings
        self._configure()
        hba = self.data / "pg_hba.conf"
        hba.write_text("\n".join([*(rules or []), hba.read_text()]))
        self.stop()
        self.start()

    def keep_only_zones(self, *names: str) -> None:
        """Restarts from a copy of the program that finds no other time zones."""
        source, own = self._bin.parent / "share/zoneinfo", self.folder / "z"
        for name in names:
            (own / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source / name, own / name)
        (self.folder / "bin").mkdir()
        for shared in ("lib", "share"):
            (self.folder / shared).symlink_to(self._bin.parent / shared)
        program = Path(shutil.copy(self._bin / "postgres", self.folder / "bin"))
        padded = bytes(own).ljust(len(bytes(source)), b"/")
        program.write_bytes(program.read_bytes().replace(bytes(source), padded))
        self.stop()
        self._run(
            "pg_ctl", "start", "-w", "-p", program, "-D", self.data, "-l", self.folder / "log"
        )

    def put(self, file: Path) -> Path:
        """Copies a key or certificate to where PostgreSQL, and only it, can read it."""
        copy = Path(shutil.copy(file, self.folder))
        copy.chmod(0o600)
        hand_over(copy)
        return copy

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
        hand_over(password_file)
        locale = "en_US.UTF-8" if sys.platform == "darwin" else "C.UTF-8"
        login = ["--auth=scram-sha-256", f"--username={self.user}", f"--pwfile={password_file}"]
        self._run("initdb", "--no-sync", "-E", "UTF8", f"--locale={locale}", *login, self.data)

    def _configure(self) -> None:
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
        result = subprocess.run(
            [self._bin / program, *arguments],
            cwd=self.folder,
            env={"PATH": os.defpath, "LC_ALL": "C", "KRB5RCACHEDIR": str(self.folder)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            **identity(),
        )
        if result.returncode:
            raise RuntimeError(f"{program} failed:\n{result.stdout}{result.stderr}{self.log()}")


class Standby(Postgres):
    """A hot standby that streams from `primary`, which is restarted to be copied."""

    def __init__(self, primary: Postgres) -> None:
        login = f"user={primary.user} password={primary.password}"
        source = f"host={primary.host} port={primary.port} {login}"
        super().__init__(primary._major, primary_conninfo=source, hot_standby_feedback="on")
        self._primary = primary

    def _initialise(self) -> None:
        self._primary.stop()
        shutil.copytree(self._primary.data, self.data)
        self._primary.start()
        (self.data / "standby.signal").touch()
        hand_over(self.data)

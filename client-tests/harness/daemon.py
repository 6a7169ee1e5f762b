"""Running a server program for the length of a test, never as root."""

import contextlib
import os
import pwd
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def identity() -> dict[str, Any]:
    """Arguments for `subprocess`. PostgreSQL and PgBouncer refuse to run as root."""
    if os.geteuid() != 0:
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def hand_over(path: Path) -> None:
    """Gives a file or folder to the user of `identity`."""
    if owner := identity():
        for each in (path, *path.rglob("*")):
            os.lchown(each, owner["user"], owner["group"])


@contextlib.contextmanager
def listening(command: list[str], port: int, **arguments: Any) -> Iterator[None]:
    """Runs the command, and enters the block once it accepts connections."""
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log, **arguments)
        try:
            deadline = time.monotonic() + 30
            while not _accepts(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"{command[0]} did not start:\n{log.read()}")
                time.sleep(0.02)
            yield
        finally:
            process.kill()
            process.wait()


def _accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0

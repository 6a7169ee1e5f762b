"""Installed tools, kept outside the clone and shared by every checkout of one user."""

import fcntl
import os
import shutil
from collections.abc import Callable
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "sparkgres")


def cached(name: str, install: Callable[[Path], None], parent: Path = CACHE) -> Path:
    """The folder of this name, which `install` fills once even if several processes ask at once."""
    folder = parent / name
    complete = folder / ".complete"
    parent.mkdir(parents=True, exist_ok=True)
    with open(parent / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not complete.exists():
            shutil.rmtree(folder, ignore_errors=True)
            install(folder)
            complete.touch()
    return folder

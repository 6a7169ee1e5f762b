"""Finds the `sparkgres` program."""

import os
import shutil
from importlib import metadata
from pathlib import Path


def binary() -> Path:
    """The file that SPARKGRES_BINARY names, or else the wheel's own, or else the one on PATH."""
    found = os.environ.get("SPARKGRES_BINARY") or _installed() or shutil.which("sparkgres")
    if not found:
        raise FileNotFoundError("There is no sparkgres program. Set SPARKGRES_BINARY to its path.")
    return Path(found).resolve()


def _installed() -> Path | None:
    """A notebook's kernel often runs without its environment's `bin` on PATH."""
    try:
        files = metadata.files("sparkgres") or []
    except metadata.PackageNotFoundError:
        return None
    paths = (Path(file.locate()) for file in files if file.name == "sparkgres")
    return next((path for path in paths if path.is_file()), None)

"""Headless Chromium, found on PATH or else fetched from the system's packages."""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from harness.system_packages import programs

NAMES = ("chromium", "chromium-browser", "google-chrome")
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
)


@functools.cache
def _chromium() -> tuple[list[str], dict[str, str]]:
    """Its command, and what it needs in its environment."""
    if installed := next(filter(None, map(shutil.which, NAMES)), None):
        # Chromium's sandbox does not start for root.
        return [installed, *(["--no-sandbox"] if os.geteuid() == 0 else [])], {}
    fetched = programs(["chromium"], ["chromium", "chromium-common", "fonts-dejavu-core"])
    root = fetched.root or Path("/")
    # Nor does it start in a copy that is only unpacked, which is shown nothing but our own page.
    command = [str(root / "usr/lib/chromium/chromium"), "--no-sandbox"]
    fonts = {"FONTCONFIG_SYSROOT": str(root)} if not Path("/etc/fonts").exists() else {}
    return command, {**fetched.env(), **fonts}


def _visit(url: str, *flags: str) -> str:
    command, env = _chromium()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        run = subprocess.run(
            [*command, *FLAGS, f"--user-data-dir={profile}", *flags, url],
            env={**os.environ, **env},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=120,
        )
    if run.returncode:
        raise RuntimeError(f"Chromium failed:\n{run.stderr}")
    return run.stdout


def install() -> None:
    _chromium()


def document(url: str) -> str:
    """The page as the browser has it once it has loaded."""
    return _visit(url, "--dump-dom")


def screenshot(url: str, file: Path, width: int, height: int) -> None:
    _visit(url, f"--screenshot={file}", f"--window-size={width},{height}")

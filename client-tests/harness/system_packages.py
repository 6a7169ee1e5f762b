"""Programs that come only as system packages. Those on the machine are used first. Otherwise apt
fetches them and they are unpacked in the cache, which needs no root and changes no system file."""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from harness.cache import cached

FOLDERS = ["usr/bin", "usr/sbin"]


@dataclass(frozen=True)
class Programs:
    # Where the packages are unpacked, or None for the machine's own.
    root: Path | None = None

    def find(self, name: str) -> str | None:
        folders = [(self.root or Path("/")) / folder for folder in FOLDERS]
        path = [] if self.root else os.get_exec_path()
        return shutil.which(name, path=os.pathsep.join([*path, *map(str, folders)]))

    def path(self, name: str) -> str:
        if found := self.find(name):
            return found
        raise FileNotFoundError(name)

    def library_folders(self) -> list[Path]:
        patterns = ["lib/*-linux-gnu", "usr/lib/*-linux-gnu", "usr/lib/*-linux-gnu/pulseaudio"]
        return [path for each in patterns for path in self.root.glob(each)] if self.root else []

    def env(self) -> dict[str, str]:
        """What a process needs to find the packages' libraries."""
        folders = os.pathsep.join(map(str, self.library_folders()))
        return {"LD_LIBRARY_PATH": folders} if folders else {}

    def copied_into(self, folder: Path) -> "Programs":
        """For a user who cannot enter the cache."""
        return Programs(self.root and shutil.copytree(self.root, folder / "root", symlinks=True))


def programs(names: list[str], packages: list[str]) -> Programs:
    if all(map(Programs().find, names)):
        return Programs()
    return Programs(cached(f"debian-{'-'.join(packages)}", lambda root: _unpack(packages, root)))


def _unpack(packages: list[str], root: Path) -> None:
    if not shutil.which("apt-get"):
        raise RuntimeError(f"Install {', '.join(packages)}: these tests need their programs.")
    print(f"Fetching {', '.join(packages)}", file=sys.stderr)
    with tempfile.TemporaryDirectory() as state:
        lists, archives = Path(state, "lists"), Path(state, "archives")
        for folder in (lists, archives):
            (folder / "partial").mkdir(parents=True)
        settings = [f"Dir::State::Lists={lists}", f"Dir::Cache={state}", "Debug::NoLocking=1"]
        apt = ["apt-get", "-qq", *(word for setting in settings for word in ("-o", setting))]
        # One source that is out of reach fails the update, though the others may have all we need.
        subprocess.run([*apt, "update"], check=False)
        fetch = ["install", "--download-only", "--reinstall", "--no-install-recommends"]
        subprocess.run([*apt, *fetch, *packages], check=True)
        root.mkdir()
        for archive in archives.glob("*.deb"):
            subprocess.run(["dpkg", "--extract", archive, root], check=True)

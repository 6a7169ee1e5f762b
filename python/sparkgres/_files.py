"""`SparkFiles`, and the folder behind it, for a job and for its functions alike."""

import importlib
import os
import shutil
import sys
import tempfile
import types
from typing import Any


class SparkFiles:
    """Finds what `--files`, `addFile` and `addArtifact` have added."""

    _root = ""

    @classmethod
    def get(cls, filename: str) -> str:
        return os.path.abspath(os.path.join(cls._root, filename))

    @classmethod
    def getRootDirectory(cls) -> str:
        return cls._root


def publish(module: str, **members: Any) -> None:
    """Makes `from MODULE import NAME` give these, without changing a module that others hold."""
    copy = types.ModuleType(module)
    vars(copy).update(vars(sys.modules.get(module, copy)), **members)
    sys.modules[module] = copy
    package, _, name = module.rpartition(".")
    if package:
        vars(sys.modules[package]).update(members, **{name: copy})


def use_folder(folder: str) -> None:
    SparkFiles._root = folder
    for name in ("pyspark.core.files", "pyspark.files"):
        if own := getattr(sys.modules.get(name), "SparkFiles", None):
            own._root_directory, own._is_running_on_worker = folder, True
    publish("pyspark.files", SparkFiles=SparkFiles)


def make_importable(path: str) -> None:
    place = os.path.dirname(path) if path.endswith(".py") else path
    if place not in sys.path:
        sys.path.insert(0, place)
    importlib.invalidate_caches()


def unpack(archive: str, target: str) -> None:
    """Several processes may try at once, and each sees the folder whole or not at all."""
    if os.path.isdir(target):
        return
    with tempfile.TemporaryDirectory(dir=os.path.dirname(target)) as scratch:
        unpacked = os.path.join(scratch, "unpacked")
        shutil.unpack_archive(archive, unpacked, "zip" if archive.endswith(".jar") else None)
        try:
            os.rename(unpacked, target)
        except OSError:
            if not os.path.isdir(target):
                raise

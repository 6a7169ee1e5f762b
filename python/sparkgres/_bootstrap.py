"""Runs `main()` of a module of this package, from the copy that the binary put in the environment.

The module's name is the first argument. Nothing is written to disk, so nothing can be left there.
"""

import importlib
import importlib.abc
import importlib.machinery
import os
import sys
from typing import Any


class BuiltIn(importlib.abc.MetaPathFinder, importlib.abc.InspectLoader):
    PREFIX = "SPARKGRES_SOURCE_"

    def __init__(self) -> None:
        self._files: dict[str, tuple[str, str]] = {}
        for variable in [name for name in os.environ if name.startswith(self.PREFIX)]:
            parts = ["sparkgres", *variable[len(self.PREFIX) :].split("_0_")]
            name = ".".join(part for part in parts if part != "__init__")
            self._files[name] = ("/".join(parts) + ".py", os.environ.pop(variable))

    def find_spec(self, name: str, path: Any, target: Any = None) -> Any:
        if name not in self._files:
            return None
        is_package = self._files[name][0].endswith("__init__.py")
        return importlib.machinery.ModuleSpec(name, self, is_package=is_package)

    def get_source(self, name: str) -> str:
        return self._files[name][1]

    def get_code(self, name: str) -> Any:
        path, text = self._files[name]
        return compile(text, path, "exec")


if __name__ == "__main__":
    # PySpark takes a program with no file for a run of its doctests.
    __file__ = "sparkgres"
    # A file in the working folder must not stand in for a module that the package imports.
    sys.path[:] = filter(None, sys.path)
    sys.meta_path.insert(0, BuiltIn())
    importlib.import_module(f"sparkgres.{sys.argv.pop(1)}").main()

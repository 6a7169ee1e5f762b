"""One function, as the server describes it."""

import functools
import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa
from pyspark.errors import PySparkRuntimeError
from pyspark.sql.types import StructType

from sparkgres import _files

Batches = Iterator[pa.RecordBatch]
"""What a kind of task reads. It yields lists of columns, or what a step of planning answers."""

LEGACY_CONVERSIONS = (
    "spark.sql.legacy.execution.pythonUDF.pandas.conversion.enabled",
    "spark.sql.legacy.execution.pythonUDTF.pandas.conversion.enabled",
)
VARIABLES = "spark.executorEnv."


def failure(condition: str, **parameters: Any) -> Exception:
    """The error that Spark raises, in its own words if this version of PySpark has them."""
    texts = {name: str(value) for name, value in parameters.items()}
    try:
        return PySparkRuntimeError(errorClass=condition, messageParameters=texts)
    except (AssertionError, TypeError, ValueError):
        details = ", ".join(f"{name}: {text}" for name, text in texts.items())
        return RuntimeError(f"[{condition}] {details}")


def expect(result: Any, kind: type, label: str) -> Any:
    if not isinstance(result, kind):
        raise failure("UDF_RETURN_TYPE", expected=label, actual=type(result).__name__)
    return result


def expect_each(results: Any, kind: type, label: str) -> Iterator[Any]:
    if not hasattr(results, "__iter__"):
        raise failure(
            "UDF_RETURN_TYPE", expected=f"iterator of {label}", actual=type(results).__name__
        )
    for result in results:
        if not isinstance(result, kind):
            actual = f"iterator of {type(result).__name__}"
            raise failure("UDF_RETURN_TYPE", expected=f"iterator of {label}", actual=actual)
        yield result


class Task:
    def __init__(self, description: dict[str, Any], pickles: list[bytes]) -> None:
        self.details, self.pickles = description, pickles
        own = "{}.{}".format(*sys.version_info)
        if description["version"] != own:
            raise RuntimeError(
                f"[PYTHON_VERSION_MISMATCH] The client has Python {description['version']}, and the "
                f"server runs functions in Python {own}, at {sys.executable}. Use the same version "
                "in the client, or give the server another with --python."
            )
        for key in LEGACY_CONVERSIONS:
            if self.flag(key, False):
                raise RuntimeError(f"[UNSUPPORTED_FEATURE] sparkgres does not support {key}.")
        self.inputs = StructType.fromJson(description["inputs"])
        self.outputs = StructType.fromJson(description["outputs"])
        self.zone: str = description["zone"].strip()
        self.is_safe = self.flag("spark.sql.execution.pandas.convertToArrowArraySafely", True)
        rows = int(
            description["settings"].get("spark.sql.execution.arrow.maxRecordsPerBatch", 10000)
        )
        self.batch_rows = rows if rows > 0 else sys.maxsize
        self._prepare_process()

    def flag(self, key: str, default: bool) -> bool:
        return str(self.details["settings"].get(key, default)).strip().lower() == "true"

    def load(self, position: int = 0) -> Any:
        """A new copy of what a pickle holds."""
        return pickle.loads(self.pickles[position])

    @functools.cached_property
    def function(self) -> Callable[..., Any]:
        """One copy for all batches, which takes its arguments by position."""
        return self.by_position(self.load()[0])

    def by_position(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if not any(self.details["keywords"]):
            return function

        def call(*values: Any) -> Any:
            plain, named = self.split(values)
            return function(*plain, **named)

        return call

    def split(self, values: Sequence[Any]) -> tuple[list[Any], dict[str, Any]]:
        pairs = list(zip(self.details["keywords"], values, strict=True))
        return [it for key, it in pairs if not key], {key: it for key, it in pairs if key}

    def slices(self, batches: Batches) -> Batches:
        for batch in batches:
            for start in range(0, batch.num_rows, self.batch_rows):
                yield batch.slice(start, min(self.batch_rows, batch.num_rows - start))

    def _prepare_process(self) -> None:
        for key, value in self.details["settings"].items():
            if key.startswith(VARIABLES):
                os.environ[key.removeprefix(VARIABLES)] = value
        folder = self.details["artifacts"]["folder"]
        _files.use_folder(folder or os.getcwd())
        if self.details["is_private"]:
            _files.make_importable(os.getcwd())
        elif folder:
            os.chdir(folder)
        for name in self.details["artifacts"]["names"]:
            kind, _, file = name.partition("/")
            if kind == "pyfiles":
                _files.make_importable(os.path.join(folder, file))
            elif kind == "archives":
                _, _, target = file.partition("#")
                stored = os.path.join(folder, ".archives", file.partition("#")[0])
                _files.unpack(stored, os.path.join(folder, target or file))

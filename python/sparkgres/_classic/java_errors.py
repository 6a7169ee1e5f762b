"""Lets `except Py4JJavaError` catch what it would in classic Spark, with or without py4j."""

import importlib.util
from typing import Any

from pyspark.errors.exceptions import connect

from sparkgres import _files
from sparkgres._classic.unsupported import Unsupported

# Classic PySpark has no class of its own for these errors, and lets py4j's through.
UNCONVERTED = ("SparkException", "UnknownException")


class Py4JError(Exception):
    pass


class JavaException(str):
    def getMessage(self) -> str:
        return str(self)

    toString = getMessage


class Py4JJavaError(Py4JError):
    @property
    def java_exception(self) -> JavaException:
        return JavaException(self)


def java_import(*_: Any) -> None:
    raise Unsupported("py4j", "_jvm")


def install() -> None:
    kinds = [getattr(connect, name) for name in UNCONVERTED if hasattr(connect, name)]
    # PySpark 3.5 raises their base class.
    for kind in kinds or [connect.SparkConnectGrpcException]:
        kind.__bases__ += (Py4JJavaError,)
    if importlib.util.find_spec("py4j"):
        importlib.import_module("py4j.protocol")
    else:
        _files.publish("py4j", __path__=[])
        _files.publish("py4j.java_gateway", java_import=java_import)
    _files.publish("py4j.protocol", Py4JError=Py4JError, Py4JJavaError=Py4JJavaError)

"""`SparkSession` and its builder, and the changes to PySpark's modules that put all in place."""

from __future__ import annotations

import os
import threading
import time
import uuid
from typing import Any

import pyspark
import pyspark.sql
from pyspark import cloudpickle
from pyspark.sql.connect import functions
from pyspark.sql.connect.dataframe import DataFrame
from pyspark.sql.connect.readwriter import DataFrameReader
from pyspark.sql.connect.session import SparkSession as ConnectSession
from pyspark.sql.types import StringType

from sparkgres import _classic, _files
from sparkgres._classic import java_errors, shipped
from sparkgres._classic.context import SparkConf, SparkContext
from sparkgres._classic.rdd import RDD
from sparkgres._classic.sql_context import SQLContext
from sparkgres._classic.unsupported import Unsupported

# A private server that does not answer has died, and PySpark would wait ten minutes for it.
RETRIES = 3
_lock = threading.RLock()


class Builder:
    def __init__(self) -> None:
        self._settings: dict[str, str] = {}

    def config(
        self, key: str | None = None, value: Any = None, conf: Any = None, *, map: Any = None
    ) -> Builder:
        pairs = (
            conf.getAll()
            if conf is not None
            else map.items()
            if map is not None
            else [(key, value)]
        )
        for name, given in pairs:
            if name is not None and given is not None:
                self._settings[name] = str(given).lower() if isinstance(given, bool) else str(given)
        return self

    def master(self, master: str) -> Builder:
        return self.config("spark.master", master)

    def appName(self, name: str) -> Builder:
        return self.config("spark.app.name", name)

    def remote(self, url: str) -> Builder:
        return self.config("spark.remote", url)

    def enableHiveSupport(self) -> Builder:
        return self

    def getOrCreate(self) -> Any:
        with _lock:
            session = ConnectSession.getActiveSession() or ConnectSession._default_session
            if session is None or session.is_stopped:
                return self.create()
            return _configure(session, self._settings)

    def create(self) -> Any:
        layer = _classic.current
        settings = {
            "spark.app.id": f"local-{int(time.time() * 1000)}",
            **layer.settings,
            **self._settings,
        }
        url = settings.get("spark.remote", "")
        url = url if url.startswith("sc://") else layer.remote
        with _lock:
            session = ConnectSession.Builder().remote(url or layer.start_server()).create()
            if not url:
                _give_up_soon(session)
            _stop_once(session)
            layer.sessions.append(session)
            layer.upload(session, layer.files)
            return _configure(session, settings)


def _configure(session: Any, settings: dict[str, str]) -> Any:
    for key, value in settings.items():
        if key != "spark.remote":
            session.conf.set(key, value)
    _classic.current.add_listed_files(settings)
    return session


def _give_up_soon(session: Any) -> None:
    if hasattr(session.client, "set_retry_policies"):
        from pyspark.sql.connect.client.retries import DefaultPolicy

        session.client.set_retry_policies([DefaultPolicy(max_retries=RETRIES)])
    else:
        session.client._retry_policy["max_retries"] = RETRIES


def _stop_once(session: Any) -> None:
    """Jobs stop both their session and its context."""
    stop = session.stop
    session.stop = lambda: None if session.is_stopped else stop()


class NewBuilder:
    def __get__(self, *_: Any) -> Builder:
        return Builder()


class AnySession(type):
    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, ConnectSession)


class SparkSession(ConnectSession, metaclass=AnySession):
    """The name that jobs import. The sessions themselves are Connect's own."""

    builder: Any = NewBuilder()
    Builder: Any = Builder  # type: ignore[assignment]

    def __new__(cls, sparkContext: SparkContext, *_: Any, **__: Any) -> Any:
        return sparkContext._session


def _extend_sessions() -> None:
    create = ConnectSession.createDataFrame

    def create_frame(
        session: Any,
        data: Any,
        schema: Any = None,
        samplingRatio: Any = None,
        verifySchema: Any = None,
    ) -> Any:
        if isinstance(data, RDD):
            return data.to_frame(schema, samplingRatio, verify=verifySchema is not False)
        return create(session, data, schema)

    def missing(session: Any, name: str) -> Any:
        if name in ("_jvm", "_jconf", "_jsparkSession"):
            raise Unsupported("SparkSession", name)
        return object.__getattribute__(session, name)

    members = {
        "sparkContext": property(SparkContext.of),
        "_sc": property(SparkContext.of),
        "_jsc": property(lambda session: session.sparkContext._jsc),
        "createDataFrame": create_frame,
        "newSession": lambda session: (
            Builder().config(conf=session.sparkContext.getConf()).create()
        ),
        "__getattr__": missing,
        "__enter__": lambda session: session,
        "__exit__": lambda session, *_: session.stop(),
    }
    for name, member in members.items():
        setattr(ConnectSession, name, member)


def _extend_frames() -> None:
    def to_json(frame: Any, use_unicode: bool = True) -> RDD[str]:
        return RDD(frame.select(functions.to_json(functions.struct("*"))), shipped.from_lines)

    DataFrame.rdd = property(RDD)  # type: ignore[assignment,misc]
    DataFrame.toJSON = to_json  # type: ignore[assignment]
    DataFrame.sql_ctx = property(lambda it: SQLContext(it.sparkSession.sparkContext))  # type: ignore[attr-defined]


def _extend_readers() -> None:
    lazy, json_files, csv_files = DataFrameReader._df, DataFrameReader.json, DataFrameReader.csv

    def checked(reader: Any, plan: Any) -> Any:
        """As in classic Spark, a read fails at once, and infers its schema only once."""
        frame = lazy(reader, plan)
        schema = frame.schema
        options = {
            key.lower(): str(it).lower()
            for key, it in (getattr(plan, "_options", None) or {}).items()
        }
        kind = (getattr(plan, "_format", None) or "").lower()
        is_inferred = kind == "json" or kind == "csv" and options.get("inferschema") == "true"
        if is_inferred and len(schema) and not plan._schema:
            plan._schema = schema.json()
        return frame

    def json(reader: Any, path: Any, *schema: Any, **options: Any) -> Any:
        """An RDD's documents go through a file, which only a private server is sure to reach."""
        if isinstance(path, RDD):
            if _classic.current.remote:
                raise Unsupported("DataFrameReader", "json(rdd)")
            lines = path.map(shipped.json_line).toDF(StringType())
            path = os.path.join(_classic.current.folder(), f"json-{uuid.uuid4()}")
            lines.coalesce(1).write.text(path)
            options |= {"multiLine": False, "lineSep": "\n", "encoding": "UTF-8"}
        return json_files(reader, path, *schema, **options)

    def csv(reader: Any, path: Any, *schema: Any, **options: Any) -> Any:
        if isinstance(path, RDD):
            raise Unsupported("DataFrameReader", "csv(rdd)")
        return csv_files(reader, path, *schema, **options)

    for name, member in {"_df": checked, "json": json, "csv": csv}.items():
        setattr(DataFrameReader, name, member)


def install() -> None:
    # `pyspark.sql.functions` and its kin then build Connect's plans.
    os.environ["SPARK_CONNECT_MODE_ENABLED"] = "1"
    cloudpickle.register_pickle_by_value(shipped)
    _extend_sessions()
    _extend_frames()
    _extend_readers()
    java_errors.install()
    pyspark.sql.SparkSession.builder = NewBuilder()  # type: ignore[assignment,misc]
    _files.publish("pyspark.sql.session", SparkSession=SparkSession)
    _files.publish(
        "pyspark.sql.context",
        SQLContext=SQLContext,
        HiveContext=SQLContext,
        SparkSession=SparkSession,
    )
    _files.publish("pyspark.context", SparkContext=SparkContext)
    _files.publish("pyspark.conf", SparkConf=SparkConf)
    _files.publish("pyspark.rdd", RDD=RDD)
    _files.publish("pyspark.broadcast", Broadcast=shipped.Broadcast)
    _files.use_folder(os.getcwd())
    vars(pyspark).update(SQLContext=SQLContext, HiveContext=SQLContext)
    # pyspark-client lists names that it lacks, which breaks `from pyspark import *`.
    pyspark.__all__[:] = [name for name in pyspark.__all__ if hasattr(pyspark, name)]
    # It would look for a JVM's files, and put another PySpark on the path.
    nothing = dict.fromkeys(["init", "add_jars", "add_packages"], lambda *_, **__: None)
    _files.publish("findspark", find=lambda: os.path.dirname(pyspark.__file__), **nothing)

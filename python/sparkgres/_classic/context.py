"""`SparkConf` and `SparkContext`, as views of a Connect session."""

from __future__ import annotations

import getpass
import os
import re
import sys
import threading
import time
from collections.abc import Iterable
from typing import Any
from urllib.parse import quote

import pyspark.conf

from sparkgres import _classic
from sparkgres._classic import shipped
from sparkgres._classic.rdd import RDD
from sparkgres._classic.unsupported import Unsupported

LOG_LEVELS = ("ALL", "DEBUG", "ERROR", "FATAL", "INFO", "OFF", "TRACE", "WARN")
JOB_GROUP = "spark.jobGroup.id"


class SparkConf(pyspark.conf.SparkConf):
    def __init__(self, loadDefaults: bool = True, _jvm: Any = None, _jconf: Any = None) -> None:
        self._jconf, self._conf = None, dict(_classic.current.settings) if loadDefaults else {}


class NoJvm:
    """PySpark asks the class whether there is a JVM. A job that asks its context is refused."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, context: Any, _: Any = None) -> None:
        if context is not None:
            raise Unsupported("SparkContext", self._name)


class HadoopConfiguration:
    """Stands for `_jsc` too. Each key is the session's setting `spark.hadoop.KEY`."""

    def __init__(self, session: Any) -> None:
        self._conf = session.conf

    def hadoopConfiguration(self) -> HadoopConfiguration:
        return self

    def set(self, key: str, value: Any) -> None:
        self._conf.set(
            f"spark.hadoop.{key}", str(value).lower() if isinstance(value, bool) else str(value)
        )

    setBoolean = setInt = setLong = set

    def get(self, key: str, default: str | None = None) -> str | None:
        return self._conf.get(f"spark.hadoop.{key}", default)

    def unset(self, key: str) -> None:
        self._conf.unset(f"spark.hadoop.{key}")

    def __getattr__(self, name: str) -> Any:
        raise Unsupported("SparkContext._jsc", name)


class SparkContext:
    _active_spark_context = None
    _jvm, _gateway = NoJvm(), NoJvm()
    _session: Any
    _local: threading.local
    startTime: int
    uiWebUrl = None
    pythonExec, pythonVer = sys.executable, "{}.{}".format(*sys.version_info)

    def __new__(
        cls,
        master: str | None = None,
        appName: str | None = None,
        sparkHome: str | None = None,
        pyFiles: Iterable[str] | None = None,
        environment: dict[str, Any] | None = None,
        batchSize: int = 0,
        serializer: Any = None,
        conf: Any = None,
        **_: Any,
    ) -> SparkContext:
        from sparkgres._classic.session import Builder

        given = {"spark.master": master, "spark.app.name": appName}
        given |= {f"spark.executorEnv.{name}": value for name, value in (environment or {}).items()}
        builder = Builder().config(conf=conf).config(map={k: v for k, v in given.items() if v})
        context = cls.of(builder.getOrCreate())
        for path in pyFiles or []:
            context.addPyFile(path)
        return context

    @classmethod
    def of(cls, session: Any) -> SparkContext:
        if "_context" not in vars(session):
            context = session._context = object.__new__(cls)
            context._session, context._local = session, threading.local()
            context.startTime = int(time.time() * 1000)
        return session._context

    @classmethod
    def getOrCreate(cls, conf: Any = None) -> SparkContext:
        return cls(conf=conf)

    @classmethod
    def setSystemProperty(cls, key: str, value: str) -> None:
        _classic.current.settings[key] = value

    def __getattr__(self, name: str) -> Any:
        raise Unsupported("SparkContext", name)

    def __reduce__(self) -> Any:
        raise TypeError("[CONTEXT_ONLY_VALID_ON_DRIVER] A function cannot use the SparkContext.")

    def __repr__(self) -> str:
        return f"<SparkContext master={self.master} appName={self.appName}>"

    def __enter__(self) -> SparkContext:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        self._session.stop()

    @property
    def appName(self) -> str:
        return self._session.conf.get("spark.app.name", "pyspark-shell")

    @property
    def applicationId(self) -> str:
        return self._session.conf.get("spark.app.id", f"local-{self.startTime}")

    @property
    def master(self) -> str:
        return self._session.conf.get("spark.master", "local[*]")

    @property
    def version(self) -> str:
        return self._session.version

    @property
    def defaultParallelism(self) -> int:
        threads = re.fullmatch(r"local(?:\[(\d+).*)?", self.master)
        usual = (threads[1] or 1) if threads else os.cpu_count() or 1
        return int(self._session.conf.get("spark.default.parallelism", str(usual)))

    @property
    def defaultMinPartitions(self) -> int:
        return min(self.defaultParallelism, 2)

    def sparkUser(self) -> str:
        return getpass.getuser()

    def getConf(self) -> SparkConf:
        from pyspark.sql.connect import proto

        request = proto.ConfigRequest.Operation(get_all=proto.ConfigRequest.GetAll())
        return SparkConf(False).setAll(self._session.client.config(request).pairs)  # type: ignore[return-value]

    _conf = property(getConf)

    @property
    def _jsc(self) -> HadoopConfiguration:
        return HadoopConfiguration(self._session)

    def setLogLevel(self, logLevel: str) -> None:
        """The server's log follows SPARKGRES_LOG_LEVEL, and has only warnings under `submit`."""
        if logLevel.upper() not in LOG_LEVELS:
            raise ValueError(f"The log level {logLevel} is not one of {', '.join(LOG_LEVELS)}.")
        self._session.conf.set("spark.log.level", logLevel.upper())

    def setCheckpointDir(self, dirName: str) -> None:
        self._session.conf.set("spark.checkpoint.dir", dirName)

    def setLocalProperty(self, key: str, value: str | None) -> None:
        """A job group is a tag on this thread's queries."""
        if key == JOB_GROUP and (old := self.getLocalProperty(key)):
            self._session.removeTag(_tag(old))
        if key == JOB_GROUP and value:
            self._session.addTag(_tag(value))
        vars(self._local)[key] = value

    def getLocalProperty(self, key: str) -> str | None:
        return vars(self._local).get(key)

    def setJobGroup(self, groupId: str, description: str, interruptOnCancel: bool = False) -> None:
        self.setLocalProperty(JOB_GROUP, groupId)
        self.setJobDescription(description)

    def clearJobGroup(self) -> None:
        self.setLocalProperty(JOB_GROUP, None)
        self.setJobDescription(None)

    def setJobDescription(self, value: str | None) -> None:
        self.setLocalProperty("spark.job.description", value)

    def cancelJobGroup(self, groupId: str) -> None:
        self._session.interruptTag(_tag(groupId))

    def cancelAllJobs(self) -> None:
        self._session.interruptAll()

    def broadcast(self, value: Any) -> shipped.Broadcast:
        return shipped.Broadcast(value)

    def addPyFile(self, path: str) -> None:
        _classic.current.add_file("pyfile", path)

    def addFile(self, path: str, recursive: bool = False) -> None:
        _classic.current.add_file("file", path)

    def addArchive(self, path: str) -> None:
        _classic.current.add_file("archive", path)

    def parallelize(self, c: Iterable[Any], numSlices: int | None = None) -> RDD[Any]:
        return RDD.of_values(
            self._session, c, self.defaultParallelism if numSlices is None else numSlices
        )

    def emptyRDD(self) -> RDD[Any]:
        return self.parallelize([], 1)

    def textFile(
        self, name: str, minPartitions: int | None = None, use_unicode: bool = True
    ) -> RDD[Any]:
        # A comma parts two paths, except within the braces of a pattern.
        frame = self._session.read.text(re.split(r",(?![^{]*})", name)).select("value")
        lines: RDD[Any] = RDD(frame, shipped.from_lines)
        return lines if use_unicode else lines.map(str.encode)


def _tag(group: str) -> str:
    return f"job-group-{quote(group)}"

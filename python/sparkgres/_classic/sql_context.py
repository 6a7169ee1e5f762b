"""`SQLContext`, the way in from before `SparkSession`."""

from __future__ import annotations

from typing import Any

from sparkgres._classic.unsupported import Unsupported

OF_SESSION = "createDataFrame range read readStream sql streams table udf udtf".split()
OF_CATALOG = "cacheTable clearCache createExternalTable refreshTable uncacheTable".split()


class SQLContext:
    def __init__(
        self, sparkContext: Any, sparkSession: Any = None, jsqlContext: Any = None
    ) -> None:
        self._sc, self.sparkSession = sparkContext, sparkSession or sparkContext._session

    @classmethod
    def getOrCreate(cls, sc: Any) -> SQLContext:
        return cls(sc)

    def __getattr__(self, name: str) -> Any:
        if name in OF_SESSION:
            return getattr(self.sparkSession, name)
        if name in OF_CATALOG:
            return getattr(self.sparkSession.catalog, name)
        raise Unsupported("SQLContext", name)

    def newSession(self) -> SQLContext:
        return SQLContext(self._sc, self.sparkSession.newSession())

    def setConf(self, key: str, value: Any) -> None:
        self.sparkSession.conf.set(key, value)

    def getConf(self, key: str, *defaultValue: str | None) -> str | None:
        return self.sparkSession.conf.get(key, *defaultValue)

    def registerFunction(self, name: str, f: Any, returnType: Any = None) -> Any:
        return self.sparkSession.udf.register(name, f, returnType)

    def registerDataFrameAsTable(self, df: Any, tableName: str) -> None:
        df.createOrReplaceTempView(tableName)

    def dropTempTable(self, tableName: str) -> None:
        self.sparkSession.catalog.dropTempView(tableName)

    def tables(self, dbName: str | None = None) -> Any:
        place = " IN `{}`".format(dbName.replace("`", "``")) if dbName else ""
        return self.sparkSession.sql(f"SHOW TABLES{place}")

    def tableNames(self, dbName: str | None = None) -> list[str]:
        return [table.name for table in self.sparkSession.catalog.listTables(dbName)]

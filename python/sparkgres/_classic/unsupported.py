"""What the classic API has and sparkgres lacks, with what to use instead."""

GROUPS = "convert with toDF() and use groupBy(...).agg(...) or applyInPandas"
JVM = "there is no JVM. Use Python's logging for log4j, and psycopg for a JDBC connection"
SAME_NAME = "cache checkpoint coalesce distinct join persist repartition sample subtract union unpersist toLocalIterator"
ADVICE = {
    **{name: f"convert with toDF() and use DataFrame.{name}" for name in SAME_NAME.split()},
    **dict.fromkeys(
        "aggregateByKey combineByKey countByKey countByValue foldByKey groupBy groupByKey reduceByKey".split(),
        GROUPS,
    ),
    **dict.fromkeys(
        "aggregate fold max mean min reduce stats sum".split(), "convert with toDF() and use agg"
    ),
    **dict.fromkeys(
        "sortBy sortByKey takeOrdered top".split(), "convert with toDF() and use orderBy"
    ),
    **dict.fromkeys("flatMapValues keyBy keys mapValues values".split(), "use map or flatMap"),
    **dict.fromkeys("_gateway _jconf _jsparkSession _jvm".split(), JVM),
    "accumulator": "use DataFrame.observe, or an aggregate",
    "binaryFiles": "read the files in a Python data source",
    "csv(rdd)": "convert with toDF() and use from_csv",
    "json(rdd)": "on a shared server, convert with toDF() and use from_json",
    "glom": "use mapPartitions",
    "mapPartitionsWithIndex": "use mapPartitions, with TaskContext.get().partitionId()",
    "range": "use spark.range(...).rdd",
    "saveAsTextFile": "convert with toDF() and use write.text",
    "wholeTextFiles": "use spark.read.text(path, wholetext=True)",
    "zipWithIndex": "convert with toDF() and use row_number() over a window",
}


class Unsupported(AttributeError, NotImplementedError):
    def __init__(self, owner: str, name: str) -> None:
        advice = ADVICE.get(name, "use the DataFrame API")
        super().__init__(
            f"[UNSUPPORTED_FEATURE] sparkgres does not support {owner}.{name}: {advice}."
        )

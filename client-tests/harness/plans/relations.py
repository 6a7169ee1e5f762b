"""Random steps. Each is Python text that makes a frame from `df`, so a failure can be pasted.

Every step takes and gives `id` and the columns of `COLUMNS`, so any can follow any other.
"""

import random
import re
from collections.abc import Callable
from typing import Any

from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from harness.plans import signatures
from harness.plans.expressions import Expressions
from harness.plans.signatures import COLUMNS, by_name

AGGREGATES = by_name(signatures.AGGREGATES)
WINDOWS = by_name(signatures.WINDOWS)
GENERATORS = by_name(signatures.GENERATORS)
JOINS = ["inner", "left", "right", "full", "left_semi", "left_anti"]
FRAMES = ["", "ROWS BETWEEN 2 PRECEDING AND 1 FOLLOWING", "ROWS 3 PRECEDING"]
# Steps that multiply rows keep this many.
MOST_ROWS = 600

# `<t>` is an expression of type t, as a Python string. The rest are in `Steps.relation`.
RELATIONS = {
    "filter": "df.filter(<b>)",
    "withColumn": "df.withColumn('x', F.expr(<x>)).withColumn('a', F.expr(<a>))",
    "withColumns": "df.withColumns({'i': F.expr(<i>), 'w': F.expr(<w>), 'm': F.expr(<m>)})",
    "withField": "df.withColumn('r', F.col('r').withField('q', F.expr(<s>)))",
    "rename": "df.withColumnRenamed('s', 'z').withColumnsRenamed({'z': 's'})",
    "toDF": "df.toDF(*df.columns).alias('named').hint('broadcast')",
    "to": "whole(df.to(StructType.fromDDL('s string, i bigint')))",
    "colRegex": "whole(df.select(df.colRegex('`[sia]`')))",
    "sort": "df.orderBy(F.expr(<s>).desc(), F.expr(<n>))",
    "top": "df.orderBy(F.expr(<a>), 'id').limit(<count>)",
    "sortWithinPartitions": "df.sortWithinPartitions(F.expr(<t>))",
    "limit": "df.offset(1).limit(<count>)",
    "distinct": "mapped(df.drop('m').distinct())",
    "dropDuplicates": "df.dropDuplicates(['s', 'a'])",
    "sample": "df.sample(<flag>, 0.9, 1)",
    "sampleBy": "df.sampleBy('i', {1: 0.9, 2: 1.0}, 1)",
    "randomSplit": "mapped(df.drop('m').randomSplit([0.9, 0.1], 1)[0])",
    "repartition": "df.repartition(3)",
    "repartitionBy": "df.repartition(3, F.expr(<s>)).withColumn('i', F.spark_partition_id())",
    "repartitionByRange": "df.repartitionByRange(2, 's').withColumn('i', F.spark_partition_id())",
    "coalesce": "df.coalesce(1)",
    "union": "df.union(source(<count>))",
    "unionByName": "source(<count>).drop('x').unionByName(df, True).select('id', *COLUMNS)",
    "selfUnion": "few(df.union(df.filter(<b>)))",
    "setOperation": "mapped(df.drop('m').<set>(source(<count>).drop('m')))",
    "join": "few(df.join(source(<count>).selectExpr('i AS k'), F.expr(<i>) == F.col('k'), <how>))",
    "joinUsing": "few(df.join(source(<count>).select('id'), 'id', <how>))",
    "loopJoin": "few(df.join(spark.range(3).toDF('k'), F.expr(<i>) > F.col('k'), <how>))",
    "crossJoin": "few(df.crossJoin(spark.range(3).toDF('k')))",
    "lateralJoin": "few(df.lateralJoin(spark.range(4).toDF('k').where(F.col('k') < outer('i'))))",
    "scalar": "df.withColumn('s', F.concat('s', source(9).select(F.max(F.expr(<s>))).scalar()))",
    "exists": "df.where(spark.range(4).toDF('k').where(F.col('k') == outer('i')).exists())",
    "in": "sql('SELECT * FROM {df} WHERE ' + <i> + ' NOT IN (SELECT id FROM range(2))', df)",
    "with": "sql('WITH c AS (SELECT * FROM {df}) SELECT * FROM c WHERE ' + <b>, df)",
    "recursive": """whole(sql('WITH RECURSIVE c(k, s) AS (SELECT 1, s FROM {df} UNION ALL '
        'SELECT k + 1, concat(s, k) FROM c WHERE k < 3) SELECT * FROM c', df))""",
    "natural": "few(sql('SELECT * FROM {df} NATURAL JOIN VALUES (1), (2) AS v(i)', df))",
    "qualify": "sql('SELECT * FROM {df} QUALIFY rank() OVER (ORDER BY i) < 400', df)",
    "lateralView": "few(sql('SELECT * FROM {df} LATERAL VIEW OUTER explode(' + <a> + ') v', df))",
    "tableFunction": "few(df.lateralJoin(spark.tvf.explode(outer('w'))))",
    "tableSample": "sql('SELECT * FROM {df} TABLESAMPLE (90 PERCENT) REPEATABLE (1)', df)",
    "pivotClause": """whole(sql('SELECT * FROM (SELECT b, i, s FROM {df}) '
        'PIVOT (max(s) FOR i IN (1, 2))', df))""",
    "groupBy": "whole(df.groupBy(F.expr(<s>), 'a').count())",
    "cube": "whole(df.<cube>('i', 's').agg(F.max(F.expr(<s>))))",
    "groupingSets": "whole(df.groupingSets([['i'], []], 'i').agg(F.countDistinct('s', 'b')))",
    "pivot": "whole(df.groupBy('s').pivot('b').agg(F.first(F.expr(<?>))))",
    "unpivot": "whole(df.unpivot('s', ['i', 'id'], 'name', 'value'))",
    "transpose": "whole(df.limit(5).select('id', 'i').transpose())",
    "fillna": "df.fillna({'s': 'none', 'i': 0})",
    "dropna": "df.dropna(thresh=9)",
    "replace": "df.replace(1, 2, 'i')",
    "describe": "whole(df.select('s', 'n').describe())",
    "summary": "whole(df.select('i').summary())",
    "crosstab": "whole(df.limit(9).crosstab('i', 'b'))",
    "freqItems": "whole(df.freqItems(['s', 'a']))",
    "statistic": "beside(df, df.stat.<statistic>('i', 'n'))",
    "approxQuantile": "beside(df, df.approxQuantile('i', [0.5], 0.1))",
    "observe": "df.observe(<name>, F.max(F.expr(<i>)))",
    "cache": "df.cache()",
    "view": "df.createOrReplaceTempView(name := <name>) or spark.table(name)",
    "file": "stored(df, <format>)",
    "local": "df.union(standard(spark.createDataFrame([(1,), (2,)], 'id long')))",
    "tail": "beside(df, df.select(F.length('s')).tail(2))",
    "show": "beside(df, df._show_string(3))",
}


def vocabulary(spark: Any, folder: str) -> dict[str, Any]:
    """The names that a step may use."""

    def standard(df: Any, **own: str) -> Any:
        return df.selectExpr("id", *(f"{sql} AS {name}" for name, sql in (COLUMNS | own).items()))

    def whole(df: Any) -> Any:
        """The usual columns, computed from all of a frame's own."""
        texts = df.limit(MOST_ROWS).selectExpr("string(struct(*)) AS text")
        return standard(texts.selectExpr("crc32(text) AS id", "text"), s="text")

    def stored(df: Any, kind: str) -> Any:
        path = f"{folder}/{len(paths)}"
        paths.append(path)
        df.write.save(path, kind, "overwrite")
        return spark.read.load(path, kind, df.schema)

    paths: list[str] = []
    return {
        "spark": spark,
        "F": F,
        "StructType": StructType,
        "COLUMNS": COLUMNS,
        "standard": standard,
        "whole": whole,
        "stored": stored,
        "source": lambda rows: standard(spark.range(0, rows, 1, 2)),
        "few": lambda df: df.select("id", *COLUMNS).limit(MOST_ROWS),
        "mapped": lambda df: df.withColumn("m", F.expr(COLUMNS["m"])).select("id", *COLUMNS),
        "outer": lambda name: F.col(name).outer(),
        "sql": lambda text, df: spark.sql(text, df=df),
        "beside": lambda df, _result: df,
    }


class Steps:
    def __init__(self, draw: random.Random, expressions: Expressions, depth: int) -> None:
        self.draw, self.expressions, self.depth = draw, expressions, depth

    def relation(self, name: str) -> str:
        choices: dict[str, Callable[[], str]] = {
            "count": lambda: str(self.draw.choice([0, 1, 9, 9, 40, 40])),
            "flag": lambda: str(self.draw.random() < 0.5),
            "how": lambda: repr(self.draw.choice(JOINS)),
            "set": lambda: self.draw.choice(["intersect", "intersectAll", "subtract", "exceptAll"]),
            "cube": lambda: self.draw.choice(["cube", "rollup"]),
            "statistic": lambda: self.draw.choice(["cov", "corr"]),
            "format": lambda: repr(self.draw.choice(["parquet", "json"])),
            "name": lambda: repr(f"n{self.draw.getrandbits(40)}"),
        }

        def text(place: re.Match[str]) -> str:
            own = choices.get(place[1])
            return own() if own else repr(self.expressions.of(place[1], self.depth))

        return re.sub(r"<(\w+|\?)>", text, RELATIONS[name])

    def function(self, name: str) -> str:
        """A step that calls the function in a place where it may stand."""
        call, depth = self.expressions.call, self.depth
        if name in signatures.GROUPINGS:
            keys, selected = signatures.GROUPINGS[name]
            return f"whole(sql({f'SELECT {selected}, max(s) FROM {{df}} GROUP BY {keys}'!r}, df))"
        if name in signatures.MERGES:
            parts = self.expressions.fill(signatures.MERGES[name], depth)
            return f"whole(df.groupBy('b').agg(F.expr({parts!r}).alias('k')).agg(F.{name}('k')))"
        if name in GENERATORS:
            return f"whole(df.selectExpr('s', {call(name, GENERATORS[name], depth)!r}))"
        if name in WINDOWS:
            return self.windowed(call(name, WINDOWS[name], depth), "")
        if name in AGGREGATES:
            arguments = AGGREGATES[name]
            aggregate = call(name, arguments, depth)
            if "(" not in arguments and self.draw.random() < 0.25:
                return self.windowed(aggregate, self.draw.choice(FRAMES))
            keys = self.draw.choice(["", "'b'", "'s', 'i'"])
            return f"whole(df.groupBy({keys}).agg(F.expr({aggregate!r})))"
        return self.column(self.expressions.scalar(name, depth + 1))

    def column(self, sql: str) -> str:
        """Adds a value to `s`, so that no later step makes it needless."""
        both = f"concat_ws('', string({sql}), s)"
        return f"df.withColumn('s', F.expr({both!r}))"

    def windowed(self, call: str, frame: str) -> str:
        key = self.expressions.of("i", min(self.depth, 1))
        return self.column(f"{call} OVER (PARTITION BY {key} ORDER BY id {frame})")

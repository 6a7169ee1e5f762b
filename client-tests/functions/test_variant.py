"""VARIANT beside `jsonb`, Python and damaged bytes. `cases/variant.txt` has its functions."""

import json
import random

import pytest
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import functions as F
from pyspark.sql.types import VariantVal


def document(draw, depth=0):
    kind = draw.randrange(7 if depth < 3 else 5)
    size = draw.choice([0, 1, 3, 300 if depth == 2 else 2])
    if kind == 5:
        return [document(draw, depth + 1) for _ in range(size)]
    if kind == 6:
        return {f"{draw.random():.5}é": document(draw, depth + 1) for _ in range(size)}
    text = "x" * draw.choice([0, 63, 64, 700])
    return [None, True, draw.randint(-(2 ** draw.randrange(70)), 2**7), text, 'a"\n'][kind]


def test_pyspark_reads_what_we_encode_and_we_read_what_it_does(spark):
    draw = random.Random(3)
    documents = [document(draw) for _ in range(100)]
    rows = [(json.dumps(it), VariantVal.parseJson(json.dumps(it))) for it in documents]
    frame = spark.createDataFrame(rows, "text string, theirs variant")
    found = frame.select(F.parse_json("text"), F.to_json("theirs")).collect()
    assert [ours.toPython() for ours, _ in found] == documents
    assert [json.loads(theirs) for _, theirs in found] == documents


def test_damaged_bytes_are_an_error_or_some_value(spark):
    draw, good = random.Random(4), VariantVal.parseJson('{"a": [1, 2.5, "x"], "b": {"c": null}}')

    def damaged(data):
        at = draw.randrange(len(data))
        return data[:at] + bytes([draw.randrange(256)]) + data[at + draw.choice([1, 1, 9]) :]

    rows = [(VariantVal(damaged(good.value), good.metadata),) for _ in range(300)]
    rows += [(VariantVal(good.value, damaged(good.metadata)),) for _ in range(300)]
    frame = spark.createDataFrame(rows, "v variant")
    assert 0 < len(frame.filter("is_valid_variant(v)").select(F.to_json("v")).collect()) < 600
    with pytest.raises(PySparkException, match="MALFORMED_VARIANT"):
        frame.select(F.to_json("v")).collect()


def test_jsonb_is_read_and_written_as_variant(pg, read, target):
    pg.execute(
        """CREATE TABLE s AS SELECT * FROM (VALUES ('{"a": [1.5, "é"]}'::jsonb), (NULL)) v (body)"""
    )
    frame = read(dbtable="s", customSchema="body VARIANT")
    assert frame.selectExpr("body:a[1]::string").collect() == [("é",), (None,)]
    target.write(frame)
    target.write(read(dbtable="s").select(F.parse_json("body").alias("body")))
    stored = target.rows("pg_typeof(body)::text, body -> 'a' ->> 0")
    assert sorted(stored, key=str) == 2 * [("jsonb", "1.5")] + 2 * [("jsonb", None)]


def test_json_files_hold_variants_and_parquet_refuses_them(spark, tmp_path):
    frame = spark.sql("""SELECT parse_json('{"a": [1, null]}') AS v""")
    frame.write.json(str(tmp_path / "json"))
    assert spark.read.json(str(tmp_path / "json"), "v VARIANT").first().v.toPython() == {
        "a": [1, None]
    }
    with pytest.raises(AnalysisException, match='column `v` of the type "VARIANT"'):
        frame.write.parquet(str(tmp_path / "parquet"))


def test_a_python_function_takes_and_gives_variants(spark):
    wrap = F.udf(lambda v: VariantVal.parseJson(f"[{v.toJson()}]"), "variant")
    assert (
        spark.range(1).select(F.to_json(wrap(F.parse_json(F.lit('{"a":1}'))))).first()[0]
        == '[{"a":1}]'
    )

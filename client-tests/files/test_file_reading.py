"""Reading files as people and other programs save them, and files large enough to be divided."""

import datetime
import gzip
import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.errors import PySparkException
from pyspark.sql import functions as F

CSV = 'id,name\n1,"Zoë, ""Z"""\n2,Bo\n'
JSON = '{"id": 1, "name": "Zoë, \\"Z\\""}\n{"id": 2, "name": "Bo"}\n'
ROWS = [(1, 'Zoë, "Z"'), (2, "Bo")]

SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with a mark": lambda text: text.encode("utf-16"),
    "UTF-16 without one": lambda text: text.encode("utf-16-be"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "gzip under another name": lambda text: gzip.compress(text.encode("utf-8-sig")),
}


@pytest.fixture
def saved(tmp_path):
    def saved(content, name="data"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return saved


def rows(frame):
    return [tuple(row) for row in frame.collect()]


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_file_reads_like_the_clean_one(spark, saved, save):
    for frame in (
        spark.read.csv(saved(save(CSV), "a.csv"), header=True, inferSchema=True),
        spark.read.json(saved(save(JSON), "a.json")),
    ):
        assert (frame.columns, rows(frame)) == (["id", "name"], ROWS)


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        (CSV.encode("cp1252"), "Line 2 .* `encoding`", {"encoding": "windows-1252"}),
        ('id;name\n1;"Zoë, ""Z""";\n2;Bo\n', 'by ";".* `sep`', {"sep": ";"}),
        ("# Report\n# Today\n" + CSV, "title .* `comment`", {"comment": "#"}),
    ],
)
def test_a_csv_file_that_needs_an_option_names_it(spark, saved, content, message, remedy):
    path = saved(content)
    with pytest.raises(PySparkException, match=message):
        spark.read.csv(path, header=True).collect()
    assert rows(spark.read.csv(path, header=True, inferSchema=True, **remedy)) == ROWS


@pytest.mark.parametrize("multi_line", [False, True])
@pytest.mark.parametrize(
    ("encoding", "invalid", "read"),
    [
        ("UTF-8", b"\xc3", "\ufffd"),
        ("UTF-8", b"\xe2\x82", "\ufffd"),
        ("UTF-8", b"\xed\xa0\x80", "\ufffd"),
        ("UTF-8", b"\xff\xc0\x80", "\ufffd" * 3),
        ("UTF-16LE", b"\x00\xdc", "\ufffd"),
    ],
)
def test_invalid_bytes_are_replaced_only_in_a_stated_encoding(
    spark, saved, encoding, invalid, read, multi_line
):
    def damaged(text, name):
        return saved(invalid.join(part.encode(encoding) for part in text.split("?")), name)

    def reader(**options):
        return spark.read.options(multiLine=multi_line, wholetext=multi_line, **options)

    csv, objects = damaged("1,é?z\n2,b", "a.csv"), damaged('{"s":"é?z"}\n{"s":"b"}', "a.json")
    for frame in (
        reader().csv(csv, "n int, s string"),
        reader().format("text").load(csv),
        reader().json(objects, "s string"),
    ):
        with pytest.raises(PySparkException, match=f"not valid {encoding}.* `encoding`"):
            frame.collect()
    assert rows(reader(encoding=encoding).csv(csv)) == [("1", f"é{read}z"), ("2", "b")]
    lines = rows(reader(encoding=encoding).format("text").load(csv))
    assert "\n".join(line for (line,) in lines) == f"1,é{read}z\n2,b"
    by_line = [(f'{{"s":"é{read}z"}}', None), (None, "b")]
    whole = [(f"é{read}z",), ("b",)]
    assert rows(reader(encoding=encoding).json(objects)) == (whole if multi_line else by_line)


def test_a_character_between_two_parts_of_a_file_is_not_replaced(spark, saved):
    text = "€" * 3_000_000
    frame = spark.read.option("encoding", "UTF-8").text(saved(text), wholetext=True)
    assert rows(frame.select(F.length("value"), F.instr("value", "\ufffd"))) == [(len(text), 0)]


@pytest.mark.parametrize(
    ("name", "usual"),
    [
        ("com.databricks.spark.csv", "csv"),
        ("org.apache.spark.sql.execution.datasources.csv.CSVFileFormat", "csv"),
        ("org.apache.spark.sql.json.DefaultSource", "json"),
        ("org.apache.spark.sql.execution.datasources.parquet", "parquet"),
        ("org.apache.spark.sql.execution.datasources.v2.text.TextDataSourceV2", "text"),
    ],
)
def test_a_format_has_its_other_names(spark, tmp_path, name, usual):
    path = str(tmp_path / "out")
    spark.sql("SELECT 'a' AS value").write.format(name).save(path)
    spark.sql(f"CREATE TEMP VIEW v USING {name} OPTIONS (path '{path}')")
    for frame in (spark.read.load(path, usual), spark.read.load(path, name), spark.table("v")):
        assert rows(frame) == [("a",)]


def test_jdbc_has_its_other_names(spark, jdbc):
    package = "org.apache.spark.sql.execution.datasources.jdbc"
    for name in (package, f"{package}.DefaultSource", f"{package}.JdbcRelationProvider"):
        assert rows(spark.read.load(format=name, query="SELECT 1", **jdbc)) == [(1,)]
    with pytest.raises(PySparkException, match="DATA_SOURCE_NOT_FOUND"):
        spark.read.load(format=f"{package}.JdbcUtils", query="SELECT 1", **jdbc).collect()


def test_values_that_span_lines_ask_for_multi_line(spark, saved):
    csv, indented = saved('1,"a\nb"\n2,c\n', "a.csv"), saved('{\n "a": 1\n}', "a.json")
    for frame in (
        spark.read.csv(csv),
        spark.read.json(indented),
        spark.read.json(indented, "a int"),
    ):
        with pytest.raises(PySparkException, match="`multiLine`"):
            frame.collect()
    assert rows(spark.read.csv(csv, multiLine=True)) == [("1", "a\nb"), ("2", "c")]


def test_a_quote_that_is_never_closed_does_not_swallow_the_file(spark, saved):
    with pytest.raises(PySparkException, match="never closed"):
        spark.read.csv(saved('1,"a\n2,b\n'), multiLine=True).collect()


def test_headers_in_different_orders_are_refused(spark, saved):
    paths = [saved("a,b\n1,2\n", "1.csv"), saved("b,a\n2,1\n", "2.csv")]
    with pytest.raises(PySparkException, match=r"2\.csv.*`b` in another place"):
        spark.read.csv(paths, header=True).collect()
    assert rows(spark.read.csv(paths, header=True, enforceSchema=True)) == [("1", "2"), ("2", "1")]


def test_a_decimal_comma_is_not_dropped(spark, saved):
    frame = spark.read.csv(saved('"1,5"\n"1,500"\n'), "n decimal(9,1)")
    assert rows(frame) == [(None,), (1500,)]


def test_json_values_after_the_first_are_not_dropped(spark, saved):
    assert rows(spark.read.json(saved(JSON), multiLine=True)) == ROWS
    for between in ("", ", "):
        assert rows(spark.read.json(saved(JSON.replace("\n", between)))) == ROWS


def test_json_that_is_nested_too_deeply_is_malformed(spark, saved):
    frame = spark.read.json(saved('{"a": 1}\n{"a":' + "[" * 100_000), mode="DROPMALFORMED")
    assert rows(frame) == [(1,)]


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda read, path: read.json("hdfs:///folder"), "does not support hdfs://"),
        (lambda read, path: read.json(path, locale="de-DE"), "does not support .*locale"),
        (lambda read, path: read.json(path, mode="strict"), "`mode` .* FAILFAST"),
        (lambda read, path: read.csv(path), "Excel workbook"),
        (lambda read, path: read.parquet(path), "not a whole Parquet file"),
    ],
)
def test_what_cannot_be_read_is_named(spark, saved, read, message):
    with pytest.raises(PySparkException, match=message):
        read(spark.read, saved(b"PK\x03\x04....")).collect()


def test_a_truncated_file_fails_unless_corrupt_files_are_ignored(spark, saved):
    paths = [saved(gzip.compress(JSON.encode())[:15], "1.json.gz"), saved(JSON, "2.json")]
    with pytest.raises(PySparkException, match=r"FAILED_READ_FILE.*1\.json\.gz"):
        spark.read.json(paths).collect()
    assert rows(spark.read.option("ignoreCorruptFiles", True).json(paths)) == ROWS


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("shift", range(3))
def test_a_divided_file_gives_each_line_once_and_in_order(spark, saved, end, shift):
    # Each shift moves the middle of the file by a byte, across a line's end.
    lines = [f"{n:04}" + "é" * 500 for n in range(3000)]
    lines[-1] += "x" * 2 * shift
    frame = spark.read.text(saved(end.join(lines)))
    assert [row.value for row in frame.collect()] == lines


def test_a_large_json_array_is_read_in_parts(spark, saved):
    objects = [{"n": n, "text": "]," * 5000} for n in range(1000)]
    frame = spark.read.json(saved(json.dumps(objects, indent=1)), "n int", multiLine=True)
    assert rows(frame) == [(n,) for n in range(1000)]


def test_a_changed_file_has_its_schema_inferred_again(spark, saved):
    for name in ("a", "bb"):
        assert spark.read.json(saved(json.dumps({name: "x" * 2**20}))).columns == [name]


def test_parquet_from_pandas_keeps_its_values(spark, tmp_path):
    moment = datetime.datetime(2024, 1, 2, 3, 4, 5, 678901)
    columns = {
        "at": pd.Series([moment], dtype="datetime64[ns]"),
        "big": pd.Series([2**64 - 1], dtype="uint64"),
        "kind": pd.Categorical(["a"]),
    }
    pd.DataFrame(columns).to_parquet(tmp_path / "p")
    assert rows(spark.read.parquet(str(tmp_path / "p"))) == [(moment, 2**64 - 1, "a")]


def test_int96_timestamps_reach_beyond_nanoseconds(spark, tmp_path):
    moments = [datetime.datetime(1500, 1, 2), datetime.datetime(9999, 1, 2, 3, 4, 5, 6)]
    table = pa.table({"at": pa.array([moments], pa.list_(pa.timestamp("us")))})
    pq.write_table(table, tmp_path / "p", use_deprecated_int96_timestamps=True)
    assert rows(spark.read.parquet(str(tmp_path / "p"))) == [(moments,)]


def test_nanoseconds_are_not_rounded_silently(spark, tmp_path):
    path = str(tmp_path / "p")
    pq.write_table(pa.table({"at": pa.array([1001], pa.timestamp("ns"))}), path)
    with pytest.raises(PySparkException, match="`at` holds nanoseconds"):
        spark.read.parquet(path).collect()
    assert rows(spark.read.schema("at bigint").parquet(path)) == [(1001,)]


def test_divided_parquet_gives_each_row_group_once(spark, tmp_path):
    path, count = str(tmp_path / "p"), 400_000
    table = pa.table({"n": range(count)})
    pq.write_table(table, path, row_group_size=7000, compression="none", use_dictionary=False)
    assert spark.read.parquet(path).toArrow()["n"].to_pylist() == list(range(count))


def test_statistics_skip_row_groups_but_not_nan(spark, tmp_path):
    path = str(tmp_path / "p")
    # Reading the second row group is an error.
    at = pa.array([0, 0, 1, 1], pa.timestamp("ns"))
    table = pa.table({"n": [1, 2, 3, 4], "x": [1.0, float("nan"), 1.0, 1.0], "at": at})
    pq.write_table(table, path, row_group_size=2)
    frame = spark.read.parquet(path)
    assert len(frame.filter("n <= 2").collect()) == 2
    assert rows(frame.filter("x > 5").select("n")) == [(2,)]


def test_a_filter_skips_the_folders_that_it_excludes(spark, tmp_path):
    for day, content in (("2024-01-01", b"\xff"), ("2024-01-02", b"1")):
        (tmp_path / f"day={day}").mkdir()
        (tmp_path / f"day={day}" / "a.csv").write_bytes(content)
    frame = spark.read.csv(str(tmp_path), "n int").filter(F.dayofmonth("day") == 2)
    assert rows(frame) == [(1, datetime.date(2024, 1, 2))]


def test_input_files_are_urls(spark, saved):
    path = saved(JSON, "a b.json")
    frame = spark.read.json(path).join(spark.range(1), "id")
    assert frame.inputFiles() == ["file://" + path.replace(" ", "%20")]


def test_a_json_record_that_turns_out_malformed_leaves_nothing_behind(spark, tmp_path):
    lines = [
        '{"s": "a", "in": {"t": "b", "n": 1}}',
        '{"s": "c", "in": {"t": "d", "n": "no"}}',
        '{"s": "e", "in": {"t": "f"}, "s": "g\\n"}',
        '{"in": null}',
    ]
    (tmp_path / "a.json").write_text("\n".join(lines))
    reader = spark.read.schema("s string, `in` struct<t: string, n: int>")
    rows = [("a", ("b", 1)), ("c", ("d", None)), ("g\n", ("f", None)), (None, None)]
    assert reader.json(str(tmp_path)).collect() == rows
    assert reader.json(str(tmp_path), mode="DROPMALFORMED").collect() == [rows[0], *rows[2:]]

"""CSV as spreadsheets save it: other separators, and titles above the header."""

import gzip
import re

import pandas as pd
import pytest
from pyspark.errors import PySparkException

TABLE = "id,name,count\n1,bolt,4\n2,nut,9\n"
COLUMNS, ROWS = ["id", "name", "count"], [(1, "bolt", 4), (2, "nut", 9)]
SCHEMA = "id int, name string, count int"


@pytest.fixture
def read(spark, tmp_path):
    """Saves each text as a file, and gives the columns and rows of them all."""

    def read(*texts, schema=None, header=True, **options):
        for number, text in enumerate(texts):
            content = text if isinstance(text, bytes) else text.encode()
            (tmp_path / f"{number}.csv").write_bytes(content)
        reader = spark.read.options(header=header, inferSchema=True, **options)
        frame = reader.csv(str(tmp_path), schema)
        return frame.columns, [tuple(row) for row in frame.collect()]

    return read


@pytest.mark.parametrize("mark", [";", "\t", "|"])
def test_a_separator_beyond_doubt_is_used(read, mark):
    text = TABLE.replace(",", mark)
    for saved in (
        text,
        f"sep={mark}\r\n{text}",
        text.encode("utf-16"),
        gzip.compress(text.encode()),
        re.sub(r"(\w+)", r'"\1"', text),
    ):
        assert read(saved) == (COLUMNS, ROWS)
    assert read(text.split("\n", 1)[1], schema=SCHEMA, header=False) == (COLUMNS, ROWS)
    assert read(f"# a, b\n{text}", comment="#") == (COLUMNS, ROWS)
    assert read("\n", text, text) == (COLUMNS, ROWS * 2)


@pytest.mark.parametrize(
    ("text", "options", "rows"),
    [
        ("a;b\n1,5;x, y\n", {}, [("1,5", "x, y")]),
        ("a, net;b\n1;x\n", {}, [(1, "x")]),
        ('a;b\n1;"x;|\ny"\n', {"multiLine": True}, [(1, "x;|\ny")]),
        ("a;1,5\nb;2\n", {"header": False}, [("a", "1,5"), ("b", "2")]),
        ("1;1,5;2\n", {"header": False, "schema": SCHEMA}, [(1, "1,5", 2)]),
        # In these the comma stands.
        ("a;b,c\nx;y,z\n", {}, [("x;y", "z")]),
        ("tags\nx;y\nz;w\n", {}, [("x;y",), ("z;w",)]),
        ('"a;b"\n"x;y"\n', {}, [("x;y",)]),
        ("a;b\nx;y\n", {"sep": ","}, [("x;y",)]),
        ("a;b\nx;y\n", {"schema": "line string"}, [("x;y",)]),
        ("1,a|b\n2,c|d,e\n", {"header": False}, [(1, "a|b"), (2, "c|d")]),
    ],
)
def test_commas_beside_another_separator(read, text, options, rows):
    assert read(text, **options)[1] == rows


@pytest.mark.parametrize(
    "texts", [["a;b|c\n1;2|3\n"], ["a;b\n1;2;3\n"], ["a;b\n1;2\n", TABLE], [TABLE, "a;b\n1;2\n"]]
)
@pytest.mark.parametrize("schema", [None, "a string, b string"])
def test_a_separator_in_doubt_is_an_error(read, texts, schema):
    with pytest.raises(PySparkException, match="separated by .* `sep`"):
        read(*texts, schema=schema)


@pytest.mark.parametrize(
    "above",
    [
        "Stock report\n",
        "Stock report,,\n",
        "Stock report,,\n,,\n",
        "\nStock report,,\n\n",
        ",Stock report,\n",
        '"Stock report","",""\n',
        "Stock report, March\n",
        "Stock report,,\nPrinted,2024-01-02,\n,,\n",
        ",,\n",
        "Item,,Stock\n",
    ],
)
@pytest.mark.parametrize("schema", [None, SCHEMA])
def test_a_title_is_named_with_the_lines_to_skip(read, above, schema):
    title, count = above.strip().split("\n")[0].replace('"', '\\"'), above.count("\n")
    with pytest.raises(PySparkException, match=f"{re.escape(title)}.* `skipRows` to {count} "):
        read(above + TABLE, schema=schema)
    assert read(above + TABLE, above + TABLE, schema=schema, skipRows=count) == (COLUMNS, ROWS * 2)


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("Staff,\nname,town\nann,Oslo\n", 1),
        ("Sales,,\nregion,2023,2024\nwest,1,2\n", 1),
        ("Sales,,\n,,\n1,2,3\n4,5,6\n", 2),
        ("Sales,,\n,low,high\nwest,1,2\n", 1),
        (",,\n,Staff,\n,name,town\n,ann,Oslo\n", 2),
        ("Who,,Where,\nfirst,last,town,land\nann,lee,Oslo,NO\n", 1),
        ("Stock, March;;\n;;\nid;name;count\n1;bolt;4\n", 2),
    ],
)
def test_a_title_is_noticed_above_other_tables(read, text, count):
    with pytest.raises(PySparkException, match=f"`skipRows` to {count} "):
        read(text)
    assert len(read(text, skipRows=count)[1]) == 1


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("a,b,,\n1,x,,\n", ["a", "b", "_c2", "_c3"]),
        ("a,,b\n1,x,2\n", ["a", "_c1", "b"]),
        ("a,b,\nx,y,z\n", ["a", "b", "_c2"]),
        ('a,""\nx,y\n', ["a", "_c1"]),
        ("a,\nx,1\n", ["a", "_c1"]),
    ],
)
def test_a_header_may_have_empty_cells(read, text, columns):
    names, rows = read(text)
    assert (names, len(rows)) == (columns, 1)


@pytest.mark.parametrize("at", [1, 2, 3])
@pytest.mark.parametrize("schema", [None, SCHEMA])
def test_a_record_with_too_many_cells_is_no_header(read, at, schema):
    lines = TABLE.splitlines()
    lines.insert(at, "a,row,that,is,far,too,long")
    columns, rows = read("\n".join(lines), schema=schema)
    assert (columns, len(rows)) == (COLUMNS, 3)


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_the_index_of_pandas_is_no_title(read, levels):
    index = pd.MultiIndex.from_arrays([["x", "y"]] * levels)
    columns, rows = read(pd.DataFrame({"name": ["bolt", "nut"]}, index).to_csv())
    assert columns == [*(f"_c{level}" for level in range(levels)), "name"]
    assert [row[-1] for row in rows] == ["bolt", "nut"]


def test_skip_rows_settles_where_the_table_begins(read):
    text = "Stock report,,\n,,\n" + TABLE
    assert read(text, skipRows=0)[0] == ["Stock report", "_c1", "_c2"]
    assert read(text, skipRows=3, header=False)[1] == ROWS
    assert read(text, skipRows=2, multiLine=True) == (COLUMNS, ROWS)
    assert read(text, skipRows=99, schema=SCHEMA) == (COLUMNS, [])
    assert read(text, schema=SCHEMA, mode="DROPMALFORMED")[1][-2:] == ROWS
    assert read(b'"Caf\xe9\n' + TABLE.replace(",", ";").encode(), skipRows=1) == (COLUMNS, ROWS)
    with pytest.raises(PySparkException, match="`skipRows` to 2 "):
        read(text, skipRows=1)
    with pytest.raises(PySparkException, match="`skipRows` .* number of lines"):
        read(text, skipRows=-1)


@pytest.mark.parametrize("count", [1, 2500])
def test_lines_are_skipped_once_in_a_divided_file(read, count):
    text = "".join(f"{n};{'x' * 1000}\n" for n in range(3000))
    rows = read(text, header=False, skipRows=count)[1]
    assert [n for n, _ in rows] == list(range(count, 3000))

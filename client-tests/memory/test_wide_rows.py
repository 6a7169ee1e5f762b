"""Batches are sized by their bytes: wide rows stream, and one that is too large names the limit."""

import gzip
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.errors import PySparkException
from pyspark.sql import functions as F

ROWS, WIDTH = 8000, 100_000
WIDE = "x" * WIDTH


@pytest.fixture
def tight(start_server, connect):
    """One batch of all the rows of a test would pass the bound that is checked here. Each test has
    a server of its own, since a process's peak never falls."""
    small = start_server("--memory-limit", "256M")
    yield connect(small)
    assert small.peak_bytes() < 512 << 20


def total(df, sql="octet_length(s)"):
    return df.selectExpr(f"sum({sql})").first()[0]


def numbers(spark, rows=ROWS):
    return spark.range(0, rows, 1, 1).selectExpr("id", "string(id % 10) AS digit")


def one_wide_row(spark):
    return numbers(spark, 1).selectExpr("id AS k", f"repeat(digit, {WIDTH}) AS s")


@pytest.mark.parametrize(
    "size",
    [
        f"octet_length(repeat(digit, {WIDTH}))",
        f"octet_length(concat(digit, '{WIDE[1:]}'))",
        f"octet_length(concat({', '.join([f'repeat(digit, {WIDTH // 100})'] * 100)}))",
        f"octet_length(CASE WHEN id >= 0 THEN '{WIDE}' END)",
        f"octet_length(named_struct('id', id, 's', '{WIDE}').s)",
        f"octet_length(array(digit, '{WIDE}')[1])",
        f"octet_length(array_repeat(array_repeat(repeat(digit, {WIDTH // 4}), 2), 2)[1][1]) * 4",
        f"octet_length(array_join(array(digit, digit), '{WIDE[2:]}'))",
        f"transform(array(1, 2), e -> octet_length(repeat(digit, {WIDTH} + e - 2)))[1]",
    ],
    ids=lambda sql: sql[:40],
)
def test_a_function_that_makes_rows_wide_takes_few_at_a_time(tight, size):
    assert total(numbers(tight), size) == ROWS * WIDTH


def test_slices_keep_their_rows_and_order_when_widths_vary(tight):
    length = "IF(id % 1000 = 999, 9000000, id % 3)"
    df = numbers(tight).selectExpr(f"octet_length(repeat(digit, int({length}))) AS n")
    assert df.toArrow()["n"].to_pylist() == [9e6 if n % 1000 == 999 else n % 3 for n in range(ROWS)]


def test_a_filter_neither_computes_nor_gathers_too_much(tight):
    wide = numbers(tight).selectExpr("id", f"repeat(digit, {WIDTH}) AS s")
    assert total(wide.limit(ROWS).where("startswith(s, string(id % 10))")) == ROWS * WIDTH
    assert numbers(tight).where(f"startswith(repeat(digit, {WIDTH}), '7')").count() == ROWS // 10


def test_a_wide_constant_is_written(tight, tmp_path):
    numbers(tight, 2500).withColumn("s", F.lit(WIDE * 3)).write.parquet(str(tmp_path / "out"))
    assert total(tight.read.parquet(str(tmp_path / "out"))) == 2500 * 3 * WIDTH


def test_a_window_function_takes_a_wide_constant(tight):
    lagged = f"lag(digit, 1, '{WIDE}') OVER (PARTITION BY id DIV 2 ORDER BY id) AS s"
    assert total(numbers(tight, 100).selectExpr(lagged)) == 50 * (WIDTH + 1)


def test_explode_ends_a_batch_inside_an_array(tight):
    df = one_wide_row(tight).select("s", F.explode(F.sequence(F.lit(1), F.lit(ROWS))).alias("n"))
    assert total(df, "bigint(octet_length(s)) * n") == WIDTH * sum(range(ROWS + 1))


@pytest.mark.parametrize("on", ["k = id * 0", "k <= id", "true"])
@pytest.mark.parametrize("how", ["inner", "left", "right"])
def test_a_join_repeats_a_wide_row_a_few_times_at_once(tight, on, how):
    df = one_wide_row(tight).join(numbers(tight), F.expr(on), how)
    assert total(df, "octet_length(s) + id") == ROWS * WIDTH + sum(range(ROWS))


def test_a_join_gathers_few_wide_rows_of_a_table(tight, pg, jdbc):
    pg.execute(
        f"CREATE TABLE t AS SELECT n % 2 AS k, repeat('x', {WIDTH}) AS s"
        " FROM generate_series(1, 200) n; ANALYZE t"
    )
    keys = tight.range(80).selectExpr("id", "int(id % 2) AS k")
    df = keys.join(tight.read.format("jdbc").load(dbtable="t", **jdbc), "k")
    assert total(df, "octet_length(s) + id * 0") == ROWS * WIDTH


@pytest.mark.parametrize(
    "value",
    [
        "repeat(digit, 1000000000)",
        "lpad(digit, 1000000000, 'ab')",
        "repeat('x', 1000000000)",
        "sequence(id, 90000000)",
        "array_repeat(array_repeat(array_repeat(id, 1000), 1000), 1000)",
        "array_join(array_repeat(digit, 50000), repeat(digit, 50000))",
        "transform(sequence(1, 50000), e -> repeat(digit, 50000))",
        "aggregate(sequence(1, 40), digit, (s, e) -> concat(s, s))",
        "from_json(concat('[', repeat('{},', 5000000 + int(id)), '{}]'), 'array<struct<a int>>')",
        "to_json(array_repeat(named_struct(repeat('k', 500), id), 100000))",
        f"first(IF(id = 0, repeat(digit, {WIDTH}), '')) OVER (ORDER BY id)",
        "collect_list(id) OVER ()",
        "collect_list(repeat(digit, 1000)) OVER (ORDER BY id ROWS 50 PRECEDING)",
        "try_cast(repeat(digit, 1000000000) AS int)",
    ],
)
def test_one_value_that_is_too_large_names_the_limit(tight, value):
    with pytest.raises(PySparkException, match="--memory-limit") as refusal:
        numbers(tight).selectExpr(value).collect()
    assert refusal.value.getCondition() == "UNABLE_TO_ACQUIRE_MEMORY"


@pytest.mark.parametrize("path", ["s", "s[0]", "s.inner", "s['key']"])
def test_a_parquet_dictionary_is_expanded_a_few_rows_at_a_time(tight, tmp_path, path):
    picks = pa.array([None if n % 100 == 0 else n % 2 for n in range(ROWS)], pa.int32())
    texts = pa.DictionaryArray.from_arrays(picks, [WIDE, WIDE + "y"])
    offsets = pa.array(range(ROWS + 1), pa.int32())
    column = {
        "s": texts,
        "s[0]": pa.ListArray.from_arrays(offsets, texts),
        "s.inner": pa.StructArray.from_arrays([texts], ["inner"]),
        "s['key']": pa.MapArray.from_arrays(offsets, pa.array(["key"] * ROWS), texts),
    }[path]
    table = pa.table({"id": range(ROWS), "s": column})
    pq.write_table(table, tmp_path / "a.parquet", store_schema=False, write_statistics=False)
    expected = sum(n * (WIDTH + n % 2) for n in range(ROWS) if n % 100)
    assert total(tight.read.parquet(str(tmp_path)), f"id * octet_length({path})") == expected


def test_parquet_strings_that_share_their_starts_are_read_a_few_at_a_time(tight, tmp_path):
    table = pa.table({"s": pa.chunked_array([[WIDE] * 100] * (ROWS // 100))})
    options = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
    pq.write_table(table, tmp_path / "a.parquet", write_statistics=False, **options)
    assert total(tight.read.parquet(str(tmp_path))) == ROWS * WIDTH


def test_a_parquet_page_that_is_too_large_names_the_limit(tight, tmp_path):
    table = pa.table({"s": [WIDE * 200] * 8})
    options = {"use_dictionary": False, "compression": "zstd", "data_page_size": 1 << 30}
    pq.write_table(table, tmp_path / "a.parquet", write_statistics=False, **options)
    with pytest.raises(PySparkException, match="A page holds 152.6 MB.*--memory-limit"):
        total(tight.read.parquet(str(tmp_path), ignoreCorruptFiles=True))


def test_a_json_record_of_too_many_values_is_not_taken_for_malformed(tight, tmp_path):
    (tmp_path / "a.json").write_text('{"a":[' + "0," * 5_000_000 + "0]}")
    for schema in (None, "a array<int>"):
        with pytest.raises(PySparkException, match="--memory-limit"):
            tight.read.json(str(tmp_path), schema).collect()


@pytest.mark.parametrize("multi_line", [False, True])
def test_a_long_json_array_is_read_an_element_at_a_time(tight, tmp_path, multi_line):
    (tmp_path / "a.json").write_text(json.dumps([{"c0": n} for n in range(20_000)]))
    schema = ", ".join(f"c{n} int" for n in range(1000))
    df = tight.read.json(str(tmp_path), schema, multiLine=multi_line)
    first = df.limit(1500).toArrow()
    assert first["c0"].to_pylist() == list(range(1500))


def test_one_bad_element_makes_all_of_a_long_json_array_malformed(tight, tmp_path):
    rows = '{"a":1},' * 250_000
    (tmp_path / "a.json").write_text(f'[{rows}{{"a":"x"}}]\n[{rows}\n[{{"a":2}}]\n')
    df = tight.read.json(str(tmp_path), "a int", mode="DROPMALFORMED")
    assert [row.a for row in df.collect()] == [2]


@pytest.mark.parametrize("kind", ["json", "csv", "text"])
def test_a_line_that_is_too_long_names_the_limit(tight, tmp_path, kind):
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"[" + b"{}," * 20_000_000 + b"{}]", 1))
    with pytest.raises(PySparkException, match="--memory-limit"):
        tight.read.load(str(tmp_path), kind, "a string", ignoreCorruptFiles=True).collect()


def test_a_sort_with_a_limit_spills_once_its_rows_turn_wide(tight):
    text = F.expr(f"repeat(digit, if(id < 9000, 1, {WIDTH}))")
    rows = numbers(tight, 14_000).withColumn("s", text).orderBy("digit", "id").limit(7000)
    expected = sum(n * (1 if n < 9000 else WIDTH) for n in range(14_000) if n % 10 < 5)
    assert total(rows, "id * octet_length(s)") == expected


@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_one_long_parquet_array_among_short_ones_names_the_limit(tight, tmp_path, version):
    def write(offsets):
        lists = pa.ListArray.from_arrays(
            pa.array(offsets, pa.int32()), pa.repeat(True, offsets[-1])
        )
        pq.write_table(pa.table({"a": lists}), tmp_path / "a.parquet", data_page_version=version)
        return tight.read.parquet(str(tmp_path))

    assert (
        total(write([*range(0, 3000, 3), *range(3000, 5_003_001, 500_000)]), "size(a)") == 5_003_000
    )
    with pytest.raises(PySparkException, match="A value needs.*--memory-limit"):
        total(write([*range(0, 3000, 3), 20_000_000]), "size(a)")

"""Writing files: a write is whole or absent, and other programs read what it leaves."""

import gzip
import time
from concurrent.futures import ThreadPoolExecutor

import pyarrow.parquet as pq
import pytest
from pyspark.errors import PySparkException


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def begin_endless_write(pool, spark, folder):
    write = pool.submit(spark.range(10**12).write.mode("overwrite").json, str(folder))
    deadline = time.monotonic() + 60
    while not list(folder.glob(".*/new/part-*")):
        assert time.monotonic() < deadline and not write.done()
        time.sleep(0.01)
    return write


@pytest.mark.parametrize("mode", ["overwrite", "append"])
@pytest.mark.parametrize("target", ["old", "new/nested"])
def test_a_failed_write_leaves_the_old_files_and_nothing_else(spark, tmp_path, mode, target):
    spark.range(3).write.parquet(str(tmp_path / "old"))
    before = contents(tmp_path)
    failing = spark.range(0, 50_000, 1, 3).selectExpr("1 / (id - 49000) AS x")
    with pytest.raises(PySparkException, match="DIVIDE_BY_ZERO"):
        failing.write.mode(mode).parquet(str(tmp_path / target))
    assert contents(tmp_path) == before


def test_an_interrupted_write_leaves_the_old_files(spark, tmp_path):
    spark.range(3).write.mode("append").json(str(tmp_path))
    before = contents(tmp_path)
    with ThreadPoolExecutor() as pool:
        write = begin_endless_write(pool, spark, tmp_path)
        spark.interruptAll()
        with pytest.raises(PySparkException, match="OPERATION_CANCELED"):
            write.result()
    deadline = time.monotonic() + 60
    while list(tmp_path.glob(".*")) and time.monotonic() < deadline:
        time.sleep(0.01)
    assert contents(tmp_path) == before


def test_what_a_killed_server_leaves_is_unseen_and_swept(spark, start_server, connect, tmp_path):
    spark.range(3).write.mode("append").json(str(tmp_path))
    doomed = start_server()
    with ThreadPoolExecutor() as pool:
        write = begin_endless_write(pool, connect(doomed), tmp_path)
        spark.range(1).write.mode("append").json(str(tmp_path))
        assert list(tmp_path.glob(".*/new/part-*")), "a write that still runs keeps its folder"
        doomed.process.kill()
        assert write.exception() is not None
    assert spark.read.json(str(tmp_path)).count() == 4
    spark.range(1).write.mode("append").json(str(tmp_path))
    assert list(tmp_path.glob(".*")) == []


def test_a_job_may_overwrite_what_it_reads(spark, tmp_path):
    path = str(tmp_path / "out")
    spark.range(20_000).write.parquet(path)
    spark.read.parquet(path).selectExpr("id + 1 AS id").write.mode("overwrite").parquet(path)
    assert sorted(pq.read_table(path)["id"].to_pylist()) == list(range(1, 20_001))


def test_overwrite_does_not_follow_links(spark, tmp_path):
    for name in ("out", "other"):
        (tmp_path / name).mkdir()
    (tmp_path / "other/keep").write_text("x")
    (tmp_path / "out/link").symlink_to(tmp_path / "other")
    spark.range(1).write.mode("overwrite").csv(str(tmp_path / "out"))
    assert (tmp_path / "other/keep").read_text() == "x"
    assert not (tmp_path / "out/link").exists()


def test_append_does_not_replace_a_file(spark, tmp_path):
    (tmp_path / "out").write_text("x")
    with pytest.raises(PySparkException, match="is a file"):
        spark.range(1).write.mode("append").csv(str(tmp_path / "out"))
    assert (tmp_path / "out").read_text() == "x"


def test_one_partition_gives_one_gzip_file_and_a_marker(spark, tmp_path):
    out = tmp_path / "out"
    spark.range(20_000).coalesce(1).write.csv(str(out), header=True, compression="gzip")
    marker, part = sorted(out.iterdir())
    assert (marker.name, part.name[-7:]) == ("_SUCCESS", ".csv.gz")
    assert gzip.decompress(part.read_bytes()).decode().split() == ["id", *map(str, range(20_000))]


def test_each_of_many_folders_gets_one_file(spark, tmp_path):
    frame = spark.range(30_000).selectExpr("id", "id % 300 AS k").coalesce(1)
    frame.write.partitionBy("k").parquet(str(tmp_path / "out"))
    assert len(list(tmp_path.glob("out/k=*/*"))) == 300
    assert pq.read_table(tmp_path / "out/k=7")["id"].to_pylist() == list(range(7, 30_000, 300))


def test_any_partition_value_stays_inside_the_folder_and_comes_back(spark, tmp_path):
    path, keys = str(tmp_path / "out"), ["../../x", "a/b=%41", " é\n", "1d", None]
    spark.createDataFrame(enumerate([*keys, ""]), "n int, k string").write.json(path)
    spark.read.json(path).write.partitionBy("k").mode("overwrite").json(path)
    assert [row.k for row in spark.read.json(path).orderBy("n").collect()] == [*keys, None]
    assert list(tmp_path.iterdir()) == [tmp_path / "out"]


def test_a_row_of_one_null_survives_csv(spark, tmp_path):
    spark.sql("SELECT string(NULL)").write.csv(str(tmp_path / "out"))
    assert spark.read.csv(str(tmp_path / "out")).collect() == [(None,)]


def test_a_character_that_the_encoding_lacks_is_an_error(spark, tmp_path):
    with pytest.raises(PySparkException, match='has no "李"'):
        spark.sql("SELECT '李'").write.csv(str(tmp_path / "out"), encoding="ISO-8859-1")
    assert contents(tmp_path) == {}

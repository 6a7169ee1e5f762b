"""Parquet files in the calendar of Spark 2. The stored numbers are those that Spark 4.2.1 writes."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.errors import PySparkException, SparkUpgradeException

TIMES = [
    "-0044-03-15 12:00:00",
    "0001-01-01 00:00:00",
    "1000-03-01 01:02:03",
    "1582-10-04 23:59:59",
    "1582-10-15 00:00:00",
    "1850-06-01 12:00:00",
    "2020-01-01 00:00:00",
]
DATES = [time.split()[0] for time in TIMES]
DAYS = [-735527, -719164, -354220, -141428, -141427, -43678, 18262]
IN_PARIS = [
    -63549493200,
    -62135773200,
    -30604607877,
    -12219296401,
    -12219296400,
    -3773739600,
    1577833200,
]
SECONDS = {
    "Europe/Paris": IN_PARIS,
    "America/Los_Angeles": [second + 9 * 3600 for second in IN_PARIS],
    "Asia/Kolkata": [second - 16200 for second in IN_PARIS],
    "Asia/Almaty": [second - 5 * 3600 for second in IN_PARIS],
    "UTC": [second + 3600 for second in IN_PARIS],
}
# The first day of year 1 in the Julian calendar, as each calendar names it.
CONVERTED, KEPT = "0001-01-01", "0000-12-30"
SETTING = "spark.sql.parquet."


def instants(seconds, unit="us", zone="UTC"):
    return pa.array(seconds, pa.timestamp("s", zone)).cast(pa.timestamp(unit, zone))


@pytest.fixture
def saved(tmp_path):
    def saved(columns, int96=False, group=None, **marks):
        table, path = pa.table(columns), str(tmp_path / "old.parquet")
        options = {"store_schema": False, "use_deprecated_int96_timestamps": int96}
        with pq.ParquetWriter(path, table.schema, **options) as writer:
            writer.write_table(table, group)
            writer.add_key_value_metadata({f"org.apache.spark.{k}": v for k, v in marks.items()})
        return path

    return saved


@pytest.fixture
def year_one(spark):
    spark.conf.set("spark.sql.session.timeZone", "UTC")
    return {"d": pa.array(DAYS[1:2], pa.date32()), "t": instants(SECONDS["UTC"][1:2])}


def texts(frame, expression):
    return [row[0] for row in frame.selectExpr(f"string({expression})").collect()]


def days(frame):
    return tuple(frame.selectExpr("string(d)", "string(date(t))").first())


@pytest.mark.parametrize("zone", SECONDS)
@pytest.mark.parametrize(("unit", "int96"), [("us", False), ("ms", False), ("us", True)])
def test_old_values_keep_their_readings(spark, saved, zone, unit, int96):
    spark.conf.set("spark.sql.session.timeZone", zone)
    d, t = pa.array([*DAYS, None], pa.date32()), instants([*SECONDS[zone], None], unit)
    offsets = pa.array(range(len(d) + 1), pa.int32())
    inner = pa.ListArray.from_arrays(offsets, pa.StructArray.from_arrays([d, t], ["d", "t"]))
    nested = pa.MapArray.from_arrays(offsets, pa.array(["k"] * len(d)), inner)
    path = saved({"d": d, "t": t, "m": nested}, int96, version="2.4.8", timeZone=zone)
    frame = spark.read.parquet(path)
    assert texts(frame, "d") == texts(frame, "m.k[0].d") == [*DATES, None]
    assert texts(frame, "t") == texts(frame, "m.k[0].t") == [*TIMES, None]


@pytest.mark.parametrize(
    ("marks", "options", "date", "int96"),
    [
        ({"version": "2.4.8"}, {"datetimeRebaseMode": "EXCEPTION"}, CONVERTED, CONVERTED),
        ({"version": "3.0.3"}, {}, KEPT, CONVERTED),
        ({"version": "3.1.0"}, {"datetimeRebaseMode": "LEGACY"}, KEPT, KEPT),
        ({"version": "3.5.1", "legacyDateTime": ""}, {}, CONVERTED, KEPT),
        ({"version": "3.5.1", "legacyINT96": ""}, {}, KEPT, CONVERTED),
        ({}, {}, KEPT, KEPT),
        ({}, {"datetimeRebaseMode": "legacy"}, CONVERTED, KEPT),
        ({}, {"int96RebaseMode": "LEGACY"}, KEPT, CONVERTED),
    ],
)
def test_the_footer_decides_before_the_options(spark, saved, year_one, marks, options, date, int96):
    reader = spark.read.options(**options)
    assert days(reader.parquet(saved(year_one, True, timeZone="UTC", **marks))) == (date, int96)
    assert days(reader.parquet(saved(year_one, False, timeZone="UTC", **marks))) == (date, date)


@pytest.mark.parametrize("prefix", [SETTING, "spark.sql.legacy.parquet."])
def test_options_decide_before_the_settings(spark, saved, year_one, prefix):
    path = saved(year_one, True, timeZone="UTC")
    spark.conf.set(prefix + "datetimeRebaseModeInRead", "LEGACY")
    spark.conf.set(prefix + "int96RebaseModeInRead", "EXCEPTION")
    with pytest.raises(SparkUpgradeException, match="READ_ANCIENT.*`t`.*`int96RebaseMode`"):
        days(spark.read.option("ignoreCorruptFiles", True).parquet(path))
    assert days(spark.read.parquet(path, int96RebaseMode="CORRECTED")) == (CONVERTED, KEPT)


def test_a_file_with_no_zone_is_in_the_machines(start_server, connect, saved):
    spark = connect(start_server(env={"TZ": "Europe/Paris"}))
    path = saved({"t": instants(IN_PARIS)}, True, version="2.4.8")
    assert texts(spark.read.parquet(path), "t") == TIMES


def test_only_dates_and_instants_are_converted(spark, saved, year_one):
    path = saved({**year_one, "n": instants(SECONDS["UTC"][1:2], zone=None)}, version="2.4.8")
    assert texts(spark.read.parquet(path), "n") == [f"{KEPT} 00:00:00"]
    assert days(spark.read.schema("d timestamp_ntz, t timestamp_ntz").parquet(path)) == (
        f"{CONVERTED} 00:00:00",
        KEPT,
    )


def test_filters_compare_converted_values(spark, saved):
    spark.conf.set("spark.sql.session.timeZone", "Europe/Paris")
    columns = {"d": pa.array(DAYS, pa.date32()), "t": instants(IN_PARIS)}
    frame = spark.read.parquet(saved(columns, group=1, version="2.4.8", timeZone="Europe/Paris"))
    for at, (date, time) in enumerate(zip(DATES, TIMES, strict=True)):
        for column, value in (("d", f"DATE'{date}'"), ("t", f"TIMESTAMP'{time}'")):
            assert texts(frame.filter(f"{column} <= {value}"), "d") == DATES[: at + 1]
            assert texts(frame.filter(f"{column} >= {value}"), "d") == DATES[at:]


def test_statistics_still_skip_row_groups(spark, saved):
    path = saved({"d": pa.array(DAYS, pa.date32())}, group=1)
    # Reading an early row group is an error.
    frame = spark.read.parquet(path, datetimeRebaseMode="EXCEPTION")
    assert texts(frame.filter("d > DATE'1800-01-01'"), "d") == DATES[-2:]


def written(spark, tmp_path, zone="UTC", **settings):
    spark.conf.set("spark.sql.session.timeZone", zone)
    for name, value in settings.items():
        spark.conf.set(SETTING + name, value)
    frame = spark.createDataFrame([(time,) for time in TIMES], "v string")
    frame = frame.selectExpr("date(v) d", "timestamp(v) t", "array(struct(timestamp(v) t)) a")
    frame.coalesce(1).write.parquet(str(tmp_path / "new"), "overwrite")
    return str(next((tmp_path / "new").glob("*.parquet")))


@pytest.mark.parametrize("zone", SECONDS)
@pytest.mark.parametrize("setting", ["datetimeRebaseModeInWrite", "int96RebaseModeInWrite"])
def test_a_legacy_write_stores_what_spark_stores(spark, tmp_path, zone, setting):
    path = written(spark, tmp_path, zone, **{setting: "LEGACY"})
    table = pq.read_table(path)
    assert table["d"].cast("int32").to_pylist() == DAYS
    assert table["t"].combine_chunks() == instants(SECONDS[zone])
    frame = spark.read.parquet(path)
    assert (texts(frame, "d"), texts(frame, "t"), texts(frame, "a[0].t")) == (DATES, TIMES, TIMES)


def test_our_own_files_are_not_converted_by_a_setting(spark, tmp_path):
    path = written(spark, tmp_path, datetimeRebaseModeInRead="LEGACY")
    assert texts(spark.read.parquet(path), "t") == TIMES
    # The first release left no version in the footer.
    file = tmp_path / "first.parquet"
    with open(path, "rb") as new:
        file.write_bytes(new.read().replace(b"spark.version", b"spark.unknown"))
    assert texts(spark.read.parquet(str(file)), "t") == TIMES


@pytest.mark.parametrize(("kind", "column"), [("datetime", "d"), ("int96", "t")])
def test_a_write_can_refuse_early_values(spark, tmp_path, kind, column):
    setting = f"{kind}RebaseModeInWrite"
    with pytest.raises(PySparkException, match=f"WRITE_ANCIENT.*`{column}`.*{setting}"):
        written(spark, tmp_path, **{setting: "EXCEPTION"})
    assert not (tmp_path / "new").exists()
    spark.sql("SELECT current_date() d, now() t").write.parquet(str(tmp_path / "new"))


def test_the_mode_for_int96_does_not_cover_another_timestamp_type(spark, tmp_path):
    settings = {"outputTimestampType": "TIMESTAMP_MICROS", "int96RebaseModeInWrite": "LEGACY"}
    assert pq.read_table(written(spark, tmp_path, **settings))["d"][1].value == -719162

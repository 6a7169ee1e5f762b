"""Settings that change Spark's answers. Those that are honoured are also in cases/settings.txt."""

import datetime

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession, types

CORRELATED = "FROM range(2) b WHERE b.id = a.id"

# The setting and its value, a query that it could change, and a like one that it cannot.
REFUSED = [
    ("ansi.relationPrecedence=true",
     "SELECT 1 FROM range(1) a, range(1) b RIGHT JOIN range(2) c ON b.id = c.id",
     "SELECT 1 FROM range(1) a, range(1) b LEFT JOIN range(2) c ON b.id = c.id"),
    ("stableDerivedColumnAlias.enabled=true", "SELECT 1 + 1", "SELECT id, 1 + 1 n FROM range(1)"),
    ("legacy.allowNegativeScaleOfDecimal=true", "SELECT 1E10BD", "SELECT 1.5BD"),
    ("binaryOutputStyle=BASE64", "SELECT to_csv(struct(x'41'))", "SELECT x'41'"),
    ("legacy.ctePrecedencePolicy=LEGACY",
     "WITH t AS (SELECT 1) SELECT * FROM (WITH t AS (SELECT 2) SELECT * FROM t)",
     "WITH t AS (SELECT 1) SELECT * FROM (WITH u AS (SELECT 2) SELECT * FROM t, u)"),
    ("legacy.scalarSubqueryCountBugBehavior=true",
     f"SELECT (SELECT count(*) {CORRELATED}) FROM range(3) a",
     "SELECT (SELECT count(*) FROM range(2)) FROM range(3) a"),
    ("optimizer.decorrelateExistsSubqueryLegacyIncorrectCountHandling.enabled=true",
     f"SELECT id FROM range(3) a WHERE EXISTS (SELECT count(*) {CORRELATED})",
     f"SELECT id FROM range(3) a WHERE EXISTS (SELECT 1 {CORRELATED})"),
    ("analyzer.lowerEmptyGroupingSetToGlobalAggregate.enabled=false",
     "SELECT count(*) FROM range(0) GROUP BY GROUPING SETS (())", "SELECT count(*) FROM range(0)"),
    ("legacy.castComplexTypesToString.enabled=true",
     "SELECT cast(array(map(1, 2)) AS array<string>)", "SELECT cast(array(1) AS array<string>)"),
    ("legacy.fromDayTimeString.enabled=true",
     "SELECT INTERVAL '1 2' DAY TO HOUR", "SELECT INTERVAL 1 DAY"),
    ("preserveCharVarcharTypeInfo=true", "SELECT 'a'::char(3)", "SELECT 'a'::string"),
    ("legacy.histogramNumericPropagateInputType=false",
     "SELECT histogram_numeric(1, 2)", "SELECT histogram_numeric(1D, 2)"),
    ("icu.caseMappings.enabled=false", "SELECT initcap('ßa')", "SELECT initcap('a')"),
    ("legacy.allowNullComparisonResultInArraySort=true",
     "SELECT array_sort(array(1, 2), (a, b) -> a - b)", "SELECT array_sort(array(1, 2))"),
    ("legacy.groupingIdWithAppendedUserGroupBy=true",
     "SELECT grouping_id() FROM range(1) GROUP BY ROLLUP (id)",
     "SELECT grouping(id) FROM range(1) GROUP BY ROLLUP (id)"),
    ("legacy.percentileDiscCalculation=true",
     "SELECT percentile_disc(0.5) WITHIN GROUP (ORDER BY id) FROM range(4)",
     "SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY id) FROM range(4)"),
    ("legacy.disableMapKeyNormalization=true", "SELECT map(-0.0D, 1)", "SELECT map(1, -0.0D)"),
    ("legacy.truncateForEmptyRegexSplit=true",
     "SELECT split('abc', '', 2)", "SELECT split('abc', 'b', 2), split('abc', '')"),
    ("json.enablePartialResults=false",
     "SELECT from_json('{}', 'a array<int>')", "SELECT from_json('{}', 'a int')"),
]  # fmt: skip


def assert_refused(action, setting):
    with pytest.raises(PySparkException, match=setting.split("=")[0]) as caught:
        action()
    assert caught.value.getCondition() == "UNSUPPORTED_FEATURE"


@pytest.mark.parametrize(("setting", "changed", "same"), REFUSED, ids=[case[0] for case in REFUSED])
def test_a_setting_that_is_not_built_fails_only_what_it_could_change(spark, setting, changed, same):
    before = [spark.sql(query).collect() for query in (changed, same)]
    spark.sql(f"SET spark.sql.{setting}")
    assert_refused(lambda: spark.sql(changed).collect(), setting)
    assert spark.sql(same).collect() == before[1]
    spark.sql("RESET")
    assert spark.sql(changed).collect() == before[0]


def test_a_view_that_a_setting_would_cut_short_is_refused(spark):
    spark.conf.set("spark.sql.legacy.parseQueryWithoutEof", "true")
    create = "CREATE TEMPORARY VIEW v AS SELECT 5 {} UNION SELECT 6"
    assert_refused(lambda: spark.sql(create.format("")), "parseQueryWithoutEof")
    spark.sql(create.format("FROM range(1)"))
    assert spark.table("v").count() == 2


def test_a_charset_of_java_is_refused_by_name(spark):
    spark.conf.set("spark.sql.legacy.javaCharsets", "true")
    assert_refused(spark.sql("SELECT encode('a', 'Shift_JIS')").collect, "javaCharsets")
    assert spark.sql("SELECT encode('a', 'UTF-8')").first()[0] == b"a"


def test_settings_choose_the_types_of_parquets_timestamps(spark, tmp_path):
    nanos, local = (
        pa.array([1001], pa.timestamp("ns")),
        pa.array([[7]], pa.list_(pa.timestamp("us"))),
    )
    pq.write_table(pa.table({"nanos": nanos, "local": local}), tmp_path / "a.parquet")
    spark.conf.set("spark.sql.session.timeZone", "Asia/Tokyo")
    spark.conf.set("spark.sql.legacy.parquet.nanosAsLong", "true")
    spark.conf.set("spark.sql.parquet.inferTimestampNTZ.enabled", "false")
    df = spark.read.parquet(str(tmp_path))
    assert df.dtypes == [("nanos", "bigint"), ("local", "array<timestamp>")]
    assert tuple(df.selectExpr("nanos", "unix_micros(local[0])").first()) == (1001, 7)


@pytest.mark.parametrize("setting", ["int96AsTimestamp=false", "int96TimestampConversion=true"])
def test_a_setting_of_int96_fails_only_files_that_have_it(spark, tmp_path, setting):
    table = pa.table({"t": pa.array([0], pa.timestamp("us", "UTC"))})
    pq.write_table(table, tmp_path / "old", use_deprecated_int96_timestamps=True)
    pq.write_table(table, tmp_path / "new")
    spark.sql(f"SET spark.sql.parquet.{setting}")
    assert_refused(spark.read.parquet(str(tmp_path / "old")).collect, setting)
    assert len(spark.read.parquet(str(tmp_path / "new")).collect()) == 1


def test_structs_that_may_be_null_for_missing_fields_are_refused(spark, tmp_path):
    pq.write_table(pa.table({"n": [1], "s": [{"a": 1}]}), tmp_path / "a.parquet")
    spark.conf.set("spark.sql.legacy.parquet.returnNullStructIfAllFieldsMissing", "true")
    frame = spark.read.schema("s struct<b int>").parquet(str(tmp_path))
    assert_refused(frame.collect, "returnNullStruct")
    assert spark.read.schema("n long").parquet(str(tmp_path)).first().n == 1


def test_field_ids_are_refused_only_in_a_schema_that_has_them(spark, tmp_path):
    pq.write_table(pa.table({"n": [1]}), tmp_path / "a.parquet")
    spark.conf.set("spark.sql.parquet.fieldId.read.enabled", "true")
    schema = types.StructType().add("m", "long", metadata={"parquet.field.id": 1})
    assert_refused(spark.read.schema(schema).parquet(str(tmp_path)).collect, "fieldId")
    assert spark.read.parquet(str(tmp_path)).first().n == 1


def test_the_old_mapping_of_timestamptz_is_refused_only_beside_prefer_ntz(spark, read):
    spark.conf.set("spark.sql.legacy.postgres.datetimeMapping.enabled", "true")
    assert_refused(read(query="SELECT now()", preferTimestampNTZ=True).collect, "datetimeMapping")
    assert read(query="SELECT now()").count() == 1
    assert read(query="SELECT localtimestamp", preferTimestampNTZ=True).count() == 1


def test_the_builder_sets_them(server):
    builder = SparkSession.builder.remote(server.url)
    builder.config("spark.sql.legacy.timeParserPolicy", "LEGACY")
    spark = builder.config("spark.sql.legacy.percentileDiscCalculation", True).create()
    try:
        day = spark.sql("SELECT to_date('3/7/2021', 'MM/dd/yyyy')").first()[0]
        assert day == datetime.date(2021, 3, 7)
        assert spark.conf.get("spark.sql.legacy.percentileDiscCalculation") == "true"
    finally:
        spark.stop()


def test_the_default_catalog_and_strict_inserts(start_server, connect, pg):
    pg.execute("CREATE TABLE t (n bigint, m int)")
    info = pg.info
    url = f"postgresql://{info.user}:{info.password}@{info.host}:{info.port}/{info.dbname}"
    spark = connect(start_server("--database", f"shop={url}"))
    spark.conf.set("spark.sql.defaultCatalog", "shop")
    spark.conf.set("spark.sql.storeAssignmentPolicy", "STRICT")
    spark.sql("INSERT INTO t VALUES (1, 2)")
    with pytest.raises(PySparkException, match="`m` from BIGINT to INT"):
        spark.sql("INSERT INTO t (m, n) VALUES (3L, 4L)")
    assert pg.execute("SELECT * FROM t").fetchall() == [(1, 2)]
    spark.sql("USE spark_catalog")
    assert spark.catalog.currentCatalog() == "spark_catalog"


def test_variables_neither_loop_nor_show_the_servers_environment(spark):
    assert_refused(lambda: spark.sql("SELECT '${env:HOME}'"), "env:HOME")
    assert spark.sql("SELECT '${a}'").first()[0] == "${a}"
    spark.conf.set("a", "${a}${a}")
    with pytest.raises(PySparkException, match="refers to itself"):
        spark.sql("SELECT ${a}")


def test_keywords_are_reserved_only_when_that_is_enforced(spark):
    query = "SELECT keyword FROM sql_keywords() WHERE reserved AND keyword IN ('ADD', 'SELECT')"
    assert spark.sql(query).collect() == []
    spark.conf.set("spark.sql.ansi.enforceReservedKeywords", "true")
    assert spark.sql(query).collect() == [("SELECT",)]


def test_a_string_is_not_added_to_months_with_ansi_off(spark):
    spark.conf.set("spark.sql.ansi.enabled", "false")
    with pytest.raises(PySparkException, match="DATATYPE_MISMATCH"):
        spark.sql("SELECT INTERVAL 5 MONTH + '1-1'").collect()

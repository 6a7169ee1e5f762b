"""The options of format("postgres")."""

import pytest
from pyspark.errors import PySparkException
from pyspark.sql import functions as F
from pyspark.sql.datasource import DataSource


@pytest.fixture
def load(spark, pg):
    pg.execute("""CREATE TABLE "My ""T" AS SELECT k, k / 2.0 AS half, 'v' AS v
        FROM (SELECT generate_series(-10, 10) UNION ALL SELECT NULL) s(k)""")
    info = pg.info
    base = {"host": info.host, "port": info.port, "database": info.dbname, "table": 'My "T'}

    def load(**options):
        given = {**base, "user": info.user, "password": info.password, **options}
        given = {name: value for name, value in given.items() if value is not None}
        return spark.read.format("postgres").options(**given).load()

    return load


def test_the_table_and_schema_are_names_and_not_sql(load, pg):
    pg.execute('CREATE SCHEMA "a.b"; CREATE TABLE "a.b".t AS SELECT 1 AS n')
    assert len(load(batchSize=1).collect()) == 22
    assert load(tableSchema="a.b", table="t").first().n == 1
    with pytest.raises(PySparkException, match="does not exist"):
        load(table="generate_series(1, 2)").count()


def test_rows_are_split_by_the_key_modulo_the_count(load):
    rows = load(numPartitions=4, partitionColumn="K").select("k", F.spark_partition_id()).collect()
    assert len(rows) == 22
    assert dict(map(tuple, rows)) == {None: 0, **{k: k % 4 for k in range(-10, 11)}}


def test_a_fractional_key_loses_no_row(load):
    assert load(numPartitions=3, partitionColumn="half").count() == 22


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({name: None}, name) for name in ("database", "user", "password", "table")),
        ({"batchSize": 0}, "batchSize"),
        ({"numPartitions": 0}, "numPartitions"),
        ({"numPartitions": 2}, "partitionColumn"),
        ({"numPartitions": 2, "partitionColumn": "v"}, "must be numeric"),
        ({"port": "x"}, "port"),
        ({"tablSchema": "x"}, "tableSchema"),
    ],
)
def test_a_wrong_option_is_named(load, options, cause):
    with pytest.raises(PySparkException, match=cause):
        load(**options).count()


def test_a_script_may_first_register_a_python_source(spark, load):
    class Postgres(DataSource):
        @classmethod
        def name(cls):
            return "postgres"

    spark.dataSource.register(Postgres)
    assert load().count() == 22

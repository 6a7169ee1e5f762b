"""The 22 TPC-H queries over `jdbc` views give PostgreSQL's own answers."""

import decimal

import pytest

from benchmark.dataset import Dataset
from benchmark.engines import TPCH_PACKAGES, virtualenv
from benchmark.job import TPCH_TABLES
from benchmark.workloads import WORKLOADS
from harness.observe import explained
from harness.postgres import jdbc_options
from harness.workers import GIVING_UP, cluster

SWITCHES = ["Predicate", "Aggregate", "Limit", "Offset", "Join"]
WAYS = {
    "pushed": {f"pushDown{switch}": "true" for switch in SWITCHES},
    "scanned": {f"pushDown{switch}": "false" for switch in SWITCHES},
    "limited": {"options": "-c work_mem=64kB -c temp_file_limit=0 -c statement_timeout=60s"},
}
WITH_SCALAR_SUBQUERY = {11, 15, 22}


@pytest.fixture(scope="module")
def tpch(postgres):
    tools = virtualenv(TPCH_PACKAGES)
    with postgres.create_database("tpch") as pg, Dataset(pg, tools, scale=0.01) as dataset:
        # At this scale no order is large enough for query 18.
        large = "SELECT min(l_orderkey) FROM lineitem WHERE l_linenumber = 7"
        pg.execute(f"UPDATE lineitem SET l_quantity = 50 WHERE l_orderkey = ({large})")
        yield dataset


def rounded_like(theirs, ours):
    """Spark gives a quotient fewer digits than PostgreSQL does."""
    if isinstance(ours, decimal.Decimal) and isinstance(theirs, decimal.Decimal):
        return theirs.quantize(ours, decimal.ROUND_HALF_UP)
    return theirs


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("number", range(1, 23))
def test_query_gives_postgresqls_answer(spark, tpch, number, way):
    options = jdbc_options(tpch.pg) | WAYS[way]
    for table in TPCH_TABLES:
        reader = spark.read.format("jdbc").options(**options, dbtable=table)
        reader.load().createOrReplaceTempView(table)
    query = tpch.queries(WORKLOADS["tpch"])[number - 1]
    ours = [tuple(row) for row in spark.sql(query).collect()]
    theirs = tpch.pg.execute(query).fetchall()
    assert 0 < len(ours) == len(theirs)
    assert ours == [tuple(map(rounded_like, *rows)) for rows in zip(theirs, ours, strict=True)]


@pytest.fixture(scope="module")
def distributed():
    with cluster() as running:
        yield running


@pytest.mark.parametrize("number", range(1, 23))
def test_query_runs_on_workers(distributed, connect, tpch, number):
    server, workers = distributed
    spark, before = connect(server), {worker: worker.work("tasks") for worker in workers}
    test_query_gives_postgresqls_answer(spark, tpch, number, "scanned")
    worked = [worker.work("tasks") > tasks for worker, tasks in before.items()]
    assert not GIVING_UP.findall(server.log())
    plan = explained(spark.sql(tpch.queries(WORKLOADS["tpch"])[number - 1]))
    is_sent_whole = plan.splitlines()[1] == "On workers"
    assert is_sent_whole == (number not in WITH_SCALAR_SUBQUERY)
    # A small part has one task, which goes to either worker.
    assert all(worked) if is_sent_whole else any(worked)

"""Spark's own JVM clients, which word an error themselves: the Connect client and its JDBC driver."""

import json
import re
import shutil
import subprocess
import zipfile

import pytest

from harness import REPOSITORY, environments
from harness.server import Server

pytestmark = pytest.mark.skipif(not shutil.which("javac"), reason="needs a JDK")

# Each statement with the exception, its condition, and a part of its message.
OUTCOMES = {
    "SELECT 6 * 7": ("value", "", "42"),
    "SELECT count(*) > 300 FROM sql_keywords()": ("value", "", "true"),
    "SELECT * FROM nope": ("AnalysisException", "TABLE_OR_VIEW_NOT_FOUND", "`nope`"),
    "SELEC 1": ("ParseException", "PARSE_SYNTAX_ERROR", "'SELEC'"),
    "SELECT (a, b AS c).d FROM range(1)": (
        "AnalysisException",
        "UNRESOLVED_COLUMN.WITH_SUGGESTION",
        "`a`",
    ),
    "SELECT nope(1)": ("AnalysisException", "UNRESOLVED_ROUTINE", "`nope`"),
    "SELECT abs(array(1))": ("AnalysisException", "DATATYPE_MISMATCH.UNEXPECTED_INPUT_TYPE", "abs"),
    "SELECT 1 / id FROM range(1)": ("SparkArithmeticException", "DIVIDE_BY_ZERO", "by zero"),
    "SELECT int('x')": ("SparkNumberFormatException", "CAST_INVALID_INPUT", "'x'"),
    "SELECT * FROM wrong.public.t": (
        "AnalysisException",
        "FAILED_JDBC.CONNECTION",
        "password authentication failed",
    ),
    "ANALYZE TABLE t COMPUTE STATISTICS": (
        "SparkException",
        "UNSUPPORTED_FEATURE",
        "sparkgres does not support",
    ),
}


@pytest.fixture(scope="module")
def jars():
    return environments.spark_jars()


@pytest.fixture(scope="module")
def printed(jars, postgres):
    """For each client, the fields of each outcome."""
    url = f"postgresql://{postgres.user}:wrong@{postgres.host}:{postgres.port}/postgres"
    with Server("--database", f"wrong={url}") as server:
        java = ["java", "-XX:TieredStopAtLevel=1", "--add-opens=java.base/java.nio=ALL-UNNAMED"]
        java += ["-cp", f"{jars}/connect-repl/*:{jars}/*"]
        source = REPOSITORY / "client-tests/harness/JvmClient.java"
        run = subprocess.run([*java, source, server.url, *OUTCOMES], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    lines = [line.split("\t", 3) for line in run.stdout.splitlines()]
    return {client: [rest for own, *rest in lines if own == client] for client, *_ in lines}


@pytest.mark.parametrize("client", ["connect", "jdbc"])
@pytest.mark.parametrize("sql", OUTCOMES)
def test_an_outcome_arrives_with_its_cause(printed, client, sql):
    kind, condition, text = printed[client][list(OUTCOMES).index(sql)]
    assert (kind, condition) == OUTCOMES[sql][:2]
    assert OUTCOMES[sql][2] in text


def test_the_driver_lists_the_keywords(printed):
    ((kind, _, keywords),) = printed["keywords"]
    assert kind == "value"
    assert "PIVOT" in keywords.split(",")


def test_each_condition_is_sent_the_parameters_that_spark_asks_for(jars):
    with zipfile.ZipFile(next(jars.glob("spark-common-utils_*.jar"))) as jar:
        conditions = json.loads(jar.read("error/error-conditions.json"))
    for line in (REPOSITORY / "server/src/connect/jvm_parameters.txt").read_text().splitlines():
        condition, *names = line.split()
        main, _, sub = condition.partition(".")
        own = conditions[main]
        text = own["message"] + (own["subClass"][sub]["message"] if sub else [])
        assert set(names) == set(re.findall(r"<([\w-]+)>", " ".join(text))), condition

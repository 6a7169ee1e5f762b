"""Passwords and keys stay out of errors, the log, the status page and metrics."""

import contextlib
import re

import pytest
from pyspark.errors import PySparkException
from pyspark.sql import functions as F

from harness.monitor import HTTP, Monitor
from harness.observe import explained
from harness.server import Server

KEY = "hunter2hunter2xy"


@pytest.fixture(scope="module")
def server():
    with Server("--log-level", "trace", *HTTP) as server:
        yield server


def published(server):
    return server.log() + "".join(Monitor(server).get(path)[1] for path in ("", "metrics"))


@pytest.mark.parametrize(
    "rest",
    [
        "/db&password=hunter2",
        "/db&user=ada&pw=hunter2",
        "/db;password=hunter2",
        "/db password = hunter2",
        "/dbpassword=hunter2",
        "/db%3Fpassword%3Dhunter2",
        "/db?user=ada;password=hunter2",
        "/db?user=ada?password=hunter2",
        "/db?user=ada,PWD=hunter2",
        "/db?user=adapassword=hunter2",
        "/db??password=hunter2",
        "/db?sslmode=disable;password=hunter2",
        "/db?sslmode=disable;secret=hunter2",
        "/db?currentSchema=a?password=hunter2",
        "/db?options=-c%20a.b=1;password=hunter2",
        "/db?sslrootcert=a;sslpassword=hunter2&sslmode=verify-ca",
        "/db?host=ada:hunter2@127.0.0.1",
        "&password=hunter2",
        ";password=hunter2/db",
        "/db?ApplicationName=job?sslmode=require",
        "/db?user=ada&amp;sslmode=require",
    ],
)
def test_a_mistyped_url_is_refused_without_its_password(read, server, postgres, rest):
    with pytest.raises(
        PySparkException, match="is not valid|is not a name|Invalid value"
    ) as raised:
        read(url=f"jdbc:postgresql://127.0.0.1:{postgres.port}{rest}", dbtable="t").collect()
    assert "hunter2" not in str(raised.value) + published(server)


@pytest.mark.parametrize("option", ["host", "database", "user"])
def test_a_url_in_the_wrong_option_is_not_repeated(spark, server, postgres, option):
    login = {"host": "127.0.0.1", "database": "d", "user": "u", "password": "p", "table": "t"}
    login[option] = "postgresql://ada:hunter2@127.0.0.1/db"
    with pytest.raises(PySparkException, match=f"The {option} is not valid") as raised:
        spark.read.format("postgres").load(port=postgres.port, **login).collect()
    assert "hunter2" not in str(raised.value) + published(server)


def test_a_url_as_a_table_or_path_is_not_published(spark, read, server):
    for url in ("postgresql://ada:hunter2@127.0.0.1/db", "jdbc:postgresql:db?password=hunter2"):
        with pytest.raises(PySparkException):
            read(dbtable=url).collect()
        with pytest.raises(PySparkException):
            spark.read.csv(url).collect()
        spark.sql(f"SELECT '{url}'").collect()
    assert "hunter2" not in published(server)


def test_separators_that_belong_to_a_value_are_kept(read, pg, jdbc):
    pg.execute(f"CREATE ROLE {pg.info.dbname} LOGIN PASSWORD 'a;password=b?sslmode=c'")
    login = f"user={pg.info.dbname}&password=a;password=b?sslmode=c"
    url = f"{jdbc['url']}?{login}&ApplicationName=job;run=1&options=-c%20app.password=x"
    query = "SELECT current_setting('application_name') a, current_setting('app.password') b"
    assert tuple(read(url=url, query=query).first()) == ("job;run=1", "x")


@pytest.mark.parametrize("key", [KEY, "a)b, c(hunter2xy", "a))hunter2, ]`xy"])
def test_a_key_in_a_columns_name_is_not_quoted(spark, server, key):
    sealed = F.aes_encrypt(F.concat_ws("-", "id", "id", "id", "id"), F.lit(key))
    frame = spark.range(1).select("id", sealed)
    assert key in frame.columns[1]
    for wrong in (
        frame.select("absent"),
        frame.select(F.array_max(sealed)),
        frame.select(F.explode(sealed)),
        frame.union(frame.select("id", F.array("id"))),
        spark.range(1).filter(sealed),
    ):
        with pytest.raises(PySparkException) as raised:
            wrong.collect()
        assert "hunter2" not in str(raised.value) + str(raised.value.getMessageParameters())
    assert "hunter2" not in published(server)


def test_suggestions_beside_a_hidden_key_remain(spark):
    frame = spark.range(1).selectExpr(f"aes_encrypt('a', '{KEY}')", "id")
    with pytest.raises(PySparkException, match=re.escape("[`id`, `aes_encrypt(...)`]")):
        frame.select("ie").collect()


def test_a_key_that_is_taken_for_a_column_is_not_quoted(spark, server):
    with pytest.raises(PySparkException, match="UNRESOLVED_COLUMN.*with `lit`") as raised:
        spark.range(1).select(F.aes_encrypt(F.lit("a"), KEY)).collect()
    assert "hunter2" not in str(raised.value) + published(server)


def test_a_plan_does_not_show_a_key(spark):
    plan = explained(spark.range(9).selectExpr(f"aes_encrypt(string(id), '{KEY}')"))
    assert "aes_encrypt(" in plan
    assert not re.search(f"hunter2|{KEY.encode().hex()}|104,117,110", plan)


@pytest.mark.parametrize(
    "text",
    [
        f"SELECT AES_ENCRYPT ('a', '{KEY}')",
        f"SELECT try_aes_decrypt(X'00', \"{KEY}\")",
        f"WITH k AS (SELECT '{KEY}' AS k) SELECT aes_encrypt('a', k) FROM k",
        f"SELECT aes_encrpyt('a', '{KEY}')",
        f"SELECT aes_encrypt('a', '{KEY}'",
        f"SELECT aes_encrypt('a' '{KEY}' FROM",
        f"SELECT aes_encrypt('a', {KEY})",
    ],
)
def test_a_key_in_sql_is_not_published(spark, server, text):
    with contextlib.suppress(PySparkException):
        spark.sql(text).collect()
    assert "hunter2" not in published(server)


def test_a_key_in_postgresqls_sql_is_not_published(read, pg, server):
    pg.execute("CREATE FUNCTION pgp_sym_encrypt(text, text) RETURNS int AS 'SELECT 1' LANGUAGE sql")
    assert read(query=f"SELECT pgp_sym_encrypt('a', $${KEY}$$) AS n").first().n == 1
    assert "hunter2" not in published(server)


def test_a_path_cannot_forge_a_line_of_the_log(spark, server, tmp_path):
    (tmp_path / "a\nFORGED\r\x1b[2J\u2028.parquet").write_text("not Parquet")
    reader = spark.read.schema("id INT").option("ignoreCorruptFiles", True)
    assert reader.parquet(str(tmp_path)).collect() == []
    assert "Skipped the rest of" in server.log()
    assert all(re.match(r"\d{4}-", line) for line in server.log().splitlines())
    assert "\x1b" not in server.log()


def test_postgresqls_details_can_be_left_out_of_errors(spark, pg, target):
    pg.execute("CREATE TABLE t (id text PRIMARY KEY); INSERT INTO t VALUES ('private')")
    frame = spark.sql("SELECT 'private' AS id")
    for shown in (True, False):
        with pytest.raises(PySparkException, match="duplicate key") as raised:
            target.write(frame, "append", logServerErrorDetail=shown)
        assert ("private" in str(raised.value)) == shown

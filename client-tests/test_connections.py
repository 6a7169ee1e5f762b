"""The pool, the cap on connections, and TLS."""

import os
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.errors import PySparkException

from harness.observe import backends, eventually
from harness.postgres import jdbc_options

ROWS = 100_000
BY_ID = {"partitionColumn": "id", "lowerBound": 0, "upperBound": ROWS, "numPartitions": 50}


@pytest.fixture
def capped(pg, jdbc, start_server, connect):
    """Makes a reader of a table of 100 MB, on a server with the given cap."""
    pg.execute(f"""CREATE TABLE t AS SELECT i AS id, repeat('x', 1000) AS pad
        FROM generate_series(1, {ROWS}) i""")

    def capped(cap):
        spark = connect(start_server("--max-connections", str(cap)))
        return lambda **options: spark.read.format("jdbc").options(**jdbc, **options).load()

    return capped


def test_a_connection_is_used_again(read):
    pids = [read(query="SELECT pg_backend_pid()").first()[0] for _ in range(10)]
    assert len(set(pids)) < 5


def test_a_dead_idle_connection_is_replaced_unseen(read, pg):
    pid = read(query="SELECT pg_backend_pid()").first()[0]
    eventually(lambda: backends(pg, "state <> 'idle'") == 0)
    pg.execute("SELECT pg_terminate_backend(%s)", [pid])
    eventually(lambda: backends(pg, f"pid = {pid}") == 0)
    assert read(query="SELECT pg_backend_pid()").first()[0] != pid


def test_many_queries_wait_their_turn_under_the_cap(capped, pg):
    read = capped(2)
    with ThreadPoolExecutor(6) as pool:
        frames = [read(dbtable="t", **options) for options in [{}, BY_ID] * 3]
        counts = [pool.submit(frame.count) for frame in frames]
        most = 0
        while not all(count.done() for count in counts):
            most = max(most, backends(pg))
    assert ([count.result() for count in counts], most) == ([ROWS] * 6, 2)


def test_one_connection_serves_a_sort_of_many_partitions(capped):
    ordered = capped(1)(dbtable="t", **BY_ID).orderBy("id").toArrow()
    assert ordered["id"].to_pylist() == list(range(1, ROWS + 1))


def test_one_connection_serves_joins_and_unions_of_many_partitions(capped):
    read = capped(1)
    left, right = read(dbtable="t", **BY_ID), read(dbtable="t")
    assert left.select("id").join(right.select("id"), "id").count() == ROWS
    assert right.union(left).union(right).toArrow().num_rows == 3 * ROWS


@pytest.mark.parametrize("options", [{}, BY_ID], ids=["whole", "ranges"])
def test_a_query_runs_while_an_open_iterator_has_the_only_connection(capped, pg, options):
    read = capped(1)
    table = read(dbtable="t", **options)
    rows = table.toLocalIterator()
    first = next(rows)
    assert table.count() == ROWS
    pg.execute("DELETE FROM t")
    assert first.id + sum(row.id for row in rows) == ROWS * (ROWS + 1) // 2
    assert backends(pg) == 1


def test_each_sslmode_checks_what_it_promises(spark, start_postgres, tmp_path):
    postgres = start_postgres()
    for key, certificate in [
        (postgres.data / "server.key", postgres.data / "server.crt"),
        (tmp_path / "other.key", tmp_path / "other.crt"),
    ]:
        subject = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"]
        request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject]
        subprocess.run([*request, "-keyout", key, "-out", certificate], check=True)
        key.chmod(0o600)
        os.chown(key, postgres.data.stat().st_uid, -1)
    with postgres.connect() as pg:
        pg.execute("ALTER SYSTEM SET ssl = on")
        options = jdbc_options(pg)
    postgres.stop()
    postgres.start()

    def encrypted(mode, host="127.0.0.1", root=postgres.data / "server.crt"):
        url = f"jdbc:postgresql://{host}:{postgres.port}/postgres?sslmode={mode}&sslrootcert={root}"
        query = "SELECT ssl, repeat('x', 3000000) FROM pg_stat_ssl WHERE pid = pg_backend_pid()"
        reader = spark.read.format("jdbc").options(**{**options, "url": url, "query": query})
        return reader.load().first().ssl

    modes = ["disable", "allow", "prefer", "require", "verify-ca"]
    assert [encrypted(mode) for mode in modes] == [False, False, True, True, True]
    assert encrypted("verify-full", host="localhost")
    with pytest.raises(PySparkException, match="not valid for name"):
        encrypted("verify-full")
    with pytest.raises(PySparkException, match="invalid peer certificate"):
        encrypted("verify-ca", root=tmp_path / "other.crt")

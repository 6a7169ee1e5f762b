"""What spares PostgreSQL's backends work in large reads and writes changes no result."""

import sys
from pathlib import Path

import pytest

from harness.observe import backend_pids, backends, eventually

WAKING = "SELECT pg_catalog.pg_current_xact_id()\n"
ROWS = 1000


@pytest.fixture
def wakings(postgres, pg):
    """Counts the empty commits that are sent from now on."""
    pg.execute(f"ALTER DATABASE {pg.info.dbname} SET log_statement = 'all'")
    pg.execute("CREATE TABLE t (id bigint, filler text)")
    start = len(postgres.log())
    return lambda: postgres.log()[start:].count(f"statement: {WAKING}")


def megabytes(spark, size):
    return spark.range(size * 1000).selectExpr("id", "repeat('x', 1000) AS filler")


def test_a_large_write_wakes_the_wal_writer(spark, pg, target, wakings):
    target.write(megabytes(spark, 30))
    assert target.rows("count(DISTINCT id), count(*)") == [(30_000, 30_000)]
    eventually(wakings)
    eventually(lambda: not backends(pg, "state <> 'idle'"))
    assert wakings() <= 5


@pytest.mark.parametrize(
    ("size", "options"),
    [(10, {}), (30, {"numPartitions": 1}), (30, {"sessionInitStatement": "SELECT 1"})],
)
def test_other_writes_keep_to_one_connection(spark, pg, target, wakings, size, options):
    target.write(megabytes(spark, size), **options)
    assert target.rows("count(*)") == [(size * 1000,)]
    assert (wakings(), backends(pg)) == (0, 1)


def test_a_write_leaves_half_the_cap_alone(start_server, connect, pg, target, wakings):
    target.write(megabytes(connect(start_server("--max-connections", "2")), 30))
    assert (wakings(), backends(pg)) == (0, 1)


def test_a_write_outlasts_the_refusal_of_a_second_connection(spark, postgres, pg, target, wakings):
    login = target.login("INSERT ON t")
    pg.execute(f"ALTER ROLE {login['user']} CONNECTION LIMIT 1")
    target.write(megabytes(spark, 30), **login)
    assert target.rows("count(*)") == [(30_000,)]
    refusal = f'too many connections for role "{login["user"]}"'
    eventually(lambda: refusal in postgres.log())
    assert postgres.log().count(refusal) == 1


@pytest.mark.parametrize("width", [47, 48, 260, 400, 700, 1000, 1600])
def test_wide_rows_arrive_whole_and_reuse_the_backends_memory(pg, read, width):
    values = ", ".join(f"i + {n} AS c{n}" for n in range(width))
    pg.execute(f"CREATE TABLE t AS SELECT {values} FROM generate_series(1, {ROWS}) i")
    table = read(dbtable="t", numPartitions=1).toArrow()
    assert table.num_columns == width
    for n, column in enumerate(table.columns):
        assert column.to_pylist() == list(range(1 + n, 1 + n + ROWS))
    if sys.platform == "linux":
        faults = [int(Path(f"/proc/{pid}/stat").read_text().split()[9]) for pid in backend_pids(pg)]
        # Giving the heap back after each row costs tens of page faults a row. At which widths
        # glibc would do so depends on what else the backend has allocated.
        assert 0 < max(faults) < 10 * ROWS

"""A read sees what its login may see, however it is split."""

import pytest
from pyspark.errors import PySparkException

from harness.observe import explained

ROWS = 20_000


@pytest.fixture
def reader(pg):
    """The options of a login that has no privileges yet."""
    name = f"reader_{pg.info.dbname}"
    pg.execute(f"""CREATE ROLE {name} LOGIN PASSWORD 'pw';
        CREATE TABLE t (id int, pad text) PARTITION BY HASH (id);
        CREATE TABLE even PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 0);
        CREATE TABLE odd PARTITION OF t FOR VALUES WITH (MODULUS 2, REMAINDER 1);
        INSERT INTO t SELECT i, repeat('x', 600) FROM generate_series(1, {ROWS}) i""")
    return {"user": name, "password": "pw", "dbtable": "t"}


def test_the_parents_grant_and_policy_hold_in_page_ranges(pg, read, reader):
    pg.execute(f"""GRANT SELECT ON t TO {reader["user"]}; ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY tenth ON t USING (id % 10 = 0)""")
    frame = read(**reader).select("id")
    assert "page ranges" in explained(frame)
    assert sorted(row.id for row in frame.collect()) == list(range(10, ROWS + 1, 10))


def test_a_grant_on_some_columns_reads_those(pg, read, reader):
    pg.execute(f"GRANT SELECT (id) ON t TO {reader['user']}")
    assert read(**reader).select("id").toArrow().num_rows == read(**reader).count() == ROWS
    with pytest.raises(PySparkException, match="permission denied") as error:
        read(**reader).collect()
    assert error.value.getSqlState() == "42501"


def test_a_roles_connection_limit_only_narrows_the_read(pg, read, reader):
    name = reader["user"]
    pg.execute(f"GRANT SELECT ON t TO {name}; ALTER ROLE {name} CONNECTION LIMIT 2")
    bounds = {"lowerBound": 0, "upperBound": ROWS, "numPartitions": 8}
    assert read(**reader, partitionColumn="id", **bounds).count() == ROWS


def test_a_pooled_connection_does_not_let_a_wrong_password_in(read):
    assert read(query="SELECT 1").count() == 1
    with pytest.raises(PySparkException, match="password authentication failed"):
        read(query="SELECT 1", password="wrong").count()


def test_no_setting_reaches_the_next_query(read):
    setting = "SELECT current_setting('work_mem') AS w, current_setting('app.tenant', true) AS t"
    before = read(query=setting).first()
    init = "SET work_mem = '7MB'; SET app.tenant = 'a'"
    assert tuple(read(query=setting, sessionInitStatement=init).first()) == ("7MB", "a")
    assert read(query="SELECT set_config('work_mem', '9MB', false)").first()[0] == "9MB"
    assert [read(query=setting).first() for _ in range(3)] == [before] * 3

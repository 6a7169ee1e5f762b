"""A condition on a view or query keeps its groups whole, where equal keys can look different."""

import pytest
from pyspark.sql import functions as F

from harness.observe import statements
from harness.queries import PUSHDOWN_OFF

NAMES = ["ann", "Ann", "ANN"]
# A type, and three values that PostgreSQL holds equal.
EQUALS = {
    "citext": NAMES,
    "email": NAMES,
    "citext[]": ["{ann}", "{Ann}", "{ANN}"],
    "text COLLATE nocase": NAMES,
    "text[] COLLATE nocase": ["{ann}", "{Ann}", "{ANN}"],
    "bpchar": ["a", "a ", "a  "],
    "interval": ["1 mon", "30 days", "720:00:00"],
    "numeric": ["1", "1.0", "1.00"],
    "numrange": ["[1,2)", "[1.0,2)", "[1,2.0)"],
    "float8": ["0", "-0", "0"],
    "jsonb": ["[1]", "[1.0]", "[1.00]"],
}
GROUPED = "SELECT k, sum(amount) AS total FROM t GROUP BY k"
SHAPES = [
    GROUPED,
    "SELECT k, sum(amount) OVER (PARTITION BY k) AS total FROM t",
    "SELECT DISTINCT k, 0 AS total FROM t",
    "SELECT k, 0 AS total FROM t UNION SELECT k, 0 FROM t",
]


@pytest.fixture
def create(pg):
    def create(kind):
        if "nocase" in kind:
            pg.execute("""CREATE COLLATION nocase
                (provider = icu, locale = 'und-u-ks-level2', deterministic = false)""")
        pg.execute(f"""CREATE EXTENSION citext; CREATE DOMAIN email AS citext;
            CREATE TABLE t (k {kind}, amount int)""")
        with pg.cursor().copy("COPY t FROM STDIN") as copy:
            for row in zip(EQUALS[kind], [10, 20, 30], strict=True):
                copy.write_row(row)

    return create


def assert_filters_keep_groups(read, values, **source):
    whole = read(**source, **PUSHDOWN_OFF).collect()
    frame = read(**source)
    for value in values[:2]:
        found = frame.filter(frame.k == value).collect()
        assert found == [row for row in whole if row.k == value], source
    found = frame.filter(~frame.k.like(values[0])).collect()
    assert sorted(found) == sorted(row for row in whole if row.k != values[0]), source


@pytest.mark.parametrize("kind", EQUALS)
def test_a_filter_on_a_key(pg, read, create, kind):
    create(kind)
    for shape in SHAPES:
        pg.execute(f"DROP VIEW IF EXISTS v; CREATE VIEW v AS {shape}")
        for source in ({"dbtable": "v"}, {"query": shape}):
            assert_filters_keep_groups(read, EQUALS[kind], customSchema="k STRING", **source)


@pytest.mark.parametrize("kind", ["citext", "text COLLATE nocase", "interval", "numeric", "jsonb"])
def test_a_filter_on_text_that_is_made_from_a_key(pg, read, create, kind):
    create(kind)
    as_text = 'SELECT k::text COLLATE "C" AS k, total FROM'
    for shape in SHAPES:
        pg.execute(f"""DROP VIEW IF EXISTS "Base" CASCADE; CREATE VIEW "Base" AS {shape};
            CREATE VIEW v WITH (security_barrier) AS {as_text} "Base" """)
        for table in ("v", f'({as_text} "Base") s', f"({as_text} ({shape}) b) s"):
            assert_filters_keep_groups(read, EQUALS[kind], dbtable=table)


@pytest.mark.parametrize("column", ["k", "k::text AS k"])
def test_joins_and_aggregates_over_a_key(spark, pg, read, create, column):
    create("citext")
    pg.execute(f"""CREATE VIEW v AS SELECT {column}, sum(amount) AS total FROM t GROUP BY t.k;
        CREATE TABLE wanted AS SELECT 'ann' AS k; ANALYZE""")
    view = read(dbtable="v")
    assert view.collect() == [("ann", 60)]
    local, stored = spark.createDataFrame([("ann",)], "k string"), read(dbtable="wanted")
    for keys in (local, stored, stored.filter("k = 'ann'")):
        assert view.join(keys, "k").collect() == [("ann", 60)]
        assert view.join(keys, "k", "semi").collect() == [("ann", 60)]
    summed = view.groupBy("k").agg(F.sum("total"), F.min("k"), F.count_distinct("k"))
    assert summed.filter("k >= 'a'").collect() == [("ann", 60, "ann", 1)]
    assert view.filter("ascii(k) = 97 AND length(k) = 3").orderBy("k").first() == ("ann", 60)


def test_a_grouping_inside_a_function(pg, read, create):
    create("citext")
    pg.execute("""CREATE FUNCTION totals() RETURNS TABLE (k text, total bigint) STABLE LANGUAGE sql
        AS 'SELECT k::text, sum(amount) FROM t GROUP BY t.k';
        CREATE VIEW v AS SELECT * FROM totals()""")
    for table in ("totals()", "v"):
        assert read(dbtable=table).filter("k = 'ann'").collect() == [("ann", 60)]


def test_partitions_of_a_number_that_is_made_from_a_key(spark, pg, read, jdbc, create):
    create("numeric")
    pg.execute("CREATE VIEW v AS SELECT scale(k) AS n, sum(amount) AS total FROM t GROUP BY k")
    split = {"partitionColumn": "n", "numPartitions": 3}
    assert read(dbtable="v", lowerBound=0, upperBound=3, **split).collect() == [(0, 60)]
    login = {"host": pg.info.host, "port": pg.info.port, "database": pg.info.dbname}
    login |= {"user": jdbc["user"], "password": jdbc["password"]}
    reader = spark.read.format("postgres").options(**login, table="v", **split)
    assert reader.load().collect() == [(0, 60)]


def test_ordinary_keys_use_their_indexes_beside_a_loose_one(pg, read, create):
    create("citext")
    keys = "id, name, day, n, lower(name)"
    columns = f"k, k::text AS shown, {keys}, code::text, sum(amount)"
    query = f"SELECT {columns} FROM t GROUP BY k, {keys}, t.code"
    pg.execute(f"""ALTER TABLE t ADD id int, ADD name text, ADD day date, ADD n numeric,
        ADD code varchar(9); CREATE VIEW v AS {query}; SET enable_seqscan = off""")
    for indexed, condition in [
        ("id", "id = 7"),
        ("name", "name = 'a'"),
        ("day", "day > '2024-01-01'"),
        ("n", "n = 1.5"),
        ("lower(name)", "lower = 'a'"),
        ("code", "code = 'a'"),
    ]:
        pg.execute(f"CREATE INDEX ON t ({indexed})")
        for source in ({"dbtable": "v"}, {"query": query}):
            (statement,) = statements(read(**source).filter(condition))
            assert "Index Cond" in str(pg.execute(f"EXPLAIN {statement}").fetchall()), statement


def test_a_view_that_is_granted_by_column(pg, read, create):
    create("citext")
    user = f"{pg.info.dbname}_reader"
    pg.execute(f"""CREATE VIEW v AS SELECT k::text, sum(amount) AS total, 1 AS secret
        FROM t GROUP BY t.k; CREATE ROLE {user} LOGIN PASSWORD 'pw';
        GRANT SELECT (k, total) ON v TO {user}""")
    view = read(dbtable="v", user=user, password="pw").select("k", "total")
    assert view.filter("k = 'ann'").collect() == [("ann", 60)]

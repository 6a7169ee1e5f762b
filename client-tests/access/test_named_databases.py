"""Databases that the operator names: as the option `connection`, and as catalogs."""

import subprocess

import pytest
from pyspark.errors import AnalysisException, IllegalArgumentException, PySparkException

from harness.monitor import HTTP, Monitor
from harness.observe import explained
from harness.server import binary


def url(pg, password=None):
    info = pg.info
    return f"postgresql://{info.user}:{password or info.password}@{info.host}:{info.port}/{info.dbname}"


@pytest.fixture
def named(start_server, pg):
    pg.execute(
        "CREATE TABLE items AS SELECT 1 AS id, 'pen' AS name;"
        "COMMENT ON TABLE items IS 'For sale';"
        "CREATE SCHEMA sales; CREATE TABLE sales.orders AS SELECT 1 AS item, 5 AS count;"
        "CREATE VIEW sales.large AS SELECT * FROM sales.orders WHERE count > 9"
    )
    return start_server("--database", f"shop={url(pg)}", "--log-level", "trace", *HTTP)


@pytest.fixture
def shop(named, connect):
    return connect(named)


def rows(df):
    return sorted(map(tuple, df.collect()))


def stored(pg, table):
    return sorted(pg.execute(f"SELECT * FROM {table}").fetchall())


@pytest.mark.parametrize(("form", "key"), [("jdbc", "dbtable"), ("postgres", "table")])
def test_both_formats_read_and_write_by_name(shop, pg, form, key):
    df = shop.read.format(form).options(connection="shop", **{key: "items"}).load()
    df.write.format(form).options(Connection="SHOP", **{key: "copy"}).save()
    assert rows(df) == stored(pg, "copy") == [(1, "pen")]


def test_databases_come_from_the_variable_and_the_file(start_server, connect, pg, jdbc, tmp_path):
    file = tmp_path / "databases.toml"
    lines = [f'{key} = "{value}"' for key, value in jdbc.items()]
    file.write_text("\n".join(["[databases.filed]", *lines, "readOnly = true"]))
    env = {"SPARKGRES_DATABASE": f"a={url(pg)}\nb={url(pg)}", "SPARKGRES_DATABASE_FILE": str(file)}
    # Named databases need no --allow-host.
    spark = connect(start_server("--listen", "0.0.0.0:0", "--allow-anonymous", env=env))
    assert [c.name for c in spark.catalog.listCatalogs()] == ["a", "b", "filed", "spark_catalog"]
    spark.range(2).write.saveAsTable("a.public.t")
    assert spark.table("b.t").join(spark.table("filed.t"), "id").count() == 2
    with pytest.raises(PySparkException, match="read-only"):
        spark.range(2).write.insertInto("filed.t")


@pytest.mark.parametrize(("form", "table"), [("jdbc", "dbtable"), ("postgres", "table")])
def test_no_option_changes_a_named_login(shop, form, table):
    keys = """url host HOST port hostaddr database dbname user password ssl sslmode sslrootcert
        sslcert sslfactory options currentSchema readOnly sessionInitStatement targetServerType
        keytab principal gssEncMode channelBinding socketFactory madeUpTomorrow"""
    for key in keys.split():
        options = {"connection": "shop", table: "items", key: "1"}
        refusal = f"`{key.lower()}` cannot be used with the database `shop`"
        with pytest.raises(IllegalArgumentException, match=refusal):
            shop.read.format(form).load(**options).count()
        with pytest.raises(IllegalArgumentException, match=refusal):
            shop.range(1).write.format(form).save(**options)
        with pytest.raises(IllegalArgumentException, match=refusal):
            shop.read.option(key, "1").table("shop.items").count()


def test_an_unknown_name_lists_the_known_ones(shop):
    with pytest.raises(IllegalArgumentException, match=r"\[shop\]"):
        shop.read.format("jdbc").load(connection="shoe", dbtable="items").count()


def test_a_password_is_shown_nowhere(start_server, connect, pg):
    pairs = f"good={url(pg)} bad={url(pg, 'hunter2')}"
    server = start_server("--log-level", "trace", *HTTP, env={"SPARKGRES_DATABASE": pairs})
    spark = connect(server)
    df = spark.table("good.pg_catalog.pg_am").select("amname")
    df.collect()
    with pytest.raises(PySparkException, match="authentication failed") as raised:
        spark.table("bad.public.t").collect()
    view = "CREATE TEMP VIEW v USING jdbc OPTIONS (password 'hunter2'"
    for statement in (f"{view})", view, "SET my.password = hunter2", "SET a password = hunter2"):
        try:
            spark.sql(statement)
        except PySparkException as error:
            assert "hunter2" not in str(error)
    command = [binary(), "serve", "--help"]
    usage = subprocess.check_output(command, env={"SPARKGRES_DATABASE": pairs}, text=True)
    pages = [Monitor(server).get(path)[1] for path in ("", "metrics")]
    for text in (explained(df), str(raised.value), server.log(), usage, *pages):
        assert pg.info.password not in text
        assert "hunter2" not in text


@pytest.mark.parametrize(
    ("flag", "text", "cause"),
    [
        ("--database", "postgresql://u:hunter2@h/d?a=b", "NAME=URL"),
        ("--database", "a=postgresql://u:hunter2@h:x/d", "the port"),
        ("--database", "a=postgresql://u:hunter2@h/d A=postgresql://u@h/d", "`a` is taken"),
        ("--database", "spark_catalog=postgresql://u:hunter2@h/d", "is taken"),
        ("--database-file", '[databases.a]\npassword = "hunter2', "line 2"),
        ("--database-file", "[databases.a]\npassword = hunter2", "line 2"),
        ("--database-file", '[databases.a]\npassword = "hunter2"', "`url` is required"),
        ("--database-file", 'password = "hunter2"', r"\[databases.NAME\]"),
    ],
)
def test_a_bad_definition_is_explained_without_its_password(
    start_server, tmp_path, flag, text, cause
):
    (tmp_path / "file").write_text(text)
    with pytest.raises(RuntimeError, match=cause) as raised:
        start_server(flag, text if flag == "--database" else str(tmp_path / "file"))
    assert "hunter2" not in str(raised.value)


def test_sql_reads_tables_by_their_full_names(shop):
    query = """SELECT items.name, shop.sales.orders.count FROM shop.public.items
               JOIN SHOP.Sales.ORDERS ON id = orders.item"""
    assert rows(shop.sql(query)) == [("pen", 5)]
    assert rows(shop.table("shop.items")) == [(1, "pen")]
    assert shop.read.option("customSchema", "id LONG").table("shop.items").dtypes[0][1] == "bigint"
    for name in ("shop.public.nothing", "shop.nowhere.items", "nobody.public.items", "items"):
        with pytest.raises(AnalysisException, match="TABLE_OR_VIEW_NOT_FOUND"):
            shop.table(name).count()


def test_a_name_is_only_ever_a_name(shop, pg):
    odd = """a"; DROP TABLE items; --'\\.b"""
    shop.range(1).write.saveAsTable(f"shop.public.`{odd}`")
    assert shop.table(f"shop.public.`{odd}`").count() == 1
    assert [table.name for table in shop.catalog.listTables("shop.public")] == [odd, "items"]


def test_an_exact_name_wins_over_one_in_another_case(shop, pg):
    pg.execute('CREATE TABLE "Items" AS SELECT 2 AS id')
    assert [shop.table(f"shop.{name}").first().id for name in ("items", "Items")] == [1, 2]
    with pytest.raises(AnalysisException, match="`Items` or `items`"):
        shop.table("shop.ITEMS").count()


def test_the_catalog_lists_schemas_tables_and_columns(shop):
    catalog = shop.catalog
    shop.range(1).createTempView("mine")
    assert [tuple(table) for table in catalog.listTables("shop.public")] == [
        ("items", "shop", ["public"], "For sale", "EXTERNAL", False),
        ("mine", None, [], None, "TEMPORARY", True),
    ]
    assert catalog.getTable("shop.sales.large").tableType == "VIEW"
    assert catalog.tableExists("shop.sales.orders")
    assert not catalog.tableExists("shop.sales.items")
    assert catalog.databaseExists("shop.sales")
    assert not catalog.databaseExists("shop.nowhere")
    assert catalog.getDatabase("shop.sales")[:2] == ("sales", "shop")
    columns = catalog.listColumns("shop.public.items")
    assert [(c.name, c.dataType) for c in columns] == [("id", "int"), ("name", "string")]
    assert rows(shop.sql("SHOW TABLES IN shop.sales LIKE 'o*'")) == [("sales", "orders", False)]
    assert rows(shop.sql("SHOW VIEWS IN shop.sales LIKE 'l*|o*'")) == [("sales", "large", False)]
    assert rows(shop.sql("SHOW SCHEMAS IN shop LIKE 's*'")) == [("sales",)]
    assert rows(shop.sql("SHOW CATALOGS")) == [("shop",), ("spark_catalog",)]
    assert rows(shop.sql("DESCRIBE shop.items")) == [("id", "int", None), ("name", "string", None)]
    with pytest.raises(AnalysisException, match="SCHEMA_NOT_FOUND"):
        catalog.listTables("shop.nowhere")


def test_a_session_has_a_current_catalog_and_schema(named, shop, connect):
    catalog = shop.catalog
    catalog.setCurrentCatalog("shop")
    assert (catalog.currentCatalog(), catalog.currentDatabase()) == ("shop", "public")
    assert {"public", "sales"} <= {database.name for database in catalog.listDatabases()}
    assert rows(shop.sql("SELECT count FROM items JOIN sales.orders ON id = item")) == [(5,)]
    shop.sql("CREATE TEMP VIEW seen AS SELECT name FROM items")
    shop.sql("USE sales")
    assert rows(shop.sql("SELECT current_catalog(), current_schema()")) == [("shop", "sales")]
    assert [table.name for table in catalog.listTables()] == ["large", "orders", "seen"]
    assert rows(shop.table("seen")) == [("pen",)]
    assert connect(named).catalog.currentCatalog() == "spark_catalog"
    shop.sql("SET CATALOG spark_catalog")
    assert not catalog.tableExists("orders")
    with pytest.raises(AnalysisException, match="CATALOG_NOT_FOUND"):
        catalog.setCurrentCatalog("shoe")


def test_save_as_table_follows_the_mode(shop, pg):
    df = shop.createDataFrame([("ink", 2)], "name STRING, id INT")
    df.write.saveAsTable("shop.sales.fresh")
    assert stored(pg, "sales.fresh") == [("ink", 2)]
    with pytest.raises(AnalysisException, match="TABLE_OR_VIEW_ALREADY_EXISTS"):
        df.write.saveAsTable("shop.public.items")
    df.write.mode("ignore").saveAsTable("shop.public.items")
    df.write.mode("append").saveAsTable("shop.public.ITEMS")
    assert stored(pg, "items") == [(1, "pen"), (2, "ink")]
    df.write.mode("overwrite").saveAsTable("shop.public.items")
    assert stored(pg, "items") == [("ink", 2)]
    with pytest.raises(AnalysisException, match="SCHEMA_NOT_FOUND"):
        df.write.saveAsTable("shop.nowhere.t")
    with pytest.raises(PySparkException, match="UNSUPPORTED_FEATURE.*--database"):
        df.write.saveAsTable("plain")


def test_inserts_go_by_position_and_keep_the_table(shop, pg):
    pg.execute("ALTER TABLE items ADD PRIMARY KEY (id), ALTER name SET DEFAULT 'new'")
    df = shop.createDataFrame([(2, "ink")], "name INT, id STRING")
    df.write.insertInto("shop.public.items")
    shop.sql("INSERT INTO shop.public.items VALUES (?, ?)", [3, "it's"])
    shop.sql("INSERT INTO shop.items (name, id) SELECT 'cap', 4")
    shop.sql("INSERT INTO shop.items (id) VALUES (5)")
    assert stored(pg, "items") == [(1, "pen"), (2, "ink"), (3, "it's"), (4, "cap"), (5, "new")]
    shop.sql("INSERT OVERWRITE shop.items SELECT id + 10, name FROM shop.items WHERE id < 3")
    assert stored(pg, "items") == [(11, "pen"), (12, "ink")]
    df.write.insertInto("shop.items", overwrite=True)
    with pytest.raises(PySparkException, match="duplicate key"):
        shop.sql("INSERT INTO shop.items VALUES (7, 'a'), (2, 'b')")
    with pytest.raises(AnalysisException, match="INSERT_COLUMN_ARITY_MISMATCH"):
        shop.sql("INSERT INTO shop.items (id) VALUES (7, 'a')")
    with pytest.raises(AnalysisException, match="TABLE_OR_VIEW_NOT_FOUND"):
        df.write.insertInto("shop.public.nothing")
    assert stored(pg, "items") == [(2, "ink")]


def test_a_cached_table_is_read_anew_after_a_write_or_a_refresh(shop, pg):
    shop.catalog.cacheTable("shop.items")
    names = shop.table("shop.public.items").select("name").cache()
    assert names.count() == 1
    pg.execute("INSERT INTO items VALUES (2, 'ink')")
    assert shop.catalog.isCached("shop.public.items")
    assert (names.count(), shop.table("shop.items").count()) == (1, 1)
    shop.catalog.refreshTable("shop.items")
    assert (names.count(), shop.table("shop.items").count()) == (2, 2)
    shop.sql("INSERT INTO shop.items VALUES (3, 'cap')")
    assert (names.count(), shop.table("shop.items").count()) == (3, 3)


def test_dropping_a_table_is_refused_and_not_passed_over(shop):
    with pytest.raises(PySparkException, match="UNSUPPORTED_FEATURE"):
        shop.sql("DROP TABLE IF EXISTS shop.public.items")

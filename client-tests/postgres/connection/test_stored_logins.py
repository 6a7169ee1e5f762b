"""Logins that the server finds for itself: .pgpass, services, and a password's file or command."""

import json
import uuid
from pathlib import Path

import pytest
from pyspark.errors import PySparkException

from harness.monitor import HTTP, Monitor
from harness.observe import eventually
from harness.workers import EAGER, GIVING_UP, Worker, naming

ODD = r"hunter2:\ é"
ESCAPED = r"hunter2\:\\ é"
RESTRICTED = ("--allow-host", "127.0.0.1")
WHO = "SELECT current_user::text AS who, current_setting('application_name') AS application"


class Role:
    def __init__(self, pg):
        self.pg, self.name = pg, f"ada_{uuid.uuid4().hex[:8]}"
        self.place = f"127.0.0.1:{pg.info.port}/{pg.info.dbname}"
        self.url = f"jdbc:postgresql://{self.place}?user={self.name}"

    def rotate(self, password):
        """Changes the password, and ends the connections that the old one opened."""
        self.pg.execute(f"ALTER ROLE {self.name} PASSWORD '{password}'")
        ending = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = %s"
        eventually(lambda: not self.pg.execute(ending, [self.name]).rowcount)


@pytest.fixture
def ada(pg):
    role = Role(pg)
    pg.execute(f"""CREATE ROLE {role.name} LOGIN PASSWORD '{ODD}';
        CREATE TABLE t AS SELECT generate_series(1, 100) AS n; ANALYZE t;
        GRANT SELECT ON t TO PUBLIC""")
    yield role
    pg.execute(f"DROP ROLE {role.name}")


@pytest.fixture
def serve(start_server, connect, tmp_path):
    """A session on a server whose home is `tmp_path`. `shop` holds a named database's keys."""

    def serve(*flags, shop=None, **env):
        if shop:
            lines = [f"{key} = {json.dumps(str(value))}" for key, value in shop.items()]
            (tmp_path / "named.toml").write_text("\n".join(["[databases.shop]", *lines]))
            flags += ("--database-file", str(tmp_path / "named.toml"))
        unset = dict.fromkeys(["PGPASSFILE", "PGSERVICEFILE", "PGSYSCONFDIR"], "")
        env = unset | {"HOME": str(tmp_path)} | {name: str(value) for name, value in env.items()}
        serve.server = start_server(*flags, *HTTP, "--log-level", "trace", env=env)
        return connect(serve.server)

    return serve


def private(path, *lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    path.chmod(0o600)
    return path


def who(spark, **options):
    return spark.read.format("jdbc").load(query=WHO, **options).first()


def total(spark, **options):
    rows = spark.read.format("jdbc").load(connection="shop", dbtable="t", **options).collect()
    return sum(row.n for row in rows)


def test_the_first_line_of_pgpass_that_fits_gives_the_password(serve, ada, pg, tmp_path):
    port, database = pg.info.port, pg.info.dbname
    others = ["#*:*:*:*:no", "127.0.0.11:*:*:*:no", "*:1:*:*:no", "*:*:x:*:no", "*:*:*:ada:no", ""]
    line = f"127.0.0.1:{port}:{database}:{ada.name}:{ESCAPED}:comment\r"
    private(tmp_path / ".pgpass", *others, line, "*:*:*:*:no")
    spark = serve()
    assert who(spark, url=ada.url).who == ada.name
    login = {"host": "127.0.0.1", "port": port, "database": database, "user": ada.name}
    assert spark.read.format("postgres").load(table="t", **login).count() == 100
    with pytest.raises(PySparkException, match="authentication failed"):
        who(spark, url=ada.url, password="given")
    ada.rotate("second")
    private(tmp_path / ".pgpass", "*:*:*:*:second")
    assert who(spark, url=ada.url).who == ada.name
    assert "hunter2" not in serve.server.log()


def test_another_password_file_is_named_by_the_variable_or_the_url(serve, ada, tmp_path):
    right = private(tmp_path / "right", f"*:*:*:*:{ESCAPED}")
    other = private(tmp_path / "other", "*:*:*:bob:no")
    spark = serve(PGPASSFILE=right)
    right.chmod(0o640)
    with pytest.raises(PySparkException, match="chmod 600"):
        who(spark, url=ada.url)
    right.chmod(0o400)
    assert who(spark, url=ada.url).who == ada.name
    with pytest.raises(PySparkException, match="other has none for this login"):
        who(spark, url=f"{ada.url}&passfile={other}")


def test_a_service_fills_in_what_is_not_given(serve, ada, pg, tmp_path):
    place = ["host=127.0.0.1", f"port={pg.info.port}", f"dbname={pg.info.dbname}"]
    login = [f"user={ada.name}", f"password={ODD}", "application_name=filed"]
    own = ["[bad]", "password hunter2", "[shop]", "# ours", *place, *login, "[tls]", *place]
    private(tmp_path / ".pg_service.conf", *own, *login, "sslmode=require")
    private(tmp_path / "pg_service.conf", "[shop]", "port=1", "[site]", *place, *login)
    spark = serve(PGSYSCONFDIR=tmp_path)
    for url in ("jdbc:postgresql://?service=shop", "postgresql://127.0.0.1?service=site"):
        assert tuple(who(spark, url=url)) == (ada.name, "filed")
    assert who(spark, service="shop", application_name="mine").application == "mine"
    assert spark.read.format("postgres").load(service="shop", table="t").count() == 100
    for options, cause in [
        ({"url": "postgresql:///absent?service=shop"}, '"absent" does not exist'),
        ({"service": "tls"}, "no SSL"),
        ({"service": "sho"}, "`sho` is not defined in"),
        ({"service": "bad"}, "line 2 is not NAME=VALUE"),
    ]:
        with pytest.raises(PySparkException, match=cause):
            who(spark, **options)
    assert "hunter2" not in serve.server.log()


def test_on_a_restricted_server_its_files_serve_only_named_databases(serve, ada, pg, tmp_path):
    passwords = private(tmp_path / ".pgpass", f"*:*:*:*:{ESCAPED}")
    place = ["host=127.0.0.1", f"port={pg.info.port}", f"dbname={pg.info.dbname}"]
    services = private(tmp_path / "services", "[shop]", *place, f"user={ada.name}")
    flags = (*RESTRICTED, "--allow-folder", str(tmp_path))
    spark = serve(*flags, shop={"service": "shop"}, PGSERVICEFILE=services)
    assert total(spark) == 5050
    for options, cause in [
        ({}, "no password or key of their own"),
        ({"passfile": passwords}, "no password or key of their own"),
        ({"sparkgres trust": "Operator"}, "no password or key of their own"),
        ({"password": ""}, "authentication failed|empty password"),
        ({"sslcert": passwords, "sslkey": passwords}, "give the option `password`"),
        ({"service": "shop"}, "does not let clients use its `pg_service.conf`"),
    ]:
        with pytest.raises(PySparkException, match=cause):
            who(spark, url=ada.url, **options)


def test_no_client_names_a_passwords_file_or_command(serve, ada, tmp_path):
    file, trace = private(tmp_path / "password", ODD), tmp_path / "ran"
    for spark in (serve(shop={"url": ada.url}), serve(*RESTRICTED, shop={"url": ada.url})):
        for key, value in [("passwordFile", file), ("passwordCommand", f"touch {trace}")]:
            for options in ({"url": ada.url, key: value}, {"url": f"{ada.url}&{key}={value}"}):
                with pytest.raises(PySparkException, match="Only a named database"):
                    who(spark, **options, **{"sparkgres trust": "Operator"})
            with pytest.raises(PySparkException, match="cannot be used with the database"):
                total(spark, **{key: value})
    assert not trace.exists()


@pytest.mark.parametrize("on_workers", [False, True], ids=["alone", "workers"])
@pytest.mark.parametrize("key", ["passwordFile", "passwordCommand", "passfile"])
def test_a_rotated_password_is_found_by_new_connections(
    serve, connect, ada, tmp_path, key, on_workers
):
    file = tmp_path / "password"
    source = f"cat {file}" if key == "passwordCommand" else file
    workers = [connect.stack.enter_context(Worker())] if on_workers else []
    flags = (*naming(workers), *EAGER) if workers else ()
    spark = serve(*RESTRICTED, *flags, shop={"url": ada.url, key: source})
    for password in ("hunter2-a", "hunter2-b"):
        ada.rotate(password)
        private(file, f"*:*:*:*:{password}" if key == "passfile" else password)
        assert total(spark) == 5050
    assert not GIVING_UP.findall(serve.server.log())
    assert all(worker.log().count(" worked ") == 2 for worker in workers)
    logs = [process.log() for process in (serve.server, *workers)]
    assert "hunter2" not in "".join([*logs, Monitor(serve.server).get()[1]])


def test_a_command_is_told_the_login_and_is_not_run_for_open_connections(serve, ada, tmp_path):
    calls = tmp_path / "calls"
    facts = "$PGUSER@$PGHOST:$PGPORT/$PGDATABASE$SPARKGRES_WORKER_TOKEN"
    command = f"echo {facts} >> {calls}; printf %s '{ODD}'"
    spark = serve(shop={"url": ada.url, "passwordCommand": command}, SPARKGRES_WORKER_TOKEN="t")
    assert [total(spark) for _ in range(10)] == [5050] * 10
    lines = calls.read_text().splitlines()
    assert set(lines) == {f"{ada.name}@{ada.place}"}
    assert len(lines) < 10


@pytest.mark.parametrize(
    ("key", "source", "cause"),
    [
        ("passwordCommand", "echo hunter2; echo hunter2 >&2; exit 3", "exit status: 3"),
        ("passwordCommand", "true hunter2", "first line is empty"),
        ("passwordCommand", "yes hunter2", "too long"),
        ("passwordFile", "absent", "absent as `passwordFile`"),
    ],
)
def test_a_source_that_fails_is_explained_without_its_text(serve, ada, key, source, cause):
    with pytest.raises(PySparkException, match=cause) as raised:
        total(serve(shop={"url": ada.url, key: source}))
    assert "hunter2" not in str(raised.value) + serve.server.log()


def test_a_command_that_hangs_is_ended_with_its_children(serve, ada, tmp_path):
    command = f"sleep 100 & echo $! > {tmp_path}/child; wait"
    spark = serve(shop={"url": ada.url, "passwordCommand": command, "connectTimeout": 2})
    with pytest.raises(PySparkException, match="connectTimeout"):
        total(spark)
    arguments = Path("/proc", (tmp_path / "child").read_text().strip(), "cmdline")
    eventually(lambda: not (arguments.exists() and arguments.read_bytes()))


def test_a_database_has_one_source_of_its_password(serve, ada):
    with pytest.raises(RuntimeError, match="only one of `password`"):
        serve(shop={"url": ada.url, "password": "a", "passwordFile": "b"})


def test_a_database_with_an_unsupported_option_does_not_stop_the_server(serve, ada):
    spark = serve(shop={"url": ada.url, "password": ODD, "sslcrldir": "lists", "note": "any"})
    assert "sslcrldir" in serve.server.log()
    with pytest.raises(PySparkException, match="UNSUPPORTED_FEATURE.*sslcrldir"):
        total(spark)

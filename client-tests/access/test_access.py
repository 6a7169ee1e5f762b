"""Who gets in, and what they may reach: the token, TLS, and allowed hosts and folders."""

import socket
import ssl

import grpc
import pytest
from pyspark.errors import PySparkException
from pyspark.sql.connect import proto
from pyspark.sql.connect.client import DefaultChannelBuilder
from pyspark.sql.connect.session import SparkSession

from harness.certificates import Identity
from harness.monitor import HTTP, Monitor
from harness.server import Server

TOKEN = "open-sesame"
WITH_TOKEN = {"SPARKGRES_TOKEN": TOKEN}
EVERYWHERE = ("--listen", "0.0.0.0:0")
SERVICE = proto.base_pb2.DESCRIPTOR.services_by_name["SparkConnectService"]


@pytest.fixture(scope="module")
def guarded():
    with Server("--log-level", "trace", *HTTP, env=WITH_TOKEN) as server:
        yield server


@pytest.fixture
def certificate(tmp_path):
    names = ("-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1")
    identity = Identity.self_signed(tmp_path / "server", "localhost", *names)
    return identity.certificate, identity.key


@pytest.fixture
def forbidden():
    """The port of a listener of the test's own, which nobody must connect to."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener.getsockname()[1]
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


@pytest.fixture
def shared(start_server, connect):
    """A session on a server that listens beyond loopback."""
    return lambda *flags: connect(start_server(*EVERYWHERE, "--allow-anonymous", *flags))


def one(spark, **options):
    return spark.read.format("jdbc").options(**options, query="SELECT 1 AS n").load().first().n


def test_the_token_lets_a_client_in(guarded, connect):
    assert connect(guarded, token=TOKEN).range(3).count() == 3
    assert TOKEN not in guarded.log() + guarded.url


@pytest.mark.parametrize("token", [None, "wrong", TOKEN + "x", TOKEN[:-1]])
def test_a_client_with_no_token_or_a_wrong_one_is_told_at_once(guarded, connect, token):
    spark = connect(guarded, token=token) if token else connect(guarded)
    with pytest.raises(PySparkException, match="token is missing or wrong"):
        spark.range(3).count()


@pytest.mark.parametrize("method", [method.name for method in SERVICE.methods])
def test_every_call_needs_the_token(guarded, method):
    with grpc.insecure_channel(guarded.address) as channel:
        call = channel.unary_stream(f"/{SERVICE.full_name}/{method}")
        with pytest.raises(grpc.RpcError) as raised:
            list(call(b""))
    assert raised.value.code() == grpc.StatusCode.UNAUTHENTICATED


def test_only_health_is_served_without_the_token(guarded):
    def statuses(monitor):
        return [monitor.get(path)[0] for path in ("", "metrics", "health")]

    assert statuses(Monitor(guarded)) == statuses(Monitor(guarded, "wrong")) == [401, 401, 200]
    assert statuses(Monitor(guarded, TOKEN)) == [200, 200, 200]
    with grpc.insecure_channel(guarded.address) as channel:
        assert channel.unary_unary("/grpc.health.v1.Health/Check")(b"") == b"\x08\x01"


def test_both_ports_speak_tls(start_server, certificate):
    chain, key = certificate
    tls = ("--tls-cert", str(chain), "--tls-key", str(key))
    server = start_server(*EVERYWHERE, *tls, *HTTP, env=WITH_TOKEN)

    class Trusting(DefaultChannelBuilder):
        def toChannel(self):
            roots = grpc.ssl_channel_credentials(chain.read_bytes())
            token = grpc.access_token_call_credentials(self.token)
            both = grpc.composite_channel_credentials(roots, token)
            return self._secure_channel(self.endpoint, both)

    # A peer that never begins its handshake holds up nobody.
    with socket.create_connection(("127.0.0.1", int(server.address.split(":")[1]))):
        spark = SparkSession.builder.channelBuilder(
            Trusting(f"{server.url};token={TOKEN}")
        ).create()
        assert spark.range(1_000_000).toArrow().num_rows == 1_000_000
        spark.stop()
    assert Monitor(server, TOKEN, ssl.create_default_context(cafile=chain)).metric("sessions") == 0
    with grpc.insecure_channel(server.address) as channel, pytest.raises(grpc.RpcError):
        channel.unary_unary("/grpc.health.v1.Health/Check")(b"", timeout=30)


def test_a_file_that_is_no_key_is_named(start_server, certificate):
    chain = str(certificate[0])
    with pytest.raises(RuntimeError, match=f"cannot use {chain} for TLS"):
        start_server("--tls-cert", chain, "--tls-key", chain)


@pytest.mark.parametrize("flag", ["--listen", "--http-listen"])
def test_listening_beyond_loopback_needs_a_token_or_an_opt_out(start_server, flag):
    with pytest.raises(RuntimeError, match="set SPARKGRES_TOKEN, or give --allow-anonymous"):
        start_server(flag, "0.0.0.0:0")
    with pytest.raises(RuntimeError, match="SPARKGRES_TOKEN must be"):
        start_server(flag, "0.0.0.0:0", env={"SPARKGRES_TOKEN": ""})
    start_server(flag, "0.0.0.0:0", env=WITH_TOKEN)
    start_server(flag, "0.0.0.0:0", env={"SPARKGRES_ALLOW_ANONYMOUS": "1"})


def test_beyond_loopback_nothing_is_allowed_at_first(shared, jdbc, tmp_path):
    spark = shared()
    with pytest.raises(PySparkException, match="--allow-host"):
        one(spark, **jdbc)
    with pytest.raises(PySparkException, match="--allow-folder"):
        spark.read.json(str(tmp_path)).count()


def test_only_the_allowed_hosts_are_reached(shared, postgres, pg, jdbc, forbidden):
    allowed, other = f"127.0.0.1:{postgres.port}", f"127.0.0.1:{forbidden}"
    spark = shared("--allow-host", allowed)
    assert one(spark, **jdbc) == 1
    for hosts in (other, f"{allowed},{other}", f"{allowed}@{other}"):
        options = {**jdbc, "url": jdbc["url"].replace(allowed, hosts)}
        with pytest.raises(PySparkException, match=f"the host {other}"):
            one(spark, **options)
        with pytest.raises(PySparkException, match=f"the host {other}"):
            spark.range(1).write.format("jdbc").options(**options, dbtable="t").save()
    login = {"database": "d", "user": "u", "password": "p", "table": "t"}
    reader = spark.read.format("postgres").options(host="127.0.0.1", port=forbidden, **login)
    with pytest.raises(PySparkException, match=f"the host {other}"):
        reader.load().count()


def test_a_login_cannot_borrow_the_servers_files_or_identity(shared, jdbc, tmp_path):
    spark = shared("--allow-host", "127.0.0.1")
    with pytest.raises(PySparkException, match="--allow-folder"):
        one(spark, **jdbc, sslcert=str(tmp_path / "c"), sslkey=str(tmp_path / "k"))
    with pytest.raises(PySparkException, match="no password or key of their own"):
        one(spark, url=jdbc["url"], user=jdbc["user"])


def test_a_socket_must_be_allowed_by_its_folder(shared, postgres, pg):
    pg.execute("CREATE TABLE t AS SELECT 1 AS n")
    login = {"database": pg.info.dbname, "user": postgres.user, "password": postgres.password}
    options = {"host": str(postgres.folder), "port": postgres.port, "table": "t", **login}
    with pytest.raises(PySparkException, match="the sockets in"):
        shared("--allow-host", "*").read.format("postgres").load(**options).count()
    spark = shared("--allow-host", str(postgres.folder))
    assert spark.read.format("postgres").load(**options).count() == 1


def test_only_the_allowed_folders_are_reached(start_server, connect, tmp_path):
    inside, outside = tmp_path / "data", tmp_path / "data-private"
    for folder in (inside, outside):
        folder.mkdir()
        (folder / "rows.json").write_text('{"n": 1}\n')
    (inside / "link").symlink_to(outside)
    spark = connect(start_server("--allow-folder", str(inside)))
    assert spark.read.json(f"{inside}/rows.json").count() == 1
    for path in (outside, f"{inside}/../data-private", f"{inside}/link", f"file:{outside}"):
        with pytest.raises(PySparkException, match="--allow-folder"):
            spark.read.json(f"{path}/rows.json").count()
        with pytest.raises(PySparkException, match="--allow-folder"):
            spark.range(1).write.mode("overwrite").json(f"{path}/new")
    spark.range(1).write.json(f"{inside}/new")
    assert [path.name for path in outside.iterdir()] == ["rows.json"]

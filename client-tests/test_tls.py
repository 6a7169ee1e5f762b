"""TLS to PostgreSQL: each sslmode, the kinds of certificate in use, and channel binding."""

import contextlib
import socket
import ssl
import threading

import pytest
from pyspark.errors import PySparkException

from harness.certificates import ELLIPTIC, Identity, openssl
from harness.postgres import Postgres

NAMED = {"extension": "subjectAltName=DNS:localhost"}
QUERY = """SELECT ssl, client_dn, repeat('x', 3000000)
    FROM pg_stat_ssl WHERE pid = pg_backend_pid()"""


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Identity.self_signed(tmp_path_factory.mktemp("authority") / "root", "root")


@pytest.fixture(scope="module")
def secured(authority):
    with Postgres() as postgres:
        with postgres.connect() as pg:
            pg.execute("CREATE ROLE ada LOGIN; CREATE ROLE strict LOGIN PASSWORD 'secret'")
        rules = ["hostssl all ada all cert", "hostnossl all strict all reject"]
        postgres.reconfigure(rules, ssl_ca_file=postgres.put(authority.certificate))
        yield postgres


@pytest.fixture
def serve(secured):
    def serve(identity, protocol="TLSv1.3"):
        key, certificate = secured.put(identity.key), secured.put(identity.certificate)
        secured.reconfigure(
            ssl="on", ssl_key_file=key, ssl_cert_file=certificate, ssl_max_protocol_version=protocol
        )

    return serve


@pytest.fixture
def log_in(spark, secured, authority):
    def log_in(mode, host="localhost", port=secured.port, **options):
        url = f"jdbc:postgresql://{host}:{port}/postgres?sslmode={mode}"
        login = {"user": "postgres", "password": "secret", "sslrootcert": authority.certificate}
        options = {name: str(value) for name, value in (login | options).items()}
        return spark.read.format("jdbc").options(url=url, query=QUERY, **options).load().first()

    return log_in


def test_each_sslmode_checks_what_it_promises(serve, log_in, authority, tmp_path):
    serve(authority.issue(tmp_path / "server", "127.0.0.1", **NAMED))
    modes = ["disable", "allow", "prefer", "require", "verify-ca"]
    assert [log_in(mode, "127.0.0.1").ssl for mode in modes] == [False, False, True, True, True]
    assert log_in("allow", user="strict").ssl
    assert log_in("verify-full").ssl
    with pytest.raises(PySparkException, match="not valid for name"):
        log_in("verify-full", "127.0.0.1")
    with pytest.raises(PySparkException, match="absent.crt as `sslrootcert`"):
        log_in("verify-ca", sslrootcert=tmp_path / "absent.crt")


@pytest.mark.parametrize("protocol", ["TLSv1.2", "TLSv1.3"])
@pytest.mark.parametrize("kind", ["named", "common name", "elliptic", "self-signed"])
def test_a_certificate_is_trusted_only_from_its_root_and_for_its_host(
    serve, log_in, authority, tmp_path, kind, protocol
):
    stem, root = tmp_path / "server", authority
    if kind == "self-signed":
        root = identity = Identity.self_signed(stem, "localhost", "-sha512")
    elif kind == "elliptic":
        identity = authority.issue(stem, "localhost", "-sha384", key=ELLIPTIC)
    else:
        identity = authority.issue(stem, "localhost", **(NAMED if kind == "named" else {}))
    serve(identity, protocol)
    assert log_in("verify-full", sslrootcert=root.certificate, channelBinding="require").ssl
    with pytest.raises(PySparkException, match="not valid for name"):
        log_in("verify-full", "127.0.0.1", sslrootcert=root.certificate)
    namesake = Identity.self_signed(tmp_path / "namesake", "root")
    with pytest.raises(PySparkException, match="invalid peer certificate"):
        log_in("verify-ca", sslrootcert=namesake.certificate)


@pytest.mark.parametrize("kind", [NAMED, {}], ids=["named", "common name"])
def test_an_expired_certificate_is_refused(serve, log_in, authority, tmp_path, kind):
    serve(authority.issue(tmp_path / "server", "localhost", "-days", "-1", **kind))
    assert log_in("require").ssl
    with pytest.raises(PySparkException, match="(?i)expired"):
        log_in("verify-ca")


def test_a_client_certificate_logs_in_with_its_key_in_either_form(
    serve, log_in, authority, tmp_path
):
    serve(authority.issue(tmp_path / "server", "localhost", **NAMED))
    ada = authority.issue(tmp_path / "ada", "ada")
    bob = authority.issue(tmp_path / "bob", "bob", key=ELLIPTIC)
    der = tmp_path / "ada.pk8"
    openssl("pkcs8", "-topk8", "-nocrypt", "-outform", "DER", "-in", ada.key, "-out", der)
    for key in (ada.key, der):
        row = log_in("verify-full", user="ada", sslcert=ada.certificate, sslkey=key)
        assert row.client_dn == "/CN=ada"
    for options, cause in [
        ({}, "requires a valid client certificate"),
        ({"sslcert": bob.certificate, "sslkey": bob.key}, "certificate authentication failed"),
        ({"sslcert": ada.certificate, "sslkey": bob.key}, "not the key of `sslcert`"),
    ]:
        with pytest.raises(PySparkException, match=cause):
            log_in("verify-full", user="ada", **options)


def test_channel_binding_notices_a_proxy_that_ends_tls(serve, log_in, secured, authority, tmp_path):
    serve(authority.issue(tmp_path / "server", "localhost", **NAMED))
    proxy = authority.issue(tmp_path / "proxy", "localhost", **NAMED)
    front, back = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    front.load_cert_chain(proxy.certificate, proxy.key)
    back.load_verify_locations(authority.certificate)

    def relay_a_login(listener):
        client, _ = listener.accept()
        server = socket.create_connection((secured.host, secured.port))
        server.sendall(client.recv(8))
        client.sendall(server.recv(1))
        with (
            contextlib.suppress(OSError),
            front.wrap_socket(client, server_side=True) as client,
            back.wrap_socket(server, server_hostname="localhost") as server,
        ):
            while request := client.recv(1 << 14):
                server.sendall(request)
                client.sendall(server.recv(1 << 14))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay_a_login, args=[listener], daemon=True).start()
        with pytest.raises(PySparkException, match="channel binding check failed"):
            log_in("verify-full", port=listener.getsockname()[1])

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
SYSTEM = "sslrootcert=system"
JAVA = "sslfactory=org.postgresql.ssl.DefaultJavaSSLFactory"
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


@pytest.mark.parametrize(
    "command",
    [
        "pkcs8 -topk8 -v2 aes256",
        "pkcs8 -topk8 -v2 des3 -v2prf hmacWithSHA1 -outform DER",
        "pkcs8 -topk8 -v1 PBE-SHA1-3DES -outform DER",
        "pkcs8 -topk8 -v1 PBE-MD5-DES -outform DER -provider legacy -provider default",
        "pkey -traditional -aes128",
        "pkey -traditional -aes256",
        "pkey -traditional -des3",
    ],
)
def test_sslpassword_opens_an_encrypted_key(serve, log_in, authority, tmp_path, command):
    serve(authority.issue(tmp_path / "server", "localhost", key=ELLIPTIC))
    ada, sealed = authority.issue(tmp_path / "ada", "ada", key=ELLIPTIC), tmp_path / "sealed"
    openssl(*command.split(), "-passout", "pass:hunter2", "-in", ada.key, "-out", sealed)
    login = {"user": "ada", "sslcert": ada.certificate, "sslkey": sealed}
    assert log_in("require", **login, sslpassword="hunter2").client_dn == "/CN=ada"
    with pytest.raises(PySparkException, match="encrypted, so give `sslpassword`"):
        log_in("require", **login)
    with pytest.raises(PySparkException, match="`sslpassword` does not open it"):
        log_in("require", **login, sslpassword="hunter3")


def test_the_systems_roots_are_checked_and_never_given_up_for_plain_text(
    serve, secured, authority, start_server, connect, tmp_path
):
    env = {"SSL_CERT_FILE": str(authority.certificate), "SSL_CERT_DIR": str(tmp_path / "none")}
    spark = connect(start_server(env=env))

    def is_encrypted(parameters, host="localhost"):
        url = f"jdbc:postgresql://postgres:secret@{host}:{secured.port}/postgres?{parameters}"
        return spark.read.format("jdbc").load(url=url, query=QUERY).first().ssl

    serve(Identity.self_signed(tmp_path / "stranger", "localhost"))
    for parameters in (SYSTEM, JAVA, JAVA.lower()):
        for mode in ("", "&sslmode=prefer", "&sslmode=require", "&ssl=true"):
            with pytest.raises(PySparkException, match="invalid peer certificate"):
                is_encrypted(parameters + mode)
    serve(authority.issue(tmp_path / "server", "localhost", **NAMED))
    assert is_encrypted(SYSTEM)
    assert is_encrypted(f"{JAVA}&sslmode=require", "127.0.0.1")
    for parameters in (SYSTEM, f"{SYSTEM}&sslmode=verify-ca", f"{JAVA}&ssl=true"):
        with pytest.raises(PySparkException, match="not valid for name"):
            is_encrypted(parameters, "127.0.0.1")


def test_require_checks_the_chain_in_a_libpq_url_alone(serve, spark, secured, authority, tmp_path):
    serve(Identity.self_signed(tmp_path / "stranger", "localhost"))
    url = f"postgresql://postgres:secret@localhost:{secured.port}/postgres?sslmode=require"
    reader = spark.read.format("jdbc").options(query=QUERY, sslrootcert=authority.certificate)
    assert reader.load(url=f"jdbc:{url}").first().ssl
    with pytest.raises(PySparkException, match="invalid peer certificate"):
        reader.load(url=url).first()


def test_libpqs_limits_on_the_handshake_hold(serve, log_in, secured, authority, tmp_path):
    serve(authority.issue(tmp_path / "server", "localhost", **NAMED), "TLSv1.2")
    assert log_in("require", ssl_max_protocol_version="TLSv1.2", sslsni=0).ssl
    with pytest.raises(PySparkException, match="handshake failed"):
        log_in("require", ssl_min_protocol_version="TLSv1.3")
    ada = authority.issue(tmp_path / "ada", "ada", key=ELLIPTIC)
    identity = {"sslcert": ada.certificate, "sslkey": ada.key}
    assert log_in("require", **identity, sslcertmode="disable").client_dn is None
    assert log_in("require", **identity, sslcertmode="require").client_dn == "/CN=ada"
    secured.reconfigure(ssl_ca_file="")
    try:
        with pytest.raises(PySparkException, match="asks for no certificate"):
            log_in("require", **identity, sslcertmode="require")
    finally:
        secured.reconfigure(ssl_ca_file=secured.put(authority.certificate))


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        (SYSTEM, "no SSL"),
        (f"{SYSTEM}&sslmode=disable", "`sslrootcert=system` with `sslmode=disable`"),
        ("requiressl=1", "no SSL"),
        ("requiressl=1&sslmode=prefer", "no SSL"),
        ("sslnegotiation=direct", "no SSL"),
        ("ssl%6Dode=require", "no SSL"),
        ("ssl_mode=require", "Did you mean `sslmode`"),
        ("channel_binding=require&channelBinding=prefer", "did not use channel binding"),
        ("sslcrldir=lists", "UNSUPPORTED_FEATURE.*sslcrldir"),
        ("gssdelegation=1", "UNSUPPORTED_FEATURE.*gssdelegation"),
        ("host=/absent&requirepeer=postgres", "UNSUPPORTED_FEATURE.*requirepeer"),
        ("sslkey=ada.p12", "UNSUPPORTED_FEATURE.*PKCS #12"),
    ],
)
def test_no_demand_for_security_is_passed_over(read, jdbc, parameters, cause):
    with pytest.raises(PySparkException, match=cause):
        read(url=f"{jdbc['url']}?{parameters}", query="SELECT 1").collect()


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

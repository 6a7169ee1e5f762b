"""Kerberos logins, against MIT's KDC."""

import pytest
from pyspark.errors import PySparkException

from harness.kerberos import REALM, Realm
from harness.postgres import Postgres
from harness.server import Server

QUERY = "SELECT principal FROM pg_stat_gssapi WHERE pid = pg_backend_pid()"


@pytest.fixture(scope="module")
def realm(tmp_path_factory):
    with Realm(tmp_path_factory.mktemp("realm")).serving() as realm:
        yield realm


@pytest.fixture(scope="module")
def logins(realm):
    return {
        name: {"keytab": str(realm.keytab(name)), "principal": f"{name}@{REALM}"}
        for name in ("ada", "bob")
    }


@pytest.fixture(scope="module")
def url(realm):
    with Postgres() as postgres:
        with postgres.connect() as pg:
            pg.execute("CREATE ROLE ada LOGIN; CREATE ROLE bob LOGIN")
        keytab = realm.keytab(f"postgres/{postgres.host}")
        realm.run("kadmin.local", "add_principal", "-randkey", f"other/{postgres.host}")
        realm.run("kadmin.local", "ktadd", "-k", keytab, f"other/{postgres.host}")
        rules = ["host all ada,bob all gss include_realm=0"]
        postgres.reconfigure(rules, krb_server_keyfile=postgres.put(keytab))
        yield f"jdbc:postgresql://{postgres.host}:{postgres.port}/postgres"


@pytest.fixture(scope="module")
def server(realm):
    with Server(env=realm.env) as server:
        yield server


@pytest.fixture
def principal(spark, url):
    def principal(session=spark, **options):
        return (
            session.read.format("jdbc").options(url=url, query=QUERY, **options).load().first()[0]
        )

    return principal


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"user": "ada", "refreshKrb5Config": "true", "connectionProvider": "postgres"},
        {"kerberosServerName": "other"},
    ],
)
def test_a_keytab_logs_in(principal, logins, options):
    assert principal(**logins["ada"], **options) == f"ada@{REALM}"


def test_logins_never_share_tickets(principal, logins):
    ada, bob = logins["ada"], logins["bob"]
    assert [principal(**login) for login in (ada, bob, ada)] == [
        login["principal"] for login in (ada, bob, ada)
    ]
    for options, cause in [
        ({**ada, "keytab": bob["keytab"]}, "Kerberos failed"),
        ({**bob, "user": "ada"}, "GSSAPI authentication failed"),
        ({"user": "ada"}, "Kerberos failed"),
    ]:
        with pytest.raises(PySparkException, match=cause):
            principal(**options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"keytab": "absent.keytab"}, "absent.keytab as `keytab`"),
        ({"kerberosServerName": "nobody"}, "nobody/127.0.0.1.* not found"),
        ({"connectionProvider": "basic"}, "connectionProvider"),
        ({"refreshKrb5Config": "often"}, "refreshKrb5Config"),
    ],
)
def test_a_wrong_option_is_named(principal, logins, options, cause):
    with pytest.raises(PySparkException, match=cause):
        principal(**logins["ada"] | options)


def test_the_servers_own_tickets_serve_only_a_login_with_no_secret(
    principal, realm, logins, start_server, connect, tmp_path
):
    tickets = f"FILE:{tmp_path / 'tickets'}"
    realm.run("kinit", "-c", tickets, "-k", "-t", logins["ada"]["keytab"], "ada")
    spark = connect(start_server(env=realm.env | {"KRB5CCNAME": tickets}))
    assert principal(spark, user="ada") == f"ada@{REALM}"
    with pytest.raises(PySparkException, match="give `keytab` and `principal`"):
        principal(spark, user="ada", password="guess")
    with pytest.raises(PySparkException, match="Kerberos failed"):
        principal(spark, **logins["ada"] | {"keytab": logins["bob"]["keytab"]})


def test_without_the_library_only_kerberos_fails(
    principal, logins, start_server, connect, tmp_path
):
    (tmp_path / "libgssapi_krb5.so.2").touch()
    spark = connect(start_server(env={"LD_LIBRARY_PATH": str(tmp_path)}))
    assert principal(spark, user="postgres", password="secret") is None
    with pytest.raises(PySparkException, match="needs MIT Kerberos's libgssapi_krb5"):
        principal(spark, **logins["ada"])

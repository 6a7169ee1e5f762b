"""docker/ and deploy/ pass their linters, and the settings in them start a working server."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from pyspark.sql import SparkSession

from harness import REPOSITORY, conda_forge, environments
from harness.certificates import Identity
from harness.server import binary
from harness.system_packages import programs

COMPOSE = REPOSITORY / "docker/compose.yaml"
UNIT = REPOSITORY / "deploy/systemd/sparkgres.service"
TOKEN = "the-token"


def output(*command, **arguments):
    run = subprocess.run(command, capture_output=True, text=True, **arguments)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout + run.stderr


@pytest.fixture(scope="module")
def tools():
    return environments.for_tools().parent


@pytest.fixture(scope="module")
def systemd():
    return programs(["systemd-analyze"], ["systemd", "libsystemd-shared"])


@pytest.fixture
def secrets(tmp_path, pg):
    """A folder with the files that the manual has the operator make."""
    pg.execute("CREATE TABLE t AS SELECT generate_series(1, 100) AS n; ANALYZE")
    authority = Identity.self_signed(tmp_path / "ca", "authority")
    authority.issue(tmp_path / "tls", "sparkgres", extension="subjectAltName=DNS:localhost")
    (tmp_path / "databases.toml").write_text(f'[databases.shop]\nurl = "{url_of(pg)}"\n')
    return tmp_path


def url_of(pg):
    info = pg.info
    return f"postgresql://{info.user}:{info.password}@{info.host}:{info.port}/{info.dbname}"


def manifests(overlay):
    kustomize = conda_forge.programs("kustomize", "5.8.1") / "kustomize"
    return output(kustomize, "build", REPOSITORY / "deploy/kubernetes" / overlay)


@contextlib.contextmanager
def running(arguments, env, log=None):
    """Yields the address of `sparkgres ARGUMENTS`, which listens on loopback whatever `env` says."""
    ports = [name for name in env if name.endswith("_LISTEN")]
    ports += ["SPARKGRES_LISTEN"] if arguments[0] == "serve" else []
    env = env | dict.fromkeys(ports, "127.0.0.1:0")
    known = output(binary(), arguments[0], "--help")
    assert [name for name in env if not re.search(rf"\b{name}\b", known)] == []
    with subprocess.Popen(
        [binary(), *arguments], env=env, stdout=subprocess.PIPE, stderr=log
    ) as process:
        try:
            yield "localhost:" + re.search(rb":(\d+)", process.stdout.readline())[1].decode()
        finally:
            process.terminate()
    assert process.returncode == 0


@contextlib.contextmanager
def pod(overlay, name, secrets, **changes):
    """Runs a deployment's container as a process, with its secrets and probes."""
    documents = yaml.safe_load_all(manifests(overlay))
    found = next(d for d in documents if (d["kind"], d["metadata"]["name"]) == ("Deployment", name))
    (container,) = found["spec"]["template"]["spec"]["containers"]
    env = {
        each["name"]: each.get("value") or f"the-{each['valueFrom']['secretKeyRef']['key']}"
        for each in container["env"]
    }
    for mount in container["volumeMounts"]:
        env = {k: v.replace(mount["mountPath"], str(secrets)) for k, v in env.items()}
    with (
        open(secrets / f"{name}.log", "w") as log,
        running(container["args"], env | changes, log) as address,
    ):
        for probe in ("readinessProbe", "livenessProbe"):
            _, *arguments = container[probe]["exec"]["command"]
            output(binary(), *arguments, env=env | {"SPARKGRES_LISTEN": address})
        yield address


def total_over_tls(address, secrets):
    """In a process of its own, since gRPC reads its root certificates once."""
    script = secrets / "client.py"
    script.write_text(
        "from pyspark.sql import SparkSession\n"
        f"spark = SparkSession.builder.remote('sc://{address}/;use_ssl=true;token={TOKEN}').create()\n"
        "print(sum(row.n for row in spark.table('shop.t').collect()))\nspark.stop()"
    )
    env = {**os.environ, "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH": str(secrets / "ca.crt")}
    return int(subprocess.check_output([sys.executable, script], env=env))


def test_the_dockerfile_passes_hadolint(tools):
    assert output(tools / "hadolint", REPOSITORY / "docker/Dockerfile") == ""


def test_the_compose_file_follows_the_specification(tools):
    parse = (
        "import sys, compose_spec as c; print(*c.PyCompose.from_yaml(sys.stdin.read()).services)"
    )
    services = output(tools / "python", "-c", parse, input=COMPOSE.read_text())
    assert services.split() == ["postgres", "sparkgres"]


def test_the_compose_settings_serve_the_sample_data(pg):
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    (volume,) = services["postgres"]["volumes"]
    pg.execute((COMPOSE.parent / volume.split(":")[0]).read_text())
    env, login = services["sparkgres"]["environment"], services["postgres"]["environment"]
    url = "postgresql://{POSTGRES_USER}:{POSTGRES_PASSWORD}@postgres:5432/{POSTGRES_DB}"
    env["SPARKGRES_DATABASE"] = env["SPARKGRES_DATABASE"].replace(url.format(**login), url_of(pg))
    with running(["serve"], env) as address:
        spark = SparkSession.builder.remote(f"sc://{address}").create()
        assert spark.table("shop.orders").count() == 200_000
        spark.stop()


@pytest.mark.parametrize(("overlay", "resources"), [("server", 2), ("workers", 5)])
def test_the_manifests_follow_the_kubernetes_schemas(tools, overlay, resources, tmp_path):
    (file := tmp_path / "all.yaml").write_text(manifests(overlay))
    for version in ("1.30", "1.37"):
        report = output(tools / "kubernetes-validate", "--strict", "-k", version, file)
        assert report.count(" passed ") == resources


def test_the_servers_manifest_serves_a_read(secrets):
    with pod("server", "sparkgres", secrets) as address:
        assert total_over_tls(address, secrets) == 5050


def test_the_workers_manifests_serve_a_read(secrets):
    with pod("workers", "sparkgres-workers", secrets) as worker:
        changes = {"SPARKGRES_WORKERS": worker, "SPARKGRES_WORKER_MIN_ROWS": "0"}
        with pod("workers", "sparkgres", secrets, **changes) as address:
            assert total_over_tls(address, secrets) == 5050
    assert " worked " in (secrets / "sparkgres-workers.log").read_text()
    for name in ("sparkgres", "sparkgres-workers"):
        assert "--allow-host" not in (secrets / f"{name}.log").read_text()


def test_only_the_server_and_the_workers_may_reach_a_worker():
    documents = list(yaml.safe_load_all(manifests("workers")))
    (policy,) = (d["spec"] for d in documents if d["kind"] == "NetworkPolicy")
    pods = [d["spec"]["template"]["metadata"] for d in documents if d["kind"] == "Deployment"]

    def chosen(selector):
        labels = [pod["labels"] for pod in pods] + [{"app.kubernetes.io/name": "notebook"}]
        found = (each for each in labels if selector["matchLabels"].items() <= each.items())
        return sorted(each["app.kubernetes.io/component"] for each in found)

    assert chosen(policy["podSelector"]) == ["worker"]
    (rule,) = policy["ingress"]
    assert [chosen(peer["podSelector"]) for peer in rule["from"]] == [["server"], ["worker"]]


def test_systemd_accepts_the_unit(systemd, tmp_path):
    copy = tmp_path / UNIT.name
    copy.write_text(UNIT.read_text().replace("/usr/local/bin/sparkgres", str(binary())))
    root = systemd.root or Path("/")
    folders = [each for path in systemd.library_folders() for each in (path, path / "systemd")]
    env = {
        "LD_LIBRARY_PATH": os.pathsep.join(map(str, folders)),
        "SYSTEMD_UNIT_PATH": f"{root / 'lib/systemd/system'}:{root / 'usr/lib/systemd/system'}",
    }
    # It only warns of a setting that it does not know.
    assert UNIT.name not in output(systemd.path("systemd-analyze"), "verify", copy, env=env)


def test_the_units_command_serves_a_read(secrets):
    text = UNIT.read_text().replace("\\\n", "").replace("${CREDENTIALS_DIRECTORY}", str(secrets))
    (secrets / "tls.crt").rename(secrets / "chain.pem")
    (secrets / "tls.key").rename(secrets / "key.pem")
    _, *arguments = shlex.split(re.search(r"^ExecStart=(.*)", text, re.M)[1])
    env = dict(re.findall(r"(SPARKGRES_\w+)=(\S+)", text))
    env |= {"SPARKGRES_TOKEN": TOKEN, "SPARKGRES_SPILL_DIR": str(secrets)}
    with running(arguments, env) as address:
        assert total_over_tls(address, secrets) == 5050

"""`sparkgres health`, `completions` and `--version`."""

import os
import re
import signal
import socket
import subprocess

import pytest

from harness import REPOSITORY
from harness.calls import Calls
from harness.certificates import Identity
from harness.observe import eventually
from harness.postgres import free_port
from harness.server import binary


def run(*arguments, **env):
    command = [binary(), *arguments]
    return subprocess.run(command, env={**os.environ, **env}, capture_output=True, text=True)


def test_the_version_is_the_packages():
    version = re.search(r'^version = "(.*)"', (REPOSITORY / "Cargo.toml").read_text(), re.M)[1]
    assert run("--version").stdout == f"sparkgres {version}\n"


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_completions_list_the_flags(shell):
    assert "memory-limit" in run("completions", shell).stdout


def test_bash_completes_a_flag():
    ask = "COMP_WORDS=(sparkgres serve --mem); COMP_CWORD=2; _sparkgres sparkgres --mem serve"
    script = f'{run("completions", "bash").stdout}\n{ask}; echo "${{COMPREPLY[@]}}"'
    answer = subprocess.run(["bash"], input=script, capture_output=True, text=True)
    assert answer.stdout == "--memory-limit\n"


def test_health_finds_the_server_by_argument_or_variable(server):
    everywhere = server.address.replace("127.0.0.1", "0.0.0.0")
    for result in (run("health", server.url), run("health", SPARKGRES_LISTEN=everywhere)):
        assert (result.returncode, result.stdout) == (0, "SERVING\n")


def test_health_needs_neither_the_token_nor_the_certificate(start_server, tmp_path):
    identity = Identity.self_signed(tmp_path / "server", "elsewhere.example")
    tls = ["--tls-cert", identity.certificate, "--tls-key", identity.key]
    server = start_server(*tls, env={"SPARKGRES_TOKEN": "secret"})
    assert run("health", server.address).stdout == "SERVING\n"


def test_health_fails_while_the_server_drains(start_server):
    server = start_server()
    spark = server.session()
    unread = Calls(spark).execute(spark.range(10**10))
    next(unread)
    server.process.send_signal(signal.SIGTERM)
    eventually(lambda: "draining" in server.log())
    result = run("health", server.address)
    assert (result.returncode, result.stderr) == (1, f"error: {server.address} is NOT_SERVING\n")
    spark.release_session_on_close = False
    spark.stop()


def test_health_names_an_address_with_no_server_and_not_the_token():
    address = f"127.0.0.1:{free_port()}"
    result = run("health", f"sc://{address}/;token=secret")
    assert result.returncode == 1
    assert f"cannot reach {address}: Connection refused" in result.stderr
    assert "secret" not in result.stderr


def test_health_gives_up_on_silence():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        result = run("health", "--timeout", "1", f"127.0.0.1:{silent.getsockname()[1]}")
    assert result.returncode == 1
    assert "no answer" in result.stderr

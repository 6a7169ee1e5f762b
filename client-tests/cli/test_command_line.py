"""The `sparkgres` command."""

import re
import signal
import subprocess

import pytest

from harness.postgres import free_port
from harness.server import binary


def run(*arguments):
    return subprocess.run([binary(), *arguments], capture_output=True, text=True, timeout=60)


def test_every_flag_has_help_and_a_variable():
    text = run("serve", "--help").stdout
    flags = set(re.findall(r"^ +--([a-z-]+)", text, re.M))
    assert {"listen", "max-connections", "log-level"} <= flags
    for flag in flags:
        variable = "SPARKGRES_" + flag.upper().replace("-", "_")
        assert re.search(rf"--{flag}( <\S+>)?\s+[A-Z][^\[]+\[env: {variable}\b", text)


def test_a_flag_overrides_its_variable(start_server):
    port = free_port()
    server = start_server("--listen", f"127.0.0.1:{port}", env={"SPARKGRES_LISTEN": "nonsense"})
    assert server.url == f"sc://127.0.0.1:{port}"


def test_an_address_in_use_is_named(server):
    result = run("serve", "--listen", server.address)
    assert (result.returncode, result.stdout) == (1, "")
    assert f"cannot listen on {server.address}" in result.stderr


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("--max-connections", "0"),
        ("--log-level", "loud"),
        ("--listen", "nowhere"),
        ("--memory-limit", "1M"),
        ("--spill-dir", "/no/such/folder"),
        ("--allow-folder", "/no/such/folder"),
        ("--allow-host", "db:port"),
        ("--database-file", "/no/such/file"),
    ],
)
def test_a_bad_value_is_named(flag, value):
    result = run("serve", *(["--listen", "127.0.0.1:0"] * (flag != "--listen")), flag, value)
    assert result.returncode != 0
    assert value in result.stderr


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_the_server_cleanly(start_server, stop):
    server = start_server()
    server.process.send_signal(stop)
    assert server.process.wait() == 0


def test_the_log_level_chooses_what_is_logged(start_server, connect):
    usual, quiet = start_server(), start_server("--log-level", "warn")
    for server in (usual, quiet):
        connect(server).range(3).collect()
    assert "rows=3" in usual.log()
    assert quiet.log() == ""


def test_no_password_is_logged_at_any_level(start_server, connect, pg, jdbc):
    server = start_server("--log-level", "trace")
    df = connect(server).read.format("jdbc").options(**jdbc, query="SELECT 1 AS n").load()
    assert df.first().n == 1
    assert jdbc["password"] not in server.log()

"""A throwaway PgBouncer in transaction mode."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

from harness.daemon import hand_over, identity, listening
from harness.postgres import Postgres, free_port
from harness.system_packages import programs


@contextlib.contextmanager
def pgbouncer(postgres: Postgres, backends: int, connect_query: str = "") -> Iterator[int]:
    """Yields its port. It lends its backends in turn, so that each transaction meets another."""
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="sparkgres-pgbouncer-", dir="/tmp") as name:
        folder = Path(name)
        installed = programs(["pgbouncer"], ["pgbouncer"]).copied_into(folder)
        (folder / "users").write_text(f'"{postgres.user}" "{postgres.password}"\n')
        prepared = connect_query and f"connect_query='{connect_query}'"
        lines = [
            "[databases]",
            f"* = host={postgres.host} port={postgres.port} {prepared}",
            "[pgbouncer]",
            "listen_addr = 127.0.0.1",
            f"listen_port = {port}",
            "unix_socket_dir =",
            "auth_type = scram-sha-256",
            "auth_file = users",
            "pool_mode = transaction",
            f"default_pool_size = {backends}",
            "server_round_robin = 1",
        ]
        (folder / "pgbouncer.ini").write_text("\n".join(lines) + "\n")
        hand_over(folder)
        command = [installed.path("pgbouncer"), "pgbouncer.ini"]
        with listening(command, port, cwd=folder, env=installed.env(), **identity()):
            yield port

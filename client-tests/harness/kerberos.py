"""A throwaway Kerberos realm, served by MIT's KDC on the loopback address."""

import contextlib
import subprocess
from collections.abc import Iterator
from pathlib import Path

from harness.daemon import listening
from harness.postgres import free_port
from harness.system_packages import programs

REALM = "SPARKGRES.TEST"


class Realm:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._programs = programs(
            ["krb5kdc", "kdb5_util", "kadmin.local", "kinit"],
            ["krb5-kdc", "krb5-admin-server", "krb5-user"],
        )
        # What a process needs to be in this realm, and to see no tickets from outside it.
        self.env = {
            **self._programs.env(),
            "KRB5_CONFIG": str(folder / "krb5.conf"),
            "KRB5_KDC_PROFILE": str(folder / "krb5.conf"),
            "KRB5CCNAME": f"FILE:{folder / 'tickets'}",
            "KRB5_CLIENT_KTNAME": f"FILE:{folder / 'absent'}",
        }

    @contextlib.contextmanager
    def serving(self) -> Iterator["Realm"]:
        port = free_port()
        plugins = [path / "krb5/plugins/kdb" for path in self._programs.library_folders()]
        lines = [
            "[libdefaults]",
            f"default_realm = {REALM}",
            *(f"{name} = false" for name in ("dns_lookup_kdc", "dns_canonicalize_hostname")),
            "[kdcdefaults]",
            *(f"{name} = 127.0.0.1:{port}" for name in ("kdc_listen", "kdc_tcp_listen")),
            "[realms]",
            f"{REALM} = {{",
            f"kdc = 127.0.0.1:{port}",
            f"database_name = {self._folder / 'principals'}",
            f"key_stash_file = {self._folder / 'stash'}",
            "}",
            "[dbmodules]",
            *(f"db_module_dir = {path}" for path in plugins if path.exists()),
        ]
        (self._folder / "krb5.conf").write_text("\n".join(lines) + "\n")
        self.run("kdb5_util", "create", "-s", "-P", "master")
        with listening([self._programs.path("krb5kdc"), "-n"], port, env=self.env):
            yield self

    def keytab(self, name: str) -> Path:
        """Makes a principal, and returns the file of its keys."""
        path = self._folder / f"{name.replace('/', '-')}.keytab"
        self.run("kadmin.local", "add_principal", "-randkey", "+requires_preauth", name)
        self.run("kadmin.local", "ktadd", "-k", path, name)
        return path

    def run(self, program: str, *arguments: str | Path) -> None:
        subprocess.run([self._programs.path(program), *arguments], env=self.env, check=True)

"""Certificates for tests, made with the `openssl` program."""

import subprocess
from dataclasses import dataclass
from pathlib import Path

from harness.system_packages import programs

ELLIPTIC = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256")
RSA = ("-newkey", "rsa:2048")


def openssl(*arguments: str | Path) -> None:
    installed = programs(["openssl"], ["openssl"])
    command = [installed.path("openssl"), *arguments]
    subprocess.run(command, env=installed.env(), check=True, capture_output=True)


@dataclass
class Identity:
    certificate: Path
    key: Path

    @staticmethod
    def self_signed(stem: Path, name: str, *options: str) -> "Identity":
        made = Identity(stem.with_suffix(".crt"), stem.with_suffix(".key"))
        files: list[str | Path] = ["-keyout", made.key, "-out", made.certificate]
        openssl("req", "-x509", *RSA, "-nodes", "-subj", f"/CN={name}", *options, *files)
        return made

    def issue(
        self, stem: Path, name: str, *options: str, extension: str = "", key: tuple[str, ...] = RSA
    ) -> "Identity":
        """Without an extension, OpenSSL before 3.2 makes a certificate of version 1."""
        made = Identity(stem.with_suffix(".crt"), stem.with_suffix(".key"))
        request, extensions = stem.with_suffix(".csr"), stem.with_suffix(".ext")
        subject = ["-subj", f"/CN={name}"]
        openssl("req", "-new", *key, "-nodes", *subject, "-keyout", made.key, "-out", request)
        signer: list[str | Path] = ["-CA", self.certificate, "-CAkey", self.key, "-CAcreateserial"]
        if extension:
            extensions.write_text(extension)
            signer += ["-extfile", extensions]
        openssl("x509", "-req", "-in", request, *signer, *options, "-out", made.certificate)
        return made

"""Stand-ins for the two base images, for a machine that cannot pull them. They need root."""

import os
import subprocess
import tempfile
from pathlib import Path

from harness.cache import CACHE, cached
from installs.user import User

BUILDAH = ("buildah", "--storage-driver=vfs", f"--root={CACHE / 'images/storage'}")
# Neither this nor the vfs driver needs anything of the kernel.
ISOLATION = "--isolation=chroot"
ROOTS = "/etc/ssl/certs/ca-certificates.crt"
CARGO_HOME = Path(os.environ.get("CARGO_HOME") or Path.home() / ".cargo")


def arguments(user: User) -> list[str]:
    """For `buildah build`. Rust and the crates are this machine's, mounted at their own paths."""
    toolchain = user.output("rustc", "--print", "sysroot")
    cached("images", lambda _: _make(user, toolchain))
    return [
        "--pull-never",
        "--build-arg=BUILD_IMAGE=localhost/base-build",
        "--build-arg=RUNTIME_IMAGE=localhost/base-runtime",
        f"--volume={toolchain}:{toolchain}:ro",
        f"--volume={CARGO_HOME}:{CARGO_HOME}",
        # pip then trusts what it trusts on this machine.
        f"--volume={ROOTS}:/machine.crt:ro",
        "--env=PIP_CERT=/machine.crt",
    ]


def _make(user: User, toolchain: str) -> None:
    container = user.output(*BUILDAH, "from", "scratch")
    with tempfile.TemporaryDirectory() as name:
        root = Path(name, "root")
        user.run("debootstrap", "--variant=minbase", "bookworm", root)
        # This machine's way to reach a mirror, such as its proxy.
        settings = subprocess.check_output(["apt-config", "dump", "Acquire"])
        (root / "etc/apt/apt.conf.d/99machine").write_bytes(settings)
        for archive in root.glob("var/cache/apt/archives/*.deb"):
            archive.unlink()
        user.run(*BUILDAH, "add", "--quiet", container, root, "/")
    path = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    user.run(*BUILDAH, "config", f"--env=PATH={path}", container)
    user.run(*BUILDAH, "commit", "--quiet", container, "base-runtime")
    compiler = "apt-get update -qq && apt-get install -qq --no-install-recommends gcc libc6-dev"
    user.run(*BUILDAH, "run", ISOLATION, container, "sh", "-c", compiler)
    # Cargo then trusts what it trusts on this machine.
    user.run(*BUILDAH, "copy", "--quiet", container, ROOTS, ROOTS)
    rust = [f"--env=PATH={toolchain}/bin:{path}", f"--env=CARGO_HOME={CARGO_HOME}"]
    user.run(*BUILDAH, "config", *rust, container)
    user.run(*BUILDAH, "commit", "--quiet", "--rm", container, "base-build")

"""Programs from conda-forge, installed with the `rattler` library, so that no conda is needed."""

import asyncio
import os
import sys
from pathlib import Path

from harness.cache import CACHE, cached

# Packages have their folder compiled in, so they cannot be copied. Root runs servers as another
# user, who cannot enter root's home.
PARENT = Path("/var/cache/sparkgres") if os.geteuid() == 0 else CACHE


def programs(package: str, version: str) -> Path:
    """The folder that holds this package's programs."""
    wanted = f"{package} =={version}"
    folder = cached(f"{package}-{version}", lambda to: asyncio.run(_install(wanted, to)), PARENT)
    return folder / "bin"


async def _install(wanted: str, folder: Path) -> None:
    # The environments of other clients lack it, and find the programs installed already.
    import rattler

    print(f"Installing {wanted} in {folder}", file=sys.stderr)
    downloads = CACHE / "conda-forge"
    try:
        packages = await rattler.solve(
            ["conda-forge"],
            [wanted],
            gateway=rattler.Gateway(downloads / "index"),
            virtual_packages=rattler.VirtualPackage.detect(),
        )
        await rattler.install(packages, folder, downloads / "packages", show_progress=False)
    except Exception as error:  # The library's errors have no common base.
        raise SystemExit(f"Could not install {wanted} from conda-forge: {error}") from error

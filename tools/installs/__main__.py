"""Install the last commit as a new user would, outside the checkout, and run the main job on it."""

import argparse
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from harness import REPOSITORY
from harness.postgres import Postgres
from installs import image, packages
from installs.user import User

ROUTES = {
    "wheel": packages.wheel,
    "pip": packages.pip_from_git,
    "cargo": packages.cargo_from_git,
    "flight": packages.flight_sql,
    "image": image.build_and_run,
}


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="dev.py installs", description=__doc__)
    add = parser.add_argument
    add("routes", nargs="*", metavar="ROUTE", help=f"{', '.join(ROUTES)}; by default all")
    add("--profile", default="release", help="Cargo's profile: release, or dev to be quick")
    add("--target-dir", type=Path, help="a build cache to use; by default a new, empty one")
    add("--local-bases", action="store_true", help="make the base images here; needs root")
    chosen = parser.parse_args()
    if unknown := set(chosen.routes) - set(ROUTES):
        parser.error(f"no such route: {', '.join(unknown)}")
    return chosen


def main() -> None:
    chosen = options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    failed = []
    with tempfile.TemporaryDirectory(prefix="sparkgres-user-") as name, Postgres() as postgres:
        with postgres.create_database("shop") as pg:
            pg.execute((REPOSITORY / "docker/sample.sql").read_text())
        target = (chosen.target_dir or Path(name, "target")).resolve()
        target.mkdir(parents=True, exist_ok=True)
        user = User(Path(name), postgres, chosen.profile, target, chosen.local_bases)
        for route in chosen.routes or ROUTES:
            print(f"==> {route}")
            try:
                with user.building_anew():
                    ROUTES[route](user)
                print(f"==> {route} passed, in the {chosen.profile} profile")
            except (subprocess.SubprocessError, RuntimeError) as error:
                print(f"==> {route} failed: {error}")
                failed.append(route)
    if failed:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()

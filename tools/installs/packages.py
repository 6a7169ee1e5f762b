"""The routes that put the program on the user's own machine."""

import functools
from pathlib import Path

from harness import environments
from installs.user import User

CLIENT = ("pyspark-client", "pandas<3")
ANY_PORT = ("--listen", "127.0.0.1:0")


def wheel(user: User) -> None:
    maturin = environments.for_tools().with_name("maturin")
    user.run_in_clone(maturin, "build", "--profile", user.profile, "--out", "dist")
    (built,) = (user.clone / "dist").glob("*.whl")
    _use_package(user, user.virtualenv("wheel", "--quiet", f"{built}[client]"))


def pip_from_git(user: User) -> None:
    wanted = [f"git+{user.clone.as_uri()}", *CLIENT]
    profile = {"MATURIN_PEP517_ARGS": f"--profile {user.profile}"}
    _use_package(user, user.virtualenv("pip", "--verbose", *wanted, **profile))


def cargo_from_git(user: User) -> None:
    program = _installed_by_cargo(user)
    _use_commands(user, program)
    with user.serving(program, "serve", *ANY_PORT) as url:
        user.job(pyspark(user), "read_orders.py", REMOTE=url)
    user.submit(program, PYSPARK_PYTHON=str(pyspark(user) / "python"))


def flight_sql(user: User) -> None:
    programs = user.virtualenv("flight", "--quiet", "adbc-driver-flightsql", "pyarrow")
    pg = user.postgres
    env = {
        "SPARKGRES_DATABASE": f"shop=postgresql://{pg.user}:{pg.password}@{pg.host}:{pg.port}/shop",
        "SPARKGRES_TOKEN": user.token,
    }
    with user.serving(_installed_by_cargo(user), "serve", *ANY_PORT, **env) as url:
        remote = url.replace("sc://", "grpc://")
        user.job(programs, "read_orders_by_flight.py", REMOTE=remote, TOKEN=user.token)


@functools.cache
def pyspark(user: User) -> Path:
    return user.virtualenv("client", "--quiet", *CLIENT)


@functools.cache
def _installed_by_cargo(user: User) -> Path:
    root = user.home / "cargo"
    install = ["cargo", "install", "--git", user.clone.as_uri(), "--locked"]
    for package in ([], ["--force", "sparkgres"]):
        user.run(*install, "--profile", user.profile, "--root", root, *package)
    return root / "bin/sparkgres"


def _use_package(user: User, programs: Path) -> None:
    _use_commands(user, programs / "sparkgres")
    if not any(programs.parent.glob("lib/*/site-packages/sparkgres/py.typed")):
        raise RuntimeError("the package has no py.typed")
    user.job(programs, "read_orders.py")
    user.submit(programs / "sparkgres", PYSPARK_PYTHON=str(programs / "python"))


def _use_commands(user: User, program: Path) -> None:
    user.expect("sparkgres ", program, "--version")
    user.expect("#compdef sparkgres", program, "completions", "zsh")

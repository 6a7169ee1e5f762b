"""The route of the image. buildah builds and runs it, with no engine, on this machine's network."""

import contextlib
import json
import shutil

from harness.postgres import free_port
from installs import bases
from installs.bases import BUILDAH, ISOLATION
from installs.packages import pyspark
from installs.user import User

IMAGE = "localhost/sparkgres"


def build_and_run(user: User) -> None:
    for program in ("buildah", "debootstrap") if user.local_bases else ("buildah",):
        if not shutil.which(program):
            raise RuntimeError(f"install {program}")
    for flags, use in (([], _run), (["--target=python"], _submit)):
        with contextlib.ExitStack() as afterwards:
            _build(user, flags)
            afterwards.callback(user.output, *BUILDAH, "rmi", "--force", IMAGE)
            container = user.output(*BUILDAH, "from", "--pull-never", IMAGE)
            afterwards.callback(user.output, *BUILDAH, "rm", container)
            use(user, container)


def _submit(user: User, container: str) -> None:
    # The image's user must be able to read the job.
    user.home.chmod(0o755)
    login = [f"--env={name}={value}" for name, value in user.login().items()]
    folder = f"--volume={user.home}:{user.home}:ro"
    user.submit(*BUILDAH, "run", ISOLATION, *login, folder, container, "sparkgres")


def _build(user: User, flags: list[str]) -> None:
    user.run_in_clone(
        *(*BUILDAH, "build", ISOLATION, "--file=docker/Dockerfile", f"--tag={IMAGE}"),
        # The OCI format has no place for a health check.
        "--format=docker",
        f"--build-arg=PROFILE={user.profile}",
        f"--build-arg=CARGO_TARGET_DIR={user.target}",
        f"--volume={user.target}:{user.target}",
        *(bases.arguments(user) if user.local_bases else []),
        *flags,
        ".",
    )


def _run(user: User, container: str) -> None:
    config = json.loads(user.output(*BUILDAH, "inspect", "--type=image", IMAGE))["Docker"]["config"]
    port = free_port()
    env = {
        "SPARKGRES_LISTEN": f"0.0.0.0:{port}",
        "SPARKGRES_TOKEN": user.token,
        "SPARKGRES_ALLOW_HOST": f"{user.postgres.host}:{user.postgres.port}",
    }
    run = [*BUILDAH, "run", ISOLATION, *(f"--env={k}={v}" for k, v in env.items()), container]
    user.expect("uid=10001(sparkgres)", *run, "id")
    with user.serving(*run, *config["Entrypoint"], *config["Cmd"]) as url:
        user.expect("SERVING", *run, *config["Healthcheck"]["Test"][1:])
        user.job(pyspark(user), "read_orders.py", REMOTE=f"{url}/;token={user.token}")

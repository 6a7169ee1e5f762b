"""The Python side of `sparkgres submit`, which has checked the flags and left them in a variable."""

import json
import os
import re
import signal
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from sparkgres import _classic

# Flags that are settings by another name.
SETTINGS = {
    "name": "spark.app.name",
    "master": "spark.master",
    "deploy_mode": "spark.submit.deployMode",
}
LISTS = {"py_files": "spark.submit.pyFiles", "files": "spark.files", "archives": "spark.archives"}
PROPERTY = re.compile(r"\s*([^#!\s=:][^\s=:]*)\s*[=:]?\s*(.*?)\s*")
ESCAPES = {"t": "\t", "n": "\n", "r": "\r"}


def main() -> None:
    flags = json.loads(os.environ.pop("SPARKGRES_SUBMIT"))
    del sys.argv[0]
    job = Path(_classic.local_path(sys.argv[0])).absolute()
    if job.suffix == ".jar":
        sys.exit(f"error: sparkgres submit runs Python jobs, and {job.name} is for the JVM")
    if flags["proxy_user"]:
        print("warning: --proxy-user, --principal and --keytab have no effect", file=sys.stderr)
    try:
        source = job.read_bytes()
        settings = {"spark.app.name": job.name, **_settings(flags)}
        layer = _classic.start(
            remote=flags["remote"], settings=settings, env=_variables(flags, job), show_log=True
        )
        layer.start_server()
        # The job may import these before it makes a session.
        layer.add_listed_files(settings)
    except (OSError, ImportError, RuntimeError) as error:
        sys.exit(f"error: {error}")
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda number, _: _end_by(number, layer))
    sys.path.insert(0, str(job.parent))
    _run(source, job)


def _settings(flags: dict[str, Any]) -> dict[str, str]:
    folder = os.environ.get("SPARK_CONF_DIR") or os.path.join(
        os.environ.get("SPARK_HOME", os.devnull), "conf"
    )
    defaults, own = Path(folder, "spark-defaults.conf"), flags["properties_file"]
    settings: dict[str, str] = {}
    if defaults.is_file() and (not own or flags["load_spark_defaults"]):
        settings |= _properties(defaults)
    if own:
        settings |= _properties(Path(own))
    settings |= dict(flags["conf"])
    settings |= {key: flags[flag] for flag, key in SETTINGS.items() if flags[flag]}
    settings |= {key: ",".join(flags[flag]) for flag, key in LISTS.items() if flags[flag]}
    if flags["driver_java_options"]:
        settings["spark.driver.extraJavaOptions"] = flags["driver_java_options"]
    return settings


def _properties(path: Path) -> dict[str, str]:
    """Java's format: a key and a value on each line, with `=`, `:` or spaces between them."""
    lines = re.sub(r"\\\n\s*", "", path.read_text()).splitlines()
    found = (match for line in lines if (match := PROPERTY.fullmatch(line)))
    return {it[1]: re.sub(r"\\(.)", lambda m: ESCAPES.get(m[1], m[1]), it[2]) for it in found}


def _variables(flags: dict[str, Any], job: Path) -> dict[str, str]:
    """What the private server's environment has beyond the job's."""
    path = os.pathsep.join(filter(None, [str(job.parent), os.environ.get("PYTHONPATH")]))
    level = os.environ.get("SPARKGRES_LOG_LEVEL", "info" if flags["verbose"] else "warn")
    variables = {"PYTHONPATH": path, "SPARKGRES_LOG_LEVEL": level}
    options = _settings(flags).get("spark.driver.extraJavaOptions", "")
    if zone := re.search(r"-Duser\.timezone=([^\s'\"]+)", options):
        variables["TZ"] = zone[1]
    return variables


def _end_by(number: int, layer: Any) -> None:
    layer.stop_server()
    signal.signal(number, signal.SIG_DFL)
    os.kill(os.getpid(), number)


def _run(source: bytes, job: Path) -> None:
    module = types.ModuleType("__main__")
    module.__file__ = str(job)
    # The old one holds the importer of this package.
    sys.modules["sparkgres._bootstrap"], sys.modules["__main__"] = sys.modules["__main__"], module
    try:
        exec(compile(source, job, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        frames = error.__traceback__ and error.__traceback__.tb_next
        if sys.excepthook is sys.__excepthook__:
            traceback.print_exception(type(error), error, frames)
        else:
            sys.excepthook(type(error), error, frames)
        sys.exit(1)

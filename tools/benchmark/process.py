"""A Spark Connect server of any make, as a child process."""

import os
import re
import socket
import subprocess
import tempfile
import time
from pathlib import Path

START_SECONDS = 120


class ServerProcess:
    """Runs inside a `with` block. `{port}` in the command stands for a free port."""

    def __init__(self, command: list[str], folder: str) -> None:
        with socket.create_server(("127.0.0.1", 0)) as listener:
            self._port = listener.getsockname()[1]
        self._command = [part.replace("{port}", str(self._port)) for part in command]
        self._folder = folder
        self.url = f"sc://127.0.0.1:{self._port}"

    def __enter__(self) -> "ServerProcess":
        self._log = tempfile.TemporaryFile("w+", errors="replace")
        self._process = subprocess.Popen(
            self._command,
            cwd=self._folder,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=self._log,
        )
        try:
            self._wait_for_port()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.wait()
        self._log.close()

    def _wait_for_port(self) -> None:
        # The client's own retries back off, which would count against a quick launch.
        deadline = time.monotonic() + START_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self._port)) == 0:
                    return
            time.sleep(0.002)
        raise RuntimeError(f"The server did not start. Its last output: {self.log()[-1000:]}")

    def log(self) -> str:
        self._log.seek(0)
        return self._log.read()

    def peak_megabytes(self) -> float:
        """The most resident memory that the process has had. Only Linux keeps this figure."""
        status = Path(f"/proc/{self._process.pid}/status").read_text()
        if not (peak := re.search(r"VmHWM:\s*(\d+) kB", status)):
            raise RuntimeError("The server has exited.")
        return int(peak[1]) * 1024 / 1e6

    def processor_seconds(self) -> float:
        """The time that the process has computed for. Only Linux tells it."""
        fields = Path(f"/proc/{self._process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

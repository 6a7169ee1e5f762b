"""Imports the libraries once, and then forks a process for each connection from the server."""

import contextlib
import gc
import os
import select
import signal
import socket
import sys
import tempfile
import warnings
from collections.abc import Callable

from sparkgres._worker.channel import DEATH, frame_head

# A socket's path must be short.
LONGEST_FOLDER = 60


def main() -> None:
    os.environ.setdefault("PYARROW_IGNORE_TIMEZONE", "1")
    try:
        from sparkgres._worker.serve import serve
    except ImportError as error:
        print("failed", *str(error).split(), flush=True)
        return
    is_short = len(tempfile.gettempdir()) <= LONGEST_FOLDER
    with (
        tempfile.TemporaryDirectory(
            prefix="sparkgres-", dir=None if is_short else "/tmp"
        ) as folder,
        socket.socket(socket.AF_UNIX) as listener,
    ):
        listener.bind(f"{folder}/python")
        listener.listen(1024)
        print("ready", listener.getsockname(), flush=True)
        # What functions print joins the server's log.
        os.dup2(2, 1)
        gc.freeze()
        Parent(listener, serve).run()


def _heed_sigterm() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


class Parent:
    def __init__(self, listener: socket.socket, serve: Callable[[socket.socket], None]) -> None:
        self._listener, self._serve = listener, serve
        self._children: dict[int, socket.socket] = {}
        self._woken, self._waker = socket.socketpair()

    def run(self) -> None:
        self._waker.setblocking(False)
        signal.set_wakeup_fd(self._waker.fileno(), warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        # A service manager signals every process, but queries may run on while the server drains.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        try:
            while self._step():
                pass
        finally:
            for pid in list(self._children):
                self._kill(pid).close()

    def _step(self) -> bool:
        """Returns whether the server is still there."""
        events = select.poll()
        for source in (0, self._listener.fileno(), self._woken.fileno()):
            events.register(source, select.POLLIN)
        for connection in self._children.values():
            events.register(connection, select.POLLHUP)
        ready = {source for source, _ in events.poll()}
        for pid in [pid for pid, it in self._children.items() if it.fileno() in ready]:
            self._kill(pid).close()
        if self._woken.fileno() in ready:
            self._woken.recv(4096)
            self._reap()
        if self._listener.fileno() in ready:
            self._fork(self._listener.accept()[0])
        return 0 not in ready

    def _kill(self, pid: int) -> socket.socket:
        """Ends what the process has started too."""
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
        return self._children.pop(pid)

    def _reap(self) -> None:
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                pid, code = ended[0], os.waitstatus_to_exitcode(ended[1])
                if pid in self._children:
                    how = f"it exited with {code}" if code >= 0 else f"it got signal {-code}"
                    self._report(self._kill(pid), how)

    @staticmethod
    def _report(connection: socket.socket, how: str) -> None:
        with connection, contextlib.suppress(OSError):
            connection.send(frame_head(DEATH, len(how)) + how.encode(), socket.MSG_DONTWAIT)

    def _fork(self, connection: socket.socket) -> None:
        try:
            with warnings.catch_warnings():
                # The libraries' idle threads are made again in the child.
                warnings.simplefilter("ignore", DeprecationWarning)
                pid = os.fork()
        except OSError as error:
            self._report(connection, f"it could not start: {error}")
            return
        with contextlib.suppress(OSError):
            os.setpgid(pid, pid)
        if pid:
            self._children[pid] = connection
            return
        try:
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            # Unlike SIG_IGN, this does not pass on to what a function starts, and must be able to stop.
            signal.signal(signal.SIGTERM, lambda *_: None)
            os.register_at_fork(after_in_child=_heed_sigterm)
            for other in (self._listener, self._woken, self._waker, *self._children.values()):
                other.close()
            os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
            self._serve(connection)
        finally:
            with contextlib.suppress(Exception):
                sys.stdout.flush()
            os._exit(0)

"""A relay to a local PostgreSQL that breaks a connection at its COMMIT."""

import contextlib
import socket
from collections.abc import Callable

from harness.proxy import CuttingProxy


class CommitProxy(CuttingProxy):
    """The client never hears the answer to COMMIT. `delivers` says whether PostgreSQL hears the
    request, and `reconnects` whether later connections get through. `meanwhile` runs first, and
    may return another port for them. Only the first COMMIT is touched."""

    def __init__(
        self,
        port: int,
        delivers: bool,
        reconnects: bool,
        meanwhile: Callable[[], int | None] = lambda: None,
    ) -> None:
        super().__init__(port, limit=0)
        self._meanwhile = meanwhile
        self._delivers = delivers
        self._reconnects = reconnects

    def _relay(self, source: socket.socket, sink: socket.socket, allowance: float) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if data.endswith(b"COMMIT\0") and not self.cuts:
                    self.cuts += 1
                    if port := self._meanwhile():
                        self._target = ("127.0.0.1", port)
                    if not self._reconnects:
                        self.__exit__()
                    source.shutdown(socket.SHUT_RDWR)
                    sink.sendall(data if self._delivers else b"")
                    break
                sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
        source.close()

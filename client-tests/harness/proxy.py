"""A TCP relay on the loopback address that breaks connections, to test what follows."""

import contextlib
import socket
import threading


class CuttingProxy:
    """Relays to a local port, and cuts each connection once it has returned `limit` bytes."""

    def __init__(self, port: int, limit: int) -> None:
        self._target = ("127.0.0.1", port)
        self._limit = limit
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.cuts = 0

    def __enter__(self) -> "CuttingProxy":
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                server = socket.create_connection(self._target)
                for way in ((client, server, float("inf")), (server, client, self._limit)):
                    threading.Thread(target=self._relay, args=way, daemon=True).start()

    def _relay(self, source: socket.socket, sink: socket.socket, allowance: float) -> None:
        with contextlib.suppress(OSError):
            while allowance > 0 and (data := source.recv(1 << 16)):
                sink.sendall(data)
                allowance -= len(data)
        if allowance <= 0:
            self.cuts += 1
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
        source.close()

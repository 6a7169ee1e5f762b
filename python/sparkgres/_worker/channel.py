"""Frames to and from the server, as `server/src/python/process.rs` defines them."""

import socket
import struct
from typing import Any

JSON, PICKLE, ROWS, END, FAILURE, DEATH = b"J", b"P", b"R", b"E", b"F", b"D"
HEAD = struct.Struct("<cQ")
SOCKET_BYTES = 1 << 20


def frame_head(kind: bytes, length: int) -> bytes:
    return HEAD.pack(kind, length)


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SOCKET_BYTES)
        self._reader, self._writer = connection.makefile("rb"), connection.makefile("wb")

    def read(self) -> tuple[bytes, bytes]:
        kind, length = HEAD.unpack(self._exactly(HEAD.size))
        return kind, self._exactly(length)

    def _exactly(self, length: int) -> bytes:
        data = self._reader.read(length)
        if len(data) < length:
            # Not an Exception, which a function might take for the end of its rows.
            raise SystemExit("The server closed the connection.")
        return data

    def write(self, kind: bytes, data: Any = b"") -> None:
        self._writer.write(frame_head(kind, len(data)))
        self._writer.write(data)
        self._writer.flush()

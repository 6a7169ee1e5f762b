"""A relay on the loopback address that delays bytes, as a distant database's link would.

Run as a program, it prints its port and relays to the host and port in its arguments.
"""

import contextlib
import queue
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

ROUND_TRIP_SECONDS = 0.020
READ_BYTES = 1 << 20
# Enough reads in flight that the delay costs time, but not bandwidth.
WINDOW_READS = 512


@contextlib.contextmanager
def delayed(login: dict[str, str]) -> Iterator[dict[str, str]]:
    """The same login, by way of the relay."""
    command = [sys.executable, "-m", "benchmark.link", login["host"], login["port"]]
    folder = Path(__file__).parents[1]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as relay:
        try:
            assert relay.stdout
            yield {**login, "host": "127.0.0.1", "port": relay.stdout.readline().strip()}
        finally:
            relay.kill()


def relay(source: socket.socket, sink: socket.socket) -> None:
    flying: queue.Queue[tuple[float, bytes]] = queue.Queue(WINDOW_READS)

    def deliver() -> None:
        with contextlib.suppress(OSError):
            while (sent := flying.get())[1]:
                if (early := sent[0] + ROUND_TRIP_SECONDS / 2 - time.monotonic()) > 0:
                    time.sleep(early)
                sink.sendall(sent[1])
            sink.shutdown(socket.SHUT_WR)

    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    threading.Thread(target=deliver, daemon=True).start()
    with contextlib.suppress(OSError):
        while data := source.recv(READ_BYTES):
            flying.put((time.monotonic(), data))
            # Waking for each of PostgreSQL's 8 KiB pieces would take a core from the engines.
            if 4096 <= len(data) < READ_BYTES // 4:
                time.sleep(0.001)
    flying.put((0, b""))


def main() -> None:
    host, port = sys.argv[1:]
    with socket.create_server(("127.0.0.1", 0)) as listener:
        print(listener.getsockname()[1], flush=True)
        while True:
            client, _ = listener.accept()
            database = socket.create_connection((host, int(port)))
            for ends in ((client, database), (database, client)):
                threading.Thread(target=relay, args=ends, daemon=True).start()


if __name__ == "__main__":
    main()

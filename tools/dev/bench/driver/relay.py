"""Stands in for ssh: runs sftp-server behind a link with a delay and a bandwidth.

Usage: relay.py ROUND_TRIP_MS BYTES_PER_SECOND COUNTS_FILE [ssh's arguments, which are ignored]
COUNTS_FILE holds two 64-bit numbers: the SFTP requests so far, and the bytes in both directions.
"""

import mmap
import os
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable

SFTP_SERVER = "/usr/lib/openssh/sftp-server"
CHUNK_BYTES = 1 << 20


class Counts:
    def __init__(self, path: str) -> None:
        with open(path, "r+b") as file:
            self.numbers = memoryview(mmap.mmap(file.fileno(), 16)).cast("Q")
        self.unparsed = bytearray()

    def add_bytes(self, chunk: bytes) -> None:
        self.numbers[1] += len(chunk)

    def add_requests(self, chunk: bytes) -> None:
        """A packet starts with its length, in four bytes."""
        self.add_bytes(chunk)
        self.unparsed += chunk
        while len(self.unparsed) >= (end := 4 + int.from_bytes(self.unparsed[:4], "big")):
            del self.unparsed[:end]
            self.numbers[0] += 1


def forward(source: int, target: int, delay_s: float, bytes_per_second: float,
            count: Callable[[bytes], None]) -> None:
    """Chunks overlap in flight, as on a network. The end of either direction ends the relay."""
    def send() -> None:
        for due, chunk in iter(in_flight.get, None):
            time.sleep(max(0, due - time.monotonic()))
            while chunk:
                chunk = chunk[os.write(target, chunk):]

    in_flight: queue.SimpleQueue[tuple[float, memoryview] | None] = queue.SimpleQueue()
    threading.Thread(target=send).start()
    sent = 0.0
    while chunk := os.read(source, CHUNK_BYTES):
        sent = max(sent, time.monotonic()) + len(chunk) / bytes_per_second
        in_flight.put((sent + delay_s, memoryview(chunk)))
        count(chunk)
    os._exit(0)


def main(round_trip_ms: float, bytes_per_second: float, counts_path: str) -> None:
    counts, delay_s = Counts(counts_path), round_trip_ms / 2000
    server = subprocess.Popen([SFTP_SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert server.stdin and server.stdout
    threading.Thread(target=forward, args=(server.stdout.fileno(), 1, delay_s, bytes_per_second,
                                           counts.add_bytes)).start()
    forward(0, server.stdin.fileno(), delay_s, bytes_per_second, counts.add_requests)


if __name__ == "__main__":
    main(float(sys.argv[1]), float(sys.argv[2]), sys.argv[3])

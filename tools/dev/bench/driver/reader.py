"""A client for the orders of reading that fio cannot give. Usage: reader.py SCRIPT THREADS

SCRIPT is a JSON list of steps, which the threads take in order:
  ["page", NAME, NUMBER]   reads one 4 KiB page of a file that stays open
  ["file", NAME, BYTES]    opens a file, reads it whole and closes it
  ["pieces", NAME, BYTES]  the same, in three calls
  ["list", NAME, COUNT]    lists a folder of that many names; done before the threads start
  ["scan", NAME, BYTES]    reads on in a file that stays open; left out of the figures
"""

import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

Step = tuple[str, str, int]

PAGE_BYTES = 4096
CALL_BYTES = 128 * 1024


class Reader:
    def __init__(self, steps: list[Step]) -> None:
        names = {name for kind, name, _ in steps if kind in ("page", "scan")}
        self.descriptors = {name: os.open(name, os.O_RDONLY) for name in names}
        self.scan_lock = threading.Lock()
        self.latencies_ns: list[int] = []

    def take(self, kind: str, name: str, number: int) -> int:
        """Returns how many bytes were missing."""
        if kind == "page":
            page = os.pread(self.descriptors[name], PAGE_BYTES, number * PAGE_BYTES)
            return PAGE_BYTES - len(page)
        if kind == "scan":
            with self.scan_lock:
                return number - len(os.read(self.descriptors[name], number))
        descriptor = os.open(name, os.O_RDONLY)
        call_bytes = CALL_BYTES if kind == "file" else number // 3 + 1
        while number > 0 and (block := os.read(descriptor, min(number, call_bytes))):
            number -= len(block)
        os.close(descriptor)
        return number

    def work(self, steps: Iterator[Step]) -> None:
        for kind, name, number in steps:
            started_ns = time.perf_counter_ns()
            if self.take(kind, name, number):
                raise EOFError(f"a read of {name} came back short")
            if kind != "scan":
                self.latencies_ns.append(time.perf_counter_ns() - started_ns)


def main(script: str, threads: int) -> None:
    with open(script) as file:
        steps = json.load(file)
    reader = Reader(steps)
    started = time.perf_counter()
    while steps and steps[0][0] == "list":
        _, name, count = steps.pop(0)
        if len(os.listdir(name)) != count:
            raise EOFError(f"{name} does not have {count} names")
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(reader.work, [iter(steps)] * threads))
    seconds = time.perf_counter() - started
    ordered = sorted(reader.latencies_ns)
    json.dump({"seconds": seconds, "operations": len(ordered),
               "p50_us": ordered[len(ordered) // 2] / 1000,
               "p99_us": ordered[len(ordered) * 99 // 100] / 1000}, sys.stdout)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))

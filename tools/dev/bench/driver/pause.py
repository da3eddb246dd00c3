"""Reads one cached file without a break while a command runs, and prints the longest wait.

Usage: pause.py FILE COMMAND...
"""

import json
import os
import subprocess
import sys
import time

AFTERMATH_S = 1.0


def main() -> int:
    fd = os.open(sys.argv[1], os.O_RDONLY)
    command = subprocess.Popen(sys.argv[2:], stdout=subprocess.DEVNULL)
    started = last = busy_until = time.perf_counter()
    longest, reads = 0.0, 0
    while last < busy_until + AFTERMATH_S:
        try:
            os.pread(fd, 4096, 0)
        except ConnectionAbortedError:  # the daemon was killed with it in hand
            continue
        now = time.perf_counter()
        longest, last, reads = max(longest, now - last), now, reads + 1
        if command.poll() is None:
            busy_until = now
    json.dump({"seconds": last - started, "operations": reads, "pause_s": longest}, sys.stdout)
    return command.returncode


if __name__ == "__main__":
    sys.exit(main())

"""Child processes. Only they touch a mount, so that the driver can always enforce a time limit."""

import contextlib
import re
import subprocess
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

from .units import KIB

Command = Sequence[str | Path]

POLL_S = 0.01


class Failure(Exception):
    """A sample could not be taken."""


class Deadline:
    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.restart()

    def restart(self) -> None:
        self.end = time.monotonic() + self.seconds

    def left_s(self) -> float:
        if (left := self.end - time.monotonic()) <= 0:
            raise Failure(f"over the time limit of {self.seconds:g} s")
        return left

    def wait_until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            time.sleep(min(POLL_S, self.left_s()))


class Child:
    """Dies with the driver. Its messages, and by default its output too, go to the file `log`."""

    def __init__(self, name: str, command: Command, log: Path, output: int | None = None) -> None:
        self.name = name
        self.log = log
        with log.open("wb") as messages:
            stdout: int | IO[bytes] = messages if output is None else output
            self.process = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *command], stdin=subprocess.DEVNULL,
                stdout=stdout, stderr=messages, start_new_session=True)

    def failure(self) -> Failure:
        last_lines = self.log.read_text(errors="replace").strip().splitlines()[-2:]
        return Failure(" ".join([f"{self.name} ended with {self.process.returncode}.",
                                 *last_lines]))

    def check_running(self) -> None:
        if self.process.poll() is not None:
            raise self.failure()

    def output(self, deadline: Deadline) -> bytes:
        while True:
            with contextlib.suppress(subprocess.TimeoutExpired):
                output, _ = self.process.communicate(timeout=deadline.left_s())
                if self.process.returncode != 0:
                    raise self.failure()
                return output

    def ask_to_end(self, patience_s: float) -> None:
        self.process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(patience_s)

    def cpu_s(self) -> float:
        """Of all its threads, ended ones too, and of a daemon that it supervises."""
        self.check_running()
        pids = [self.process.pid]
        if Path(f"/proc/{pids[0]}/comm").read_text() == "crema-supervise\n":
            pids += map(int, subprocess.run(["pgrep", "-n", "-P", str(pids[0]), "-x", "cremafs"],
                                            capture_output=True).stdout.split())
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)  # see clock_getcpuclockid(3)

    def resident_bytes(self) -> int:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        if not (match := re.search(r"^VmRSS:\s*(\d+) kB", status, re.MULTILINE)):
            raise self.failure()
        return int(match[1]) * KIB

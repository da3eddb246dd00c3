"""Turns slowfs's faults on and off, and tells workers which errors that can explain."""

import contextlib
import math
import random
import threading
import time

from harness.waiting import PAST_TTL_S

INJECTED_ERRORS = ("EIO", "ENOSPC")

# Work that failed in a storm, such as a read-ahead, may have a waiter who came just after it.
AFTERMATH_S = 0.25

FAILURES = [
    "fail read EIO percent=30",
    "fail write,fallocate ENOSPC percent=30",
    "fail flush,fsync ENOSPC percent=30",
    "fail open,create,setattr,mkdir,rmdir,unlink,rename,link,symlink,readdir EIO percent=20",
    "fail all EIO percent=3",
    "short write 3000 percent=50",
]
DELAYS = [
    "short read 3000 percent=50",
    "lag read 10ms percent=30",
    "lag write,setattr,rename 10ms percent=30",
    "lag getattr,lookup,readdir 10ms percent=5",
    "lag all 50ms percent=1",
]


class Weather:
    """Takes turns: fair weather, delays that must make no difference, and storms with failures."""

    ERRORS: tuple[str, ...] = INJECTED_ERRORS

    def __init__(self, slow, seed):
        self.slow = slow
        self.dice = random.Random(seed)
        self.changed = threading.Condition()
        self.storm_until = -math.inf
        self.sheltered = 0
        self.crash_count = 0
        self.pauses = []  # pairs of start and end
        self.stalls = []  # the same, of the times in which slowfs sits on a killed program's calls

    def step(self):
        self.slow.send(f"latency all {self.dice.choice(['0', '0', '100us'])}")
        time.sleep(self.dice.uniform(0.1, 0.5))
        self._endure(self.dice.sample(DELAYS, 3))
        with self.changed:
            self.storm_until = math.inf
            self.changed.wait_for(lambda: self.sheltered == 0)
        self._endure(self.dice.sample(FAILURES, 2) + self.dice.sample(DELAYS, 1))
        self.storm_until = time.monotonic() + AFTERMATH_S

    def _endure(self, rules):
        for rule in rules:
            self.slow.send(rule)
        time.sleep(self.dice.uniform(0.2, 0.4))
        self.slow.send("heal")

    def clear_up(self):
        self.slow.send("heal")
        self.slow.send("latency all 0")

    def was_stormy_since(self, started):
        return started < self.storm_until

    def explains(self, result, started):
        """Whether an operation that began at `started` may have ended with this error."""
        is_injected = isinstance(result, str) and result in self.ERRORS
        return is_injected and self.was_stormy_since(started)

    def await_effects(self):
        """Of a call that has failed. Here they come before its answer."""

    @contextlib.contextmanager
    def pause(self):
        """While no daemon serves, nobody tells the kernel of outside changes."""
        self.pauses.append([time.monotonic(), math.inf])
        try:
            yield
        finally:
            self.pauses[-1][1] = time.monotonic()

    def stalled_seconds(self, start, end):
        return sum(max(min(end, last) - max(start, first), 0) for first, last in self.stalls)

    def before_pauses(self, moment):
        """The moment by whose outside changes a read that began then must abide."""
        for start, end in reversed(self.pauses):
            if start <= moment < end + PAST_TTL_S:
                moment = start
        return moment

    @contextlib.contextmanager
    def shelter(self):
        """Yields whether it is calm. If so, no storm begins before the block ends."""
        with self.changed:
            calm = not self.was_stormy_since(time.monotonic())
            self.sheltered += calm
        try:
            yield calm
        finally:
            with self.changed:
                self.sheltered -= calm
                self.changed.notify_all()

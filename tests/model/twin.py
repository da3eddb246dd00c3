"""What workers share whose model is a plain directory: the twin.

Each operation is done in the mount and then in the twin, and must end the same way in both. One
that fails in a storm may have happened or not, but not by half: the source decides which.
"""

import collections
import errno
import os
import random
import stat
import time

from harness.files import contrast, differences, outcome, snapshot
from harness.waiting import PAST_TTL_S


class Side:
    """One of the places where an operation is done. `side / name` is a path, side[n] a handle."""

    def __init__(self, root):
        self.root = root
        self.handles = {}

    def __truediv__(self, name):
        return self.root / name

    def __getitem__(self, handle):
        return self.handles[handle]

    def open(self, handle, name, flags):
        fd = os.open(self / name, flags, 0o644)
        if stat.S_ISDIR(os.stat(self / name).st_mode if flags == os.O_RDONLY else 0):
            os.close(fd)
            raise OSError(errno.EISDIR, "handles are for files")
        self.handles[handle] = fd

    def close(self, handle):
        if handle in self.handles:
            os.close(self.handles.pop(handle))


class TwinWorker:
    """A subclass gives `weights`, the chance of each of its actions."""

    def __init__(self, rig, mount, weather, name, seed):
        self.name = name
        self.weather = weather
        self.settle = rig.settle
        self.dice = random.Random(f"{seed} {name}")
        self.source = rig.source / name
        self.twin = rig.new_directory("twin")
        (mount / name).mkdir()
        self.real, self.model = Side(mount / name), Side(self.twin)
        self.history = collections.deque(maxlen=40)
        self.tally = collections.Counter()

    def step(self):
        action, = self.dice.choices(list(self.weights), self.weights.values())
        try:
            action()
        except AssertionError as error:
            history = "\n".join(self.history)
            raise AssertionError(f"{self.name}: {error}\nafter:\n{history}") from None

    def both(self, what, operation, handles=(), changes=False):
        """Does `operation(side)` on both sides and compares. Returns whether it succeeded."""
        started = time.monotonic()
        actual = outcome(operation, self.real)
        if self.excused(what, actual, started, handles):
            if changes:
                self.catch_up(what, operation)
            return False
        expected = outcome(operation, self.model)
        assert actual == expected, f"{what}: the result {contrast(actual, expected)}"
        return not (isinstance(actual, str) and actual in errno.errorcode.values())

    def excused(self, what, result, started, handles):
        """Records a result, and says whether it is a failure that the twin need not share."""
        shown = f"{len(result)} bytes" if isinstance(result, bytes) else result
        self.history.append(f"  {started:.3f} {what} -> {shown}")
        self.tally[what.split()[0]] += 1
        return self.weather.explains(result, started)

    def outlast_ttl(self):
        since = time.monotonic()
        while self.weather.before_pauses(time.monotonic()) < since + PAST_TTL_S:
            time.sleep(PAST_TTL_S / 10)

    def catch_up(self, what, operation):
        self.weather.await_effects()
        source, twin = snapshot(self.source), snapshot(self.twin)
        if differences(source, twin):
            outcome(operation, self.model)
            if self.weather.crash_count and what.startswith(("write", "copy")):
                self.take_torn_write(source, twin)
            self.assert_source_is_right(f"{what} failed half way")
        # A name that was made in spite of an error is as one made outside: the kernel remembers
        # that it was missing, and cannot be told otherwise while the call is in progress.
        # Nor does it take a new size then, which copies go by.
        if any(path not in twin or facts.get("size") != twin[path].get("size")
               for path, facts in source.items()) or (self.weather.crash_count and source != twin):
            self.outlast_ttl()

    def take_torn_write(self, source, before):
        """A signal can end the daemon's write at any page. Each byte must be old or new."""
        for path, after in snapshot(self.twin).items():
            if after.get("data") != source[path].get("data"):
                stored, old = source[path]["data"], before[path]["data"].ljust(after["size"], b"\0")
                assert all(byte in pair for byte, *pair in zip(stored, old, after["data"]))
                (self.twin / path).write_bytes(stored)

    def assert_source_is_right(self, complaint):
        found = differences(snapshot(self.source), snapshot(self.twin))
        assert not found, f"{complaint}: {found}"

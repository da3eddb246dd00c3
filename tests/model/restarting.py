"""Replaces the daemon at random: by a restart, which nobody may notice, or by killing it."""

import collections
import ctypes
import math
import os
import random
import struct
import time

from harness.files import opened, outcome
from harness.system import checked, libc

from .steering import number
from .weather import AFTERMATH_S, Weather

REQUEST = struct.Struct("4096s4096sQ4096s")
RESTART = number(3, 10, REQUEST.size)
CHANGES = ["", "", "io=threads", "io=auto", "readahead=256K", "prefetch=off", "prefetch=on",
           "write=around", "write=through", "respawn", "norespawn"]

DRAIN_S = 5  # that a restart waits for calls to the backing
MOST_CRASHES = 10  # more within 30 s would end the mount


class Restarter:
    """It makes the ioctl itself, since a child process would inherit every worker's descriptors."""

    def __init__(self, mount, weather, seed):
        self.mount, self.weather = mount, weather
        self.dice = random.Random(f"{seed} restarting")
        self.tally = collections.Counter()

    def step(self):
        time.sleep(self.dice.uniform(0.1, 1))
        request = ctypes.create_string_buffer(self.dice.choice(CHANGES).encode(), REQUEST.size)
        with self.weather.pause(), opened(self.mount / ".crema") as fd:
            checked(libc.ioctl(fd, ctypes.c_ulong(RESTART), request))  # fcntl would keep the GIL
        _, _, pid, failure = REQUEST.unpack(request)
        ended = time.monotonic()
        is_hung = self.weather.stalled_seconds(ended - DRAIN_S, ended) > DRAIN_S / 2
        # The steersman and the killer can each give the daemon a documented reason to refuse.
        if b"resized" not in failure and not (is_hung and b"has not ended" in failure):
            assert pid == self.mount.stat("daemon_pid"), failure.rstrip(b"\0")
            self.tally["restart"] += 1

    def close(self):
        pass


class Crashes(Weather):
    """Each storm is a daemon's death, which cuts off calls and loses files that have no name."""

    ERRORS = ("ECONNABORTED", "EIO", "ESTALE")

    def __init__(self, mount, seed, seconds):
        super().__init__(None, seed)
        self.mount = mount
        self.longest_calm_s = min(max(seconds / MOST_CRASHES, 0.5) * 2, 6)

    def step(self):
        time.sleep(self.dice.uniform(0.25, 1) * self.longest_calm_s)
        if self.crash_count == MOST_CRASHES:
            return
        with self.changed:
            self.storm_until = math.inf
            self.changed.wait_for(lambda: self.sheltered == 0)
        self.crash_count += 1
        with self.pause():
            self.mount.crash()
        self.storm_until = time.monotonic() + AFTERMATH_S

    def await_effects(self):
        """A call that was cut off may take effect until the daemon is quite dead."""
        while isinstance(outcome(os.statvfs, self.mount), str):
            continue

    def clear_up(self):
        pass

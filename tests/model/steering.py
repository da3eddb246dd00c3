"""Pins, warms, evicts and resizes at random. None of it may change what anybody reads.

It makes the ioctls of src/base/steering.h itself, since a cremactl for each would be too slow.
"""

import collections
import contextlib
import fcntl
import os
import random
import struct
import time

from harness.files import MIB, opened

FILE_REQUEST = struct.Struct("256s9Q")
FILE_COMMANDS = {"status": 1, "warm": 2, "pin": 3, "unpin": 4, "evict": 5}
RESIZE = 7


def number(direction, command, size):
    return direction << 30 | size << 16 | 0xcf << 8 | command


class Steersman:
    def __init__(self, rig, mount, seed):
        self.source = rig.source
        self.mount = mount
        self.dice = random.Random(f"{seed} steering")
        self.tally = collections.Counter()

    def step(self):
        files = [(os.path.relpath(folder, self.source), name)
                 for folder, _, names in os.walk(self.source) for name in names]
        for folder, name in self.dice.sample(files, min(len(files), 20)):
            with contextlib.suppress(OSError):  # files come and go, and pins may not fit
                self.steer(folder, name)
            time.sleep(0.002)
        with contextlib.suppress(OSError), opened(self.mount.path) as top:
            size = struct.pack("Q", self.dice.choice([MIB, MIB, 2 * MIB, 16 * MIB]))
            fcntl.ioctl(top, number(1, RESIZE, len(size)), size)
            self.tally["resize"] += 1

    def steer(self, folder, name):
        command = self.dice.choice(list(FILE_COMMANDS))
        if command in ("unpin", "evict") and self.dice.random() < 0.05:
            name = ""
        request = FILE_REQUEST.pack(os.fsencode(name), 0, MIB, *7 * [0])
        with opened(self.mount / folder, os.O_RDONLY | os.O_DIRECTORY) as fd:
            fcntl.ioctl(fd, number(3, FILE_COMMANDS[command], len(request)), request)
        self.tally[command] += 1

    def close(self):
        pass

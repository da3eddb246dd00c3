"""Pins, warms, evicts and resizes at random. None of it may change what anybody reads.

It makes the ioctls of src/base/ioctls.h itself, since a cremactl for each would be too slow.
"""

import collections
import fcntl
import os
import random
import struct
import time

from harness.files import MIB, outcome

FILE_REQUEST = struct.Struct("256s9Q")
FILE_COMMANDS = {"status": 1, "warm": 2, "pin": 3, "unpin": 4, "evict": 5}
RESIZE = 7

# Where names come and go. All other files are always there.
CHANGING_FOLDERS = ("tree", "users", "killed")
CHANGING_FILES = ("draft", "edition")


def number(direction, command, size):
    return direction << 30 | size << 16 | 0xcf << 8 | command


class Steersman:
    def __init__(self, rig, mount, weather, seed, is_squashed):
        self.source = rig.source
        self.mount = mount
        self.weather = weather
        self.is_squashed = is_squashed
        self.dice = random.Random(f"{seed} steering")
        self.tally = collections.Counter()

    def files(self):
        return [(os.path.relpath(folder, self.source), name)
                for folder, _, names in os.walk(self.source) for name in names]

    def step(self):
        files = self.files()
        for folder, name in self.dice.sample(files, min(len(files), 20)):
            command = self.dice.choice(list(FILE_COMMANDS))
            is_for_folder = command in ("unpin", "evict") and self.dice.random() < 0.05
            self.steer(command, folder, "" if is_for_folder else name)
            time.sleep(0.002)
        self.resize(self.dice.choice([MIB, MIB, 2 * MIB, 16 * MIB]))

    def make_memory_small(self):
        for folder, name in self.files():
            if folder.startswith("shelf"):
                self.steer("unpin", folder, name)
        self.resize(MIB)

    def resize(self, size):
        request = struct.pack("Q", size)
        self.ask("resize", ".", number(1, RESIZE, len(request)), request, {"ENOSPC"})

    def steer(self, command, folder, name):
        errors = {"ENOSPC"} if command == "pin" else set()
        if folder.startswith(CHANGING_FOLDERS) or name in CHANGING_FILES:
            errors |= {"ENOENT", "ESTALE"}  # the file or its open folder has gone meanwhile
        if folder.startswith(("tree", "killed")) and command in ("status", "warm", "pin"):
            errors.add("EINVAL")  # a symlink or a FIFO
        request = FILE_REQUEST.pack(os.fsencode(name), 0, MIB, *7 * [0])
        self.ask(f"{command} {name}", folder, number(3, FILE_COMMANDS[command], len(request)),
                 request, errors)

    def ask(self, what, folder, command, request, errors):
        """Makes one ioctl, which may end with one of these errors or with a storm's."""
        started = time.monotonic()
        fd = outcome(os.open, self.mount / folder, os.O_RDONLY | os.O_DIRECTORY)
        if isinstance(fd, str):
            what, result = "open", fd
            errors = {"ENOENT"} if folder.startswith(CHANGING_FOLDERS) else set()
        else:
            result = outcome(fcntl.ioctl, fd, command, request)
            os.close(fd)
        if isinstance(result, bytes):
            self.tally[what.split()[0]] += 1
            return
        if self.is_squashed and folder.startswith(("tree", "users")):
            errors = errors | {"EACCES"}  # root counts as nobody, and these modes change
        assert result in errors or self.weather.explains(result, started), (
            f"{what} in {folder}: {result}")

    def close(self):
        pass

"""Kills programs while slowfs sits on a call that the daemon has made for them.

Each victim has a folder of its own, and the stall names a file in it, so no other worker waits.
While the call is still out, the file may be moved away, so that its answer comes to a daemon whose
kernel has forgotten both the request and the file.
"""

import collections
import fcntl
import itertools
import math
import mmap
import multiprocessing
import os
import random
import select
import shutil
import signal
import struct
import time
from concurrent.futures import wait

from harness import system
from harness.files import (KIB, PAGE, differences, noise, opened, outcome, read_at, read_in_blocks,
                           snapshot, write_at)
from harness.users import acting_as
from harness.waiting import PATIENCE_S, in_thread, results, wait_until

DATA = noise(256 * KIB)
WRITE_LOCK = struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0)

# The daemon lets go of a killed reader after a tenth of a second or two.
LETTING_GO_S = 0.25
FORGETTING_S = 0.05


def on_open(function, flags=os.O_RDWR, name="file"):
    def program(folder):
        with opened(folder / name, flags) as fd:
            function(fd)

    return program


def read_mapped(fd):
    return mmap.mmap(fd, 0, access=mmap.ACCESS_COPY)[-1]


def write_and_sync(fd):
    os.write(fd, b"new")
    os.fsync(fd)


# The call that is stalled, the name that it is on, and the program that makes it. Removals come
# first, since the daemon has them wait for every close that is under way.
KINDS = {
    "unlink": ("unlink", ".", lambda folder: os.unlink(folder / "file")),
    "rmdir": ("rmdir", ".", lambda folder: os.rmdir(folder / "folder")),
    "rename": ("rename", ".", lambda folder: os.rename(folder / "symlink", folder / "file")),
    "lookup": ("lookup", ".", lambda folder: os.stat(folder / "file")),
    "open": ("open", "file", lambda folder: read_in_blocks(folder / "file")),
    "open_for_a_loan": ("open", "file", lambda folder: read_at(folder / "file", 1)),
    "open_to_write": ("open", "file", lambda folder: write_at(folder / "file", b"new")),
    "open_to_empty": ("open", "file", lambda folder: (folder / "file").write_bytes(b"")),
    "create": ("create", ".", lambda folder: (folder / "new").write_bytes(b"new")),
    "read": ("read", "file", lambda folder: read_in_blocks(folder / "file")),
    "read_mapped": ("read", "file", on_open(read_mapped, os.O_RDONLY)),
    "write": ("write", "file", lambda folder: write_at(folder / "file", b"new", 100)),
    "write_large": ("write", "file", lambda folder: write_at(folder / "file", 2 * DATA, PAGE)),
    "append": ("write", "file", on_open(lambda fd: os.write(fd, b"new"), os.O_RDWR | os.O_APPEND)),
    "close": ("flush", "file", lambda folder: write_at(folder / "file", b"new")),
    "fsync": ("fsync", "file", on_open(write_and_sync)),
    "fallocate": ("fallocate", "file", on_open(lambda fd: system.fallocate(fd, 0, 0, 512 * KIB))),
    "lseek": ("lseek", "file", on_open(lambda fd: os.lseek(fd, 0, os.SEEK_HOLE))),
    "getlk": ("getlk", "file", on_open(lambda fd: fcntl.fcntl(fd, fcntl.F_GETLK, WRITE_LOCK))),
    "lockf": ("setlk", "file", on_open(lambda fd: fcntl.lockf(fd, fcntl.LOCK_EX))),
    "flock": ("flock", "file", on_open(lambda fd: fcntl.flock(fd, fcntl.LOCK_EX))),
    "getattr": ("getattr", "file", on_open(os.fstat)),
    "truncate": ("setattr", "file", lambda folder: os.truncate(folder / "file", 100)),
    "ftruncate": ("setattr", "file", on_open(lambda fd: os.ftruncate(fd, 100))),
    "chmod": ("setattr", "file", lambda folder: os.chmod(folder / "file", 0o604)),
    "getxattr": ("getxattr", "file", lambda folder: os.getxattr(folder / "file", "user.x")),
    "listxattr": ("listxattr", "file", lambda folder: os.listxattr(folder / "file")),
    "setxattr": ("setxattr", "file", lambda folder: os.setxattr(folder / "file", "user.y", b"y")),
    "removexattr": ("removexattr", "file",
                    lambda folder: os.removexattr(folder / "file", "user.x")),
    "readlink": ("readlink", "symlink", lambda folder: os.readlink(folder / "symlink")),
    "opendir": ("opendir", ".", os.listdir),
    "readdir": ("readdir", ".", os.listdir),
    "fsyncdir": ("fsyncdir", ".", on_open(os.fsync, os.O_RDONLY, ".")),
    "mknod": ("mknod", ".", lambda folder: os.mkfifo(folder / "new")),
    "mkdir": ("mkdir", ".", lambda folder: os.mkdir(folder / "new")),
    "symlink": ("symlink", ".", lambda folder: os.symlink("file", folder / "new")),
    "link": ("link", ".", lambda folder: os.link(folder / "file", folder / "new")),
}
if system.linux_version() < (6, 6):  # nothing is lent there
    del KINDS["open_for_a_loan"]


def serve_victims(orders, user):
    """Forks them, since a child of the test itself would inherit every worker's descriptors."""
    while (order := orders.recv()) != "end":
        if order == "reap":  # not sooner, or a victim's id could be given to another process
            while outcome(os.wait) != "ECHILD":
                continue
            continue
        kind, folder = order
        if (pid := os.fork()) == 0:
            try:
                with acting_as(user):
                    KINDS[kind][2](folder)
            finally:
                os._exit(0)
        orders.send(pid)


class Victim:
    def __init__(self, kind, name, pid):
        self.kind, self.name = kind, name
        self.process = os.pidfd_open(pid)

    def has_ended(self, seconds=0):
        return bool(select.select([self.process], [], [], max(seconds, 0))[0])


class Killer:
    """Make it before any thread is started, or any file opened."""

    BATCH = 8

    def __init__(self, rig, mount, slow, weather, seed, user=None):
        self.rig, self.mount, self.slow, self.weather, self.user = rig, mount, slow, weather, user
        self.dice = random.Random(f"{seed} killing")
        self.kinds = itertools.cycle(self.dice.sample(list(KINDS), len(KINDS)))
        self.numbers = itertools.count()
        self.tally = collections.Counter()
        self.orders, theirs = multiprocessing.Pipe()
        self.server = rig.fork(serve_victims, theirs, user)
        theirs.close()
        with acting_as(user):
            (mount / "killed").mkdir()

    def close(self):
        self.orders.send("end")
        self.server.result()
        self.orders.close()

    def step(self):
        self.kill_in(list(itertools.islice(self.kinds, self.BATCH)),
                     self.dice.choice(["stall", "hold"]), self.dice.random() < 0.5, patience_s=0.3)

    def kill_in(self, kinds, delay, moves_files, patience_s=PATIENCE_S):
        started, lookups = time.monotonic(), []
        # All first, or one could reuse the inode number of a file whose removal is being held.
        names = [self.plant(kind) for kind in kinds]
        self.weather.stalls.append([time.monotonic(), math.inf])
        try:
            victims = [self.start(*pair, delay, patience_s) for pair in zip(kinds, names)]
            for victim in victims:
                outcome(signal.pidfd_send_signal, victim.process, signal.SIGKILL)
            deadline = time.monotonic() + LETTING_GO_S
            for victim in victims:
                victim.has_ended(deadline - time.monotonic())
            if moves_files:
                # A look-up may have to wait for the stalled call.
                lookups = [in_thread(self.move_away, victim) for victim in victims]
                wait(lookups, FORGETTING_S)
                time.sleep(FORGETTING_S)
        finally:
            self.slow.send("resume")
            self.weather.stalls[-1][1] = time.monotonic()
        results(lookups)
        for victim in victims:
            assert victim.has_ended(PATIENCE_S), f"a caller killed in {victim.kind} lives on"
            os.close(victim.process)
            self.check_and_remove(victim, started, moves_files)
        self.orders.send("reap")

    def start(self, kind, name, delay, patience_s):
        """Returns once the victim is stuck. In a round it may fail first, or not be stalled."""
        operation, target, _ = KINDS[kind]
        stalled = self.slow.count("stalled")
        self.slow.send(f"{delay} {operation} file={name}/{target} times=1")
        self.orders.send((kind, self.mount / name))
        victim = Victim(kind, name, self.orders.recv())
        deadline = time.monotonic() + patience_s
        while not victim.has_ended(0.002) and time.monotonic() < deadline:
            count = self.slow.count("stalled")
            if count > stalled:
                self.tally[f"killed_in_{kind}"] += 1
                break
            stalled = count
        return victim

    def plant(self, kind):
        """Returns a new folder's name. It appears whole, so the daemon knows nothing older."""
        name = f"killed/{next(self.numbers)}"
        with acting_as(self.user):
            folder = self.rig.new_directory("victim")
            (folder / "file").write_bytes(DATA)
            os.setxattr(folder / "file", "user.x", b"x")
            os.symlink("file", folder / "symlink")
            (folder / "folder").mkdir()
            folder.rename(self.rig.source / name)
            if kind == "open_for_a_loan":  # read thrice, but its end still needs the backing
                self.rig.settle()
                for _ in range(3):
                    outcome(read_at, self.mount / name / "file", len(DATA) - 4 * PAGE)
        return name

    def move_away(self, victim):
        outcome(os.rename, self.rig.source / victim.name / "file",
                self.rig.source / victim.name / "moved")
        with acting_as(self.user):
            outcome(os.stat, self.mount / victim.name / "file")

    def check_and_remove(self, victim, started, is_moved):
        """A change that was cut off may have happened or not, but the view must show which."""
        source, view = self.rig.source / victim.name, self.mount / victim.name
        wait_until(lambda: is_unlocked(source / "file"), f"the lock of {victim.kind} to end")
        if not is_moved:
            with acting_as(self.user):
                seen = outcome(snapshot, view)
            if not self.weather.was_stormy_since(started):
                assert not isinstance(seen, str), f"after a kill in {victim.kind}: {seen}"
                found = differences(seen, snapshot(source))
                assert not found, f"after a kill in {victim.kind}: {found}"
                self.tally["checked_after_a_kill"] += 1
        shutil.rmtree(source)


def is_unlocked(path):
    def lock():
        with opened(path, os.O_RDWR | os.O_NOFOLLOW) as fd:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            fcntl.fcntl(fd, fcntl.F_OFD_SETLK, WRITE_LOCK)

    return outcome(lock) != "EAGAIN"

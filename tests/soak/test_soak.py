"""Checked work in healthy folders, while all else hangs, fails and recovers at random.

The sick parts are two submounts, the disk tier's disk and the shared tier's server. The daemon is
also restarted and killed. Each program is a process of its own, so that none waits for another's
turn in Python.
"""

import collections
import ctypes
import fcntl
import mmap
import os
import random
import signal
import time

import pytest

from harness.files import KIB, MIB, noise, opened, outcome, read_at, read_in_blocks, write_at
from harness.servers import memory_of
from harness.system import allow_open_files, read_mapped
from harness.threads import thread_count
from harness.waiting import in_thread, results, wait_until

LONGEST_CALL_S = 1
SIZE = 16 * MIB
SHELF_FILES, SHELF_BYTES = 48, MIB  # three times the memory, so that the tiers are used
SICK_FILES, SICK_BYTES, SICK_CALLERS = 200, 256 * KIB, 200
FAULTS = ["stall all", "stall read", "stall lookup,getattr", "stall open", "stall flush",
          "stall write,fsync", "hold read", "fail read EIO", "fail all EIO percent=30"]


class Shared(ctypes.Structure):
    _fields_ = [("replacements", ctypes.c_uint64),  # odd while the daemon is being replaced
                ("is_over", ctypes.c_bool)]


class HealthyWorker:
    def __init__(self, rig, mount, shared, name, seed):
        self.source, self.folder, self.shelf = rig.source / name, mount / name, mount / "shelf"
        self.source.mkdir()
        self.shelved = [rig.stored(f"shelf/{number}") for number in range(SHELF_FILES)]
        self.shared, self.dice = shared, random.Random(f"{seed} {name}")
        self.files = {}

    def run(self):
        """Returns the number of steps, and the time of the longest. A step is several calls."""
        steps = [self.read_shelf, self.read_shelf, self.create, self.overwrite, self.read_back,
                 self.rename, self.remove, self.list]
        count, longest = 0, (0, "")
        while not self.shared.is_over:
            step = self.dice.choice(steps) if self.files else self.create
            before, started = self.shared.replacements, time.monotonic()
            error = outcome(step, self.dice.choice(sorted(self.files) or [None]))
            if before % 2 == 0 and before == self.shared.replacements:
                assert error is None, f"{step.__name__}: {error}"
                longest = max(longest, (time.monotonic() - started, step.__name__))
            elif error:
                self.start_afresh()
            count += 1
            time.sleep(0.005)
        assert self.files == {path.name: path.read_bytes() for path in self.source.iterdir()}
        return count, longest

    def start_afresh(self):
        """A call that a kill cut off may or may not have taken effect. Its names are given up."""
        wait_until(lambda: self.shared.replacements % 2 == 0, "the new daemon", 60)
        for path in self.source.iterdir():
            path.unlink()
        self.files.clear()
        time.sleep(6)  # past ttl

    def new_name(self):
        """From a few, or the cache of missing names would rightly grow."""
        return self.dice.choice([name for name in map(str, range(100)) if name not in self.files])

    def read_shelf(self, _):
        number = self.dice.randrange(SHELF_FILES)
        assert read_in_blocks(self.shelf / str(number)) == self.shelved[number], "wrong bytes"

    def create(self, _):
        if len(self.files) < 20:
            name, data = self.new_name(), self.dice.randbytes(self.dice.randint(1, 300 * KIB))
            (self.folder / name).write_bytes(data)
            self.files[name] = data

    def overwrite(self, name):
        old, data = self.files[name], self.dice.randbytes(self.dice.randint(1, 9000))
        offset = self.dice.randrange(len(old))
        with opened(self.folder / name, os.O_RDWR) as fd:
            fcntl.flock(fd, fcntl.LOCK_EX)
            assert os.pwrite(fd, data, offset) == len(data)
        self.files[name] = old[:offset] + data + old[offset + len(data):]
        assert (self.source / name).read_bytes() == self.files[name], "a lost write"

    def read_back(self, name):
        assert read_in_blocks(self.folder / name) == self.files[name], "wrong bytes"
        with opened(self.folder / name) as fd:
            assert read_mapped(fd, len(self.files[name]), 0) == self.files[name], "wrong bytes"

    def rename(self, name):
        new_name = self.new_name()
        os.rename(self.folder / name, self.folder / new_name)
        self.files[new_name] = self.files.pop(name)

    def remove(self, name):
        os.unlink(self.folder / name)
        del self.files[name]

    def list(self, _):
        assert sorted(os.listdir(self.folder)) == sorted(self.files)


def use_sick_folder(folder, shared, contents, seed):
    """Any call may fail or hang, but none may give wrong bytes. Returns the outcomes."""
    def call_on(dice):
        seen = collections.Counter()
        while not shared.is_over:
            number = dice.randrange(SICK_FILES)
            path, data = folder / f"{number % 10}/{number}", contents[number]
            call = dice.choice([(read_at, SICK_BYTES), (read_at, SICK_BYTES), (os.statvfs,),
                                (write_at, data[:100]), (os.stat,)])
            result = outcome(call[0], path, *call[1:])
            if isinstance(result, bytes):
                assert result == data[:len(result)], "wrong bytes"
            seen["failed" if isinstance(result, str) else "done"] += 1
            time.sleep(dice.uniform(0, 4))
        return seen

    callers = [in_thread(call_on, random.Random(f"{seed} {folder.name} {number}"))
               for number in range(SICK_CALLERS)]
    return sum((caller.result() for caller in callers), collections.Counter())


def make_sick_folder(rig, name, contents):
    far = rig.new_directory("far")
    for number, data in enumerate(contents):
        (far / str(number % 10)).mkdir(exist_ok=True)
        (far / f"{number % 10}/{number}").write_bytes(data)
    (rig.source / name).mkdir()
    return rig.slowfs(at=rig.source / name, source=far)


def use_of(mount):
    pid = mount.stat("daemon_pid")
    return {"threads": thread_count(pid), "descriptors": len(os.listdir(f"/proc/{pid}/fd")),
            "memory": memory_of(pid, "VmRSS")}


@pytest.mark.time_limit(3600)
def test_healthy_work_goes_on_through_any_trouble(rig, ctl, request):
    seed, seconds = request.config.option.seed, 60 * request.config.option.soak_minutes
    dice, tally = random.Random(seed), collections.Counter()
    shared = Shared.from_buffer(mmap.mmap(-1, ctypes.sizeof(Shared)))
    allow_open_files(4096)
    for number in range(SHELF_FILES):
        rig.put(f"shelf/{number}", noise(SHELF_BYTES, number))
    contents = [noise(SICK_BYTES, -number) for number in range(SICK_FILES)]
    servers = [make_sick_folder(rig, name, contents) for name in ("nas", "tape")]
    disk, memcached = rig.slowfs(source=rig.new_directory("platter")), rig.memcached()
    mount = rig.mount("respawn", backing=rig.source, size=SIZE, disk=disk / "tier",
                      disk_size="32M", **rig.shared_tier(memcached))

    def start_work(round_name):
        shared.is_over = False
        return ([rig.fork(HealthyWorker(rig, mount, shared, f"{round_name}{number}", seed).run)
                 for number in range(3)],
                [rig.fork(use_sick_folder, mount / server.path.name, shared, contents, seed)
                 for server in servers])

    # The same work without trouble comes first, so that the caches and buffers are full.
    warming = start_work("warming")
    results([in_thread(read_in_blocks, mount / f"shelf/{number}", MIB)
             for number in 3 * list(range(SHELF_FILES))])
    time.sleep(20)
    shared.is_over = True
    results(sum(warming, []))
    time.sleep(12)  # until idle threads have ended
    at_start = use_of(mount)

    def heal():
        for server in (*servers, disk):
            server.send("heal")
        memcached.process.send_signal(signal.SIGCONT)

    def replace_daemon(replace):
        shared.replacements += 1
        replace()
        shared.replacements += 1

    def restart():
        """It is refused while a call hangs, or the disk fails."""
        tally["restart" if ctl.attempt("restart", mount.path).returncode == 0 else "refusal"] += 1

    def kill():
        mount.crash()
        tally["kill"] += 1

    healthy, sick = start_work("work")
    started = time.monotonic()
    try:
        while (elapsed := time.monotonic() - started) < seconds:
            if any(child.done() for child in healthy + sick):
                break
            for server in dice.sample([*servers, disk], dice.randint(0, 3)):
                server.send(dice.choice(FAULTS))
            if dice.random() < 0.3:
                memcached.process.send_signal(signal.SIGSTOP)
            time.sleep(dice.uniform(1, 8))
            tally["set aside"] += mount.stat("disk_set_aside")
            # The last daemon lives through a third of the time, so that a leak would show.
            is_replacing = elapsed < seconds * 2 / 3
            if is_replacing and dice.random() < 0.3:
                replace_daemon(dice.choice([restart, kill, kill]))
            heal()
            time.sleep(dice.uniform(0, 2))
            if is_replacing and (dice.random() < 0.2 or not mount.stat("disk_capacity_bytes")):
                replace_daemon(restart)  # which also brings back tiers that a respawn left out
    finally:
        shared.is_over = True
        heal()
    work = [child.result(60) for child in healthy]
    outcomes = sum((child.result(60) for child in sick), collections.Counter())
    print("healthy steps, and the longest:", work, "sick calls:", dict(outcomes), dict(tally))
    assert max(longest for _, longest in work)[0] < LONGEST_CALL_S
    assert all(tally[event] for event in ("restart", "kill", "set aside")) and outcomes["failed"]

    def is_back():
        use = use_of(mount)
        return (use["threads"] <= at_start["threads"] + 4 and
                use["descriptors"] <= at_start["descriptors"] + 4 and
                (rig.build.sanitized or use["memory"] <= at_start["memory"] + 12 * MIB))

    try:
        wait_until(is_back, "threads, descriptors and memory to be given back", 60)
    finally:
        print("at the start:", at_start, "at the end:", use_of(mount))

"""Random POSIX locks from several processes give the same results as on a plain file.

Each process does every step twice: through the mount, and on a twin in a plain directory. After
each step the test, as an outsider, must find the same bytes locked in the backing as in the twin.
"""

import fcntl
import multiprocessing
import os
import random
import struct
from fcntl import F_RDLCK, F_UNLCK, F_WRLCK

import pytest

from harness.files import opened, outcome
from harness.waiting import PATIENCE_S

FLOCK_LAYOUT = "hhqqi4x"
BYTES = 12
PROCESSES, DESCRIPTORS = 4, 4
MODES = {"r": os.O_RDONLY, "w": os.O_WRONLY, "rw": os.O_RDWR}
KINDS = {"read": F_RDLCK, "write": F_WRLCK, "unlock": F_UNLCK}


def ask(fd, command, kind, start, length):
    answer = fcntl.fcntl(fd, command, struct.pack(FLOCK_LAYOUT, kind, 0, start, length, 0))
    return struct.unpack(FLOCK_LAYOUT, answer)[0]


def locked_bytes(fd):
    """One letter a byte. The last stands for all that lie past the others."""
    def letter(offset):
        if ask(fd, fcntl.F_GETLK, F_RDLCK, offset, 1) != F_UNLCK:
            return "W"
        return "r" if ask(fd, fcntl.F_GETLK, F_WRLCK, offset, 1) != F_UNLCK else "."

    return "".join(map(letter, [*range(BYTES), 1 << 40]))


def perform(path, fds, verb, slot, *details):
    if verb == "open":
        fds[slot] = os.open(path, MODES[details[0]])
    elif verb == "close":
        os.close(fds.pop(slot))
    elif verb == "set":
        return outcome(ask, fds[slot], fcntl.F_SETLK, KINDS[details[0]], *details[1:])
    else:  # which of several conflicts F_GETLK names is not defined
        return ask(fds[slot], fcntl.F_GETLK, KINDS[details[0]], *details[1:]) != F_UNLCK


def serve(connections, number, paths):
    """Does as it is told. After a fork, the child goes on as the process that the step names."""
    sides = [(path, {}) for path in paths]
    while True:
        verb, *details = connections[number].recv()
        if verb != "fork":
            connections[number].send([perform(path, fds, verb, *details) for path, fds in sides])
        elif os.fork() == 0:
            number = details[0]
            connections[number].send(os.getpid())


class Processes:
    """Process 0 exists from the start. A step is (process, verb, details...)."""

    def __init__(self, rig, backing):
        self.rig = rig
        rig.put("file", b"")
        self.twin = rig.new_directory("twin") / "file"
        self.twin.touch()
        mount = rig.mount(backing=backing)
        self.connections, theirs = zip(*(multiprocessing.Pipe() for _ in range(PROCESSES)))
        rig.fork(serve, theirs, 0, [mount / "file", self.twin])
        self.history = []

    def receive(self, number):
        assert self.connections[number].poll(PATIENCE_S), f"no answer after {self.history}"
        return self.connections[number].recv()

    def step(self, number, verb, *details):
        self.history.append((number, verb, *details))
        self.connections[number].send((verb, *details))
        if verb == "fork":
            return self.rig.watch(self.receive(details[0]))
        got, expected = self.receive(number)
        assert got == expected, str(self.history)
        with opened(self.rig.source / "file") as stored, opened(self.twin) as twin:
            assert locked_bytes(stored) == locked_bytes(twin), str(self.history)
        return got


def random_steps(dice, count):
    slots = [set()]
    for _ in range(count):
        number, slot = dice.randrange(len(slots)), dice.randrange(DESCRIPTORS)
        start = dice.randrange(BYTES)
        extent = start, dice.randrange(min(5, BYTES - start) + 1)  # a length of 0 has no end
        roll = dice.random()
        if slot not in slots[number]:
            slots[number].add(slot)
            yield number, "open", slot, dice.choice(["r", "w", "rw", "rw"])
        elif roll < 0.05 and len(slots) < PROCESSES:
            slots.append(set(slots[number]))
            yield number, "fork", len(slots) - 1
        elif roll < 0.1:
            slots[number].remove(slot)
            yield number, "close", slot
        elif roll < 0.25:
            yield number, "get", slot, dice.choice(["read", "write"]), *extent
        else:
            yield number, "set", slot, dice.choice(["read", "read", "write", "unlock"]), *extent
    for number, held in enumerate(slots):
        for slot in sorted(held):
            yield number, "close", slot


# An owner's locks lie on two descriptors when the first cannot take the kind that it asks for next.
SPLIT_OWNERS = {
    "asks_about_its_own_lock": [
        (0, "open", 0, "r"), (0, "open", 1, "rw"), (0, "set", 0, "read", 4, 0),
        (0, "set", 1, "write", 8, 1), (0, "get", 0, "write", 7, 3)],
    "locks_over_its_own_locks": [
        (0, "open", 0, "w"), (0, "open", 1, "rw"), (0, "set", 0, "write", 5, 5),
        (0, "set", 1, "read", 4, 5), (0, "set", 1, "write", 1, 0)],
    "keeps_its_lock_when_refused": [
        (0, "open", 0, "w"), (0, "open", 1, "rw"), (0, "fork", 1), (1, "set", 0, "write", 1, 4),
        (0, "set", 0, "write", 5, 2), (0, "set", 1, "read", 0, 0)],
}


@pytest.mark.parametrize("steps", SPLIT_OWNERS.values(), ids=SPLIT_OWNERS)
def test_an_owner_with_two_descriptors(rig, steps):
    processes = Processes(rig, rig.source)
    for step in steps:
        processes.step(*step)


@pytest.mark.parametrize("turn", range(6))
def test_random_locks_agree_with_a_plain_file(rig, request, scale, turn):
    processes = Processes(rig, rig.slow if turn % 2 else rig.source)
    dice = random.Random(request.config.option.seed + turn)
    results = {processes.step(*step) for step in random_steps(dice, scale(500, 10000))}
    assert results >= {"EAGAIN", "EBADF"}, "no lock was refused"

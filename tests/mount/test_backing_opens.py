"""The backing sees what the program did.

A program's open for writing is one open in the backing, with the program's flags. Its writes,
truncations and locks go through that descriptor. Nothing is opened for writing that the program
did not open so.
"""

import contextlib
import fcntl
import mmap
import os
import re
import struct
from fcntl import LOCK_EX, LOCK_NB, LOCK_SH, LOCK_UN
from os import O_APPEND, O_CREAT, O_EXCL, O_RDONLY, O_RDWR, O_TRUNC, O_WRONLY
from pathlib import Path

import pytest

from harness import system
from harness.files import PAGE, noise, opened, outcome, read_in_blocks
from harness.sides import each_side, view_of

DATA = noise(3 * PAGE)
FLOCK_LAYOUT = "hhqqi4x"

OPENS = ["write_opens", "read_write_opens", "truncating_opens", "appending_opens",
         "exclusive_opens", "handle_truncates", "path_truncates"]


def ofd_lock(fd, operation):
    """A POSIX lock that belongs to the open file, with the interface of flock(). Never waits."""
    kinds = {LOCK_SH: fcntl.F_RDLCK, LOCK_EX: fcntl.F_WRLCK, LOCK_UN: fcntl.F_UNLCK}
    kind = kinds[operation & ~LOCK_NB]
    fcntl.fcntl(fd, fcntl.F_OFD_SETLK, struct.pack(FLOCK_LAYOUT, kind, 0, 0, 0, 0))


def is_locked(fd, command=fcntl.F_OFD_GETLK):
    answer = fcntl.fcntl(fd, command, struct.pack(FLOCK_LAYOUT, fcntl.F_WRLCK, 0, 0, 0, 0))
    return struct.unpack(FLOCK_LAYOUT, answer)[0] != fcntl.F_UNLCK


LOCKS = {"flock": fcntl.flock, "posix": fcntl.lockf, "ofd": ofd_lock}
each_lock = pytest.mark.parametrize("lock", LOCKS.values(), ids=LOCKS)


# What the backing is asked

def using(flags, *steps):
    """A program that opens its file once and does each step to the descriptor."""
    def program(path):
        with opened(path, flags) as fd:
            for step in steps:
                step(fd)

    return program


def write(fd):
    os.write(fd, b"new")


def shorten(fd):
    os.ftruncate(fd, 100)


def locking(lock, operation=LOCK_EX):
    return lambda fd: lock(fd, operation)


def write_mapped(fd):
    with mmap.mmap(fd, PAGE) as mapping:
        mapping[:3] = b"map"
        mapping.flush()


def two_writers(path):
    with opened(path, O_WRONLY) as first, opened(path, O_WRONLY | O_TRUNC) as second:
        write(first), write(second), shorten(first)


def anew(program):
    def remove_and_run(path):
        os.unlink(path)
        program(path)

    return remove_and_run


WRITERS = {
    "write": using(O_WRONLY, write),
    "overwrite": using(O_WRONLY | O_CREAT | O_TRUNC, write),
    "overwrite_read_write": using(O_RDWR | O_TRUNC, write),
    "empty": using(O_WRONLY | O_TRUNC),
    "append": using(O_WRONLY | O_CREAT | O_APPEND, write),
    "empty_and_append": using(O_WRONLY | O_TRUNC | O_APPEND, write),
    "stop_appending": using(O_WRONLY | O_APPEND, write,
                            lambda fd: fcntl.fcntl(fd, fcntl.F_SETFL, 0),
                            lambda fd: os.pwrite(fd, b"start", 0)),
    "create": anew(using(O_WRONLY | O_CREAT | O_TRUNC, write)),
    "create_exclusively": anew(using(O_RDWR | O_CREAT | O_EXCL, write, shorten)),
    "ftruncate": using(O_WRONLY, shorten, write),
    "fallocate": using(O_WRONLY, lambda fd: system.fallocate(fd, 0, 0, 4 * PAGE)),
    "fsync": using(O_WRONLY, write, os.fsync),
    "read_and_write": using(O_RDWR, lambda fd: os.read(fd, 100), write),
    "two_writers": two_writers,
    **{f"{name}_{mode}": using(flags, locking(lock), write, shorten)
       for name, lock in LOCKS.items() for mode, flags in [("rw", O_RDWR), ("w", O_WRONLY)]},
    **{f"create_and_{name}": anew(using(O_RDWR | O_CREAT, locking(lock), write))
       for name, lock in LOCKS.items()},
}

OTHERS = {
    "read": read_in_blocks,
    "truncate_by_path": lambda path: os.truncate(path, 100),
    "empty_read_only": using(O_RDONLY | O_TRUNC),
    "create_read_only": anew(using(O_RDONLY | O_CREAT)),
    "change_attributes": using(O_RDONLY, lambda fd: os.fchmod(fd, 0o600), os.utime, os.fsync,
                               lambda fd: os.setxattr(fd, "user.x", b"x")),
    "ask_for_locks": using(O_RDONLY, is_locked, lambda fd: is_locked(fd, fcntl.F_GETLK)),
    "exclusive_flock": using(O_RDONLY, locking(fcntl.flock)),
    **{f"shared_{name}": using(O_RDONLY, locking(lock, LOCK_SH)) for name, lock in LOCKS.items()},
}
if system.linux_version() >= (6, 6):  # before that, slowfs's files cannot be mapped shared
    OTHERS["write_mapped"] = using(O_RDWR, write_mapped)


def seen_by_the_backing(rig, top, name, program, state):
    """Returns slowfs's counts for one run of the program, and the bytes that it leaves."""
    with contextlib.ExitStack() as stack:
        if state != "cold":
            fd = stack.enter_context(opened(top / name))
            assert os.read(fd, len(DATA)) == DATA
        if state == "cached":
            stack.close()
        rig.slow.send("reset")
        program(top / name)
        counts = rig.slow.counts()
    return {**counts, "opens": counts["open"] + counts["create"], "bytes": hash(rig.stored(name))}


@pytest.mark.every_mode
@pytest.mark.parametrize("state", ["cold", "cached", "being_read"])
@pytest.mark.parametrize("programs, keys", [
    (WRITERS, [*OPENS, "bytes", "opens", "read_only_locks"]),
    (OTHERS, [*OPENS, "bytes"])], ids=["writers", "others"])
def test_the_backing_sees_the_opens_and_truncations_of(rig, programs, keys, state):
    for name in programs:
        rig.put(f"bare/{name}", DATA), rig.put(f"mount/{name}", DATA)
    mount = rig.mount(ttl="1h", prefetch="off")  # or other files would be opened too
    faults = []
    for name, program in programs.items():
        bare = seen_by_the_backing(rig, rig.slow, f"bare/{name}", program, state)
        seen = seen_by_the_backing(rig, mount, f"mount/{name}", program, state)
        faults += [f"{name}: {key} is {seen[key]}, and {bare[key]} on the bare backing"
                   for key in keys if seen[key] != bare[key]]
    assert not faults, "\n".join(faults)


def test_creating_over_a_file_made_outside_is_one_truncating_open(rig):
    mount = rig.mount(ttl="1h", negative_ttl="1h")
    assert not (mount / "file").exists()
    rig.put("file", DATA)
    using(O_WRONLY | O_CREAT | O_TRUNC, write)(mount / "file")
    counts = rig.slow.counts()
    assert [counts[key] for key in OPENS] == [1, 0, 1, 0, 0, 0, 0]
    assert rig.stored("file") == read_in_blocks(mount / "file") == b"new"


def test_truncating_by_path_opens_nothing(rig):
    rig.put("file", DATA)
    mount = rig.mount()
    os.truncate(mount / "file", 100)
    counts = rig.slow.counts()
    assert (counts["open"], counts["path_truncates"], counts["handle_truncates"]) == (0, 1, 0)
    assert rig.stored("file") == DATA[:100]


# Files that cannot be opened again

@pytest.fixture
def modes_bind(rig, side):
    """The view of a daemon that may not open what the modes forbid."""
    if side == "bare":
        return rig.source
    mount = rig.mount(backing=rig.source, prepare=system.lose_override)
    status = Path(f"/proc/{mount.process.pid}/status").read_text()
    assert int(re.search(r"CapEff:\s*(\w+)", status)[1], 16) & 0b110 == 0
    return mount.path


def try_in_child(rig, function, *arguments):
    """A process's POSIX locks never conflict with each other, so another must ask."""
    return rig.fork(outcome, function, *arguments).result()


def is_free(rig, path, operation, *extent, lock=fcntl.lockf):
    def attempt():
        with opened(path, O_RDWR if operation == LOCK_EX else O_RDONLY) as fd:
            lock(fd, operation | LOCK_NB, *extent)

    result = try_in_child(rig, attempt)
    assert result in (None, "EAGAIN")
    return result is None


@each_side
@each_lock
@pytest.mark.parametrize("how", ["created", "changed"])
def test_a_file_open_for_writing_can_be_locked_though_its_mode_is_0444(rig, modes_bind, lock, how):
    with opened(modes_bind / "file", O_RDWR | O_CREAT, 0o444 if how == "created" else 0o644) as fd:
        if how == "changed":
            os.fchmod(fd, 0o444)
        lock(fd, LOCK_EX)
        assert not is_free(rig, rig.source / "file", LOCK_SH, lock=lock)
        write(fd), shorten(fd)
    assert rig.stored("file") == b"new".ljust(100, b"\0")


@each_side
def test_a_file_made_with_mode_0_can_be_used_through_its_descriptor(rig, modes_bind):
    with opened(modes_bind / "file", O_RDWR | O_CREAT, 0) as fd:
        os.write(fd, DATA)
        system.fallocate(fd, 0, 0, 4 * PAGE)
        os.ftruncate(fd, 2 * PAGE)
        fcntl.lockf(fd, LOCK_SH)  # which drops the pages
        assert not is_locked(fd, fcntl.F_GETLK)
        os.fsync(fd)
        assert os.pread(fd, 4 * PAGE, 0) == DATA[:2 * PAGE]


@each_side
def test_a_child_can_lock_an_inherited_descriptor_of_a_0444_file(rig, modes_bind):
    with opened(modes_bind / "file", O_RDWR | O_CREAT, 0o444) as fd:
        fcntl.lockf(fd, LOCK_EX, 10, 0)
        assert try_in_child(rig, fcntl.lockf, fd, LOCK_EX | LOCK_NB, 10, 0) == "EAGAIN"
        assert try_in_child(rig, fcntl.lockf, fd, LOCK_EX | LOCK_NB, 10, 10) is None


# Who owns a lock, and when it ends

@pytest.mark.parametrize("side, backing, times", [
    ("bare", "disk", 4000), ("mount", "disk", 4000), ("mount", "slowfs", 400)])
@pytest.mark.parametrize("lock, is_held", [
    (ofd_lock, is_locked),
    (ofd_lock, lambda fd: outcome(ofd_lock, fd, LOCK_EX) == "EAGAIN"),
    (fcntl.flock, lambda fd: outcome(fcntl.flock, fd, LOCK_EX | LOCK_NB) == "EAGAIN"),
], ids=["ofd_asked", "ofd_taken", "flock"])
def test_a_lock_is_gone_when_close_returns(rig, side, backing, times, lock, is_held):
    rig.put("file", DATA)
    path = view_of(rig, side, backing) / "file"
    still_held = 0
    for _ in range(times):
        with opened(path, O_RDWR) as other:
            with opened(path, O_RDWR) as fd:
                still_held += outcome(lock, fd, LOCK_EX | LOCK_NB) is not None
            still_held += is_held(other)
    assert still_held == 0


@pytest.fixture
def path(rig, side):
    rig.put("file", DATA)
    return view_of(rig, side) / "file"


def others_may(rig, path, *extent):
    """The locks that another process can take, the same in the view and in the backing."""
    answers = [[kind for kind in (LOCK_SH, LOCK_EX) if is_free(rig, place, kind, *extent)]
               for place in (path, rig.source / "file")]
    assert answers[0] == answers[1], "the view and the backing disagree"
    return answers[0]


@each_side
@pytest.mark.parametrize("flags", [O_RDWR, O_WRONLY], ids=["rw", "w"])
@pytest.mark.parametrize("waits", [0, LOCK_NB], ids=["waiting", "trying"])
def test_a_process_converts_its_lock_through_two_descriptors(rig, path, flags, waits):
    def program():
        with opened(path) as reader, opened(path, flags) as writer:
            for first, second in [(reader, writer), (writer, reader)]:
                for fd in (first, second, first):
                    fcntl.lockf(fd, (LOCK_SH if fd == reader else LOCK_EX) | waits)
                    assert others_may(rig, path) == ([LOCK_SH] if fd == reader else [])
                    assert not is_locked(reader, fcntl.F_GETLK)
                    assert not is_locked(writer, fcntl.F_GETLK)
                fcntl.lockf(second, LOCK_UN)
                assert others_may(rig, path) == [LOCK_SH, LOCK_EX]

    rig.fork(program).result()  # in a child, since a wait for its own lock would never end


@each_side
@pytest.mark.parametrize("closed", ["reader", "writer"])
def test_ranges_locked_through_two_descriptors_merge_and_end_at_either_close(rig, path, closed):
    fds = {"reader": os.open(path, O_RDONLY), "writer": os.open(path, O_RDWR)}
    try:
        fcntl.lockf(fds["reader"], LOCK_SH | LOCK_NB, 30, 0)
        fcntl.lockf(fds["writer"], LOCK_EX | LOCK_NB, 10, 10)
        fcntl.lockf(fds["writer"], LOCK_UN, 5, 25)
        assert [others_may(rig, path, 1, start) for start in (0, 10, 20, 25)] == [
            [LOCK_SH], [], [LOCK_SH], [LOCK_SH, LOCK_EX]]
        os.close(fds.pop(closed))
        assert others_may(rig, path) == [LOCK_SH, LOCK_EX]
    finally:
        for fd in fds.values():
            os.close(fd)


@each_side
def test_a_refused_upgrade_through_another_descriptor_keeps_the_read_lock(rig, path):
    with opened(path) as reader, opened(path, O_RDWR) as writer:
        with opened(rig.source / "file") as rival:
            ofd_lock(rival, LOCK_SH)
            fcntl.lockf(reader, LOCK_SH)
            assert outcome(fcntl.lockf, writer, LOCK_EX | LOCK_NB) == "EAGAIN"
            ofd_lock(rival, LOCK_UN)
            assert others_may(rig, path) == [LOCK_SH]


@each_side
def test_a_child_and_its_parent_conflict_through_one_inherited_descriptor(rig, path):
    with opened(path, O_RDWR) as fd:
        fcntl.lockf(fd, LOCK_EX, 10, 0)
        for operation in (LOCK_SH, LOCK_EX):
            assert try_in_child(rig, fcntl.lockf, fd, operation | LOCK_NB, 10, 0) == "EAGAIN"
        assert try_in_child(rig, is_locked, fd, fcntl.F_GETLK) is True
        # Neither the child's unlock nor its exit ends the parent's lock.
        assert try_in_child(rig, fcntl.lockf, fd, LOCK_UN) is None
        assert try_in_child(rig, fcntl.lockf, fd, LOCK_EX | LOCK_NB, 10, 10) is None
        assert others_may(rig, path, 10, 0) == []
        assert others_may(rig, path, 10, 10) == [LOCK_SH, LOCK_EX]


@each_side
def test_a_read_lock_that_a_child_shared_outlasts_the_child(rig, path):
    with opened(path, O_RDWR) as fd:
        fcntl.lockf(fd, LOCK_SH)
        assert try_in_child(rig, fcntl.lockf, fd, LOCK_SH | LOCK_NB) is None
        assert try_in_child(rig, fcntl.lockf, fd, LOCK_EX | LOCK_NB) == "EAGAIN"
        assert others_may(rig, path) == [LOCK_SH]


@each_side
@pytest.mark.parametrize("lock", [fcntl.flock, ofd_lock], ids=["flock", "ofd"])
def test_a_child_shares_the_locks_that_belong_to_an_inherited_descriptor(rig, path, lock):
    with opened(path, O_RDWR) as fd:
        lock(fd, LOCK_EX)
        assert try_in_child(rig, lock, fd, LOCK_EX | LOCK_NB) is None
        assert not is_free(rig, rig.source / "file", LOCK_SH, lock=lock)


@each_side
def test_a_posix_lock_and_an_ofd_lock_conflict_on_one_descriptor(path):
    with opened(path, O_RDWR) as fd:
        fcntl.lockf(fd, LOCK_EX)
        assert outcome(ofd_lock, fd, LOCK_EX) == "EAGAIN"


@each_side
@pytest.mark.parametrize("lock", [fcntl.flock, ofd_lock], ids=["flock", "ofd"])
def test_two_readers_hold_their_shared_locks_apart(rig, path, lock):
    with opened(path) as staying:
        lock(staying, LOCK_SH)
        using(O_RDONLY, locking(lock, LOCK_SH))(path)
        assert not is_free(rig, path, LOCK_EX, lock=lock)
        assert not is_free(rig, rig.source / "file", LOCK_EX, lock=lock)

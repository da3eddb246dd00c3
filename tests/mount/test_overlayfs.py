"""overlayfs, where an open for writing copies the whole file up. Each test also runs bare."""

import fcntl
import mmap
import os
import struct

import pytest

from harness.files import MIB, PAGE, noise, opened, read_in_blocks, write_at
from harness.waiting import TTL

pytestmark = pytest.mark.root

DATA = noise(MIB)


@pytest.fixture
def overlay(rig, backings):
    rig.put("folder/file", DATA)
    rig.run("sqlite3", rig.source / "db", "CREATE TABLE t (n); INSERT INTO t VALUES (7)")
    return backings.overlayfs(lower=rig.source)


@pytest.mark.parametrize("mode", ["ro", "rw"])
def test_a_read_only_query_copies_nothing_up(rig, overlay, view, mode):
    top = view(overlay, mode)
    assert rig.run("sqlite3", "-readonly", top / "db", "SELECT n FROM t") == "7\n"
    assert os.listdir(overlay.upper.path) == []


def lock_request(kind):
    return struct.pack("hhqqi4x", kind, os.SEEK_SET, 0, 0, 0)


READERS_CALLS = {
    "shared flock": lambda fd: fcntl.flock(fd, fcntl.LOCK_SH),
    "exclusive flock": lambda fd: fcntl.flock(fd, fcntl.LOCK_EX),
    "lockf": lambda fd: fcntl.lockf(fd, fcntl.LOCK_SH),
    "OFD lock": lambda fd: fcntl.fcntl(fd, fcntl.F_OFD_SETLK, lock_request(fcntl.F_RDLCK)),
    "F_GETLK": lambda fd: fcntl.fcntl(fd, fcntl.F_GETLK, lock_request(fcntl.F_WRLCK)),
    "fsync": os.fsync,
    "shared mapping": lambda fd: mmap.mmap(fd, 0, prot=mmap.PROT_READ).read(),
    "private mapping": lambda fd: mmap.mmap(fd, 0, access=mmap.ACCESS_COPY).write(b"changed"),
    "SEEK_HOLE": lambda fd: os.lseek(fd, 0, os.SEEK_HOLE),
}


def test_nothing_that_a_reader_does_copies_a_file_up(overlay, view):
    path = view(overlay) / "folder/file"
    for name, call in READERS_CALLS.items():
        with opened(path) as fd:
            call(fd)
        assert os.listdir(overlay.upper.path) == [], name


@pytest.mark.every_mode
@pytest.mark.parametrize("outside", [False, True], ids=["here", "outside"])
def test_a_reader_follows_its_file_when_that_is_copied_up(rig, overlay, view, outside):
    top = view(overlay, ttl=TTL)
    with opened(top / "folder/file") as held, opened(top / "folder") as folder:
        assert os.read(held, PAGE) == DATA[:PAGE]
        write_at((overlay if outside else top) / "folder/file", b"new")
        if outside:
            view.outlast_ttl()
        assert os.pread(held, MIB, 0) == read_in_blocks(top / "folder/file") == b"new" + DATA[3:]
        assert os.stat("file", dir_fd=folder).st_size == MIB
    assert overlay.upper.read("folder/file") == b"new" + DATA[3:]
    assert rig.stored("folder/file") == DATA


def test_a_lower_file_stays_usable_after_each_change_that_copies_it_up(rig, backings, view):
    changes = {"chmod": lambda path: path.chmod(0o600),
               "utime": lambda path: os.utime(path, (10**9, 10**9)),
               "link": lambda path: os.link(path, f"{path}.link"),
               "rename": lambda path: (os.rename(path, f"{path}.new"),
                                       os.rename(f"{path}.new", path))}
    for name in changes:
        rig.put(f"{name}/file", DATA)
    top = view(backings.overlayfs(lower=rig.source), ttl=0)
    for name, change in changes.items():
        with opened(top / name / "file") as held:
            change(top / name / "file")
            assert read_in_blocks(top / name / "file") == os.read(held, MIB) == DATA, name

"""Writing through rclone and s3fs, where each open is an upload. Each test also runs bare."""

import fcntl
import os
import time

import pytest

from harness.backings import PAST_KERNEL_CACHE_S
from harness.comparison import ENVIRONMENT, make_inputs
from harness.files import KIB, MIB, noise, opened, outcome, read_in_blocks
from harness.waiting import TTL, outlast_ttl, wait_until

OVERWRITE = os.O_WRONLY | os.O_TRUNC


def assert_stored(backing, name, data):
    """rclone may upload after close() has returned."""
    wait_until(lambda: outcome(backing.far.read, name) == data, f"{name} to be uploaded")


@pytest.mark.parametrize("kind, count", [("rclone", 100), ("rclone-disguised", 40)])
def test_no_overwritten_file_is_lost(backings, view, kind, count):
    backing = backings.start(kind)
    texts = {f"file-{number}": b"new text %d" % number for number in range(count)}
    for name in texts:
        backing.far.write(name, b"old text")
    top = view(backing)
    for name, text in texts.items():
        with opened(top / name, OVERWRITE) as fd:
            os.write(fd, text)
    outlast_ttl()  # for an empty upload to land, if there is one
    assert [name for name, text in texts.items() if backing.far.read(name) != text] == []
    assert {name: (top / name).read_bytes() for name in texts} == texts


def test_every_way_to_overwrite_reaches_the_bucket(backings, view):
    ways = {"write-only": OVERWRITE, "read-write": os.O_RDWR | os.O_TRUNC,
            "create": OVERWRITE | os.O_CREAT, "sync": OVERWRITE | os.O_SYNC}
    backing = backings.rclone()
    for name in [*ways, "emptied", "truncated", "truncated-while-open"]:
        backing.far.write(name, b"the old text")
    top = view(backing)
    for name, flags in ways.items():
        (top / name).read_bytes()
        with opened(top / name, flags) as fd:
            os.write(fd, b"one "), os.write(fd, b"two")
    os.close(os.open(top / "emptied", OVERWRITE))
    os.truncate(top / "truncated", 0)
    with opened(top / "truncated-while-open", os.O_WRONLY) as fd:
        os.ftruncate(fd, 0)
        os.write(fd, b"one two")
    outlast_ttl()
    for name in backing.far.names():
        expected = b"" if name in ("emptied", "truncated") else b"one two"
        assert (name, backing.far.read(name), (top / name).read_bytes()) == (name, *[expected] * 2)


def lock_and_unlock(call, fd):
    call(fd, fcntl.LOCK_EX)
    call(fd, fcntl.LOCK_UN)


INTERRUPTIONS = {
    "fsync": lambda fd, path: os.fsync(fd),
    "flock": lambda fd, path: lock_and_unlock(fcntl.flock, fd),
    "lockf": lambda fd, path: lock_and_unlock(fcntl.lockf, fd),
    "fchmod": lambda fd, path: os.fchmod(fd, 0o600),
    "futimens": lambda fd, path: os.utime(fd, (10**9, 10**9)),
    "append flag": lambda fd, path: fcntl.fcntl(fd, fcntl.F_SETFL, os.O_APPEND),
    "listing": lambda fd, path: [entry.stat() for entry in os.scandir(path.parent)],
    "reader": lambda fd, path: outcome(path.read_bytes),
    "pause": lambda fd, path: (outlast_ttl(), os.fstat(fd)),
}


def test_nothing_but_close_ends_an_upload(backings, view):
    """rclone refuses writes once a descriptor of the handle, even a duplicate, is closed."""
    def write(name):
        with opened(top / name, OVERWRITE) as fd:
            os.write(fd, b"before ")
            INTERRUPTIONS[name](fd, top / name)
            os.write(fd, b"after")

    backing = backings.rclone()
    for name in INTERRUPTIONS:
        backing.far.write(name, b"old")
    top = view(backing, ttl=TTL)
    errors = {name: error for name in INTERRUPTIONS if (error := outcome(write, name))}
    assert errors == {}
    for name in INTERRUPTIONS:
        assert_stored(backing, name, b"before after")
        assert (top / name).read_bytes() == b"before after", name


def test_a_write_that_rclone_refuses_is_reported_and_changes_nothing(backings, view):
    backing = backings.rclone()
    old = backing.far.write("file", b"the old text")
    top = view(backing)
    assert (top / "file").read_bytes() == old
    for flags in (os.O_WRONLY, os.O_RDWR):
        fd = os.open(top / "file", flags)
        result = outcome(os.write, fd, b"new")
        outcome(os.close, fd)
        assert result == "EPERM"
    assert outcome(os.truncate, top / "file", 3) == "EPERM"
    assert (top / "file").read_bytes() == backing.far.read("file") == old


@pytest.mark.every_mode
@pytest.mark.parametrize("kind", ["rclone", "s3fs"])
def test_a_large_overwrite_is_sent_once_and_fetches_nothing(backings, view, kind):
    backing, data = backings.start(kind), noise(8 * MIB + 1)
    backing.far.write("file", noise(8 * MIB, "old"))
    top = view(backing)
    before = backing.far.traffic_bytes()
    with opened(top / "file", OVERWRITE) as fd:
        for offset in range(0, len(data), 2 * MIB + 1):
            fcntl.flock(fd, fcntl.LOCK_EX)
            os.write(fd, data[offset:offset + 2 * MIB + 1])
            fcntl.flock(fd, fcntl.LOCK_UN)
    assert (backing.far.traffic_bytes() - before) / len(data) < 1.3
    assert backing.far.read("file") == data


@pytest.mark.parametrize("kind", ["rclone-writes", "rclone-writes-disguised"])
def test_git_clones_into_a_write_cache(rig, backings, view, kind):
    origin = make_inputs(rig) / "origin"
    clone = view(backings.start(kind)) / "clone"
    rig.run("git", "clone", origin, clone, env=ENVIRONMENT)
    assert rig.run("git", "-C", clone, "status", "--porcelain", env=ENVIRONMENT) == ""
    rig.run("git", "-C", clone, "fsck", "--full", env=ENVIRONMENT)


@pytest.mark.parametrize("kind", ["rclone", "rclone-writes", "rclone-writes-disguised", "s3fs"])
def test_renamed_files_and_folders_stay_usable(backings, view, kind):
    """rclone makes an inode number from the name, and shows the new number only after a second."""
    backing, data = backings.start(kind), noise(300 * KIB)
    for name in ("closed", "held", "folder/inner"):
        backing.far.write(name, data)
    top = view(backing, ttl=TTL)
    assert read_in_blocks(top / "closed") == read_in_blocks(top / "folder/inner") == data
    with opened(top / "held") as held, opened(top / "folder") as folder:
        assert os.read(held, KIB) == data[:KIB]
        for name in ("closed", "held", "folder"):
            os.rename(top / name, top / f"new-{name}")
        time.sleep(PAST_KERNEL_CACHE_S)
        for name in ("new-closed", "new-held", "new-folder/inner"):
            assert read_in_blocks(top / name) == data
        assert os.read(held, MIB) == data[KIB:]
        assert os.listdir(folder) == ["inner"]
        assert os.stat("inner", dir_fd=folder).st_size == len(data)


@pytest.mark.parametrize("kind", ["rclone-writes", "s3fs"])
def test_a_log_that_is_renamed_while_open_gets_every_line(backings, view, kind):
    backing = backings.start(kind, *["--vfs-write-back=100ms"] * (kind == "rclone-writes"))
    top = view(backing, ttl=TTL)
    with opened(top / "log", os.O_RDWR | os.O_CREAT | os.O_APPEND) as fd:
        os.write(fd, b"one ")
        os.fsync(fd)
        os.rename(top / "log", top / "log.1")
        time.sleep(PAST_KERNEL_CACHE_S)
        os.write(fd, b"two")
        assert (top / "log.1").read_bytes() == os.pread(fd, 100, 0) == b"one two"
    assert_stored(backing, "log.1", b"one two")


def test_a_chmod_straight_after_close_is_not_lost_on_s3fs(backings, view):
    """s3fs can lose a change of mode while the file is open, so the close must reach it first."""
    backing, names = backings.s3fs_serial(), [f"file-{number}" for number in range(60)]
    top = view(backing)
    for name in names:
        with opened(top / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600) as fd:
            os.write(fd, b"text")
            os.fchmod(fd, 0o600)
        os.chmod(top / name, 0o444)
    assert [name for name in names if os.stat(backing / name).st_mode & 0o777 != 0o444] == []

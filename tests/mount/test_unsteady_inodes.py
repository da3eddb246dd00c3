"""Names, links and locks where inode numbers do not follow files. Each test also runs bare.

rclone makes the number from the name. mergerfs, sshfs and s3fs give each name a number of its own.
"""

import fcntl
import os
import time
from pathlib import Path

import pytest

from harness.backings import LONG_AGO, PAST_KERNEL_CACHE_S
from harness.files import MIB, PAGE, held_open, noise, opened, outcome, read_at, read_in_blocks
from harness.waiting import TTL, wait_until

KINDS = ["rclone-writes", "s3fs", "mergerfs", "sshfs-uncached"]


@pytest.mark.parametrize("kind", KINDS)
def test_files_of_one_size_and_time_that_change_places_keep_their_bytes(backings, view, kind):
    def read_both():
        return read_in_blocks(top / "a"), read_in_blocks(top / "b")

    backing = backings.start(kind)
    backing.far.write("a", b"one", LONG_AGO), backing.far.write("b", b"two", LONG_AGO)
    top = view(backing, ttl=TTL)
    assert read_both() == (b"one", b"two")
    for old, new in ("at", "ba", "tb"):
        os.rename(top / old, top / new)
    assert read_both() == (b"two", b"one")
    time.sleep(PAST_KERNEL_CACHE_S)
    assert read_both() == (b"two", b"one")


@pytest.mark.parametrize("make", [Path.touch, Path.mkdir], ids=["file", "folder"])
def test_a_backup_does_not_keep_the_number_of_the_file_that_takes_its_name(backings, view, make):
    """rclone itself may show the old number for a moment after the rename."""
    top = view(backings.rclone_caseless(), ttl="1h")
    pairs = [(top / str(number), top / f"{number}~") for number in range(40)]
    for path, backup in pairs:
        make(path)
        path.rename(backup)
        backup.stat()
        make(path)
    time.sleep(PAST_KERNEL_CACHE_S)
    assert not [path for path, backup in pairs if path.samefile(backup)]


@pytest.mark.parametrize("kind", ["mergerfs", "sshfs"])
def test_a_write_shows_under_a_link_that_was_made_here(backings, view, kind):
    backing = backings.start(kind)
    backing.far.write("file", b"old", LONG_AGO)
    top = view(backing, ttl="1h")
    os.link(top / "file", top / "link")
    assert read_in_blocks(top / "link") == b"old"
    (top / "file").write_bytes(b"new")
    assert read_in_blocks(top / "link") == b"new"


@pytest.mark.parametrize("kind", KINDS)
def test_a_temporary_file_without_a_name_can_be_used_and_locked(backings, view, kind):
    top = view(backings.start(kind), ttl=TTL, write="around")
    with opened(top / "file", os.O_RDWR | os.O_CREAT | os.O_EXCL) as fd:
        os.unlink(top / "file")
        os.write(fd, b"text")
        view.outlast_ttl()
        fcntl.flock(fd, fcntl.LOCK_EX), fcntl.lockf(fd, fcntl.LOCK_EX)
        assert (os.pread(fd, 100, 0), os.fstat(fd).st_size) == (b"text", 4)


@pytest.mark.parametrize("kind", ["rclone", "s3fs", "mergerfs", "sshfs-uncached", "overlayfs"])
def test_a_cached_file_that_was_removed_outside_can_be_written_again(backings, view, kind):
    backing = backings.start(kind)
    backing.far.write("file", b"old", LONG_AGO)
    path = view(backing, ttl="1h") / "file"
    assert read_in_blocks(path) == b"old"
    backing.far.remove("file")
    time.sleep(PAST_KERNEL_CACHE_S)
    path.write_bytes(b"the new text")
    assert read_in_blocks(path) == backing.far.read("file") == b"the new text"


@pytest.mark.parametrize("kind", ["rclone-caseless", "mergerfs", "sshfs-uncached"])
def test_a_lock_holds_through_a_rename_and_an_outside_edit(backings, view, kind):
    """Either can look like a replacement, after which a new open would meet no lock."""
    def try_lock(name):
        with opened(top / name) as fd:
            return outcome(fcntl.flock, fd, fcntl.LOCK_EX | fcntl.LOCK_NB)

    backing = backings.start(kind)
    backing.far.write("moved", b"old", LONG_AGO), backing.far.write("edited", b"old", LONG_AGO)
    top = view(backing, ttl=TTL)
    with held_open(top / "moved") as moved, held_open(top / "edited") as edited:
        fcntl.flock(moved, fcntl.LOCK_EX), fcntl.flock(edited, fcntl.LOCK_EX)
        os.rename(top / "moved", top / "renamed")
        backing.far.write("edited", b"the new text")
        time.sleep(PAST_KERNEL_CACHE_S)
        assert (try_lock("renamed"), try_lock("edited")) == ("EAGAIN", "EAGAIN")


@pytest.mark.parametrize("kind", ["s3fs", "mergerfs", "sshfs"])
def test_a_partly_read_file_leaves_no_hidden_name_when_it_is_removed(backings, view, kind):
    backing = backings.start(kind)
    data = backing.far.write("file", noise(2 * MIB), LONG_AGO)
    top = view(backing, ttl="1h")
    assert read_at(top / "file", PAGE) == data[:PAGE]
    os.unlink(top / "file")
    wait_until(lambda: not backing.far.names(), "the file to go")

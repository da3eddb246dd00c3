"""sshfs -o reconnect, whose older descriptors fail for good. Each test also runs bare."""

import fcntl
import os

import pytest

from harness.backings import LONG_AGO
from harness.files import MIB, PAGE, held_open, noise, opened, outcome, read_in_blocks
from harness.waiting import TTL

DATA = noise(4 * MIB)


@pytest.fixture(params=["sshfs", "sshfs-uncached"])
def backing(request, backings):
    backing = backings.start(request.param)
    backing.far.write("folder/file", DATA, LONG_AGO)
    return backing


@pytest.mark.every_mode
@pytest.mark.parametrize("flags", [os.O_RDONLY, os.O_RDWR], ids=["reader", "writer"])
def test_a_new_open_of_a_held_file_works(backing, view, flags):
    path = view(backing, ttl="1h") / "folder/file"
    with held_open(path, flags) as held:
        assert os.read(held, PAGE) == DATA[:PAGE]
        backing.drop_connection()
        assert read_in_blocks(path) == DATA


def test_a_held_file_can_be_locked_written_and_truncated_anew(backing, view):
    path = view(backing, ttl=TTL) / "folder/file"
    with held_open(path, os.O_RDWR) as held:
        assert os.read(held, PAGE) == DATA[:PAGE]
        backing.drop_connection()
        view.outlast_ttl()
        os.truncate(path, 2 * MIB)
        with opened(path, os.O_RDWR) as fd:
            fcntl.lockf(fd, fcntl.LOCK_EX)
            os.pwrite(fd, b"new", MIB)
            os.fsync(fd)
        expected = DATA[:MIB] + b"new" + DATA[MIB + 3:2 * MIB]
        assert read_in_blocks(path) == backing.far.read("folder/file") == expected


def test_a_write_on_a_lost_descriptor_fails_and_is_not_cached(backing, view):
    path = view(backing, ttl="1h") / "folder/file"
    with held_open(path, os.O_WRONLY) as held:
        backing.drop_connection()
        assert outcome(os.write, held, bytes(PAGE)) == "EIO"
    assert read_in_blocks(path) == backing.far.read("folder/file") == DATA


def test_a_held_folder_can_be_listed_and_used_anew(backing, view):
    folder = view(backing, ttl=TTL) / "folder"
    with opened(folder) as held:
        assert os.listdir(held) == ["file"]
        backing.drop_connection()
        view.outlast_ttl()
        (folder / "new").write_bytes(b"text")
        assert sorted(os.listdir(folder)) == ["file", "new"]
        assert os.stat("file", dir_fd=held).st_size == len(DATA)
    assert backing.far.read("folder/new") == b"text"

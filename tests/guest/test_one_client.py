"""Work through the mount ends on the server as it does through the bare client."""

import fcntl
import os

import pytest

from harness.comparison import compare, step_names
from harness.files import KIB, MIB, assert_same_tree, noise, opened
from harness.waiting import wait_until

SHORT_STEPS = ["cp_archive", "save_by_rename", "append", "sqlite", "flock"]

# The steps that the bare mount cannot do.
BEYOND = {"nfs4.2": set(), "nfs3": {"fallocate", "xattr"},
          "smb": {"cp_preserving", "sqlite", "sqlite_wal", "symbolic_link"}}


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf], ids=["flock", "posix"])
def test_a_lock_lets_its_own_descriptor_write_and_read(rig, share, lock):
    """On SMB a lock is mandatory, and binds every descriptor but the one that took it."""
    for top, name in [(share, "bare"), (rig.mount(backing=share), "cached")]:
        with opened(top / name, os.O_RDWR | os.O_CREAT) as fd:
            lock(fd, fcntl.LOCK_EX)
            os.write(fd, b"locked")
            os.fsync(fd)
            assert os.pread(fd, 10, 0) == b"locked"
        assert share.far.read(name) == b"locked"


def test_copying_and_removing_a_tree_leaves_no_hidden_files(rig, nfs):
    for number in range(30):
        rig.put(f"{number % 3}/{number % 2}/{number}", noise(number * 1000, number))
    for top in (nfs, rig.mount(backing=nfs)):
        rig.run("cp", "-r", rig.source, top / "tree")
        assert_same_tree(nfs.far.path / "tree", rig.source)
        # In one shell, so that the removal follows the last close at once.
        rig.run("sh", "-c", 'diff -r "$0" "$1" && rm -r "$1"', rig.source, top / "tree")
        assert os.listdir(nfs.far.path) == []


def test_a_folder_can_go_right_after_a_part_of_its_file_was_read(rig, nfs):
    """Read-ahead, ours and the kernel's, still holds the file when its reader has closed it."""
    mount = rig.mount(backing=nfs)
    for number in range(40):
        folder = mount / str(number)
        (nfs.far.path / folder.name).mkdir()
        data = nfs.far.write(f"{folder.name}/file", noise(3 * MIB, number))
        wait_until((folder / "file").exists, "the file to show")
        with opened(folder / "file") as fd:
            assert os.read(fd, 128 * KIB) + os.read(fd, 128 * KIB) == data[:256 * KIB]
        (folder / "file").unlink()
        folder.rmdir()


def test_a_file_removed_while_open_is_hidden_only_until_it_is_closed(rig, nfs):
    for top in (nfs, rig.mount(backing=nfs)):
        (top / "file").write_bytes(b"data")
        with opened(top / "file") as fd:
            (top / "file").unlink()
            assert os.read(fd, 10) == b"data"
        wait_until(lambda: not os.listdir(nfs.far.path), "the .nfs file to go")


@pytest.mark.time_limit(240)
def test_ordinary_programs_give_the_same_results_and_store_the_same_bytes(rig, share, protocol,
                                                                          scale):
    steps = [step for step in scale(SHORT_STEPS, step_names()) if step not in BEYOND[protocol]]
    assert compare(rig, share, rig.mount(backing=share), share.far, steps) == steps

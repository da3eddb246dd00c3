"""The habits of a real sshfs: whole seconds, hidden files, and reconnecting."""

import os

import pytest

from harness.files import MIB, PAGE, noise, opened, outcome, read_in_blocks, replace_file, write_at
from harness.waiting import TTL, outlast_ttl, wait_until

pytestmark = pytest.mark.every_mode

DATA = noise(MIB)

# Without these, sshfs itself would hide outside changes for up to 20 s.
UNCACHED = ("dir_cache=no", "attr_timeout=0", "entry_timeout=0")


def test_data_is_kept_across_opens_though_sshfs_drops_its_own(rig):
    rig.put("file", DATA)
    os.utime(rig.source / "file", (10**9, 10**9))
    mount = rig.mount(backing=rig.sshfs(), ttl=TTL)
    assert read_in_blocks(mount / "file") == DATA
    outlast_ttl()
    assert read_in_blocks(mount / "file") == DATA
    assert mount.stat("backing_read_bytes") == MIB


def test_same_size_edits_in_quick_succession_show(rig):
    rig.put("file", noise(PAGE))
    mount = rig.mount(backing=rig.sshfs(*UNCACHED), ttl=0)
    for version in range(5):
        write_at(rig.source / "file", noise(PAGE, version))
        assert read_in_blocks(mount / "file") == noise(PAGE, version)


def test_removing_closed_files_leaves_no_hidden_ones(rig):
    mount = rig.mount(backing=rig.sshfs(), write="around")
    for _ in range(30):
        (mount / "folder").mkdir()
        (mount / "folder/file").write_bytes(b"first")
        read_in_blocks(mount / "folder/file")
        replace_file(mount / "folder/file", b"second")
        read_in_blocks(mount / "folder/file")
        (mount / "folder/file").unlink()
        # A bare sshfs too hears of a close only after close() has returned.
        wait_until(lambda: not os.listdir(rig.source / "folder"), "hidden files to go", seconds=2)
        (mount / "folder").rmdir()


def test_a_file_unlinked_while_open_stays_readable_and_then_goes(rig):
    rig.put("file", DATA)
    mount = rig.mount(backing=rig.sshfs(), ttl=TTL)
    with opened(mount / "file") as fd:
        os.unlink(mount / "file")
        outlast_ttl()
        assert os.pread(fd, MIB, 0) == DATA
    wait_until(lambda: not os.listdir(rig.source), "the hidden file to go", seconds=2)


def test_the_mount_goes_on_after_sshfs_is_mounted_again(rig):
    for name in ("one", "two"):
        rig.put(f"folder/{name}", noise(PAGE, name))
        os.utime(rig.source / "folder" / name, (10**9, 10**9))
    sshfs = rig.sshfs(*UNCACHED)
    mount = rig.mount(backing=sshfs, ttl=TTL)
    read_in_blocks(mount / "folder/one"), read_in_blocks(mount / "folder/two")
    sshfs.vanish()
    outlast_ttl()
    assert isinstance(outcome(os.listdir, mount), str)

    # sshfs numbers files in the order it meets them, so these look-alikes now swap numbers.
    os.stat(rig.sshfs(*UNCACHED, at=sshfs.path) / "folder/two")
    wait_until(lambda: outcome(os.listdir, mount) == ["folder"], "the backing to be found")
    for name in ("one", "two"):
        assert read_in_blocks(mount / "folder" / name) == noise(PAGE, name)

"""A real filesystem whose block device stops answering."""

import os

import pytest

from harness.files import KIB, MIB, noise, read_at, read_in_blocks
from harness.waiting import PATIENCE_S, in_thread

from .caches import drop_caches


def fragment(rig, folder):
    """So that a new file has too many extents for its inode, and ext4 must read to find them."""
    size = os.statvfs(folder).f_bavail * 4 * KIB - MIB
    rig.run("fallocate", f"--length={size}", folder / "filler")
    for offset in range(0, size, MIB):
        rig.run("fallocate", "--punch-hole", f"--offset={offset}", "--length=768K",
                folder / "filler")


@pytest.mark.parametrize("io", ["uring", "threads"])
def test_a_tier_whose_extent_tree_cannot_be_read_is_set_aside(rig, io):
    platter, folder = rig.new_directory("platter"), rig.new_directory("ext4")
    rig.run("mkfs.ext4", "-q", "-b", "4096", "-m", "0", platter / "image", "32M")
    device = rig.slowfs(source=platter)
    rig.run("mount", "-o", "loop", device / "image", folder)
    settings = dict(ttl="1h", kernel_cache="never", io=io, disk=folder / "tier", disk_size="12M")
    try:
        fragment(rig, folder)
        data = rig.put("file", noise(8 * MIB))
        first = rig.mount(**settings)
        assert read_in_blocks(first / "file") == data
        first.stop()
        rig.run("fsfreeze", "--freeze", folder)  # so that the journal holds no block in memory
        rig.run("fsfreeze", "--unfreeze", folder)
        mount = rig.mount(**settings)
        assert read_at(mount / "file", KIB) == data[:KIB] and mount.stat("disk_hits") > 0
        rig.await_idle()
        drop_caches()
        device.send("stall read")
        assert in_thread(read_in_blocks, mount / "file").result(PATIENCE_S) == data
        assert mount.stat("disk_set_aside") == 1 and mount.stat("disk_timeouts") > 0
    finally:
        device.send("heal")
        rig.run("umount", "-l", folder)

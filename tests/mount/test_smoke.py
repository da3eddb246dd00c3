"""One short pass through a mount's main paths, for tools/test.sh --quick."""

import os

import pytest

from harness.files import MIB, noise, read_in_blocks


@pytest.mark.every_engine
def test_a_mount_reads_caches_writes_and_restarts(rig):
    data = rig.put("folder/file", noise(MIB))
    mount = rig.mount(ttl="1h")
    assert read_in_blocks(mount / "folder/file") == data
    mount.restart()
    assert read_in_blocks(mount / "folder/file") == data
    assert rig.slow.count("read_bytes") == MIB

    (mount / "new").write_bytes(b"new")
    (mount / "new").replace(mount / "folder/file")
    assert rig.stored("folder/file") == (mount / "folder/file").read_bytes() == b"new"
    assert os.listdir(mount) == os.listdir(rig.source) == ["folder"]

"""Pages expire on the timer wheel, with no traffic needed."""

import os
import time

import pytest

from harness.files import MIB, PAGE, noise, opened, read_in_blocks


@pytest.mark.parametrize("option", ["expire_after_access", "expire_after_write"])
def test_an_idle_mount_holds_no_pages_3_s_after_a_1_s_expiry(rig, option):
    data = rig.put("file", noise(MIB))
    mount = rig.mount(ttl="forever", **{option: "1s"})
    read_in_blocks(mount / "file")
    (mount / "written").write_bytes(bytes(PAGE))
    assert mount.stat("resident_bytes") == MIB + PAGE
    time.sleep(3)
    stats = mount.stats()
    assert (stats["resident_bytes"], stats["expirations"]) == (0, 257)
    assert read_in_blocks(mount / "file") == data
    assert rig.slow.count("read_bytes") == 2 * MIB


@pytest.mark.parametrize("option, fetches", [("expire_after_access", [1]),
                                             ("expire_after_write", [2, 3])])
def test_use_puts_off_expiry_after_access_but_not_after_write(rig, option, fetches):
    data = rig.put("file", noise(PAGE))
    mount = rig.mount(ttl="forever", kernel_cache="never", **{option: "1s"})
    until = time.monotonic() + 2.5
    with opened(mount / "file") as fd:
        while time.monotonic() < until:
            assert os.pread(fd, PAGE, 0) == data
            time.sleep(0.02)
    assert rig.slow.count("read_bytes") / PAGE in fetches

"""Pages expire on the timer wheel, with no traffic needed."""

import os

import pytest

from harness.clock import Clock
from harness.files import MIB, PAGE, noise, opened, read_in_blocks
from harness.waiting import wait_until

each_kind = pytest.mark.parametrize("option", ["expire_after_access", "expire_after_write"])


@each_kind
def test_an_idle_mount_holds_no_pages_3_s_after_a_1_s_expiry(rig, option):
    data, clock = rig.put("file", noise(MIB)), Clock(rig, is_stopped=True)
    mount = rig.mount(env=clock.environment, ttl="forever", **{option: "1s"})
    read_in_blocks(mount / "file")
    (mount / "written").write_bytes(bytes(PAGE))
    assert mount.stat("resident_bytes") == MIB + PAGE
    clock.advance(3)
    wait_until(lambda: mount.stat("resident_bytes") == 0, "the pages to go")
    assert mount.stat("expirations") == 257
    assert read_in_blocks(mount / "file") == data
    assert rig.slow.count("read_bytes") == 2 * MIB


@each_kind
def test_pages_expire_on_the_real_clock_too(rig, option):
    data = rig.put("file", noise(PAGE))
    mount = rig.mount(ttl="forever", **{option: "100ms"})
    assert read_in_blocks(mount / "file") == data
    wait_until(lambda: mount.stat("expirations") == 1, "the page to expire")


@pytest.mark.parametrize("option, fetches", [("expire_after_access", [1, 1, 1, 1, 1, 1, 1]),
                                             ("expire_after_write", [1, 1, 1, 2, 2, 2, 3])])
def test_use_puts_off_expiry_after_access_but_not_after_write(rig, option, fetches):
    data, clock = rig.put("file", noise(PAGE)), Clock(rig, is_stopped=True)
    mount = rig.mount(env=clock.environment, ttl="forever", kernel_cache="never", **{option: "1s"})
    with opened(mount / "file") as fd:
        for fetched_pages in fetches:
            assert os.pread(fd, PAGE, 0) == data
            assert rig.slow.count("read_bytes") == fetched_pages * PAGE
            clock.advance(0.4)

"""Where an edit can leave no trace, pages in use are compared with the backing after an hour."""

import os
import time

import pytest

from harness.backings import LAST_YEAR
from harness.clock import Clock
from harness.files import KIB, MIB, PAGE, noise, opened, read_at, read_in_blocks, write_at
from harness.waiting import wait_until

HOUR_S = 3600
DATA = noise(3 * MIB + 100)
EDITED = DATA[:-10] + b"0123456789"
SOME_TICKS_S = 0.4


@pytest.fixture
def clock(rig):
    return Clock(rig)


@pytest.fixture
def start(rig, clock):
    def mount(**settings):
        return rig.mount(backing=backing, env=clock.environment, **settings)

    rig.put("file", DATA)
    os.utime(rig.source / "file", (LAST_YEAR, LAST_YEAR))
    backing = rig.sshfs("dir_cache=no")
    return mount


def edit_without_trace(rig):
    write_at(rig.source / "file", EDITED[-10:], len(DATA) - 10)
    os.utime(rig.source / "file", (LAST_YEAR, LAST_YEAR))


def await_count(mount, clock, key, least):
    def is_reached():
        clock.advance(1)  # over the pause after each read
        return mount.stat(key) >= least

    wait_until(is_reached, f"{key} to reach {least}")


@pytest.mark.every_mode
def test_an_edit_without_a_trace_is_found_and_counted(rig, start, clock):
    mount = start()
    for _ in range(4):
        assert read_in_blocks(mount / "file") == DATA
    edit_without_trace(rig)
    clock.advance(HOUR_S)
    read_in_blocks(mount / "file")
    await_count(mount, clock, "hidden_changes", 1)
    rig.await_idle()
    assert read_in_blocks(mount / "file") == EDITED
    assert mount.stat("hidden_changes") == 1


@pytest.mark.every_mode
def test_a_program_that_keeps_the_file_open_gets_the_edit(rig, start, clock):
    mount = start()
    for _ in range(3):
        read_in_blocks(mount / "file")
    with opened(mount / "file") as fd:
        assert os.pread(fd, 4 * MIB, 0) == DATA
        time.sleep(SOME_TICKS_S)  # for its descriptor
        rig.await_idle()
        edit_without_trace(rig)
        clock.advance(HOUR_S)
        wait_until(lambda: clock.advance(1) or os.pread(fd, 10, len(DATA) - 10) == EDITED[-10:],
                   "the edit to show")


def test_an_edit_is_found_behind_the_disk_tier_and_leaves_that_too(rig, start, clock):
    tier = rig.disk_tier()
    mount = start(**tier)
    read_in_blocks(mount / "file")
    clock.advance(HOUR_S)
    mount.stop()
    edit_without_trace(rig)
    mount = start(**tier)
    read_in_blocks(mount / "file")
    assert mount.stat("backing_read_bytes") == 0
    await_count(mount, clock, "hidden_changes", 1)
    mount.stop()
    assert read_in_blocks(start(**tier) / "file") == EDITED


@pytest.mark.direct_reads
def test_only_old_pages_in_use_are_compared_and_once_an_hour(rig, start, clock):
    mount = start(kernel_cache="never")
    read_in_blocks(mount / "file")
    for seconds, pages in [(HOUR_S - 300, 0), (300, 2), (HOUR_S - 600, 2), (600, 4)]:
        clock.advance(seconds)
        assert read_at(mount / "file", 2 * PAGE, MIB) == DATA[MIB:][:2 * PAGE]
        time.sleep(SOME_TICKS_S)
        await_count(mount, clock, "reread_bytes", pages * PAGE)
        assert mount.stat("reread_bytes") == pages * PAGE
    assert mount.stat("hidden_changes") == 0
    assert mount.stat("resident_bytes") >= len(DATA)


@pytest.mark.parametrize("kind", ["ttl_forever", "real_ctime"])
def test_nothing_is_compared_with(rig, start, clock, kind):
    mount = start(ttl="forever") if kind == "ttl_forever" else rig.mount(env=clock.environment)
    read_in_blocks(mount / "file")
    clock.advance(2 * HOUR_S)
    assert read_in_blocks(mount / "file") == DATA
    time.sleep(SOME_TICKS_S)
    assert mount.stat("reread_bytes") == 0


def test_comparing_takes_a_fiftieth_of_the_time_at_most(rig, clock):
    """The first comparison takes 100 s on the daemon's clock."""
    for name in ("one", "two"):
        rig.put(name, noise(8 * KIB, name))
    rig.slow.send("ctime 1")
    mount = rig.mount(env=clock.environment, kernel_cache="never")
    read_in_blocks(mount / "one"), read_in_blocks(mount / "two")
    clock.advance(HOUR_S)
    rig.slow.send("stall read")
    read_in_blocks(mount / "one"), read_in_blocks(mount / "two")
    rig.slow.wait_for("stalled")
    clock.advance(100)
    rig.slow.send("heal")
    wait_until(lambda: mount.stat("reread_bytes") > 0, "the first comparison")
    rig.await_idle()
    clock.advance(49 * 100)
    time.sleep(SOME_TICKS_S)
    assert mount.stat("reread_bytes") == 8 * KIB
    clock.advance(50 * 100)
    wait_until(lambda: mount.stat("reread_bytes") == 16 * KIB, "the second comparison")

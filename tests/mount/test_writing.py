"""Writes go through to the backing, and the cache shows just what the backing holds."""

import os

import pytest

from harness import system
from harness.files import (KIB, MIB, PAGE, noise, opened, outcome, read_at, read_in_blocks,
                           write_at)
from harness.waiting import in_thread, results

pytestmark = pytest.mark.every_mode


@pytest.fixture
def mount(rig):
    """Holds `file` whole in its cache, and never looks for outside changes."""
    rig.put("file", noise(16 * PAGE + 100))
    mount = rig.mount(ttl="forever")
    read_in_blocks(mount / "file")
    return mount


def assert_holds(rig, mount, expected):
    assert rig.stored("file") == expected
    assert read_in_blocks(mount / "file") == expected
    assert os.stat(mount / "file").st_size == len(expected)


def test_a_write_is_in_the_backing_when_it_returns(rig, mount):
    expected = bytearray(rig.stored("file"))
    with opened(mount / "file", os.O_RDWR) as fd:
        for offset, size in [(0, PAGE), (10, 1), (PAGE - 1, 2), (3000, 5 * PAGE), (60000, MIB + 1)]:
            expected[offset:offset + size] = data = noise(size, seed=size)
            assert os.pwrite(fd, data, offset) == size
            assert rig.stored("file") == expected
            assert os.pread(fd, 2 * MIB, 0) == expected


def test_a_write_does_not_return_before_the_backing_answers(rig, mount):
    rig.slow.send("hold write")
    writer = in_thread(write_at, mount / "file", b"new")
    rig.slow.wait_for("stalled")
    rig.settle()
    assert not writer.done()
    rig.slow.send("heal")
    results([writer])


def test_after_enospc_the_mount_shows_the_old_bytes(rig, mount):
    old = rig.stored("file")
    rig.slow.send("fail write ENOSPC")
    for offset in (0, 100, len(old)):
        assert outcome(write_at, mount / "file", noise(2 * PAGE, seed=1), offset) == "ENOSPC"
        assert_holds(rig, mount, old)


def test_a_short_write_shows_only_what_was_taken(rig, mount):
    old, new = rig.stored("file"), noise(4 * PAGE, seed=1)
    rig.slow.send("short write 5000 times=1")
    rig.slow.send("fail write ENOSPC skip=1")
    with opened(mount / "file", os.O_WRONLY) as fd:
        assert os.pwrite(fd, new, 0) == 5000
    assert_holds(rig, mount, new[:5000] + old[5000:])


def test_short_writes_are_continued(rig, mount):
    new = noise(20 * PAGE, seed=1)
    rig.slow.send("short write 5000")
    write_at(mount / "file", new)
    assert_holds(rig, mount, new)


def test_a_write_to_part_of_a_cold_page_keeps_the_rest(rig):
    old = rig.put("file", noise(4 * PAGE))
    mount = rig.mount(ttl="forever")
    write_at(mount / "file", b"new", PAGE + 100)
    assert_holds(rig, mount, old[:PAGE + 100] + b"new" + old[PAGE + 103:])


@pytest.mark.parametrize("gap", [0, 10, 3 * PAGE])
def test_a_write_past_the_end_extends_the_cached_last_page(rig, mount, gap):
    old = rig.stored("file")
    write_at(mount / "file", b"end", len(old) + gap)
    assert_holds(rig, mount, old + bytes(gap) + b"end")


@pytest.mark.parametrize("size", [0, 100, PAGE, 5 * PAGE + 1])
def test_what_was_truncated_away_comes_back_as_zeros(rig, mount, size):
    old = rig.stored("file")
    os.truncate(mount / "file", size)
    assert_holds(rig, mount, old[:size])
    os.truncate(mount / "file", 20 * PAGE)
    assert_holds(rig, mount, old[:size].ljust(20 * PAGE, b"\0"))


def test_opening_with_o_trunc_drops_the_cached_pages(rig, mount):
    with opened(mount / "file") as reader, opened(mount / "file", os.O_WRONLY | os.O_TRUNC) as fd:
        assert os.pread(reader, PAGE, 0) == b""
        os.pwrite(fd, b"new", 2 * PAGE)
    assert_holds(rig, mount, bytes(2 * PAGE) + b"new")


def test_a_refused_truncate_changes_nothing(rig, mount):
    old = rig.stored("file")
    rig.slow.send("fail setattr EIO")
    assert outcome(os.truncate, mount / "file", 10) == "EIO"
    assert_holds(rig, mount, old)


def test_a_punched_hole_reads_as_zeros(rig, mount):
    old = rig.stored("file")
    with opened(mount / "file", os.O_RDWR) as fd:
        system.fallocate(fd, system.PUNCH_HOLE, 100, 3 * PAGE)
    assert_holds(rig, mount, old[:100] + bytes(3 * PAGE) + old[100 + 3 * PAGE:])


def test_fallocate_extends_a_file_unless_told_to_keep_its_size(rig, mount):
    old = rig.stored("file")
    with opened(mount / "file", os.O_RDWR) as fd:
        system.fallocate(fd, system.KEEP_SIZE, 0, MIB)
        assert_holds(rig, mount, old)
        system.fallocate(fd, 0, 0, 100 * KIB)
    assert_holds(rig, mount, old.ljust(100 * KIB, b"\0"))


def test_copy_file_range_replaces_the_cached_destination(rig, mount):
    old, other = rig.stored("file"), noise(3 * PAGE, seed=1)
    (mount / "other").write_bytes(other)
    with opened(mount / "other") as source, opened(mount / "file", os.O_WRONLY) as destination:
        assert os.copy_file_range(source, destination, len(other), 0, 100) == len(other)
    assert_holds(rig, mount, old[:100] + other + old[100 + len(other):])


@pytest.mark.parametrize("policy, fetched", [("through", 0), ("around", 16 * PAGE)])
def test_the_write_option_says_whether_written_pages_are_kept(rig, policy, fetched):
    mount = rig.mount(write=policy, ttl="forever", kernel_cache="never")
    data = noise(16 * PAGE)
    (mount / "file").write_bytes(data)
    assert read_at(mount / "file", len(data)) == data
    assert rig.slow.count("read_bytes") == fetched


def test_racing_writes_to_one_range_leave_cache_and_backing_alike(rig, mount):
    def scribble(name, seed):
        with opened(mount / name, os.O_WRONLY) as fd:
            os.pwrite(fd, noise(3 * PAGE, seed), 100 * seed)

    os.link(mount / "file", mount / "link")
    rig.slow.send("lag write 5ms percent=50")
    for _ in range(10):
        results(in_thread(scribble, ("file", "link")[seed % 2], seed) for seed in range(6))
        assert read_in_blocks(mount / "file") == rig.stored("file")

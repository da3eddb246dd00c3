"""The read path: hits, misses, shared fetches, read-ahead and the budget."""

import os
import random

import pytest

from harness.clock import Clock
from harness.files import KIB, MIB, PAGE, noise, opened, read_at, read_in_blocks
from harness.system import pages_in_kernel_cache
from harness.waiting import in_thread, results, wait_until


@pytest.mark.every_engine
@pytest.mark.direct_reads
def test_reading_a_file_twice_fetches_it_once(rig, variant):
    data = rig.put("file", noise(8 * MIB))
    mount = rig.mount()
    for _ in range(2):
        assert read_in_blocks(mount / "file") == data
    stats = mount.stats()
    assert rig.slow.count("read_bytes") == stats["backing_read_bytes"] == 8 * MIB
    assert (stats["hits"], stats["misses"], stats["hit_ratio"]) == (2048, 2048, 0.5)
    assert stats["io_engine"] == {"uring": "io_uring", "threads": "threads"}[variant["io"]]


@pytest.mark.every_mode
@pytest.mark.parametrize("page_size", ["4K", "64K", "1M"])
def test_any_range_gives_the_files_bytes(rig, page_size):
    data = rig.put("file", noise(3 * MIB + 123))
    mount = rig.mount(size="2M", page_size=page_size)
    dice = random.Random(1)
    with opened(mount / "file") as fd:
        for _ in range(150):
            offset = dice.randrange(len(data) + PAGE)
            size = dice.choice([1, 100, PAGE, PAGE + 1, 70 * KIB, MIB + 1])
            assert os.pread(fd, size, offset) == data[offset:offset + size]


@pytest.mark.every_mode
def test_files_end_where_they_should(rig):
    sizes = [0, 1, PAGE - 1, PAGE, PAGE + 1, MIB, MIB + 1]
    files = {size: rig.put(str(size), noise(size)) for size in sizes}
    mount = rig.mount()
    for size, data in 2 * list(files.items()):
        assert read_in_blocks(mount / str(size)) == data
        assert read_at(mount / str(size), PAGE, size) == b""


@pytest.mark.every_engine
def test_neighbouring_misses_make_one_read(rig):
    data = rig.put("file", noise(MIB))
    mount = rig.mount(readahead=0)
    assert read_at(mount / "file", 128 * KIB, 64 * KIB) == data[64 * KIB:192 * KIB]
    assert (rig.slow.count("read"), rig.slow.count("read_bytes")) == (1, 128 * KIB)


@pytest.mark.direct_reads
def test_only_the_missing_pages_are_fetched(rig):
    data = rig.put("file", noise(MIB))
    mount = rig.mount(readahead=0, ttl="forever")
    read_at(mount / "file", 8 * PAGE, 8 * PAGE)
    assert read_at(mount / "file", 24 * PAGE) == data[:24 * PAGE]
    assert (rig.slow.count("read"), rig.slow.count("read_bytes")) == (3, 24 * PAGE)
    assert (mount.stat("hits"), mount.stat("misses")) == (8, 24)


def test_page_size_is_the_unit_of_fetching(rig):
    rig.put("file", noise(MIB))
    mount = rig.mount(readahead=0, page_size="64K")
    read_at(mount / "file", 1, 70 * KIB)
    read_at(mount / "file", 1, 120 * KIB)
    assert (rig.slow.count("read"), rig.slow.count("read_bytes")) == (1, 64 * KIB)


@pytest.mark.every_engine
@pytest.mark.direct_reads
def test_32_readers_of_one_cold_page_cause_one_read(rig):
    data = rig.put("file", noise(MIB))
    mount = rig.mount(readahead=0)
    rig.slow.send("stall read")
    readers = [in_thread(read_at, mount / "file", PAGE, 8 * PAGE) for _ in range(32)]
    wait_until(lambda: mount.stat("hits") + mount.stat("misses") == 32, "all readers to ask")
    assert not any(reader.done() for reader in readers)
    rig.slow.send("heal")
    assert results(readers) == 32 * [data[8 * PAGE:9 * PAGE]]
    assert rig.slow.count("read") == 1


@pytest.mark.every_engine
@pytest.mark.direct_reads
def test_many_misses_are_in_flight_at_once(rig):
    data = rig.put("file", noise(MIB))
    mount = rig.mount(readahead=0)
    rig.slow.send("stall read")
    offsets = range(0, 64 * PAGE, 2 * PAGE)
    readers = [in_thread(read_at, mount / "file", PAGE, offset) for offset in offsets]
    rig.slow.wait_for("stalled", len(offsets))
    rig.slow.send("heal")
    assert results(readers) == [data[offset:offset + PAGE] for offset in offsets]


def test_a_cached_file_is_opened_and_read_without_the_backing(rig):
    data = rig.put("folder/file", noise(MIB))
    rig.age()
    mount = rig.mount(ttl="1h", env=Clock(rig, is_stopped=True).environment)
    read_in_blocks(mount / "folder/file")
    rig.slow.send("reset")
    assert read_in_blocks(mount / "folder/file") == data
    counts = rig.slow.counts()
    assert counts["calls"] == counts["flush"], "anything but a late close reached the backing"


@pytest.mark.every_engine
def test_a_sequential_reader_is_read_ahead_of(rig):
    data = rig.put("file", noise(8 * MIB))
    mount = rig.mount()
    assert read_in_blocks(mount / "file", PAGE) == data
    assert rig.slow.count("read") < 2048 / 16
    assert rig.slow.count("read_bytes") == 8 * MIB
    assert mount.stat("hit_ratio") == 0, "the first use of a page that was read ahead is a miss"


def fetched_after_reading(rig, mount, offsets):
    with opened(mount / "file") as fd:
        for offset in offsets:
            os.pread(fd, PAGE, offset)
        rig.settle()
        wait_until(lambda: rig.slow.count("in_flight") == 0, "read-ahead to end")
    return rig.slow.count("read_bytes")


@pytest.mark.direct_reads
def test_read_ahead_keeps_to_its_window(rig):
    rig.put("file", noise(8 * MIB))
    fetched = fetched_after_reading(rig, rig.mount(readahead="256K"), range(0, 2 * MIB, PAGE))
    assert 2 * MIB < fetched <= 2 * MIB + 256 * KIB


@pytest.mark.direct_reads
def test_read_ahead_can_be_switched_off(rig):
    rig.put("file", noise(2 * MIB))
    assert fetched_after_reading(rig, rig.mount(readahead=0), range(0, MIB, PAGE)) == MIB


def test_a_random_reader_is_not_read_ahead_of(rig):
    rig.put("file", noise(16 * MIB))
    offsets = random.Random(1).sample(range(PAGE, 16 * MIB, 4 * PAGE), 200)
    assert fetched_after_reading(rig, rig.mount(), offsets) == 200 * PAGE


def test_read_ahead_is_not_wasted_in_a_small_budget(rig):
    data = rig.put("file", noise(16 * MIB))
    mount = rig.mount(size="1M")
    assert read_in_blocks(mount / "file", 16 * KIB) == data
    assert rig.slow.count("read_bytes") <= 17 * MIB


@pytest.mark.judges_memory
def test_a_hot_file_survives_a_scan_within_the_memory_bound(rig):
    hot = rig.put("hot", noise(16 * MIB))
    with opened(rig.source / "scan", os.O_WRONLY | os.O_CREAT) as fd:
        os.ftruncate(fd, 256 * MIB)
    mount = rig.mount(size="64M", kernel_cache="never")
    for _ in range(5):
        read_in_blocks(mount / "hot")
    with opened(mount / "scan") as fd:
        while os.read(fd, 128 * KIB):
            pass
    assert rig.slow.count("read_bytes") >= (16 + 256) * MIB

    rig.slow.send("reset")
    assert read_in_blocks(mount / "hot") == hot
    assert rig.slow.count("read_bytes") <= 0.05 * 16 * MIB
    assert mount.stat("resident_bytes") <= 64 * MIB
    mount.assert_within_memory_bound(64 * MIB)


@pytest.mark.every_engine
def test_the_backings_own_copy_is_dropped_after_reading(rig):
    data = rig.put("file", noise(4 * MIB))
    slow = rig.slowfs("page_cache")
    with opened(slow / "file") as fd:  # opened first, since a later open would empty that copy
        mount = rig.mount(backing=slow)
        assert read_in_blocks(mount / "file") == data
        wait_until(lambda: pages_in_kernel_cache(fd) < 1024 / 10, "the backing's pages to go")


@pytest.mark.parametrize("settings, is_left", [({}, True), ({"expire_after_write": "1h"}, False)])
def test_what_does_not_fit_is_left_in_the_backings_own_cache(rig, settings, is_left):
    data = rig.put("file", noise(32 * MIB))
    slow = rig.slowfs("page_cache")
    rig.settle()
    mount = rig.mount(backing=slow, size="8M", ttl="1h", **settings)
    with opened(mount / "file") as fd:  # once, since each open empties slowfs's kernel copy
        for _ in range(4):
            slow.send("reset")
            refaulted = rig.refaults.bytes()
            assert all(os.pread(fd, MIB, at) == data[at:at + MIB] for at in range(0, 32 * MIB, MIB))
    fetched = slow.count("read_bytes")
    if is_left:
        assert fetched <= 0.05 * len(data) + rig.refaults.bytes() - refaulted
    else:
        assert fetched >= 0.5 * len(data)

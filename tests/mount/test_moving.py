"""kernel_cache=auto without room for a second copy: pages move to the kernel, and come back."""

import contextlib
import mmap
import os
import random
from pathlib import Path

import pytest

from harness.clock import Clock
from harness.files import (KIB, MIB, PAGE, noise, opened, outcome, read_at, read_in_blocks,
                           replace_file, write_at)
from harness.reclaim import (assert_only_lost_pages_were_read, has_lost_too_much,
                             pages_kept_or_reclaimed)
from harness.system import linux_version, lock_in_memory, mapped_privately, pages_in_kernel_cache
from harness.waiting import PATIENCE_S, TTL, in_thread, outlast_ttl, results, wait_until

CHECKING = {"CREMAFS_CHECK_INVARIANTS": "1"}
HOT_BYTES = 6 * MIB + 100  # of size=8M


def move(rig, mount, files):
    """Reads the files until nearly all that has no room for a copy is in the kernel alone."""
    def is_moved():
        assert all(read_in_blocks(mount / name) == data for name, data in files.items())
        stats = mount.stats()
        return (stats["kernel_bytes"] >= 0.95 * size and stats["kernel_moved_bytes"] > 0 or
                has_lost_too_much(rig, mount, size))

    size = sum(map(len, files.values()))
    wait_until(is_moved, "the pages to move")


def moved_file(rig, **settings):
    data = rig.put("hot", noise(HOT_BYTES))
    rig.settle()
    mount = rig.mount(env=CHECKING, **{"size": "8M", "ttl": "1h", **settings})
    move(rig, mount, {"hot": data})
    rig.slow.send("reset")
    return mount, data


def drop_kernel_copy(path, offset=0, length=0):
    with opened(path) as fd:
        os.posix_fadvise(fd, offset, length, os.POSIX_FADV_DONTNEED)


def wait_for_recall(mount):
    wait_until(lambda: mount.stat("kernel_moved_bytes") == 0, "the pages to return")


def kernel_copy_bytes(path, count_pages=pages_in_kernel_cache):
    with opened(path) as fd:
        return count_pages(fd) * PAGE


def read_to_end(fd):
    """A single read would come back short rather than fail."""
    return b"".join(iter(lambda: os.read(fd, HOT_BYTES), b""))


@contextlib.contextmanager
def safe_from_reclaim(fd):
    with mapped_privately(fd, HOT_BYTES) as address:
        lock_in_memory(address, HOT_BYTES)
        yield


def sizes_of_open_files(mount):
    links = Path(f"/proc/{mount.process.pid}/fd").iterdir()
    return [outcome(os.path.getsize, link) for link in links]


@pytest.mark.unsanitized
@pytest.mark.parametrize("file_count", [1, 1000])
def test_hot_data_that_fills_most_of_size_is_served_by_the_kernel_and_held_once(rig, file_count):
    size = 120 * MIB
    piece = noise(102 * MIB // file_count // PAGE * PAGE)
    files = {str(n): rig.put(str(n), piece[n:] + piece[:n]) for n in range(file_count)}
    rig.settle()
    mount = rig.mount(size=size, meta_size="4M", ttl="1h")
    move(rig, mount, files)
    hits = mount.stat("hits")
    rig.slow.send("reset")

    assert all(read_in_blocks(mount / name) == data for name, data in files.items())
    assert_only_lost_pages_were_read(rig, mount)
    assert rig.slow.count("open") <= mount.stat("kernel_lost_bytes") / PAGE
    unseen_bytes = size - (mount.stat("hits") - hits) * PAGE
    given_bytes = sum(kernel_copy_bytes(mount / name, pages_kept_or_reclaimed) for name in files)
    # One lost page can have a small file recalled whole.
    recalled_bytes = min(mount.stat("kernel_lost_bytes"), rig.refaults.bytes()) * len(piece) / PAGE
    assert unseen_bytes > 0.95 * size - recalled_bytes
    assert given_bytes > 0.7 * size - recalled_bytes
    in_kernel = sum(kernel_copy_bytes(mount / name) for name in files)
    assert mount.memory_bytes("VmRSS") + in_kernel < 1.05 * size + 4 * MIB + 32 * MIB
    stats = mount.stats()
    assert stats["resident_bytes"] + stats["kernel_bytes"] <= size


def test_a_full_cache_lends_too(rig):
    rig.put("old", noise(8 * MIB, seed=1))
    data = rig.put("hot", noise(4 * MIB))
    rig.settle()
    mount = rig.mount(size="8M", ttl="1h", env=CHECKING)
    read_in_blocks(mount / "old")
    move(rig, mount, {"hot": data})


@pytest.mark.parametrize("flags", [os.O_RDONLY | os.O_DIRECT, os.O_RDWR], ids=["direct", "rdwr"])
def test_readers_past_the_kernel_get_moved_pages_without_the_backing(rig, flags):
    mount, data = moved_file(rig)
    dice = random.Random(1)
    with opened(mount / "hot", flags) as fd:
        for _ in range(200):
            offset, size = dice.randrange(HOT_BYTES), dice.choice([1, PAGE, 100 * KIB, MIB])
            assert os.pread(fd, size, offset) == data[offset:offset + size]
    assert_only_lost_pages_were_read(rig, mount)


def test_fresh_hits_on_moved_pages_answer_while_the_backing_hangs(rig):
    def read_both_ways():
        whole = read_in_blocks(mount / "hot")
        with opened(mount / "hot", os.O_RDONLY | os.O_DIRECT) as fd:
            return whole, os.pread(fd, MIB, 0)

    mount, data = moved_file(rig)
    rig.slow.send("stall all")
    reader = in_thread(read_both_ways)
    wait_until(lambda: reader.done() or mount.stat("kernel_lost_bytes") > 0, "the reads")
    rig.slow.send("resume")
    assert reader.result(PATIENCE_S) == (data, data[:MIB])


def test_pages_that_the_policy_evicts_leave_the_kernel(rig):
    mount, data = moved_file(rig)
    rig.put("rival", noise(7 * MIB, seed=1))
    with opened(mount / "hot") as fd:
        def is_displaced():
            with opened(mount / "rival", os.O_RDONLY | os.O_DIRECT) as rival:
                for offset in range(0, 7 * MIB, MIB):
                    os.pread(rival, MIB, offset)
            return pages_in_kernel_cache(fd) * PAGE <= MIB

        wait_until(is_displaced, "the kernel's copy to shrink")
        assert os.pread(fd, HOT_BYTES, 0) == data


def test_a_resize_reaches_the_moved_pages(rig, ctl):
    mount, data = moved_file(rig)
    with opened(mount / "hot") as fd:
        ctl("resize", mount, "2M")
        wait_until(lambda: pages_in_kernel_cache(fd) * PAGE <= 2 * MIB, "the copy to shrink")
        assert os.pread(fd, HOT_BYTES, 0) == data


def test_a_write_costs_none_of_the_other_pages(rig):
    mount, _ = moved_file(rig, ttl="2s")
    write_at(mount / "hot", b"ours", MIB + 5)
    assert read_at(mount / "hot", 4, MIB + 5) == b"ours"
    wait_for_recall(mount)
    for _ in range(4):  # past the check that drops the racy page
        assert read_in_blocks(mount / "hot") == rig.stored("hot")
        outlast_ttl()
    assert rig.slow.count("read_bytes") <= 4 * PAGE + mount.stat("kernel_lost_bytes")


def test_a_file_that_was_written_through_the_mount_moves(rig):
    mount = rig.mount(size="8M", ttl="1h", env=CHECKING)
    (mount / "hot").write_bytes(data := noise(HOT_BYTES))
    move(rig, mount, {"hot": data})


def test_an_outside_change_reaches_moved_pages(rig):
    mount, _ = moved_file(rig, ttl=TTL)
    with opened(mount / "hot") as fd:
        write_at(rig.source / "hot", b"theirs", 3 * MIB)
        outlast_ttl()
        assert os.pread(fd, HOT_BYTES, 0) == rig.stored("hot")


@pytest.mark.skipif(linux_version() < (6, 6), reason="a writer shares the kernel's copy there")
def test_a_page_that_a_mapping_has_dirtied_is_not_taken_for_the_files(rig):
    mount, data = moved_file(rig)
    with opened(mount / "hot", os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:4] = b"mine"
        with opened(mount / "hot", os.O_RDONLY | os.O_DIRECT) as direct:
            assert os.pread(direct, PAGE, 0) == rig.stored("hot")[:PAGE]
        mapping.flush()
    assert read_in_blocks(mount / "hot") == rig.stored("hot") == b"mine" + data[4:]


def test_a_few_reclaimed_pages_are_read_again_and_the_loan_goes_on(rig):
    mount, data = moved_file(rig)
    for number in range(8):  # far apart, since the few pages that have not moved lie in runs
        drop_kernel_copy(mount / "hot", number * 700 * KIB, 8 * KIB)
    assert read_in_blocks(mount / "hot") == data
    fetched_bytes, stats = rig.slow.count("read_bytes"), mount.stats()
    assert 32 * KIB <= fetched_bytes <= stats["kernel_lost_bytes"]
    if not has_lost_too_much(rig, mount, HOT_BYTES):
        assert stats["kernel_lost_bytes"] <= 64 * KIB + rig.refaults.bytes()
        assert stats["kernel_moved_bytes"] > 5 * MIB


def test_once_the_kernel_has_lost_much_nothing_more_is_moved(rig):
    mount, data = moved_file(rig)
    for _ in range(6):
        drop_kernel_copy(mount / "hot")
        assert read_in_blocks(mount / "hot") == data
    assert mount.stat("kernel_lost_bytes") > 5 * MIB
    assert rig.slow.count("read_bytes") < 1.2 * HOT_BYTES
    wait_for_recall(mount)


@pytest.mark.parametrize("is_dropped", [False, True], ids=["kept", "dropped"])
def test_an_open_after_a_replacement_gives_one_file_whole(rig, is_dropped):
    mount, old = moved_file(rig)
    if is_dropped:
        drop_kernel_copy(mount / "hot")
    replace_file(rig.source / "hot", new := noise(HOT_BYTES, seed=1))
    result = outcome(read_in_blocks, mount / "hot")
    # A page that is reclaimed from the middle of the old file is nowhere else.
    was_reclaimed = not is_dropped and mount.stat("kernel_lost_bytes") > 0
    assert result in (old, new) or (result == "ESTALE" and was_reclaimed)


def test_a_reader_keeps_a_moved_file_that_is_removed_outside(rig):
    mount, data = moved_file(rig, ttl="2s")
    with opened(mount / "hot") as fd:
        with safe_from_reclaim(fd):
            (rig.source / "hot").unlink()
            wait_until(lambda: HOT_BYTES in sizes_of_open_files(mount), "the daemon to keep a copy")
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        assert read_to_end(fd) == data


def test_pinned_pages_are_safe_from_the_kernels_reclaim(rig, ctl):
    mount, data = moved_file(rig)
    ctl("pin", mount / "hot")
    assert read_in_blocks(mount / "hot") == data
    assert_only_lost_pages_were_read(rig, mount)
    rig.slow.send("reset")
    for _ in range(3):
        drop_kernel_copy(mount / "hot")
        assert read_in_blocks(mount / "hot") == data
    assert mount.stat("kernel_moved_bytes") == rig.slow.count("read") == 0


def test_idle_pages_return_before_the_kernel_would_reclaim_them(rig):
    """A mapping that holds no loan locks them, so any loss from then on is the daemon's fault."""
    data, clock = rig.put("hot", noise(HOT_BYTES)), Clock(rig)
    mount = rig.mount(env={**CHECKING, **clock.environment}, size="8M", ttl="1h")
    with opened(mount / "hot", os.O_RDONLY | os.O_DIRECT) as fd, \
            mapped_privately(fd, HOT_BYTES) as address:
        move(rig, mount, {"hot": data})
        lock_in_memory(address, HOT_BYTES)
        assert (mount.stat("kernel_moved_bytes") > 0.9 * HOT_BYTES or
                has_lost_too_much(rig, mount, HOT_BYTES))
        rig.await_idle()
        rig.slow.send("reset")
        clock.advance(20)
        wait_for_recall(mount)
    assert mount.stat("resident_bytes") >= HOT_BYTES
    assert read_in_blocks(mount / "hot") == data
    assert rig.slow.count("read") == 0


def test_nothing_moves_beside_a_disk_tier(rig):
    data = rig.put("hot", noise(HOT_BYTES))
    mount = rig.mount(size="8M", ttl="1h", **rig.disk_tier())
    for _ in range(5):
        assert read_in_blocks(mount / "hot") == data
    assert mount.stat("kernel_moved_bytes") == 0


def test_racing_readers_writers_and_reclaim_see_only_the_files_bytes(rig, scale):
    """Each page holds its own number and a version, which a reader must never see go back."""
    file_count, page_count = 12, 128

    def page(file, index, version):
        return f"{file:4}{index:4}{version:8}".encode() * (PAGE // 16)

    for file in range(file_count):
        rig.put(str(file), b"".join(page(file, index, 0) for index in range(page_count)))
    rig.settle()
    mount = rig.mount(size="5M", ttl="1h", env=CHECKING)
    written = [[0] * page_count for _ in range(file_count)]
    most_moved = [0]

    def work(seed):
        dice = random.Random(seed)
        for _ in range(scale(400, 20000)):
            file = min(dice.randrange(file_count), dice.randrange(file_count))
            index, chance = dice.randrange(page_count), dice.random()
            if chance < 0.02 and index % 4 == seed:
                version = written[file][index] + 1
                write_at(mount / str(file), page(file, index, version), index * PAGE)
                written[file][index] = version
            elif chance < 0.03:
                drop_kernel_copy(mount / str(file), index * PAGE, PAGE)
                most_moved[0] = max(most_moved[0], mount.stat("kernel_moved_bytes"))
            least = list(written[file])
            with opened(mount / str(file), os.O_DIRECT if chance > 0.9 else os.O_RDONLY) as fd:
                data = os.pread(fd, page_count * PAGE, 0)
            for index in range(page_count):
                got = data[index * PAGE:(index + 1) * PAGE]
                assert got == page(file, index, int(got[8:16])) and int(got[8:16]) >= least[index]

    results([in_thread(work, seed) for seed in range(4)], scale(8, 200) * PATIENCE_S)
    assert most_moved[0] > 0


def test_closed_files_stay_in_the_kernel_only_within_size(rig):
    """Before Linux 6.6 every reader gets a cached handle, so this takes a drop at the close."""
    names = [str(number) for number in range(8)]
    for name in names:
        rig.put(name, noise(2 * MIB))
    mount = rig.mount(size="4M", ttl="1h")
    for name in 3 * names:
        read_in_blocks(mount / name)
    wait_until(lambda: sum(kernel_copy_bytes(mount / name) for name in names) <= 4 * MIB,
               "the kernel's copies to fit")


def test_an_evicted_file_that_was_replaced_stays_readable_for_a_reader_that_has_it_open(rig, ctl):
    mount, data = moved_file(rig)
    with opened(mount / "hot") as fd:
        with safe_from_reclaim(fd):
            replace_file(rig.source / "hot", b"new")
            ctl("evict", mount)
        assert read_to_end(fd) == data

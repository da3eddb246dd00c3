"""auto_shrink and a kernel that is short of memory, on a cgroup's files that the test makes up."""

import os

import pytest

from harness.files import MIB, PAGE, noise, opened, read_in_blocks, replace_file
from harness.reclaim import assert_only_lost_pages_were_read, pages_kept_or_reclaimed
from harness.waiting import wait_until


class Cgroup:
    LIMIT = 1000 * MIB
    RESERVE = LIMIT // 10

    def __init__(self, rig):
        self.path = rig.new_directory("cgroup")
        self.stalled_us = 0
        (self.path / "memory.max").write_text(f"{self.LIMIT}\n")
        self.reclaimed_pages = 0
        self.spare(500 * MIB)
        self.stall()
        self.reclaim()

    def spare(self, size):
        replace_file(self.path / "memory.current", b"%d\n" % (self.LIMIT - self.RESERVE - size))

    def stall(self):
        self.stalled_us += 100_000
        replace_file(self.path / "memory.pressure",
                     b"some avg10=0.00 avg60=0.00 avg300=0.00 total=%d\n" % self.stalled_us)

    def reclaim(self):
        self.reclaimed_pages += 1000
        replace_file(self.path / "memory.stat",
                     b"inactive_file %d\npgsteal %d\n" % (MIB, self.reclaimed_pages))


def full_mount(rig, cgroup, size, floor):
    data = rig.put("file", noise(size))
    mount = rig.mount("auto_shrink", backing=rig.source, size=size, min_size=floor, ttl="forever",
                      kernel_cache="never", pressure_cgroup=cgroup.path)
    assert read_in_blocks(mount / "file") == data
    assert mount.stat("resident_bytes") > 0.9 * size
    return mount, data


@pytest.mark.judges_memory
def test_a_shortage_gives_memory_back_and_the_cache_regrows_after_it(rig):
    cgroup = Cgroup(rig)
    mount, data = full_mount(rig, cgroup, 24 * MIB, floor=8 * MIB)
    before = mount.memory_bytes("VmRSS")
    cgroup.spare(-50 * MIB)
    wait_until(lambda: mount.stat("resident_bytes") <= 8 * MIB, "the cache to shrink")
    if not rig.build.sanitized:
        wait_until(lambda: mount.memory_bytes("VmRSS") < before - 10 * MIB, "memory to go back")
    assert read_in_blocks(mount / "file") == data
    assert mount.stat("resident_bytes") <= mount.stat("capacity_bytes") == 8 * MIB

    cgroup.spare(500 * MIB)
    wait_until(lambda: "no longer short" in mount.log(), "the ceiling to rise")
    assert read_in_blocks(mount / "file") == data
    assert mount.stat("resident_bytes") > 20 * MIB
    assert mount.log().count("memory is short") == 1


def test_stalls_shrink_the_cache_though_memory_looks_spare(rig):
    cgroup = Cgroup(rig)
    mount, _ = full_mount(rig, cgroup, 8 * MIB, floor=MIB)
    wait_until(lambda: cgroup.stall() or mount.stat("resident_bytes") < 7 * MIB, "a smaller cache")


def test_moved_pages_return_and_stay_while_the_kernel_reclaims_fast(rig):
    cgroup = Cgroup(rig)
    data = rig.put("file", noise(6 * MIB))
    rig.settle()
    mount = rig.mount("auto_shrink", size="8M", ttl="1h", pressure_cgroup=cgroup.path)

    def moved_bytes_after_a_pass():
        assert read_in_blocks(mount / "file") == data
        return mount.stat("kernel_moved_bytes")

    wait_until(lambda: moved_bytes_after_a_pass() > 5 * MIB, "the pages to move")
    rig.slow.send("reset")
    wait_until(lambda: cgroup.reclaim() or moved_bytes_after_a_pass() == 0, "the pages to return")
    assert [moved_bytes_after_a_pass() for _ in range(4)] == 4 * [0]
    assert_only_lost_pages_were_read(rig, mount)


class TwoCaches:
    """Files of half a MiB, behind a cache of 4 MiB and a kernel that is said to have this room."""

    def __init__(self, rig, room_mib, kernel_cache="never"):
        self.source = rig.source
        self.cgroup = Cgroup(rig)
        self.cgroup.spare(room_mib * MIB - Cgroup.RESERVE)
        self.files = [rig.put(str(number), noise(MIB // 2, number)) for number in range(128)]
        for path in rig.source.iterdir():  # or the kernel would start with dirty, large folios
            with opened(path) as fd:
                os.fsync(fd)
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        rig.settle()
        self.mount = rig.mount("auto_shrink", backing=rig.source, size="4M", min_size="4M",
                               ttl="1h", kernel_cache=kernel_cache,
                               pressure_cgroup=self.cgroup.path)

    def read(self, numbers, times=1):
        for number in times * list(numbers):
            assert read_in_blocks(self.mount / str(number)) == self.files[number]

    def kept_mib(self, numbers):
        """What the daemon has left to the kernel of the backing's files."""
        page_count = 0
        for number in numbers:
            with opened(self.source / str(number)) as fd:
                page_count += pages_kept_or_reclaimed(fd)
        return page_count * PAGE / MIB

    def moved_bytes_after_reading(self, numbers):
        self.read(numbers)
        return self.mount.stat("kernel_moved_bytes")


@pytest.mark.parametrize("room_mib, least_mib, most_mib", [(24, 12, 24), (200, 56, 64)])
def test_of_a_loop_the_kernel_keeps_the_part_that_it_has_room_for(rig, room_mib, least_mib,
                                                                  most_mib):
    caches = TwoCaches(rig, room_mib)
    caches.read(range(128), times=4)
    caches.mount.stop()
    assert least_mib <= caches.kept_mib(range(128)) <= most_mib


def test_the_kernel_keeps_hot_files_rather_than_a_scan(rig):
    caches = TwoCaches(rig, room_mib=24)
    hot = range(8, 40)
    for _ in range(4):
        caches.read(range(128))
        caches.read(hot, times=3)
    caches.read(range(128))
    caches.mount.stop()
    assert caches.kept_mib(hot) >= 14  # of 16
    assert caches.kept_mib(range(40, 128)) <= 11  # of 44


def test_dropping_copies_for_want_of_room_counts_as_a_shortage(rig):
    caches = TwoCaches(rig, room_mib=24, kernel_cache="auto")
    hot = range(8)
    wait_until(lambda: caches.moved_bytes_after_reading(hot) > 0, "the pages to move")
    caches.read(range(8, 128), times=3)
    wait_until(lambda: caches.moved_bytes_after_reading(hot) == 0, "the pages to return")
    assert [caches.moved_bytes_after_reading(hot) for _ in range(4)] == 4 * [0]


@pytest.mark.parametrize("room_mib, least_mib, most_mib", [(12, 0, 0.5), (200, 2, 2)])
def test_in_a_shortage_only_a_small_cache_duplicates_what_it_admits(rig, room_mib, least_mib,
                                                                    most_mib):
    caches = TwoCaches(rig, room_mib, kernel_cache="auto")
    wait_until(lambda: caches.moved_bytes_after_reading(range(8)) > 0, "the pages to move")
    wait_until(lambda: caches.cgroup.reclaim() or caches.moved_bytes_after_reading(range(8)) == 0,
               "the shortage to be noticed")
    caches.read(range(8, 12), times=20)
    caches.mount.stop()
    assert least_mib <= caches.kept_mib(range(8, 12)) <= most_mib


def test_the_machines_own_files_can_be_watched(rig):
    data = rig.put("file", noise(MIB))
    mount = rig.mount("auto_shrink", backing=rig.source, size="8M")
    assert read_in_blocks(mount / "file") == data
    assert MIB <= mount.stat("capacity_bytes") <= 8 * MIB


def test_a_folder_that_is_no_cgroup_is_refused(rig):
    result = rig.attempt(rig.build.cremafs, rig.source, rig.new_directory("mount"), "-o",
                         f"auto_shrink,pressure_cgroup={rig.source}")
    assert result.returncode == 1 and "neither a memory limit nor" in result.stderr

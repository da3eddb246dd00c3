"""auto_shrink and a kernel that is short of memory, on a cgroup's files that the test makes up."""

import os

import pytest

from harness.cgroup import Cgroup
from harness.files import MIB, PAGE, noise, opened, read_in_blocks
from harness.reclaim import pages_kept_or_reclaimed
from harness.system import pages_in_kernel_cache
from harness.waiting import wait_until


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


@pytest.mark.parametrize("sign", ["reclaim", "no spare"])
def test_a_copy_beyond_size_goes_when_memory_is_short(rig, sign):
    cgroup = Cgroup(rig)
    data = rig.put("file", noise(6 * MIB))
    rig.settle()
    mount = rig.mount("auto_shrink", size="8M", ttl="1h", pressure_cgroup=cgroup.path)

    def lent_bytes_after_a_pass():
        assert read_in_blocks(mount / "file") == data
        return mount.stat("kernel_bytes")

    wait_until(lambda: lent_bytes_after_a_pass() > 5 * MIB, "the file to be lent")
    rig.slow.send("reset")
    worsen = cgroup.reclaim if sign == "reclaim" else lambda: cgroup.spare(3 * MIB)
    wait_until(lambda: worsen() or lent_bytes_after_a_pass() == 0, "the loans to end")
    assert [lent_bytes_after_a_pass() for _ in range(4)] == 4 * [0]
    assert rig.slow.count("read_bytes") == 0


class TwoCaches:
    """Files of half a MiB, behind a cache of 4 MiB and a kernel that is said to have this room."""

    def __init__(self, rig, room_mib, kernel_cache="never"):
        self.source = rig.source
        self.cgroup = Cgroup(rig, limit=2 * room_mib * MIB)
        self.cgroup.spare(room_mib * MIB - self.cgroup.reserve)
        self.files = [rig.put(str(number), noise(MIB // 2, number)) for number in range(128)]
        for path in rig.source.iterdir():  # or the kernel would start with dirty, large folios
            with opened(path) as fd:
                os.fsync(fd)
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        rig.age()  # the policies know a file by a hash of its path and mtime
        self.mount = rig.mount("auto_shrink", backing=rig.source, size="4M", min_size="4M",
                               ttl="1h", kernel_cache=kernel_cache,
                               pressure_cgroup=self.cgroup.path, env=rig.seeded())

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

    def lent_bytes_after_reading(self, numbers):
        self.read(numbers)
        return self.mount.stat("kernel_bytes")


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
    wait_until(lambda: caches.lent_bytes_after_reading(hot) > 0, "the file to be lent")
    caches.read(range(8, 128), times=3)
    wait_until(lambda: caches.lent_bytes_after_reading(hot) == 0, "the loans to end")
    assert [caches.lent_bytes_after_reading(hot) for _ in range(4)] == 4 * [0]


@pytest.mark.parametrize("room_mib, least_mib, most_mib", [(12, 0, 0.5), (200, 2, 2)])
def test_in_a_shortage_only_a_small_cache_duplicates_what_it_admits(rig, room_mib, least_mib,
                                                                    most_mib):
    caches = TwoCaches(rig, room_mib, kernel_cache="auto")
    wait_until(lambda: caches.lent_bytes_after_reading(range(8)) > 0, "the file to be lent")
    wait_until(lambda: caches.cgroup.reclaim() or caches.lent_bytes_after_reading(range(8)) == 0,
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


def test_closed_files_stay_in_the_kernel_only_as_far_as_they_are_lent(rig):
    """Before Linux 6.6 every reader gets a cached handle, so this takes a drop at the close."""
    def kernel_copy_bytes(path):
        with opened(path) as fd:
            return pages_in_kernel_cache(fd) * PAGE

    names = [str(number) for number in range(8)]
    for name in names:
        rig.put(name, noise(2 * MIB))
    mount = rig.mount(size="4M", ttl="1h")
    for name in 3 * names:
        read_in_blocks(mount / name)
    wait_until(lambda: sum(kernel_copy_bytes(mount / name) for name in names) <= 4 * MIB,
               "the kernel's copies to fit")

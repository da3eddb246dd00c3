"""kernel_cache=auto: budget lent to the kernel's copies, and taken back."""

import math
import os
import random
import time

import pytest

from harness.cgroup import Cgroup
from harness.files import KIB, MIB, PAGE, noise, opened, read_at, read_in_blocks, write_at
from harness.reclaim import pages_kept_or_reclaimed
from harness.system import linux_version, pages_in_kernel_cache
from harness.waiting import PATIENCE_S, TTL, in_thread, outlast_ttl, results, wait_until

pytestmark = pytest.mark.skipif(linux_version() < (6, 6), reason="every reader is cached there")

SAMPLED_PAGES = 16  # that each open, and each tick while it lasts, may drop from the kernel's copy
TICK_S = 0.1


def read_times(path, times):
    for _ in range(times):
        read_in_blocks(path)


def read_whole(fd):
    return os.pread(fd, os.fstat(fd).st_size, 0)


def kernel_pages(path):
    """Only for a file that gets a cached handle: mapping a direct one empties the copy."""
    with opened(path) as fd:
        return pages_in_kernel_cache(fd)


def tight_mount(rig, **settings):
    """On a machine with no memory to spare."""
    cgroup = Cgroup(rig)
    cgroup.spare(0)
    return rig.mount("auto_shrink", min_size=settings["size"], pressure_cgroup=cgroup.path,
                     **settings)


def assert_within_budget(mount):
    stats = mount.stats()
    assert stats["resident_bytes"] + stats["kernel_bytes"] <= stats["capacity_bytes"]


def test_two_passes_are_counted_and_then_the_kernel_answers(rig):
    data = rig.put("file", noise(2 * MIB))
    mount = rig.mount(ttl="1h")
    read_times(mount / "file", 2)
    stats = mount.stats()
    assert (stats["hit_ratio"], stats["hit_ratio_kind"], stats["kernel_bytes"]) == (0.5, "exact", 0)

    read_times(mount / "file", 1)
    hits = mount.stat("hits")
    for _ in range(3):
        last_pass_began = time.monotonic()
        assert read_in_blocks(mount / "file") == data
    stats = mount.stats()
    with opened(mount / "file") as fd:
        kept = pages_kept_or_reclaimed(fd)
    ticks = math.ceil((time.monotonic() - last_pass_began) / TICK_S)
    assert kept >= 512 - (2 + ticks) * SAMPLED_PAGES
    assert hits <= stats["hits"] <= hits + rig.refaults.pages()
    assert (stats["kernel_bytes"], stats["kernel_opens"]) == (2 * MIB, 4)
    assert stats["hit_ratio_kind"] == "lower_bound"
    assert rig.slow.count("read_bytes") == 2 * MIB


@pytest.mark.parametrize("settings", [
    {"size": "3M"}, {"kernel_cache": "never"}, {"expire_after_write": "1h"},
    {"expire_after_access": "1h"}], ids=lambda settings: next(iter(settings)))
def test_nothing_is_lent_without_room_or_where_reads_must_be_seen(rig, settings):
    rig.put("file", noise(2 * MIB))
    mount = tight_mount(rig, **{"size": "64M", **settings})
    read_times(mount / "file", 5)
    assert (mount.stat("hit_ratio"), mount.stat("kernel_opens")) == (0.8, 0)


def test_reading_one_part_again_and_again_is_no_pass(rig):
    rig.put("file", noise(16 * PAGE))
    mount = rig.mount()
    for _ in range(50):
        read_at(mount / "file", PAGE)
    assert (mount.stat("hits"), mount.stat("kernel_opens")) == (49, 0)


def test_a_loan_is_taken_back_before_anything_is_evicted(rig):
    rig.put("hot", noise(2 * MIB))
    rig.put("other", noise(5 * MIB))
    mount = tight_mount(rig, size="8M", ttl="1h")
    read_times(mount / "hot", 4)
    assert mount.stat("kernel_bytes") == 2 * MIB
    read_times(mount / "other", 1)
    wait_until(lambda: mount.stat("kernel_bytes") == 0, "the loan to end")
    assert mount.stat("resident_bytes") == 7 * MIB
    assert mount.stat("evictions") + mount.stat("rejections") == 0


def test_the_kernel_drops_a_copy_that_was_taken_back(rig):
    rig.put("hot", noise(2 * MIB))
    rig.put("other", noise(5 * MIB))
    mount = tight_mount(rig, size="8M", ttl="1h")
    read_times(mount / "hot", 4)
    read_times(mount / "other", 1)
    (mount / "other").unlink()
    wait_until(lambda: mount.stat("resident_bytes") == 2 * MIB, "room for a new loan")
    rig.settle()
    assert kernel_pages(mount / "hot") == 0
    assert mount.stat("kernel_bytes") == 2 * MIB


def test_the_copy_of_an_open_file_goes_before_any_page_of_ours(rig):
    data = rig.put("hot", noise(2 * MIB))
    rig.put("other", noise(16 * MIB))
    mount = tight_mount(rig, size="8M", ttl="1h")
    read_times(mount / "hot", 2)
    with opened(mount / "hot") as fd:
        assert read_whole(fd) == data and mount.stat("kernel_bytes") == 2 * MIB
        read_times(mount / "other", 1)
        assert mount.stat("kernel_bytes") == 0
        assert mount.stat("resident_bytes") >= 8 * MIB - 8 * MIB // 64  # a run is evicted whole
        for _ in range(2):
            assert read_whole(fd) == data
            wait_until(lambda: pages_in_kernel_cache(fd) == 0, "the copy to go")


@pytest.mark.parametrize("file_count", [1, 200])
def test_hot_data_that_fills_most_of_size_is_copied_into_spare_memory(rig, file_count):
    piece = noise(25 * MIB // file_count)
    files = {str(n): rig.put(str(n), piece[n:] + piece[:n]) for n in range(file_count)}
    mount = rig.mount(size="30M", ttl="1h")
    for _ in range(3):
        assert all(read_in_blocks(mount / name) == data for name, data in files.items())
    hits = mount.stat("hits")
    assert all(read_in_blocks(mount / name) == data for name, data in files.items())
    assert mount.stat("hits") <= hits + rig.refaults.pages()
    assert mount.stat("kernel_bytes") == mount.stat("resident_bytes") == 25 * MIB
    assert rig.slow.count("read_bytes") == 25 * MIB


def test_nothing_is_fetched_again_when_fio_drops_the_kernels_copy(rig, ctl):
    rig.put("file", noise(16 * MIB))
    mount = rig.mount(size="25M", ttl="1h")
    ctl("warm", mount / "file")
    for _ in range(8):
        rig.run("fio", "--name=hot", f"--filename={mount / 'file'}", "--rw=randread", "--size=16M",
                "--readonly")
    assert mount.stat("kernel_opens") > 0
    assert rig.slow.count("read_bytes") == 16 * MIB


def test_the_copy_of_a_file_that_the_policy_evicts_goes_too(rig):
    rig.put("hot", noise(6 * MIB))
    rig.put("rival", noise(7 * MIB, seed=1))
    mount = rig.mount(size="8M", ttl="1h")
    read_times(mount / "hot", 3)
    assert mount.stat("kernel_bytes") == 6 * MIB

    def is_displaced():
        with opened(mount / "rival", os.O_RDONLY | os.O_DIRECT) as rival:
            read_whole(rival)
        return mount.stat("kernel_bytes") == 0

    wait_until(is_displaced, "the loan to end")


def test_passes_that_the_kernel_served_count_for_the_file(rig):
    for name, size in (("lent", 2 * MIB), ("stale", 3 * MIB + PAGE), ("new", 5 * MIB)):
        rig.put(name, noise(size))
    rig.settle()
    lost = {}
    for mode in ("never", "auto"):
        mount = rig.mount(size="8M", ttl="1h", kernel_cache=mode)
        for name, times in (("lent", 3), ("stale", 4), ("lent", 6), ("new", 3)):
            read_times(mount / name, times)
        rig.slow.send("reset")
        read_times(mount / "lent", 1)
        lost[mode] = rig.slow.count("read_bytes")
    assert lost["auto"] <= lost["never"] + 0.05 * 2 * MIB < MIB


@pytest.mark.parametrize("is_in_use", [True, False])
def test_a_file_that_stays_open_keeps_its_pages_only_while_it_is_read(rig, is_in_use):
    data = rig.put("hot", noise(2 * MIB))
    rig.put("loop", noise(8 * MIB))
    mount = rig.mount(size="8M", ttl="1h")
    read_times(mount / "hot", 2)
    with opened(mount / "hot") as hot, opened(mount / "loop") as loop:
        read_whole(hot)
        for _ in range(10):
            for offset in range(0, 8 * MIB, 512 * KIB):
                os.pread(loop, 512 * KIB, offset)
                assert not is_in_use or read_whole(hot) == data
        rig.slow.send("reset")
        with opened(mount / "hot", os.O_RDONLY | os.O_DIRECT) as direct:
            assert read_whole(direct) == data
    fetched = rig.slow.count("read_bytes")
    assert fetched <= 0.05 * 2 * MIB if is_in_use else fetched >= 0.9 * MIB


def test_changes_reach_a_lent_copy(rig):
    rig.put("file", noise(MIB))
    mount = rig.mount(ttl=TTL)
    read_times(mount / "file", 2)
    with opened(mount / "file") as fd:
        read_whole(fd)
        assert mount.stat("kernel_bytes") == MIB
        write_at(mount / "file", b"ours", 5000)
        assert read_whole(fd) == rig.stored("file")
        rig.settle()
        write_at(rig.source / "file", b"theirs", 9000)
        outlast_ttl()
        assert read_whole(fd) == rig.stored("file")


@pytest.mark.parametrize("change", ["edit", "unlink"])
def test_a_loan_ends_with_the_files_contents(rig, change):
    rig.put("file", noise(MIB))
    mount = rig.mount(ttl=TTL)
    read_times(mount / "file", 3)
    assert mount.stat("kernel_bytes") == MIB
    if change == "edit":
        rig.put("file", noise(MIB, seed=1))
        outlast_ttl()
        os.stat(mount / "file")
    else:
        (mount / "file").unlink()
    wait_until(lambda: mount.stat("kernel_bytes") == 0, "the loan to end")


def test_a_copy_cannot_outgrow_the_budget_with_its_file(rig):
    rig.put("log", noise(MIB))
    mount = tight_mount(rig, size="4M", ttl="1h")
    read_times(mount / "log", 2)
    with opened(mount / "log") as fd:
        write_at(mount / "log", noise(512 * KIB), MIB)
        wait_until(lambda: mount.stat("kernel_bytes") == 1536 * KIB, "the loan to grow")
        write_at(mount / "log", b"end", 16 * MIB)
        assert read_whole(fd) == rig.stored("log")
        wait_until(lambda: pages_in_kernel_cache(fd) * PAGE <= mount.stat("kernel_bytes"),
                   "the copy to be cut back")
        assert_within_budget(mount)


def hit_percent(rig, mode, schedule):
    rig.slow.send("reset")
    mount = rig.mount(size="8M", ttl="1h", kernel_cache=mode)
    for name in schedule:
        read_times(mount / name, 1)
    missed_bytes = rig.slow.count("read_bytes")
    return 100 * (1 - missed_bytes / (len(schedule) * 256 * KIB)), mount


@pytest.mark.unsanitized
def test_lending_costs_no_hits_when_the_hot_set_changes(rig):
    sets = [[f"{letter}{number}" for number in range(count)]
            for letter, count in (("a", 12), ("b", 26), ("c", 10), ("d", 40))]
    for name in sum(sets, []):
        rig.put(name, noise(256 * KIB))
    schedule = [name for names in sets for name in 8 * names]
    without, _ = hit_percent(rig, "never", schedule)
    with_lending, mount = hit_percent(rig, "auto", schedule)
    assert mount.stat("kernel_opens") > 0
    assert with_lending >= without - 2


def test_racing_readers_writers_and_reclaim_see_only_the_files_bytes(rig, scale):
    """Each page holds its own number and a version, which a reader must never see go back."""
    file_count, page_count = 12, 128

    def page(file, index, version):
        return f"{file:4}{index:4}{version:8}".encode() * (PAGE // 16)

    for file in range(file_count):
        rig.put(str(file), b"".join(page(file, index, 0) for index in range(page_count)))
    rig.settle()
    mount = rig.mount(size="5M", ttl="1h", env={"CREMAFS_CHECK_INVARIANTS": "1"})
    written = [[0] * page_count for _ in range(file_count)]
    most_lent = [0]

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
                with opened(mount / str(file)) as fd:
                    os.posix_fadvise(fd, index * PAGE, PAGE, os.POSIX_FADV_DONTNEED)
                most_lent[0] = max(most_lent[0], mount.stat("kernel_bytes"))
            least = list(written[file])
            with opened(mount / str(file), os.O_DIRECT if chance > 0.9 else os.O_RDONLY) as fd:
                data = os.pread(fd, page_count * PAGE, 0)
            for index in range(page_count):
                got = data[index * PAGE:(index + 1) * PAGE]
                assert got == page(file, index, int(got[8:16])) and int(got[8:16]) >= least[index]

    results([in_thread(work, seed) for seed in range(4)], scale(8, 200) * PATIENCE_S)
    assert most_lent[0] > 0

"""Many small files in a full cache, and in a full budget for metadata."""

import os
import random

import pytest

from harness.clock import Clock
from harness.files import KIB, MIB, PAGE, noise, opened, outcome, read_in_blocks
from harness.waiting import outlast_ttl, wait_until, TTL


def put_pages(rig, count):
    names = [f"{number // 1000}/{number}" for number in range(count)]
    for name in names:
        rig.put(name, name.encode().ljust(PAGE))
    return names


def hit_share(mount, names):
    """Of one pass, by the bytes that came from the backing."""
    before = mount.stat("backing_read_bytes")
    for name in names:
        with opened(f"{mount.path}/{name}") as fd:
            assert os.read(fd, PAGE) == name.encode().ljust(PAGE)
    return 1 - (mount.stat("backing_read_bytes") - before) / PAGE / len(names)


def await_compaction(mount, files):
    wait_until(lambda: mount.stat("meta_bytes") <= 512 * files, "closed files to be compacted")


@pytest.mark.long
@pytest.mark.unsanitized
@pytest.mark.time_limit(300)
def test_the_metadata_of_cached_files_draws_on_size(rig, scale):
    count = scale(40_000, 100_000)
    size = (count * (PAGE + 512) // MIB + 1) * MIB
    names = put_pages(rig, count)
    mount = rig.mount(backing=rig.source, size=size, kernel_cache="never")
    assert [hit_share(mount, names) for _ in range(2)] == [0, 1]
    await_compaction(mount, count)
    stats = mount.stats()
    assert stats["meta_evictions"] == 0 < stats["meta_borrowed_bytes"]
    assert stats["resident_bytes"] + stats["meta_borrowed_bytes"] <= size
    mount.assert_within_memory_bound(size)


@pytest.mark.long
@pytest.mark.unsanitized
@pytest.mark.parametrize("settings, fitting", [
    ({"size": "16M"}, 16 * MIB / PAGE), ({"meta_size": "2M"}, 2 * MIB / 512)], ids=["size", "meta"])
def test_a_loop_over_too_many_files_keeps_the_part_that_fits(rig, settings, fitting):
    names = put_pages(rig, 7000)
    mount = rig.mount(backing=rig.source, **settings)
    shares = [hit_share(mount, names) for _ in range(4)]
    assert min(shares[1:]) > fitting / len(names) - 0.08
    if "meta_size" in settings:
        assert mount.stat("meta_borrowed_bytes") == 0
        wait_until(lambda: mount.stat("meta_bytes") <= 2 * MIB, "metadata to fit")


@pytest.mark.long
@pytest.mark.unsanitized
@pytest.mark.time_limit(300)
def test_the_metadata_of_loans_displaces_no_files_from_a_full_cache(rig):
    names = put_pages(rig, 28_000)
    mount = rig.mount(backing=rig.source, size="96M", ttl="1h")
    for _ in range(3):
        hit_share(mount, names)
    stats = mount.stats()
    assert stats["kernel_opens"] > 0
    assert stats["resident_bytes"] + stats["kernel_bytes"] > 0.95 * 96 * MIB


@pytest.mark.unsanitized
def test_a_walk_of_too_many_names_keeps_the_part_that_fits_and_follows_a_new_hot_set(rig):
    def walk(some):
        rig.slow.send("reset")
        for name in some:
            os.stat(mount / name)
        return 1 - rig.slow.count("getattr") / len(some)

    names = [f"{folder}/{number}" for folder in range(10) for number in range(500)]
    for name in names:
        rig.put(name, b"")
    mount = rig.mount(meta_size="1M", ttl="1h")
    walk(names[:500])
    fitting = 500 * MIB / mount.stat("meta_bytes")
    shares = [walk(names) for _ in range(4)]
    assert min(shares[1:]) > fitting / len(names) - 0.08
    assert [walk(names[-1000:]) for _ in range(6)][-1] > 0.9


def test_a_files_history_outlives_its_node(rig):
    """A file that has lost at admission every time gets in once it has been read often enough."""
    hot, rival = rig.put("hot", noise(2 * MIB)), rig.put("folder/rival", noise(MIB, 1))
    mount = rig.mount(size="2M", kernel_cache="never", readahead=0, ttl=0)
    for _ in range(2):
        assert read_in_blocks(mount / "hot") == hot
    evictions = []
    for _ in range(6):
        assert read_in_blocks(mount / "folder/rival") == rival
        evictions.append(mount.stat("evictions"))
        status = os.stat(rig.source / "folder/rival")
        os.unlink(rig.source / "folder/rival")
        assert outcome(os.stat, mount / "folder/rival") == "ENOENT"
        rig.put("folder/rival", rival)  # a new inode, so a new node
        os.utime(rig.source / "folder/rival", ns=(status.st_atime_ns, status.st_mtime_ns))
        rig.settle()
    assert evictions[0] < 16 and evictions[-1] > 200


@pytest.mark.unsanitized
def test_small_files_are_kept_whole_and_a_missed_one_takes_one_read(rig):
    data = noise(110 * KIB)
    for number in range(900):
        rig.put(str(number), data)
    mount = rig.mount(size="64M", ttl="1h", kernel_cache="never")
    dice = random.Random(1)
    for epoch in range(7):
        if epoch == 3:
            rig.slow.send("reset")
        for number in dice.sample(range(900), 900):
            assert read_in_blocks(mount / str(number), 40 * KIB) == data
    assert rig.slow.count("read") <= 0.4 * 4 * 900


# Closed files are compacted to their pages.

@pytest.fixture
def compacted(rig):
    def make(**settings):
        names = put_pages(rig, 300)
        mount = rig.mount(**{"ttl": "1h", "prefetch": "off", **settings})
        hit_share(mount, names)
        await_compaction(mount, 300)
        rig.slow.send("reset")
        return mount, names
    return make


@pytest.mark.every_mode
def test_a_compacted_file_opens_without_a_call(rig):
    names, clock = put_pages(rig, 300), Clock(rig, is_stopped=True)
    rig.age()
    mount = rig.mount(ttl="1h", prefetch="off", env=clock.environment)
    hit_share(mount, names)
    wait_until(lambda: rig.slow.count("open_files") == 0, "the files to close")
    clock.advance(2)
    await_compaction(mount, 300)
    rig.slow.send("reset")
    assert hit_share(mount, names) == 1 and rig.slow.count("calls") == 0


@pytest.mark.every_mode
def test_an_outside_change_to_a_compacted_file_shows(rig, compacted):
    mount, names = compacted(ttl=TTL)
    new = rig.put(names[0], noise(PAGE))
    outlast_ttl()
    assert read_in_blocks(mount / names[0]) == new
    assert hit_share(mount, names[1:]) == 1


def test_a_compacted_file_keeps_its_pages_through_a_rename_and_a_chmod(rig, compacted):
    mount, names = compacted()
    os.rename(mount / names[0], mount / "moved")
    os.chmod(mount / names[1], 0o600)
    assert read_in_blocks(mount / "moved") == names[0].encode().ljust(PAGE)
    assert hit_share(mount, names[1:]) == 1 and rig.slow.count("read") == 0


def test_compacted_files_give_up_their_pages_when_removed_or_evicted(rig, compacted):
    mount, names = compacted()
    for name in names[:100]:
        os.unlink(mount / name)
    wait_until(lambda: mount.stat("resident_bytes") == 200 * PAGE, "the pages to go")
    rig.run(rig.build.cremactl, "evict", mount / "0")
    assert mount.stat("resident_bytes") == 0

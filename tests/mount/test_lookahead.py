"""Work that is done before it is asked for: look-ups, walks, refreshes and read-ahead."""

import os
import random
import time

import pytest

from harness.files import KIB, MIB, PAGE, noise, opened, read_in_blocks
from harness.waiting import in_thread, results


def put_files(rig, folder, count):
    for number in range(count):
        rig.put(f"{folder}/{number}", str(number).encode())


def test_look_ups_in_one_folder_run_in_parallel(rig):
    put_files(rig, "folder", 16)
    mount = rig.mount(ttl="1h")
    os.stat(mount / "folder")
    rig.slow.send("stall lookup file=folder")
    lookups = [in_thread(os.stat, mount / f"folder/{number}") for number in range(16)]
    rig.slow.wait_for("stalled", 16)
    rig.slow.send("heal")
    assert [status.st_size for status in results(lookups)] == 10 * [1] + 6 * [2]


def test_attributes_are_fetched_in_parallel_behind_a_listing(rig):
    put_files(rig, "folder", 100)
    mount = rig.mount(ttl="1h")
    names = os.listdir(mount / "folder")
    rig.slow.send("latency lookup 5ms")
    for name in names[:2]:
        os.stat(mount / "folder" / name)
    rig.slow.wait_for("getattr", 100)
    rig.await_idle()
    assert rig.slow.count("peak_in_flight") >= 8

    rig.slow.send("reset")
    for name in names:
        assert os.stat(mount / "folder" / name).st_size == len(name)
    assert rig.slow.count("calls") == 0


def test_a_listing_and_one_look_up_fetch_nothing_more(rig):
    put_files(rig, "folder", 50)
    mount = rig.mount(ttl="1h")
    names = os.listdir(mount / "folder")
    rig.slow.send("reset")
    os.stat(mount / "folder" / names[0])
    rig.await_idle()
    assert rig.slow.count("getattr") == 1


@pytest.mark.unsanitized
def test_stray_look_ups_fetch_little_of_a_large_folder(rig):
    put_files(rig, "folder", 2000)
    mount = rig.mount(ttl="1h")
    names = os.listdir(mount / "folder")
    rig.slow.send("reset")
    for name in random.Random(1).sample(names[500:], 20):
        os.stat(mount / "folder" / name)
    rig.await_idle()
    assert rig.slow.count("getattr") <= 20 * 8


def test_a_deep_folder_is_not_walked_to_for_each_file(rig):
    put_files(rig, "a/b/c/d/e/f", 50)
    mount = rig.mount(ttl="1h")
    for number in range(50):
        assert (mount / f"a/b/c/d/e/f/{number}").read_text() == str(number)
    assert rig.slow.count("lookup") < 50 * 6, "two walks a file would make 14 look-ups"


def test_a_folder_replaced_outside_just_after_a_walk_is_found(rig):
    put_files(rig, "a/b", 2)
    mount = rig.mount(ttl="1h")
    assert (mount / "a/b/0").read_text() == "0"
    (rig.source / "a").rename(rig.source / "old")
    rig.put("a/b/new", b"new")
    assert (mount / "a/b/new").read_bytes() == b"new"
    (mount / "a/b/made").write_bytes(b"made")
    assert rig.stored("a/b/made") == b"made"


@pytest.mark.parametrize("use", ["read", "stat", "list", "readlink", "xattr"])
def test_what_is_busy_never_waits_at_ttl(rig, use):
    rig.put("folder/file", b"data")
    (rig.source / "folder/link").symlink_to("file")
    mount = rig.mount(ttl="1s", refresh_after="100ms")
    use = {"read": (mount / "folder/file").read_bytes,
           "stat": (mount / "folder/file").stat,
           "list": lambda: os.listdir(mount / "folder"),
           "readlink": (mount / "folder/link").readlink,
           "xattr": lambda: os.listxattr(mount / "folder/file")}[use]
    use()
    waits = mount.stat("meta_misses") + mount.stat("misses")
    for _ in range(60):
        use()
        time.sleep(0.025)
    assert mount.stat("meta_misses") + mount.stat("misses") == waits
    assert rig.slow.count("getattr") > 5


def test_several_streams_in_one_file_are_each_read_ahead_of(rig):
    data = rig.put("file", noise(16 * MIB))
    mount = rig.mount()
    with opened(mount / "file") as fd:
        for step in range(0, 4 * MIB, 2 * PAGE):
            for offset in range(step, 16 * MIB, 4 * MIB):
                assert os.pread(fd, 2 * PAGE, offset) == data[offset:offset + 2 * PAGE]
    assert rig.slow.count("read") < 2048 / 8  # a slow reader's batches are of 128 KiB


@pytest.mark.every_engine
def test_read_ahead_keeps_many_reads_in_flight(rig):
    """As mergerfs, since on an unknown client a slow start leads to a trial of reading in order."""
    data = rig.put("file", noise(32 * MIB))
    rig.slow = rig.slowfs("subtype=mergerfs")
    rig.slow.send("latency read 100ms")
    assert read_in_blocks(rig.mount(size="256M") / "file") == data
    assert rig.slow.count("peak_in_flight") >= 8
    assert rig.slow.count("read_bytes") == 32 * MIB


def test_a_write_of_a_mebibyte_is_not_split_further(rig):
    data = noise(4 * MIB)
    mount = rig.mount()
    with opened(mount / "file", os.O_WRONLY | os.O_CREAT) as fd:
        for offset in range(0, len(data), 1024 * KIB):
            os.write(fd, data[offset:offset + 1024 * KIB])
    assert rig.stored("file") == data
    assert rig.slow.count("write") == mount.stat("backing_writes")

"""The shared tier through mounts. tests/tier has its sealing and its servers' health in detail.

Under a sanitizer few of these run: those tests and the model reach the same code in less time.
"""

import os
import random
import signal
import threading
import time

import pytest

from harness.backings import LAST_YEAR
from harness.files import KIB, MIB, PAGE, noise, opened, read_at, read_in_blocks, write_at
from harness.waiting import PATIENCE_S, SLOWDOWN, in_thread, results, wait_until

DATA = noise(2 * MIB + 100)
OTHER = noise(len(DATA), seed=1)


@pytest.fixture
def variant():
    return {"kernel_cache": "never"}


@pytest.fixture
def server(rig):
    return rig.memcached()


@pytest.fixture
def shared(rig, server):
    rig.put("file", DATA)
    return rig.shared_tier(server)


def await_publishing(mount):
    """Until each byte from the backing has been sent or given up."""
    def has_ended():
        stats = mount.stats()
        lost_bytes = (stats["shared_drops"] + stats["shared_rejections"]) * stats["page_size_bytes"]
        return stats["shared_write_bytes"] + lost_bytes >= stats["backing_read_bytes"]

    wait_until(has_ended, "publishing to end")


def publish(rig, shared, name="file", data=DATA, **settings):
    mount = rig.mount(**shared, **settings)
    assert read_in_blocks(mount / name) == data
    await_publishing(mount)
    return mount


@pytest.mark.parametrize("page_size, copies", [("4K", 32), ("1M", 4)])
@pytest.mark.unsanitized
def test_a_second_host_reads_what_the_first_one_read(rig, shared, page_size, copies):
    data = rig.put("large", copies * DATA)
    settings = {"size": "16M", "page_size": page_size, "shared_name": "tree"}
    publish(rig, shared, "large", data, **settings).assert_within_memory_bound(16 * MIB)

    its_backing = rig.slowfs()
    second = rig.mount(backing=its_backing, **shared, **settings)
    assert read_in_blocks(second / "large") == data
    assert its_backing.count("read_bytes") < len(data) / 10
    assert second.stat("shared_read_bytes") > len(data) * 0.9
    assert second.stat("shared_write_bytes") <= its_backing.count("read_bytes")


@pytest.mark.parametrize("latency, size, readers", [
    ("0ms", 256, 1), ("2ms", 256, 1), ("10ms", 256, 1), ("2ms", 16, 8)])
@pytest.mark.skipif(SLOWDOWN > 1, reason="an emulated memcached misses the daemon's time-outs")
@pytest.mark.unsanitized
def test_cold_streams_reach_the_servers_whole(rig, shared, latency, size, readers):
    """With memory to spare the read-ahead window is several times the tier's queue."""
    data = DATA * (16 // readers)
    names = [f"stream-{number}" for number in range(readers)]
    for name in names:
        rig.put(name, data)
    settings = {"size": f"{size}M", "shared_name": "tree", **shared}
    first = rig.mount(backing=rig.slowfs(f"latency={latency}"), **settings)
    assert all(read == data for read in
               results([in_thread(read_in_blocks, first / name) for name in names]))
    await_publishing(first)
    assert first.stat("shared_drops") == 0
    first.assert_within_memory_bound(size * MIB)

    second = rig.mount(**settings)
    assert all(read_in_blocks(second / name) == data for name in names)
    assert rig.slow.count("read_bytes") <= readers * len(data) / 10


@pytest.mark.parametrize("signal_number", [signal.SIGSTOP, signal.SIGKILL], ids=["hung", "dead"])
@pytest.mark.unsanitized
def test_a_stream_outlives_its_server(rig, server, shared, signal_number):
    data = rig.put("large", 32 * DATA)
    mount = rig.mount(size="16M", **shared)
    with opened(mount / "large") as fd:
        assert all(os.read(fd, MIB) == data[n * MIB:(n + 1) * MIB] for n in range(8))
        server.process.send_signal(signal_number)
        rest = in_thread(lambda: b"".join(iter(lambda: os.read(fd, MIB), b"")))
        assert rest.result(PATIENCE_S) == data[8 * MIB:]
    assert mount.stat("shared_servers_up") == 0
    mount.assert_within_memory_bound(16 * MIB)


@pytest.mark.unsanitized
def test_mounts_of_one_backing_share_without_a_name(rig, shared):
    publish(rig, shared)
    assert read_in_blocks(rig.mount(**shared) / "file") == DATA
    assert rig.slow.count("read_bytes") == 0


@pytest.mark.unsanitized
def test_two_trees_with_the_same_paths_and_stamps_never_meet(rig, shared):
    """sshfs has no ctime, so it can show two files with one version."""
    for tree, data in [("one", DATA), ("two", OTHER)]:
        rig.put(f"{tree}/file", data)
        os.utime(rig.source / tree / "file", (LAST_YEAR, LAST_YEAR))
    backing = rig.sshfs()
    assert publish(rig, shared, backing=backing / "one").stat("shared_write_bytes") == len(DATA)
    assert read_in_blocks(rig.mount(backing=backing / "two", **shared) / "file") == OTHER


@pytest.mark.unsanitized
def test_a_change_by_one_host_is_seen_by_the_next(rig, shared):
    write_at(publish(rig, shared) / "file", OTHER)
    assert read_in_blocks(rig.mount(**shared) / "file") == OTHER


def test_a_read_that_overlaps_an_outside_change_is_not_published(rig, server, shared):
    mount = rig.mount(ttl="1h", **shared)
    rig.slow.send("stall read")
    reader = in_thread(read_at, mount / "file", PAGE)
    rig.slow.wait_for("stalled")
    write_at(rig.source / "file", OTHER)
    rig.slow.send("heal")
    assert reader.result(PATIENCE_S) == OTHER[:PAGE]
    await_publishing(mount)
    assert server.items() == 0


@pytest.mark.unsanitized
def test_a_file_with_a_stamp_too_fresh_to_trust_is_not_published(rig, server, shared):
    os.utime(rig.source / "file", (0, time.time() + 3600))
    mount = rig.mount(**shared)
    assert read_in_blocks(mount / "file") == DATA
    mount.stop()
    assert server.items() == 0


def test_what_the_servers_give_goes_on_to_the_disk(rig, server, shared):
    publish(rig, shared)
    disk = rig.disk_tier()
    mount = rig.mount(**shared, **disk)
    assert read_in_blocks(mount / "file") == DATA
    mount.stop()
    server.ask("flush_all")
    assert read_in_blocks(rig.mount(**shared, **disk) / "file") == DATA
    assert rig.slow.count("read_bytes") == 0


@pytest.mark.unsanitized
def test_four_mounts_lose_no_read_when_one_of_three_servers_is_killed(rig):
    data = rig.put("file", 8 * DATA)
    servers = [rig.memcached() for _ in range(3)]
    shared = rig.shared_tier(*servers)
    mounts = [publish(rig, shared, data=data, size="1M") for _ in range(4)]
    assert all(server.items() for server in servers)
    stop = threading.Event()

    def read_at_random(mount, seed):
        dice = random.Random(seed)
        with opened(mount / "file") as fd:
            while not stop.is_set():
                offset, size = dice.randrange(len(data)), dice.choice([100, PAGE, 300 * KIB])
                assert os.pread(fd, size, offset) == data[offset:offset + size]

    def await_hits():
        for mount, before in [(mount, mount.stat("shared_hits")) for mount in mounts]:
            wait_until(lambda: mount.stat("shared_hits") > before + 500, "hits on the servers")

    readers = [in_thread(read_at_random, mount, seed) for seed, mount in enumerate(mounts)]
    try:
        await_hits()
        servers[1].kill()
        wait_until(lambda: all(mount.stat("shared_servers_up") == 2 for mount in mounts),
                   "every mount to notice")
        await_hits()
        rig.memcached(port=servers[1].port)
        wait_until(lambda: all(mount.stat("shared_servers_up") == 3 for mount in mounts),
                   "every mount to try it again")
    finally:
        stop.set()
        results(readers)


def test_a_stalled_server_is_left_alone_and_does_not_hold_up_a_stop(rig, server, shared):
    mount = rig.mount(readahead=0, **shared)
    assert read_at(mount / "file", PAGE) == DATA[:PAGE]
    await_publishing(mount)
    server.process.send_signal(signal.SIGSTOP)
    assert read_in_blocks(mount / "file", PAGE) == DATA
    assert mount.stat("shared_servers_up") == 0
    assert mount.stat("shared_errors") < 5, "reads went on asking it"
    mount.stop(seconds=5)
    assert mount.log().count("does not answer") == 1


@pytest.mark.unsanitized
def test_a_key_file_that_others_can_read_is_refused(rig, shared):
    shared["shared_key"].chmod(0o644)
    options = ",".join(f"{name}={value}" for name, value in shared.items())
    result = rig.attempt(rig.build.cremafs, rig.source, rig.new_directory("mount"), "-o", options)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    assert "others can read" in result.stderr

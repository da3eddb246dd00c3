"""Descriptors and memory stay within their bounds, and running out of either is survived."""

import fcntl
import os
import resource

import pytest

from harness.clock import Clock
from harness.files import (KIB, MIB, make_empty_files, noise, opened, outcome, read_at,
                           read_in_blocks)
from harness.system import allow_open_files
from harness.waiting import in_thread, results, wait_until


def limit_descriptors():
    resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))


def test_no_descriptor_is_held_for_a_known_file(rig):
    for number in range(300):
        rig.put(f"folder-{number}/file", b"")
    mount = rig.mount(backing=rig.source, ttl="forever")
    at_rest = mount.descriptors()
    for number in range(300):
        os.stat(mount / f"folder-{number}/file")
    assert mount.descriptors() < at_rest + 100


@pytest.mark.every_engine
def test_far_more_files_than_descriptors_can_be_written_and_read(rig, scale):
    names = [f"{number % 300}/{number}" for number in range(scale(1500, 100_000))]
    mount = rig.mount(backing=rig.source, prepare=limit_descriptors, write="around")
    for number in range(300):
        (mount / str(number)).mkdir()
    for name in names:
        (mount / name).write_text(name)
    assert all(read_at(mount / name, 100) == name.encode() for name in names)


def test_running_out_of_descriptors_is_an_error_that_passes(rig):
    names = [str(number) for number in range(400)]
    for name in names:
        rig.put(name, b"")
    mount = rig.mount(backing=rig.source, prepare=limit_descriptors)
    opens = [outcome(os.open, mount / name, os.O_RDWR) for name in names]
    for fd in opens:
        assert (outcome(os.close, fd) if isinstance(fd, int) else fd) in (None, "EMFILE", "ENFILE")
    wait_until(lambda: outcome((mount / "new").write_bytes, b"new") == 3, "service to resume")


@pytest.mark.long
@pytest.mark.time_limit(300)
@pytest.mark.judges_memory
def test_names_and_missing_names_stay_within_meta_size(rig, scale):
    """The names are those of distinct files, each of which the kernel would keep for ever."""
    def look_up(folder):
        with opened(mount / str(folder)) as fd:
            for name in names:
                os.stat(name, dir_fd=fd)
                assert not os.access("missing-" + name, os.F_OK, dir_fd=fd)

    folders = range(scale(6 if rig.build.sanitized else 60, 1000))
    names = [f"{number:0200}" if scale(True, False) else str(number) for number in range(1000)]
    for folder in folders:
        (rig.source / str(folder)).mkdir()
        for name in names:
            os.mknod(rig.source / str(folder) / name)
    mount = rig.mount(backing=rig.source, size="1M", meta_size="2M", ttl="1h", negative_ttl="1h")
    for folder in folders:
        look_up(folder)
    look_up(0)
    mount.assert_within_memory_bound(MIB, meta_size=2 * MIB)


@pytest.mark.judges_memory
def test_listings_stay_within_meta_size(rig, scale):
    folders = [f"folder-{number}" for number in range(scale(10, 500))]
    for folder in folders:
        names = make_empty_files(rig.source / folder, 2000)
    mount = rig.mount(backing=rig.source, size="1M", meta_size="1M", ttl="1h")
    for folder in 2 * folders:
        assert sorted(os.listdir(mount / folder)) == names
    mount.assert_within_memory_bound(MIB, meta_size=MIB)


@pytest.mark.every_mode
@pytest.mark.judges_memory
def test_500_cold_readers_stay_within_the_budget(rig, scale):
    def read_file(number):
        return read_in_blocks(mount / str(number), MIB) == bytes(size - 3) + b"%03d" % number

    size = 64 * KIB if rig.build.sanitized else scale(256 * KIB, 2 * MIB)
    for number in range(500):
        with opened(rig.source / str(number), os.O_WRONLY | os.O_CREAT) as fd:
            os.pwrite(fd, b"%03d" % number, size - 3)
    mount = rig.mount(size="8M")
    rig.slow.send("stall read")
    readers = [in_thread(read_file, number) for number in range(500)]
    rig.slow.wait_for("stalled")
    rig.settle()
    rig.slow.send("latency read 10ms")
    rig.slow.send("heal")
    assert all(results(readers))
    mount.assert_within_memory_bound(8 * MIB)


@pytest.mark.unsanitized
def test_the_memory_of_reads_in_progress_is_given_back_when_idle(rig):
    def read_all():
        return results([in_thread(read_in_blocks, mount / str(number), MIB) for number in files])

    files = {number: rig.put(str(number), noise(3 * MIB, number)) for number in range(24)}
    clock = Clock(rig, is_stopped=True)
    mount = rig.mount(size="16M", env=clock.environment)
    at_start = mount.memory_bytes("RssAnon")
    rig.slow.send("latency read 10ms")
    assert read_all() == list(files.values())
    rig.await_idle()
    assert mount.memory_bytes("RssAnon") > at_start + 30 * MIB
    clock.advance(60)
    wait_until(lambda: mount.memory_bytes("RssAnon") < at_start + 30 * MIB, "memory to go back")
    assert read_all() == list(files.values())


@pytest.mark.unsanitized
@pytest.mark.every_engine
def test_failed_allocation_is_an_error_and_not_an_abort(rig):
    def attempts():
        yield outcome(lambda: read_in_blocks(mount / "file") == data)
        yield outcome(lambda: sorted(os.listdir(mount / "folder")) == names)
        yield outcome(lambda: (mount / "new").write_bytes(data[:MIB]) == MIB)
        yield outcome(lambda: all(os.stat(mount / "folder" / name) for name in names[::10]))

    data = rig.put("file", noise(32 * MIB))
    names = make_empty_files(rig.source / "folder", 20_000)
    mount = rig.mount(backing=rig.source)
    mount.stats()
    rig.settle()  # a daemon that lacks the memory to start its threads rightly gives up
    unlimited = resource.prlimit(mount.process.pid, resource.RLIMIT_DATA)
    seen = set()
    for headroom in (0, 256 * KIB, 2 * MIB):
        limit = mount.memory_bytes("VmData") + headroom
        resource.prlimit(mount.process.pid, resource.RLIMIT_DATA, (limit, unlimited[1]))
        seen.update(attempts())
    resource.prlimit(mount.process.pid, resource.RLIMIT_DATA, unlimited)
    assert "ENOMEM" in seen, "no allocation failed, so nothing was tested"
    assert seen <= {True, "ENOMEM"}
    assert set(attempts()) == {True}


@pytest.mark.unsanitized
def test_a_lock_waiter_past_the_limit_is_refused_and_the_others_are_served(rig):
    def take_shared():
        with opened(mount / "file") as fd:
            fcntl.flock(fd, fcntl.LOCK_SH)

    allow_open_files(4096)
    rig.put("file", b"")
    mount = rig.mount(backing=rig.source)
    with opened(mount / "file", os.O_RDWR) as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        waiters = [in_thread(outcome, take_shared) for _ in range(1001)]
        wait_until(lambda: any(waiter.done() for waiter in waiters), "a refusal")
    assert [result for result in results(waiters) if result] == ["ENOLCK"]

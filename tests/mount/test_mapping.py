"""mmap and exec, alone and beside read() and write()."""

import mmap
import os
import shutil
import time
from concurrent.futures import wait

import pytest

from harness.files import MIB, PAGE, noise, opened, outcome, read_in_blocks, write_at
from harness.system import PUNCH_HOLE, fallocate
from harness.waiting import TTL, in_thread, outlast_ttl, results, wait_until

pytestmark = pytest.mark.every_mode


def mapped(path, flags=mmap.MAP_SHARED):
    with opened(path, os.O_RDWR) as fd:
        return mmap.mmap(fd, 0, flags)


def test_a_private_mapping_reads_the_file_and_keeps_its_writes(rig):
    data = rig.put("file", noise(2 * MIB + 100))
    with mapped(rig.mount(size="1M") / "file", mmap.MAP_PRIVATE) as mapping:
        assert mapping[:] == data
        mapping[:3] = b"new"
    assert rig.stored("file") == data


@pytest.mark.usefixtures("shared_mappings")
@pytest.mark.parametrize("finish", [mmap.mmap.flush, mmap.mmap.close], ids=["msync", "munmap"])
def test_writes_to_a_shared_mapping_reach_the_backing_and_the_cache(rig, finish):
    expected = bytearray(rig.put("file", noise(MIB + 100)))
    mount = rig.mount(ttl="forever")
    read_in_blocks(mount / "file")
    with mapped(mount / "file") as mapping:
        for offset in (0, PAGE - 2, MIB + 96):
            mapping[offset:offset + 4] = expected[offset:offset + 4] = b"edit"
        finish(mapping)
        assert rig.stored("file") == expected
        assert read_in_blocks(mount / "file") == expected


@pytest.mark.usefixtures("shared_mappings")
def test_a_mapping_and_write_calls_see_each_other_in_one_page(rig):
    rig.put("file", bytes(PAGE))
    mount = rig.mount(ttl="forever")
    with mapped(mount / "file") as mapping, opened(mount / "file", os.O_RDWR) as fd:
        for turn in range(1, 50):
            mapping[0] = turn
            assert os.pread(fd, 1, 0)[0] == turn
            mapping[1] = turn
            os.pwrite(fd, bytes([turn]), 2)
            assert mapping[:3] == bytes(3 * [turn])
        mapping.flush()
    assert rig.stored("file")[:4] == bytes([49, 49, 49, 0])


@pytest.mark.usefixtures("shared_mappings")
def test_a_mapping_is_written_back_in_place_beside_an_appending_descriptor(rig):
    rig.put("file", bytes(PAGE))
    mount = rig.mount()
    with opened(mount / "file", os.O_RDWR | os.O_APPEND) as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:4] = b"head"
        mapping.flush()
        os.write(fd, b"tail")
    assert rig.stored("file") == b"head" + bytes(PAGE - 4) + b"tail"


@pytest.mark.usefixtures("shared_mappings")
@pytest.mark.parametrize("flags", [mmap.MAP_SHARED, mmap.MAP_PRIVATE], ids=["shared", "private"])
def test_an_outside_change_reaches_an_idle_mapping_within_ttl(rig, flags):
    old = rig.put("file", noise(4 * PAGE))
    with mapped(rig.mount(ttl=TTL) / "file", flags) as mapping:
        assert mapping[:] == old
        for version in (1, 2):
            write_at(rig.source / "file", noise(4 * PAGE, version))
            outlast_ttl()
            assert mapping[:] == rig.stored("file")


@pytest.mark.usefixtures("shared_mappings")
def test_a_dirty_mapping_is_written_out_when_the_daemon_is_stopped(rig):
    rig.put("file", bytes(PAGE))
    mount = rig.mount()
    mapping = mapped(mount / "file")
    mapping[:5] = b"dirty"
    mount.stop()
    assert rig.stored("file")[:5] == b"dirty"
    outcome(mapping.close)


@pytest.mark.parametrize("backing", ["disk", "slowfs"])
@pytest.mark.parametrize("flags", [os.O_WRONLY, os.O_RDWR], ids=["wronly", "rdwr"])
@pytest.mark.parametrize("syncs", [False, True], ids=["one msync", "many"])
def test_writes_and_stores_to_one_page_never_undo_each_other(rig, scale, backing, flags, syncs):
    def write():
        with opened(mount / "file", flags) as fd:
            for offset in range(count):
                os.pwrite(fd, b"w", 2048 + offset)

    count = scale(600, 2000)
    rig.put("file", bytes(PAGE))
    mount = rig.mount(backing=rig.source if backing == "disk" else rig.slow)
    with mapped(mount / "file") as mapping:
        writer = rig.fork(write)
        for offset in range(count):
            mapping[offset] = ord("m")
            if syncs:
                mapping.flush()
            time.sleep(0.0001)
        writer.result()
        mapping.flush()
    stored = rig.stored("file")
    assert (stored.count(b"m"), stored.count(b"w")) == (count, count)
    assert (mount / "file").read_bytes() == stored


def test_a_store_that_answers_a_write_to_the_same_byte_is_kept(rig):
    """The mapping may see the write before that has returned."""
    def write():
        with opened(mount / "file", os.O_RDWR) as fd:
            for _ in range(300):
                os.pwrite(fd, b"1", 0)
                while os.pread(fd, 1, 0) != b"0":
                    continue

    rig.put("file", PAGE * b"0")
    mount = rig.mount()
    with mapped(mount / "file") as mapping:
        writer, answers = rig.fork(write), 0
        while not writer.done():
            if mapping[0] == ord("1"):
                mapping[0] = ord("0")
                answers += 1
    writer.result()
    assert answers == 300


def test_a_stop_writes_many_dirty_pages_to_a_slow_backing(rig):
    rig.put("file", bytes(1024 * PAGE))
    mount = rig.mount()
    mapping = mapped(mount / "file")
    for page in range(0, 1024, 2):
        mapping[page * PAGE] = 1
    rig.slow.send("latency all 10ms")
    mount.stop()
    assert rig.stored("file").count(1) == 512
    outcome(mapping.close)


@pytest.mark.parametrize("fault", ["fail write ENOSPC", "stall write"])
def test_a_stop_that_cannot_write_a_mapping_names_the_file_and_fails(rig, fault):
    rig.put("precious", bytes(PAGE))
    mount = rig.mount()
    mapping = mapped(mount / "precious")
    mapping[0] = 1
    rig.slow.send(fault)
    mount.process.terminate()
    wait_until(lambda: f"{mount.path}/precious may be lost" in mount.log(), "the log line")
    rig.slow.send("heal")
    assert mount.wait() == 1
    mount.vanish()
    outcome(mapping.close)


def test_programs_and_scripts_run_and_can_be_replaced(rig):
    shutil.copy(shutil.which("true"), rig.source / "program")
    mount = rig.mount(ttl="forever")
    assert rig.attempt(mount / "program").returncode == 0
    shutil.copy(shutil.which("false"), mount / "program")
    assert rig.attempt(mount / "program").returncode == 1
    (mount / "script").write_text("#!/bin/sh\necho from the mount\n")
    (mount / "script").chmod(0o755)
    assert rig.run(mount / "script") == "from the mount\n"


@pytest.mark.usefixtures("shared_mappings")
def test_a_writeback_does_not_fill_a_hole_that_is_being_punched(rig):
    rig.put("file", PAGE * b"x")
    mount = rig.mount()
    with opened(mount / "file", os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
        assert mapping[0] == ord("x")
        rig.slow.send("hold fallocate")
        punching = in_thread(fallocate, fd, PUNCH_HOLE, 2048, 1024)
        rig.slow.wait_for("stalled")
        mapping[0] = ord("m")
        flushing = in_thread(os.posix_fadvise, fd, 0, 0, os.POSIX_FADV_DONTNEED)
        wait([flushing], 0.2)
        rig.slow.send("resume")
        results([punching, flushing])
        mapping.flush()
    assert rig.stored("file") == b"m" + 2047 * b"x" + bytes(1024) + 1024 * b"x"

"""mmap and exec, alone and beside read() and write()."""

import mmap
import os
import shutil

import pytest

from harness.files import MIB, PAGE, noise, opened, outcome, read_in_blocks, write_at
from harness.waiting import TTL, outlast_ttl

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


def test_programs_and_scripts_run_and_can_be_replaced(rig):
    shutil.copy(shutil.which("true"), rig.source / "program")
    mount = rig.mount(ttl="forever")
    assert rig.attempt(mount / "program").returncode == 0
    shutil.copy(shutil.which("false"), mount / "program")
    assert rig.attempt(mount / "program").returncode == 1
    (mount / "script").write_text("#!/bin/sh\necho from the mount\n")
    (mount / "script").chmod(0o755)
    assert rig.run(mount / "script") == "from the mount\n"

"""Appending, direct and synchronous I/O, read-only new files, and very large offsets."""

import collections
import fcntl
import mmap
import os

import pytest

from harness.files import GIB, MIB, PAGE, noise, opened, read_at, read_in_blocks, write_at
from harness.waiting import TTL, in_thread, outlast_ttl, results

pytestmark = pytest.mark.every_mode


def append_lines(path, writer):
    with opened(path, os.O_WRONLY | os.O_APPEND) as fd:
        for number in range(200):
            os.write(fd, b"%03d %03d\n" % (writer, number))


@pytest.mark.parametrize("outside_writers", [0, 2])
def test_appends_from_several_writers_all_land_whole_and_in_order(rig, outside_writers):
    rig.put("log", b"")
    mount = rig.mount(backing=rig.source, ttl=TTL if outside_writers else "forever")
    paths = 4 * [mount / "log"] + outside_writers * [rig.source / "log"]
    writers = [in_thread(append_lines, path, writer) for writer, path in enumerate(paths)]
    while not all(writer.done() for writer in writers):
        read_in_blocks(mount / "log")
    results(writers)

    numbers = collections.defaultdict(list)
    for line in rig.stored("log").splitlines():
        writer, number = map(int, line.split())
        numbers[writer].append(number)
    assert numbers == {writer: list(range(200)) for writer in range(len(paths))}
    if outside_writers:
        outlast_ttl()
    assert read_in_blocks(mount / "log") == rig.stored("log")


def test_an_append_lands_after_an_outside_append_that_is_not_yet_known(rig):
    rig.put("log", b"first ")
    mount = rig.mount(backing=rig.source, ttl=TTL)
    with opened(mount / "log", os.O_RDWR | os.O_APPEND) as fd:
        assert os.pread(fd, 100, 0) == b"first "
        write_at(rig.source / "log", b"second ", 6)
        os.write(fd, b"third")
        assert rig.stored("log") == b"first second third"
        outlast_ttl()
        assert os.pread(fd, 100, 0) == b"first second third"


def test_o_append_can_be_switched_on_and_off(rig):
    rig.put("file", b"0123")
    mount = rig.mount(ttl="forever")
    with opened(mount / "file", os.O_RDWR | os.O_APPEND) as fd:
        os.write(fd, b"4")
        fcntl.fcntl(fd, fcntl.F_SETFL, 0)
        os.pwrite(fd, b"x", 0)
        fcntl.fcntl(fd, fcntl.F_SETFL, os.O_APPEND)
        os.pwrite(fd, b"5", 0)
        assert os.pread(fd, 100, 0) == rig.stored("file") == b"x12345"


def test_o_direct_readers_are_served_from_the_cache(rig):
    data = rig.put("file", noise(MIB))
    with opened(rig.mount() / "file", os.O_RDONLY | os.O_DIRECT) as fd:
        for _ in range(3):
            assert os.pread(fd, MIB, 0) == data
    assert rig.slow.count("read_bytes") == MIB


def test_o_direct_writes_are_seen_by_ordinary_readers(rig):
    old = rig.put("file", noise(4 * PAGE))
    mount = rig.mount(backing=rig.source, ttl="forever")
    with opened(mount / "file") as reader, mmap.mmap(-1, PAGE) as aligned:
        os.pread(reader, MIB, 0)
        aligned[:] = new = noise(PAGE, seed=1)
        with opened(mount / "file", os.O_WRONLY | os.O_DIRECT) as fd:
            os.pwrite(fd, aligned, PAGE)
        assert os.pread(reader, MIB, 0) == rig.stored("file") == old[:PAGE] + new + old[2 * PAGE:]


@pytest.mark.parametrize("open_flag, write_flag", [(os.O_SYNC, 0), (os.O_DSYNC, 0),
                                                   (0, os.RWF_DSYNC)],
                         ids=["O_SYNC", "O_DSYNC", "RWF_DSYNC"])
def test_a_synchronous_write_is_synchronous_in_the_backing(rig, open_flag, write_flag):
    def syncs():
        return rig.slow.count("sync_writes") + rig.slow.count("fsync")

    rig.put("file", b"")
    mount = rig.mount()
    with opened(mount / "file", os.O_WRONLY) as plain:
        os.write(plain, b"plain")
        assert syncs() == 0
        with opened(mount / "file", os.O_WRONLY | open_flag) as fd:
            os.pwritev(fd, [b"synchronous"], 0, write_flag)
            assert syncs() > 0


def test_a_file_created_with_mode_0444_can_be_written_by_its_creator(rig):
    mount = rig.mount(backing=rig.source, write="around")
    with opened(mount / "file", os.O_RDWR | os.O_CREAT, 0o444) as fd:
        os.write(fd, b"read-only")
        os.ftruncate(fd, 4)
        assert os.pread(fd, 100, 0) == rig.stored("file") == b"read"
    assert os.stat(rig.source / "file").st_mode & 0o777 == 0o444


def test_offsets_past_4_gib_do_not_wrap_and_holes_read_as_zeros(rig):
    offsets = [0, 2 * GIB - 5, 4 * GIB - 5, 4 * GIB + PAGE, 1024 * GIB]
    rig.put("sparse", b"")
    mount = rig.mount(ttl="forever")
    for offset in offsets:
        write_at(mount / "sparse", noise(10, offset), offset)
    assert os.stat(mount / "sparse").st_size == 1024 * GIB + 10
    for path in (mount / "sparse", rig.source / "sparse"):
        assert [read_at(path, 10, offset) for offset in offsets] == [noise(10, o) for o in offsets]
        assert read_at(path, PAGE, PAGE) == read_at(path, PAGE, 8 * GIB) == bytes(PAGE)
    os.truncate(mount / "sparse", 4 * GIB)
    assert read_at(mount / "sparse", 10, 4 * GIB - 5) == noise(10, 4 * GIB - 5)[:5]


def test_o_trunc_empties_a_file_that_appeared_outside_even_for_a_reader(rig):
    mount = rig.mount(ttl="1h", negative_ttl="1h")
    assert not (mount / "file").exists()
    rig.put("file", b"appeared")
    with opened(mount / "file", os.O_RDONLY | os.O_CREAT | os.O_TRUNC) as fd:
        assert os.read(fd, 100) == b""
    assert rig.stored("file") == b""

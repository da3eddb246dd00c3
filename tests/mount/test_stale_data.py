"""The ways in which a cache comes to show old bytes, and that this one does not."""

import contextlib
import os
import time
from concurrent.futures import wait

import pytest

from harness import system
from harness.files import (MIB, PAGE, noise, opened, outcome, read_at, read_in_blocks, replace_file,
                           write_at)
from harness.waiting import TTL, in_thread, outlast_ttl, results, wait_until

pytestmark = pytest.mark.every_mode

OLD, NEW = noise(4 * PAGE + 100, seed="old"), noise(4 * PAGE + 100, seed="new")


@pytest.fixture(autouse=True)
def file(rig):
    rig.put("file", OLD)
    return rig.source / "file"


def edit_keeping_mtime(path, data):
    before = os.stat(path)
    write_at(path, data)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("edit", [write_at, edit_keeping_mtime])
def test_a_same_size_outside_edit_shows_after_ttl(rig, file, edit):
    mount = rig.mount(ttl=TTL)
    with opened(mount / "file") as fd:
        assert os.pread(fd, MIB, 0) == OLD
        edit(file, NEW)
        outlast_ttl()
        assert os.pread(fd, MIB, 0) == NEW
    edit(file, OLD)
    outlast_ttl()
    assert read_in_blocks(mount / "file") == OLD


def test_a_second_edit_within_one_whole_second_stamp_shows(rig, file):
    rig.slow.send("times whole")
    mount = rig.mount(ttl=TTL)
    for _ in range(10):  # until both edits have fallen within one second
        time.sleep(1.02 - time.time() % 1)
        write_at(file, OLD)
        stamp = os.stat(rig.slow / "file").st_ctime
        assert read_in_blocks(mount / "file") == OLD
        write_at(file, NEW)
        outlast_ttl()
        assert read_in_blocks(mount / "file") == NEW
        if os.stat(rig.slow / "file").st_ctime == stamp:
            return
    pytest.fail("the machine is too slow to edit a file twice in one second")


@pytest.mark.parametrize("skew_s", [3600, -3600])
def test_a_skewed_clock_neither_hides_an_edit_nor_makes_fetching_endless(rig, file, skew_s):
    def a_check_fetches_nothing():
        rig.slow.send("reset")
        outlast_ttl()
        assert read_in_blocks(mount / "file") == NEW
        return rig.slow.count("read_bytes") == 0

    rig.slow.send(f"skew {skew_s}")
    mount = rig.mount(ttl=TTL)
    assert read_in_blocks(mount / "file") == OLD
    write_at(file, NEW)
    wait_until(a_check_fetches_nothing, "the pages to be trusted", seconds=5)


def test_an_open_reader_follows_growth_and_truncation(rig, file):
    with opened(rig.mount(ttl=TTL) / "file") as fd:
        assert os.pread(fd, MIB, 0) == OLD
        write_at(file, NEW, len(OLD))
        outlast_ttl()
        assert os.pread(fd, MIB, len(OLD)) == NEW
        assert os.pread(fd, MIB, 0) == OLD + NEW
        os.truncate(file, 100)
        outlast_ttl()
        assert os.pread(fd, MIB, 0) == OLD[:100]
        assert os.fstat(fd).st_size == 100


def test_outside_growth_shows_to_calls_that_never_ask_for_the_size(rig):
    """The kernel cuts copies, asynchronous direct reads and mappings at the size it remembers."""
    names = ["copied", "sent", "direct", "mapped"]
    for name in names:
        rig.put(name, OLD)
    mount = rig.mount(ttl=TTL)
    offset, grown = 6 * PAGE, OLD + NEW
    with contextlib.ExitStack() as stack:
        copied, sent, direct, mapped = (
            stack.enter_context(opened(mount / name, os.O_DIRECT if name == "direct" else 0))
            for name in names)
        target = stack.enter_context(opened(mount / "target", os.O_RDWR | os.O_CREAT))
        for name in names:
            write_at(rig.source / name, NEW, len(OLD))
        outlast_ttl()

        assert os.copy_file_range(copied, target, PAGE, offset) == PAGE
        assert os.sendfile(target, sent, offset, PAGE) == PAGE
        assert rig.stored("target") == 2 * grown[offset:][:PAGE]
        assert system.read_asynchronously(direct, PAGE, offset) == grown[offset:][:PAGE]
        assert system.read_mapped(mapped, PAGE, offset) == grown[offset:][:PAGE]


def test_outside_shrinking_shows_to_a_copy_within_the_file(rig, file):
    """At the size that the kernel remembers, the two ranges would overlap."""
    mount = rig.mount(ttl=TTL)
    with opened(mount / "file", os.O_RDWR) as fd:
        os.truncate(file, 100)
        outlast_ttl()
        assert os.copy_file_range(fd, fd, len(OLD), 0, PAGE) == 100
    assert rig.stored("file") == OLD[:100].ljust(PAGE, b"\0") + OLD[:100]


@pytest.mark.parametrize("fault", ["getattr ENOSPC times=1", "getattr,lookup,flush EIO"])
@pytest.mark.parametrize("size, start, end", [(100, 0, PAGE), (8 * PAGE, 8 * PAGE - 100, 0)],
                         ids=["shorter", "longer"])
def test_a_truncation_that_took_effect_but_failed_shows_to_a_copy(rig, fault, size, start, end):
    mount = rig.mount(ttl="forever")
    with opened(mount / "file", os.O_RDWR) as fd:
        rig.slow.send("hold setattr")
        truncation = in_thread(outcome, os.truncate, mount / "file", size)
        rig.slow.wait_for("stalled")
        rig.slow.send(f"fail {fault}")
        rig.slow.send("release")
        assert results([truncation])[0] in fault.split()
        assert len(rig.stored("file")) == size
        outlast_ttl()
        rig.slow.send("heal")
        wait_until(lambda: outcome(os.copy_file_range, fd, fd, len(OLD), start, end) == 100,
                   "the copy to end where the file does", seconds=5)


def test_a_file_that_shrank_within_ttl_is_not_padded(rig, file):
    with opened(rig.mount(ttl="1h") / "file") as fd:
        os.truncate(file, PAGE + 1)
        assert os.pread(fd, MIB, 0) == OLD[:PAGE + 1]


@pytest.mark.parametrize("opened_first", [False, True], ids=["new_descriptor", "old_descriptor"])
@pytest.mark.parametrize("change", [lambda fd: os.pwrite(fd, b"x", 0),
                                    lambda fd: os.ftruncate(fd, 3 * PAGE),
                                    lambda fd: os.fchmod(fd, 0o600)],
                         ids=["write", "truncate", "chmod"])
def test_our_own_change_does_not_hide_an_earlier_outside_edit(rig, file, change, opened_first):
    """Opening for writing checks at once. A descriptor that is already open has until ttl."""
    mount = rig.mount(ttl=TTL if opened_first else "1h")
    assert read_in_blocks(mount / "file") == OLD
    if not opened_first:
        write_at(file, NEW)
    with opened(mount / "file", os.O_RDWR) as fd:
        if opened_first:
            write_at(file, NEW)
            outlast_ttl()
        change(fd)
    assert read_in_blocks(mount / "file") == rig.stored("file")


def test_an_outside_edit_between_two_of_our_writes_shows_on_a_local_backing(rig, file):
    def let_the_stamp_move():
        if system.linux_version() < (6, 13):  # from which on a stamp that was seen is never reused
            time.sleep(0.03)

    mount = rig.mount(backing=rig.source, ttl=TTL)
    with opened(mount / "file", os.O_RDWR) as ours, opened(file, os.O_WRONLY) as theirs:
        assert os.pread(ours, MIB, 0) == OLD
        os.pwrite(ours, b"one", 0)
        let_the_stamp_move()
        os.pwrite(theirs, b"outside", 2 * PAGE)
        let_the_stamp_move()
        os.pwrite(ours, b"two", 0)
        outlast_ttl()
        assert os.pread(ours, MIB, 0) == b"two" + OLD[3:2 * PAGE] + b"outside" + OLD[2 * PAGE + 7:]


def test_our_changes_to_names_and_modes_do_not_hide_an_outside_edit(rig):
    changes = {"chmod": lambda path: path.chmod(0o600),
               "utime": lambda path: os.utime(path, (1, 1)),
               "setxattr": lambda path: os.setxattr(path, "user.x", b"x"),
               "link": lambda path: os.link(path, path.with_name("second-name")),
               "rename": lambda path: path.rename(path.with_name("away")).rename(path)}
    for name in changes:
        rig.put(name, OLD)
    mount = rig.mount(ttl=TTL)
    for name, change in changes.items():
        assert read_in_blocks(mount / name) == OLD
        edit_keeping_mtime(rig.source / name, NEW)
        change(mount / name)
    outlast_ttl()
    assert [name for name in changes if read_in_blocks(mount / name) != NEW] == []


def test_our_own_new_name_does_not_hide_an_outside_one(rig):
    mount = rig.mount(ttl=TTL)
    assert os.listdir(mount) == ["file"]
    rig.put("theirs", b"")
    (mount / "ours").touch()
    outlast_ttl()
    assert sorted(os.listdir(mount)) == ["file", "ours", "theirs"]


def overtake(rig, calls, slow_action, change):
    """Makes `change` happen after the backing has answered `slow_action`, but before that answer
    arrives. The kernel or the daemon may instead make the change wait, which is as good."""
    rig.slow.send(f"hold {calls} times=1")
    slow_task = in_thread(slow_action)
    rig.slow.wait_for("stalled")
    change_task = in_thread(change)
    wait([change_task], timeout=0.3)
    rig.slow.send("heal")
    results([slow_task, change_task])


CHANGES = {
    "write": lambda path: write_at(path, NEW[:2 * PAGE], 100),
    "append": lambda path: write_at(path, NEW, len(OLD)),
    "truncate": lambda path: os.truncate(path, 100),
    "rewrite": lambda path: path.write_bytes(NEW),
}
each_change = pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)


@each_change
def test_a_slow_fill_does_not_undo_a_later_change(rig, change):
    path = rig.mount(ttl="1h") / "file"
    overtake(rig, "read", lambda: read_at(path, MIB), lambda: change(path))
    assert read_in_blocks(path) == rig.stored("file") != OLD
    os.truncate(path, MIB)
    assert read_in_blocks(path) == rig.stored("file")


def test_a_reader_does_not_join_a_fill_that_a_write_has_overtaken(rig):
    path = rig.mount(ttl="1h", kernel_cache="never") / "file"
    rig.slow.send("hold read times=1")
    early = in_thread(read_at, path, PAGE)
    rig.slow.wait_for("stalled")
    write_at(path, b"new")
    late = in_thread(read_at, path, PAGE)
    rig.settle()
    rig.slow.send("heal")
    assert results([early, late])[1] == b"new" + OLD[3:PAGE]


def test_a_page_that_is_dropped_and_read_again_during_a_write_does_not_outlast_it(rig):
    """The first write leaves a page in doubt, which the daemon drops while the second is stuck."""
    path = rig.mount(ttl=TTL) / "file"
    with opened(path, os.O_RDWR) as writer, opened(path) as reader:
        os.pread(reader, MIB, 0)
        os.pwrite(writer, b"one", 0)
        rig.slow.send("stall write")
        write = in_thread(os.pwrite, writer, b"two", 0)
        rig.slow.wait_for("stalled")
        outlast_ttl()
        read = in_thread(os.pread, reader, 3, 0)
        wait([read], timeout=0.3)
        rig.slow.send("heal")
        results([write, read])
        assert os.pread(reader, 3, 0) == b"two"


@each_change
def test_a_slow_stat_does_not_undo_a_later_change(rig, file, change):
    """The stat that is held up is the background refresh, or else the caller's own."""
    path = rig.mount(ttl="1h", refresh_after="100ms") / "file"
    with opened(path) as fd:
        os.pread(fd, MIB, 0)
        time.sleep(0.15)
        overtake(rig, "getattr file=file", lambda: (read_at(path, 1), os.fstat(fd)),
                 lambda: change(path))
        rig.settle()
        assert os.fstat(fd).st_size == os.stat(file).st_size
        assert os.pread(fd, MIB, 0) == rig.stored("file")


def test_a_slow_listing_does_not_undo_a_later_create_or_unlink(rig):
    mount = rig.mount(ttl="1h")
    os.stat(mount / "file")
    overtake(rig, "readdir", lambda: os.listdir(mount), lambda: os.rename(mount / "file",
                                                                          mount / "renamed"))
    assert os.listdir(mount) == ["renamed"]
    assert not (mount / "file").exists()


def test_invalidation_against_pending_reads_does_not_hang(rig):
    """The kernel cannot drop a page while its read is unanswered, and the daemon must not wait."""
    rig.put("big", noise(4 * MIB))
    mount = rig.mount(ttl=TTL, readahead=0)
    with opened(mount / "big") as fd, opened(mount / "file") as other:
        os.pread(fd, PAGE, 0), os.pread(other, PAGE, 0)
        rig.slow.send("stall read file=big")
        readers = [in_thread(os.pread, fd, PAGE, offset * MIB) for offset in (1, 2, 3)]
        rig.slow.wait_for("stalled", 3)
        write_at(rig.source / "big", noise(4 * MIB, seed=1))
        write_at(rig.source / "file", NEW)
        outlast_ttl()
        assert results([in_thread(os.pread, other, MIB, 0)], seconds=10) == [NEW]
        rig.slow.send("heal")
        results(readers)
        outlast_ttl()
        assert os.pread(fd, 4 * MIB, 0) == rig.stored("big")


def test_a_replaced_file_stays_readable_after_another_reader_has_found_it_gone(rig, file):
    mount = rig.mount(backing=rig.source, ttl="100ms")
    with opened(mount / "file") as first:
        assert os.read(first, MIB) == OLD
        second = os.open(mount / "file", os.O_RDONLY)  # from the cache, without a descriptor
        replace_file(file, NEW)
        wait_until(lambda: os.fstat(first).st_nlink == 0, "the stat that shows it")
    time.sleep(0.05)
    try:
        assert os.read(second, MIB) == OLD
    finally:
        os.close(second)

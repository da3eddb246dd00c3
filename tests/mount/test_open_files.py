"""A file that is open stays that file, whatever happens to its name, its mode or the cache.

Most tests run with a file that was just written, which is opened in the backing, and with one that
is long unchanged, whose open is deferred.
"""

import fcntl
import os
import threading
import time

import pytest

from harness.backings import LONG_AGO
from harness.clock import Clock
from harness.files import (KIB, MIB, PAGE, noise, opened, outcome, read_at, read_in_blocks,
                           replace_file)
from harness.sides import each_backing, view_of
from harness.system import lose_override
from harness.waiting import PAST_TTL_S, TTL, in_thread, outlast_ttl, results, wait_until

each_age = pytest.mark.parametrize("is_old", [False, True], ids=["new", "old"])


def read_to_end(fd):
    return b"".join(iter(lambda: os.read(fd, 64 * KIB), b""))


def append(path, data):
    with open(path, "ab") as file:
        file.write(data)


def warm(path, passes=3):
    """Enough for the next open to get the kernel's cache."""
    for _ in range(passes):
        read_in_blocks(path)


@pytest.mark.every_mode
@pytest.mark.parametrize("size", [MIB, 6 * MIB], ids=["deferred", "opened"])
@pytest.mark.parametrize("kind", ["sshfs-uncached", "mergerfs"])
def test_a_replacement_with_the_same_end_is_not_taken_for_an_append(backings, kind, size):
    old, new = size * b"A" + PAGE * b"z", size * b"B" + PAGE * b"z" + b"more"
    backing = backings.start(kind)
    backing.far.write("file", old, LONG_AGO)
    path = backings.rig.mount(backing=backing, ttl="1s") / "file"
    warm(path)
    with opened(path) as fd:
        head = os.read(fd, size // 2)
        backing.far.replace("file", new)
        time.sleep(1.5)
        data = head + read_to_end(fd)
    assert (data.count(b"A"), data.count(b"B"), len(data)) == (size, 0, len(old))
    assert read_in_blocks(path) == new


@pytest.mark.every_mode
@pytest.mark.parametrize("appends_first", [False, True], ids=["then appended", "appended before"])
@each_age
def test_a_log_on_sshfs_can_be_followed_while_it_grows_fast(backings, is_old, appends_first):
    def write_lines():
        for line in lines:
            append(source, line)
            time.sleep(0.005)

    def has_seen_all():
        seen.append(read_to_end(fd))
        assert os.fstat(fd).st_size >= sum(map(len, seen)), "tail -f would start again"
        return b"".join(seen).endswith(lines[-1])

    backing = backings.start("sshfs-uncached")
    start = backing.far.write("log", noise(20 * KIB), LONG_AGO if is_old else None)
    source, lines = backing.far.path / "log", [b"line %d\n" % number for number in range(200)]
    path = backings.rig.mount(backing=backing, ttl=TTL) / "log"
    warm(path)
    seen = []
    writer = in_thread(write_lines) if appends_first else None
    time.sleep(0.02)
    with opened(path) as fd:
        writer = writer or in_thread(write_lines)
        wait_until(has_seen_all, "the last line")
    writer.result()
    assert b"".join(seen) == start + b"".join(lines)


def test_a_reader_reaches_the_end_of_a_file_that_grows_between_any_two_reads(rig):
    rig.put("log", b"start")
    mount = rig.mount(ttl="1h")
    warm(mount / "log", 1)
    append(rig.source / "log", b"more")
    with opened(mount / "log") as fd:
        chunks = [(os.read(fd, PAGE), append(rig.source / "log", b"more"))[0] for _ in range(3)]
    assert chunks == [b"startmore", b"", b""]


def test_a_file_that_changes_all_the_time_is_opened_once_for_each_open(rig):
    rig.put("log", b"start")
    mount = rig.mount(ttl="1h", prefetch="off")
    for number in range(20):
        append(rig.source / "log", b"%d" % number)
        assert read_in_blocks(mount / "log") == rig.stored("log")
    assert rig.slow.count("open") == 20


@pytest.mark.judges_memory
@pytest.mark.parametrize("change", ["append", "remove"])
def test_readers_of_a_changed_file_get_no_copies_of_it(rig, change):
    data = rig.put("file", noise(24 * MIB))
    rig.age()
    mount = rig.mount(size="32M", ttl=TTL)
    warm(mount / "file", 1)
    readers = [os.open(mount / "file", os.O_RDONLY) for _ in range(8)]
    if change == "append":
        append(rig.source / "file", b"more")
    else:
        os.unlink(rig.source / "file")
    outlast_ttl()
    for fd in readers:
        assert read_to_end(fd) == data + (b"more" if change == "append" else b"")
    assert not [link for link in os.scandir(f"/proc/{mount.process.pid}/fd")
                if "memfd" in outcome(os.readlink, link)]
    mount.assert_within_memory_bound(32 * MIB)
    for fd in readers:
        os.close(fd)


def test_snapshots_are_bounded_and_further_opens_are_real(rig):
    files = {str(number): rig.put(str(number), noise(MIB, number)) for number in range(16)}
    rig.age()
    mount = rig.mount(size="32M", ttl="1h", prefetch="off")
    for name in files:
        warm(mount / name, 1)
    rig.await_idle()
    rig.slow.send("reset")
    readers = {}
    for name in files:
        readers[name] = os.open(mount / name, os.O_RDONLY)
        os.unlink(rig.source / name)
    assert rig.slow.count("open") >= 8
    for name, fd in readers.items():
        assert read_to_end(fd) == files[name]
        os.close(fd)


def strict_mount(rig, backing, is_old):
    """Neither the daemon nor the server overrides modes."""
    data = rig.put("folder/file", noise(40 * KIB))
    if is_old:
        rig.age()
    top = rig.source if backing == "disk" else rig.slowfs("attr_timeout=0", "default_permissions")
    mount = rig.mount(backing=top, ttl=TTL, prepare=lose_override)
    warm(mount / "folder/file")
    return mount, data


@each_age
@each_backing
@pytest.mark.parametrize("locked", ["folder", "folder/file"])
def test_an_open_file_is_read_after_its_mode_is_taken_away_outside(rig, backing, is_old, locked):
    mount, data = strict_mount(rig, backing, is_old)
    with opened(mount / "folder/file") as fd:
        os.chmod(rig.source / locked, 0)
        time.sleep(2 * PAST_TTL_S)
        assert read_to_end(fd) == data
    os.chmod(rig.source / locked, 0o755)


@each_age
@each_backing
@pytest.mark.parametrize("locked", ["folder", "folder/file"])
def test_an_open_file_is_locked_after_its_mode_is_taken_away_here(rig, backing, is_old, locked):
    mount, data = strict_mount(rig, backing, is_old)
    with opened(mount / "folder/file") as fd, opened(rig.source / "folder/file") as rival:
        os.chmod(mount / locked, 0o200)
        fcntl.flock(fd, fcntl.LOCK_EX)
        assert outcome(fcntl.flock, rival, fcntl.LOCK_EX | fcntl.LOCK_NB) == "EAGAIN"
        assert read_to_end(fd) == data
    os.chmod(rig.source / locked, 0o755)


@pytest.mark.every_mode
@each_age
@each_backing
@pytest.mark.parametrize("is_replaced", [False, True], ids=["renamed", "rotated"])
def test_an_open_log_is_followed_after_it_is_renamed_outside(rig, backing, is_old, is_replaced):
    rig.put("log", b"old\n")
    if is_old:
        rig.age()
    top = view_of(rig, "mount", backing, ttl=TTL)
    warm(top / "log")
    wait_until(lambda: rig.slow.count("open_files") == 0, "the backing's file to close")
    with opened(top / "log") as fd:
        os.rename(rig.source / "log", rig.source / "log.1")
        if is_replaced:
            rig.put("log", b"another\n")
        append(rig.source / "log.1", b"new\n")
        outlast_ttl()
        assert read_to_end(fd) == b"old\nnew\n"


def test_a_reader_does_not_follow_a_new_file_with_its_removed_files_number(rig):
    rig.put("log", b"old\n")
    rig.age()
    clock = Clock(rig, is_stopped=True)
    mount = rig.mount(ttl="1h", env=clock.environment)
    warm(mount / "log")
    rig.await_idle()
    with opened(mount / "log") as fd:
        assert rig.slow.count("open_files") == 0
        os.rename(rig.source / "log", rig.source / "other")
        rig.put("other", b"another file's text")
        fcntl.flock(fd, fcntl.LOCK_SH)
        assert read_to_end(fd) == b"old\n"


def test_the_first_open_of_a_warmed_file_is_deferred(rig, ctl):
    data = rig.put("file", noise(40 * KIB))
    rig.age()
    mount = rig.mount(ttl="1h", env=Clock(rig, is_stopped=True).environment)
    ctl("warm", mount / "file")
    rig.await_idle()
    rig.slow.send("reset")
    assert read_in_blocks(mount / "file") == data
    assert rig.slow.count("open") == 0


@each_age
def test_a_reader_does_not_follow_a_copy_of_its_removed_file(rig, is_old):
    rig.put("log", b"old\n")
    if is_old:
        rig.age()
    top = rig.mount(ttl=TTL)
    warm(top / "log")
    with opened(top / "log") as fd:
        rig.put("log.1", b"old\nnew\n")
        os.unlink(rig.source / "log")
        outlast_ttl()
        assert read_to_end(fd) == b"old\n"


@each_age
@pytest.mark.parametrize("kind", ["sshfs-uncached", "mergerfs"])
def test_a_replaced_file_lists_its_xattrs_as_on_a_backing_that_goes_by_name(backings, kind, is_old):
    def list_after_replacement(path):
        backing.far.write(path.name, b"the old text", LONG_AGO if is_old else None)
        warm(path)
        with opened(path) as fd:
            backing.far.replace(path.name, b"new")
            time.sleep(1.5)
            os.fstat(fd)
            return outcome(os.listxattr, fd)

    backing = backings.start(kind)
    mount = backings.rig.mount(backing=backing, ttl=TTL)
    assert list_after_replacement(mount / "cached") == list_after_replacement(backing.path / "bare")


@each_age
@each_backing
@pytest.mark.parametrize("xattrs", [{}, {"user.colour": b"brown"}], ids=["plain", "with xattr"])
def test_a_file_that_is_replaced_as_it_is_opened_takes_every_query(rig, backing, is_old, xattrs):
    data = rig.put("file", noise(40 * KIB))
    for name, value in xattrs.items():
        os.setxattr(rig.source / "file", name, value)
    if is_old:
        rig.age()
    top = view_of(rig, "mount", backing, ttl=TTL)
    warm(top / "file")
    with opened(top / "file") as fd:
        replace_file(rig.source / "file", b"new")
        outlast_ttl()
        assert {name: os.getxattr(fd, name) for name in os.listxattr(fd)} == xattrs
        assert outcome(os.getxattr, fd, "user.size") == "ENODATA"
        assert os.fstat(fd).st_size == len(data)
        assert os.lseek(fd, 0, os.SEEK_HOLE) == len(data) and os.lseek(fd, 0, os.SEEK_DATA) == 0
        os.fsync(fd)
        assert read_to_end(fd) == data
    assert read_in_blocks(top / "file") == b"new"


@each_age
def test_readers_of_a_file_that_was_replaced_as_they_opened_it_can_lock_it(rig, is_old):
    data = rig.put("file", b"the old text")
    if is_old:
        rig.age()
    mount = rig.mount(ttl="1h")
    warm(mount / "file")
    with opened(mount / "file") as first, opened(mount / "file") as second:
        replace_file(rig.source / "file", b"new")
        fcntl.lockf(first, fcntl.LOCK_SH)
        fcntl.flock(first, fcntl.LOCK_SH)
        assert outcome(fcntl.flock, second, fcntl.LOCK_EX | fcntl.LOCK_NB) == "EAGAIN"
        mount.restart()
        assert outcome(fcntl.flock, second, fcntl.LOCK_EX | fcntl.LOCK_NB) == "EAGAIN"
        fcntl.flock(first, fcntl.LOCK_UN)
        fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert read_to_end(first) == read_to_end(second) == data


def test_a_lock_file_that_was_made_anew_outside_is_the_one_that_is_locked(rig):
    rig.put("lock", b"")
    rig.age()
    mount = rig.mount(ttl="1h")
    warm(mount / "lock")
    replace_file(rig.source / "lock", b"")
    with opened(rig.source / "lock") as holder, opened(mount / "lock") as fd:
        fcntl.flock(holder, fcntl.LOCK_EX)
        assert outcome(fcntl.flock, fd, fcntl.LOCK_EX | fcntl.LOCK_NB) == "EAGAIN"


def test_a_poller_sees_an_edit_that_came_just_before_its_deferred_open(backings):
    backing = backings.start("sshfs-uncached")
    backing.far.write("file", b"the old text", LONG_AGO)
    path = backings.rig.mount(backing=backing, ttl="1s") / "file"
    warm(path, 1)
    backing.far.write("file", b"a new text")
    with opened(path) as fd:
        wait_until(lambda: os.pread(fd, PAGE, 0) == b"a new text", "the edit")


@pytest.mark.parametrize("size", [40 * KIB, 6 * MIB], ids=["small", "large"])
def test_a_cached_file_that_needs_a_real_open_is_read_while_the_backing_hangs(rig, size):
    data = rig.put("file", noise(size))
    mount = rig.mount(ttl="1h")
    warm(mount / "file", 1)
    rig.slow.send("stall all")
    assert results([in_thread(read_in_blocks, mount / "file")]) == [data]


def test_a_removal_waits_for_the_read_ahead_of_a_closed_file(rig):
    """Or NFS and sshfs would hide the file, and its folder could not be removed."""
    rig.put("file", noise(3 * MIB))
    mount = rig.mount(prefetch="off")
    with opened(mount / "file") as fd:
        os.read(fd, 256 * KIB)
        os.read(fd, 256 * KIB)
        rig.await_idle()
        rig.slow.send("hold read")
        while rig.slow.count("stalled") == 0:  # what was read ahead lasts longer than this
            os.read(fd, 64 * KIB)
            rig.settle()
    removal = in_thread(os.unlink, mount / "file")
    time.sleep(1.5)
    assert (rig.source / "file").exists()
    rig.slow.send("resume")
    results([removal])
    assert not (rig.source / "file").exists()


@pytest.mark.parametrize("side, backing",
                         [("bare", "disk"), ("mount", "disk"), ("mount", "slowfs")])
@pytest.mark.parametrize("removal", ["unlink", "rename"])
def test_a_file_that_is_bind_mounted_outlives_its_name(rig, side, backing, removal):
    rig.put("file", b"its text")
    top, elsewhere = view_of(rig, side, backing, ttl=TTL), rig.new_path("elsewhere")
    elsewhere.touch()
    rig.run("mount", "--bind", top / "file", elsewhere)
    if removal == "unlink":
        os.unlink(top / "file")
    else:
        replace_file(top / "file", b"another")
    outlast_ttl()
    assert elsewhere.read_bytes() == b"its text"
    append(elsewhere, b", and more")
    assert elsewhere.read_bytes() == b"its text, and more"
    rig.run("umount", elsewhere)
    wait_until(lambda: rig.slow.count("open_files") == 0, "the file to be closed")


def test_a_file_that_is_bound_in_another_namespace_outlives_its_name(rig):
    rig.put("file", b"its text")
    mount = rig.mount(ttl=TTL)
    elsewhere, ready, go = map(rig.new_path, ("elsewhere", "ready", "go"))
    elsewhere.touch()
    reader = in_thread(rig.run, "unshare", "--mount", "sh", "-c", f"""
        mount --bind {mount / "file"} {elsewhere}; touch {ready}
        until [ -e {go} ]; do sleep 0.05; done; cat {elsewhere}""")
    wait_until(ready.exists, "the bind mount")
    os.unlink(mount / "file")
    outlast_ttl()
    go.touch()
    assert results([reader]) == ["its text"]


# The kernel pads the last page with zeros, which show if it learns of a new size at the wrong time.


@pytest.mark.parametrize("stalled_page", [0, 63], ids=["first page", "last page"])
def test_a_line_that_is_appended_during_a_stalled_read_is_never_zeros(rig, stalled_page):
    data = rig.put("log", noise(63 * PAGE + 100))
    mount = rig.mount(ttl=TTL, kernel_cache="always", readahead=0, size="8M")
    with opened(mount / "log") as stalled, opened(mount / "log") as follower:
        for fd in (stalled, follower):
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
        if stalled_page == 0:
            assert os.pread(follower, 100, 63 * PAGE) == data[-100:]
        rig.slow.send("hold read times=1")
        reading = in_thread(os.pread, stalled, 100, stalled_page * PAGE)
        rig.slow.wait_for("stalled")
        append(rig.source / "log", b"a line")
        for _ in range(3):
            outlast_ttl()
            assert results([in_thread(os.pread, follower, 100, len(data))])[0] in (b"", b"a line")
        rig.slow.send("resume")
        assert results([reading]) == [data[stalled_page * PAGE:][:100]]
        wait_until(lambda: os.pread(follower, 100, len(data)) == b"a line", "the line")


@each_backing
@pytest.mark.parametrize("where", ["outside", "here"])
def test_reads_neither_fail_nor_give_zeros_while_a_file_is_truncated(rig, scale, backing, where):
    """On tmpfs, and at the ends of pages: elsewhere a bare read can meet the zeroing of a folio."""
    def read():
        while not stop.is_set():
            with opened(mount / "file") as fd:
                for _ in range(20):
                    for offset in range(0, len(data), 100 * KIB):
                        assert 0 not in os.pread(fd, 100 * KIB, offset)

    rig.source = rig.tmpfs()
    source, data, stop = rig.source / "file", rig.put("file", MIB * b"x"), threading.Event()
    mount = view_of(rig, "mount", backing, ttl="20ms", kernel_cache="always")
    if where == "here":
        source = mount / "file"
        rig.slow.send("latency getattr 2ms")
    readers = [in_thread(read) for _ in range(3)]
    try:
        for turn in range(scale(40, 400)):
            os.truncate(source, turn * 5 * PAGE % MIB)
            time.sleep(0.01 * (turn % 7))
            append(source, data[source.stat().st_size:])
            time.sleep(0.01 * (turn % 5))
    finally:
        stop.set()
    results(readers)
    outlast_ttl()
    assert read_at(mount / "file", MIB) == data


def test_a_hit_at_the_end_of_a_truncated_file_counts_once(rig):
    data = rig.put("file", noise(2 * PAGE))
    mount = rig.mount(ttl="1h", kernel_cache="always")
    with opened(mount / "file") as fd:
        assert read_to_end(fd) == data
        os.truncate(mount / "file", 100)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
        before = mount.stat("read_bytes")
        assert os.pread(fd, PAGE, 0) == data[:100]
        assert mount.stat("read_bytes") - before == 100

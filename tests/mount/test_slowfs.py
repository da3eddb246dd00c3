"""The other tests trust slowfs and the rig, so these hold them to what they say."""

import fcntl
import os
import time

import pytest

from harness.files import PAGE, noise, opened, outcome, read_at, write_at
from harness.rig import Rig
from harness.servers import is_mounted
from harness.users import MEMBER, NOBODY, OWNER, STRANGER, TEAM, acting_as
from harness.waiting import in_thread, results, wait_until


def test_every_read_and_write_is_counted(rig):
    data = rig.put("file", noise(3 * PAGE))
    with opened(rig.slow / "file", os.O_RDWR) as fd:
        assert os.pread(fd, 2 * PAGE, 0) == os.pread(fd, 2 * PAGE, 0) == data[:2 * PAGE]
        os.pwrite(fd, b"abc", 0)
    counts = rig.slow.counts()
    assert (counts["read"], counts["read_bytes"]) == (2, 4 * PAGE)
    assert (counts["write"], counts["write_bytes"]) == (1, 3)
    assert rig.stored("file") == b"abc" + data[3:]


def test_opens_and_truncations_are_counted_by_kind(rig):
    with opened(rig.slow / "file", os.O_RDWR | os.O_CREAT | os.O_EXCL) as fd:
        os.ftruncate(fd, 1), os.ftruncate(fd, 2)
        fcntl.flock(fd, fcntl.LOCK_SH)
    os.close(os.open(rig.slow / "file", os.O_WRONLY | os.O_TRUNC))
    os.close(os.open(rig.slow / "file", os.O_WRONLY | os.O_APPEND))
    os.truncate(rig.slow / "file", 3)
    with opened(rig.slow / "file") as fd:
        fcntl.flock(fd, fcntl.LOCK_SH)
    expected = {"create": 1, "open": 3, "write_opens": 3, "read_write_opens": 1,
                "truncating_opens": 1, "appending_opens": 1, "exclusive_opens": 1,
                "handle_truncates": 2, "path_truncates": 1, "read_only_locks": 1}
    counts = rig.slow.counts()
    assert {name: counts[name] for name in expected} == expected


@pytest.mark.root
@pytest.mark.parametrize("option, root_is", [("as_caller", 0), ("root_squash", NOBODY)])
def test_calls_can_run_as_their_callers(rig, option, root_is):
    rig.source.chmod(0o777)
    slow = rig.slowfs("allow_other", option)
    with acting_as(OWNER):
        fd = os.open(slow / "file", os.O_RDWR | os.O_CREAT, 0o640)
        os.chown(slow / "file", -1, TEAM)
    os.write(fd, b"data")  # root may use the owner's open file
    os.close(fd)
    for user, may_read in [(OWNER, True), (MEMBER, True), (STRANGER, False), (0, root_is == 0)]:
        with acting_as(user):
            assert outcome(read_at, slow / "file", 4) == (b"data" if may_read else "EACCES")
            assert os.access(slow / "file", os.R_OK, effective_ids=True) == may_read
    (slow / "roots").mkdir()
    assert [os.stat(rig.source / name).st_uid for name in ("file", "roots")] == [OWNER, root_is]


def test_a_call_takes_at_least_its_latency(rig):
    slow = rig.slowfs("latency=50ms")
    started = time.monotonic()
    os.statvfs(slow)
    assert time.monotonic() - started >= 0.05


def test_lookups_in_one_directory_overlap_and_stall_until_released(rig):
    rig.slow.send("stall lookup")
    lookups = [in_thread(os.path.exists, rig.slow / f"name-{number}") for number in range(100)]
    rig.slow.wait_for("stalled", 100)
    assert not any(lookup.done() for lookup in lookups)
    rig.slow.send("heal")
    assert not any(results(lookups))


def test_a_held_answer_is_that_of_before_the_hold(rig):
    rig.put("file", b"old")
    rig.slow.send("hold read")
    reader = in_thread(read_at, rig.slow / "file", 3)
    rig.slow.wait_for("stalled")
    rig.put("file", b"new")
    rig.slow.send("release")
    assert results([reader]) == [b"old"]


def test_resuming_ends_stalls_and_leaves_failures(rig):
    rig.put("file", b"data")
    rig.slow.send("stall open")
    rig.slow.send("fail read EIO")
    reader = in_thread(outcome, read_at, rig.slow / "file", 4)
    rig.slow.wait_for("stalled")
    rig.slow.send("resume")
    assert results([reader]) == [outcome(read_at, rig.slow / "file", 4)] == ["EIO"]


def test_filters_pick_the_calls_that_fail(rig):
    rig.put("sick", b"s")
    rig.put("well", b"w")
    rig.slow.send("fail read EIO file=sick skip=1 times=2")
    assert read_at(rig.slow / "well", 1) == b"w"
    assert [outcome(read_at, rig.slow / "sick", 1) for _ in range(4)] == [b"s", "EIO", "EIO", b"s"]


def test_transfers_can_be_cut_short_and_close_can_fail(rig):
    rig.put("file", b"0123456789")
    rig.slow.send("short read,write 4")
    rig.slow.send("fail flush ENOSPC")
    fd = os.open(rig.slow / "file", os.O_RDWR)
    assert os.pwrite(fd, b"abcdefgh", 2) == 4
    assert os.pread(fd, 10, 0) == b"01ab"
    assert outcome(os.close, fd) == "ENOSPC"


def test_times_and_inode_numbers_can_be_disguised(rig):
    rig.put("file", b"")
    os.link(rig.source / "file", rig.source / "link")
    os.utime(rig.source / "file", (1000.5, 1000.5))
    real = os.stat(rig.source / "file")
    assert os.stat(rig.slow / "link").st_ino == real.st_ino
    for command in ("times whole", "skew -10", "shift"):
        rig.slow.send(command)
    shown = os.stat(rig.slow / "file")
    assert shown.st_mtime == 990
    assert shown.st_ino != real.st_ino
    rig.slow.send("renumber file 42")
    assert os.stat(rig.slow / "link").st_ino == 42
    for command in ("times exact", "skew 0", "ctime 5000000007"):
        rig.slow.send(command)
    assert os.stat(rig.slow / "file").st_ctime_ns == 5000000007


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_locks_reach_the_source_and_end_at_close(rig, lock):
    def try_in_source():
        with opened(rig.source / "file", os.O_RDWR) as fd:
            return outcome(lock, fd, fcntl.LOCK_EX | fcntl.LOCK_NB)

    rig.put("file", b"")
    with opened(rig.slow / "file", os.O_RDWR) as fd:
        lock(fd, fcntl.LOCK_EX)
        assert try_in_source() == "EAGAIN"
    wait_until(lambda: try_in_source() is None, "the lock to end")


@pytest.mark.parametrize("command, cause", [
    ("explode", "unknown command"),
    ("fail read", "wrong number of arguments"),
    ("fail reed EIO", "unknown operation"),
    ("fail read EWHAT", "unknown errno"),
    ("stall read file=missing", "no such file"),
    ("latency all 2weeks", "duration"),
])
def test_a_bad_command_is_refused(rig, command, cause):
    result = rig.attempt(rig.build.slowfs, "--send", rig.slow.socket_path, command)
    assert result.returncode == 1
    assert cause in result.stderr


def test_the_rig_frees_and_fails_a_test_that_hangs(rig):
    with pytest.raises(AssertionError, match="past its limit"):
        with Rig(rig.build, {}, time_limit_s=2) as inner:
            inner.put("file", b"")
            inner.slow.send("stall write")
            assert outcome(write_at, inner.slow / "file", b"x") in ("ECONNABORTED", "ENOTCONN")
    assert not is_mounted(inner.slow.path)
    assert not inner.scratch.exists()


def test_the_rig_fails_a_test_whose_daemon_died(rig):
    with pytest.raises(AssertionError, match="cremafs died"):
        with Rig(rig.build, {}, rig.time_limit_s) as inner:
            daemon = inner.mount().process
            daemon.kill()
            daemon.wait()


def test_the_rig_fails_a_test_on_a_sanitizer_report(rig):
    with pytest.raises(AssertionError, match="sanitizer"):
        with Rig(rig.build, {}, rig.time_limit_s) as inner:
            inner.slow.log_path.write_text("WARNING: ThreadSanitizer: a report made up by a test")

"""flock and POSIX locks reach the backing, carry fresh data, and their waiters block nothing."""

import fcntl
import os
import signal
import struct

import pytest

from harness.files import PAGE, noise, opened, outcome, read_in_blocks, write_at
from harness.locks import FLOCK_LAYOUT, each_lock, is_free, take
from harness.waiting import in_thread, results, wait_until

pytestmark = pytest.mark.every_mode


@pytest.fixture(autouse=True)
def file(rig):
    rig.put("file", b"0".ljust(8))
    return rig.source / "file"


@each_lock
def test_a_lock_is_seen_in_the_backing_until_it_is_released_or_closed(rig, file, lock):
    mount = rig.mount()
    with opened(mount / "file", os.O_RDWR) as fd:
        lock(fd, fcntl.LOCK_SH)
        assert is_free(rig, file, lock, fcntl.LOCK_SH)
        lock(fd, fcntl.LOCK_EX)
        assert not is_free(rig, file, lock, fcntl.LOCK_SH)
        assert not is_free(rig, mount / "file", lock, fcntl.LOCK_SH)
        lock(fd, fcntl.LOCK_UN)
        assert is_free(rig, file, lock)
        lock(fd, fcntl.LOCK_EX)
    wait_until(lambda: is_free(rig, file, lock), "the lock to end at close")


@each_lock
def test_a_lock_in_the_backing_holds_off_the_mount(rig, file, lock):
    mount = rig.mount()
    with opened(file, os.O_RDWR) as fd:
        lock(fd, fcntl.LOCK_EX)
        assert not is_free(rig, mount / "file", lock)
        waiter = rig.fork(take, mount / "file", lock)
        rig.settle()
        assert not waiter.done()
        lock(fd, fcntl.LOCK_UN)
        waiter.result()


def test_posix_locks_cover_ranges_and_end_with_any_close_by_their_process(rig, file):
    def conflict():
        with opened(mount / "file") as fd:
            question = struct.pack(FLOCK_LAYOUT, fcntl.F_WRLCK, 0, 0, 0, 0)
            return struct.unpack(FLOCK_LAYOUT, fcntl.fcntl(fd, fcntl.F_GETLK, question))[:4]

    mount = rig.mount()
    with opened(mount / "file", os.O_RDWR) as fd:
        fcntl.lockf(fd, fcntl.LOCK_EX, 10, 100)
        assert rig.fork(conflict).result() == (fcntl.F_WRLCK, 0, 100, 10)
        assert is_free(rig, file, fcntl.lockf, fcntl.LOCK_EX, 100, 0)
        assert not is_free(rig, file, fcntl.lockf, fcntl.LOCK_EX, 1, 109)
        read_in_blocks(mount / "file")
        assert is_free(rig, file, fcntl.lockf)


@each_lock
def test_taking_a_lock_revalidates_the_file(rig, file, lock):
    with opened(rig.mount(ttl="1h") / "file", os.O_RDWR) as fd:
        os.pread(fd, 100, 0)
        write_at(file, b"changed and longer")
        lock(fd, fcntl.LOCK_SH)
        assert os.pread(fd, 100, 0) == b"changed and longer"


@each_lock
def test_what_was_written_is_flushed_before_a_lock_is_released(rig, file, lock):
    with opened(rig.mount() / "file", os.O_RDWR) as fd:
        lock(fd, fcntl.LOCK_EX)
        os.pwrite(fd, b"1", 0)
        rig.slow.send("stall flush,fsync")
        release = in_thread(lock, fd, fcntl.LOCK_UN)
        rig.slow.wait_for("stalled")
        with opened(file, os.O_RDWR) as rival:  # not forked: a child's exit would flush too
            assert outcome(lock, rival, fcntl.LOCK_EX | fcntl.LOCK_NB) == "EAGAIN"
        rig.slow.send("heal")
        results([release])


@pytest.mark.parametrize("client, flushes", [("juicefs", 1), ("blobfuse2", 0)])
def test_an_unlock_flushes_unless_that_would_be_an_upload(rig, client, flushes):
    rig.slow = rig.slowfs(f"subtype={client}")
    with opened(rig.mount() / "file", os.O_RDWR) as fd:
        fcntl.flock(fd, fcntl.LOCK_EX)
        os.pwrite(fd, b"1", 0)
        rig.await_idle()
        rig.slow.send("reset")
        fcntl.flock(fd, fcntl.LOCK_UN)
        assert rig.slow.count("flush") == flushes


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf], ids=["flock", "posix"])
@pytest.mark.parametrize("times", ["exact", "whole"])
def test_two_mounts_counting_under_a_lock_lose_no_update(rig, scale, lock, times):
    def count_up(path):
        with opened(path, os.O_RDWR) as fd:
            for _ in range(increments):
                lock(fd, fcntl.LOCK_EX)
                os.pwrite(fd, b"%-8d" % (int(os.pread(fd, 8, 0)) + 1), 0)
                lock(fd, fcntl.LOCK_UN)

    increments = scale(50, 1000)
    rig.slow.send(f"times {times}")
    mounts = [rig.mount(ttl="1h"), rig.mount(ttl="1h")]
    results([rig.fork(count_up, mount / "file") for mount in 2 * mounts], seconds=120)
    assert int(rig.stored("file")) == 4 * increments


def test_hundreds_of_waiters_starve_nothing(rig):
    data = rig.put("cold", noise(PAGE))
    mount = rig.mount(backing=rig.source)
    with opened(mount / "file", os.O_RDWR) as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        waiters = [in_thread(take, mount / "file", fcntl.flock) for _ in range(300)]
        rig.settle()
        assert read_in_blocks(mount / "cold") == data
        os.pwrite(holder, b"1", 0)
        assert not any(waiter.done() for waiter in waiters)
    results(waiters)


@each_lock
@pytest.mark.parametrize("ending", ["interrupted", "killed"])
def test_a_waiter_can_be_stopped_and_leaves_no_lock_behind(rig, file, lock, ending):
    def wait_for_the_lock():
        def give_up(*_):
            raise TimeoutError

        signal.signal(signal.SIGALRM, give_up)
        signal.setitimer(signal.ITIMER_REAL, 0.2 if ending == "interrupted" else 0)
        take(mount / "file", lock)

    mount = rig.mount()
    with opened(file, os.O_RDWR) as holder:
        lock(holder, fcntl.LOCK_EX)
        waiter = rig.fork(wait_for_the_lock)
        if ending == "interrupted":
            with pytest.raises(TimeoutError):
                waiter.result()
        else:
            wait_until(lambda: rig.slow.count("flock") + rig.slow.count("setlk"), "the attempt")
            waiter.kill()
    rig.settle()
    wait_until(lambda: is_free(rig, file, lock), "the lock to be free")

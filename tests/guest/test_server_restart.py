"""The NFS server goes away and comes back."""

import contextlib
import fcntl
import os
import time

from harness.files import PAGE, noise, opened, outcome, read_in_blocks
from harness.waiting import in_thread, results

from .units import start_service

WATCHDOG_S = 6


@contextlib.contextmanager
def server_down(rig):
    """A child that inherited a dirty descriptor would hang at its exit, so start none meanwhile."""
    rig.run("systemctl", "stop", "nfs-server")
    try:
        yield
    finally:
        rig.run("systemctl", "start", "nfs-server")


def test_hits_go_on_and_misses_writes_and_locks_resume_with_no_watchdog_kill(rig, nfs):
    hot, cold = nfs.far.write("hot", noise(PAGE, 1)), nfs.far.write("cold", noise(PAGE, 2))
    unit, place = start_service(rig, nfs, WATCHDOG_S, "ttl=1h")
    try:
        pid = unit.pid()
        assert read_in_blocks(place / "hot") == hot
        with opened(nfs / "bare", os.O_RDWR | os.O_CREAT) as bare, \
                opened(place / "cached", os.O_RDWR | os.O_CREAT) as cached:
            for fd in (bare, cached):
                fcntl.lockf(fd, fcntl.LOCK_EX)
                os.write(fd, b"before ")
                os.fsync(fd)
            with server_down(rig):
                miss = in_thread(read_in_blocks, place / "cold")
                time.sleep(WATCHDOG_S + 1)
                assert results([in_thread(read_in_blocks, place / "hot")]) == [hot]
                assert not miss.done()
            assert results([miss]) == [cold]

            for fd, name in [(bare, "bare"), (cached, "cached")]:
                os.write(fd, b"after")
                os.fsync(fd)
                assert nfs.far.read(name) == b"before after"
            # NFS 3 leaves the recovery of locks to statd, so there the bare mount is the judge.
            assert is_locked(nfs, "bare") or nfs.version == "3"
            assert is_locked(nfs, "cached") == is_locked(nfs, "bare")
        assert unit.pid() == pid
    finally:
        unit.order("stop")


def is_locked(nfs, name):
    with opened(nfs.far.path / name, os.O_RDWR) as fd:
        return outcome(fcntl.lockf, fd, fcntl.LOCK_EX | fcntl.LOCK_NB) is not None

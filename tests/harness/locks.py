"""The three kinds of file lock, behind the interface of flock()."""

import fcntl
import os
import struct

import pytest

from .files import opened, outcome

FLOCK_LAYOUT = "hhqqi4x"


def ofd_lock(fd, operation):
    """A POSIX lock that belongs to the open file, with the interface of flock()."""
    kind = {fcntl.LOCK_SH: fcntl.F_RDLCK, fcntl.LOCK_EX: fcntl.F_WRLCK,
            fcntl.LOCK_UN: fcntl.F_UNLCK}[operation & ~fcntl.LOCK_NB]
    command = fcntl.F_OFD_SETLK if operation & fcntl.LOCK_NB else fcntl.F_OFD_SETLKW
    fcntl.fcntl(fd, command, struct.pack(FLOCK_LAYOUT, kind, 0, 0, 0, 0))


each_lock = pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf, ofd_lock],
                                    ids=["flock", "posix", "ofd"])


def is_free(rig, path, lock, operation=fcntl.LOCK_EX, *extent):
    """Asks from another process, since a process's POSIX locks never conflict with each other."""
    def attempt():
        with opened(path, os.O_RDWR) as fd:
            return outcome(lock, fd, operation | fcntl.LOCK_NB, *extent)

    result = rig.fork(attempt).result()
    assert result in (None, "EAGAIN")
    return result is None


def take(path, lock):
    with opened(path, os.O_RDWR) as fd:
        lock(fd, fcntl.LOCK_EX)

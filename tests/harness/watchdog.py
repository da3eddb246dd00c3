"""Ends a test's processes and mounts when the test is over, has died, or has run out of time.

This is a process of its own because a test that hangs on a FUSE mount cannot act for itself, and
is freed only by the death of the server.
"""

import contextlib
import ctypes
import os
import re
import signal


def mount_points():
    """Maps each mount point to its type and options, oldest mount first."""
    def unescape(text):
        return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), text)

    with open("/proc/self/mountinfo", errors="surrogateescape") as table:
        rows = [line.split(" ") for line in table]
    return {unescape(row[4]): (row[-3], row[5].split(",")) for row in rows}


def detach(path):
    """Forcing, which only root may do, also aborts the connection and so frees stuck callers."""
    if os.geteuid() == 0:
        # Not umount(8): given no mount point, it unmounts whatever has this path as its source.
        force, lazily = 1, 2
        ctypes.CDLL(None).umount2(os.fsencode(path), force | lazily)
    else:
        os.spawnlp(os.P_WAIT, "fusermount3", "fusermount3", "-uzq", path)


class Watchdog:
    def __init__(self, seconds, scratch):
        orders, self.pipe = os.pipe()
        self.pid = os.fork()
        if self.pid == 0:
            try:
                os.close(self.pipe)
                os.setsid()  # so that Ctrl-C spares it
                guard(open(orders), seconds, scratch)
                os._exit(0)
            finally:
                os._exit(1)
        os.close(orders)

    def watch(self, pid):
        with contextlib.suppress(BrokenPipeError):  # time has run out, as finish() will say
            os.write(self.pipe, b"%d\n" % pid)

    def finish(self):
        """Has it clean up now. Returns whether the test was in time."""
        with contextlib.suppress(BrokenPipeError):
            os.write(self.pipe, b"\n")
        os.close(self.pipe)
        return os.waitpid(self.pid, 0)[1] == 0


def run_out_of_time(*_):
    raise TimeoutError


def guard(orders, seconds, scratch):
    """Reads process ids, one a line, until an empty line, the end, or the time limit."""
    signal.signal(signal.SIGALRM, run_out_of_time)
    signal.alarm(seconds)
    processes = []  # descriptors rather than ids, which could be reused
    try:
        while line := orders.readline().strip():
            with contextlib.suppress(ProcessLookupError):
                processes.append(os.pidfd_open(int(line)))
    finally:
        signal.alarm(0)
        for process in processes:
            with contextlib.suppress(ProcessLookupError):
                signal.pidfd_send_signal(process, signal.SIGKILL)
        for path in reversed(mount_points()):
            if path.startswith(f"{scratch}/"):
                detach(path)

"""Single threads of another process."""

import contextlib
import ctypes
import os
import time
from pathlib import Path

from .files import outcome
from .system import checked, libc


def threads_of(pid, name):
    threads = [int(task.name) for task in Path(f"/proc/{pid}/task").iterdir()
               if outcome((task / "comm").read_text) == name + "\n"]
    assert threads
    return threads


def thread_count(pid):
    return len(os.listdir(f"/proc/{pid}/task"))


def processor_time_ns(pid):
    clock = ctypes.c_int()
    assert libc.clock_getcpuclockid(pid, ctypes.byref(clock)) == 0
    return time.clock_gettime_ns(clock.value)


def is_asleep(pid, thread):
    try:
        with open(f"/proc/{pid}/task/{thread}/stat", "rb", buffering=0) as file:
            return b") S " in file.read(64)
    except (FileNotFoundError, ProcessLookupError):
        return False


def are_idle(pids):
    """Whether all their threads slept at one moment. Looking at each in turn could miss work
    that passes from thread to thread, but that would take processor time."""
    before = [processor_time_ns(pid) for pid in pids]
    return (all(is_asleep(pid, thread) for pid in pids
                for thread in os.listdir(f"/proc/{pid}/task")) and
            [processor_time_ns(pid) for pid in pids] == before)


@contextlib.contextmanager
def frozen(pid, thread_name):
    """Stops those threads alone, as a debugger would."""
    seize, interrupt, detach, any_thread = 0x4206, 0x4207, 17, 0x40000000
    threads = threads_of(pid, thread_name)
    for thread in threads:
        checked(libc.ptrace(seize, thread, None, None))
        checked(libc.ptrace(interrupt, thread, None, None))
        os.waitpid(thread, any_thread)
    try:
        yield
    finally:
        for thread in threads:
            if libc.ptrace(detach, thread, None, None) < 0:
                os.waitpid(thread, any_thread)  # it was killed, and only its tracer can reap it

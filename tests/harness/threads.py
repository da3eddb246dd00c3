"""Single threads of another process."""

import contextlib
import os
import re
from pathlib import Path

from .files import outcome
from .system import checked, libc


def threads_of(pid, name):
    threads = [int(task.name) for task in Path(f"/proc/{pid}/task").iterdir()
               if outcome((task / "comm").read_text) == name + "\n"]
    assert threads
    return threads


def scheduling_of(pids):
    """The state of each thread, followed by its counts of context switches."""
    return {task: re.findall(r"^(?:State|\w+_ctxt_switches):\s*(\w+)",
                             outcome((task / "status").read_text), re.MULTILINE)
            for pid in pids for task in Path(f"/proc/{pid}/task").iterdir()}


def are_idle(pids):
    """Whether all their threads slept at one moment. One look could miss work that is handed
    from thread to thread, so a second must find that none has run."""
    first = scheduling_of(pids)
    return all(fields[:1] == ["S"] for fields in first.values()) and scheduling_of(pids) == first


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

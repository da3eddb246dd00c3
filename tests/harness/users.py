"""Users for tests that run as root. Their numbers need no account."""

import contextlib
import ctypes
import os

from .system import checked, libc

# Each user's own group has the user's number. All but the stranger are in the team.
OWNER, MEMBER, STRANGER, TEAM = 61001, 61002, 61003, 61100
NOBODY = 65534


def groups_of(user):
    return [TEAM] if user in (OWNER, MEMBER) else []


def become(user):
    """For a child process, which cannot go back."""
    os.setgroups(groups_of(user))
    os.setresgid(user, user, user)
    os.setresuid(user, user, user)


def run_as(rig, user, function, *arguments):
    def become_and_call():
        become(user)
        return function(*arguments)

    return rig.fork(become_and_call).result()


def set_thread_user(user):
    """The C library's setgroups() would change every thread."""
    setgroups = {"x86_64": 116, "aarch64": 159}[os.uname().machine]
    groups = groups_of(user)
    checked(libc.syscall(setgroups, len(groups), (ctypes.c_uint * len(groups))(*groups)))
    libc.setfsgid(user)
    return libc.setfsuid(user)


@contextlib.contextmanager
def acting_as(user):
    """This thread alone uses files as the user. None leaves it as it is."""
    if user is None:
        yield
        return
    before = set_thread_user(user)
    try:
        yield
    finally:
        set_thread_user(before)

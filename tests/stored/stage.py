"""A backing that looks the same on every machine, since stored files know theirs by path, inode
numbers and time stamps. Every fixture depends on what is here, so only add to it.
"""

import ctypes
import io
import os
import shutil
import tarfile
import time
from pathlib import Path

from harness.files import PAGE
from harness.system import checked, libc

# Each test has a /run of its own.
BACKING, MOUNT, DISK = Path("/run/backing"), Path("/run/mount"), Path("/run/disk")

# All their parts differ, so that one taken for another shows.
ATIME_NS, MTIME_NS, CTIME_NS = 1500000001_000000011, 1500000002_000000022, 1500000003_000000033
FIRST_INODE = 100_000

NEW_TIME, NEW_MOUNTS, NEW_USERS = 0x80, 0x20000, 0x10000000


def content(name, size):
    """Each page says what it is, over and over, so that a fixture packs well."""
    pages = (f"{name} {number}\n".encode() for number in range(-(-size // PAGE)))
    return b"".join((page * PAGE)[:PAGE] for page in pages)[:size]


def enter_namespaces():
    """The fixtures' files are root's, so another user takes that name."""
    recursive, follower = 0x4000, 0x80000
    user, group = os.geteuid(), os.getegid()
    checked(libc.unshare(NEW_MOUNTS | (NEW_USERS if user else 0)))
    if user:
        for name, text in [("setgroups", "deny"), ("uid_map", f"0 {user} 1"),
                           ("gid_map", f"0 {group} 1")]:
            Path("/proc/self", name).write_text(text)
    checked(libc.mount(None, b"/", None, ctypes.c_ulong(recursive | follower), None))
    mount_tmpfs("/run")


def mount_tmpfs(path):
    checked(libc.mount(b"tmpfs", os.fsencode(path), b"tmpfs", ctypes.c_ulong(0), None))


def set_boot_clock(now_ns):
    """For this process and its children alone."""
    checked(libc.unshare(NEW_TIME))
    offsets = Path("/proc/self/timens_offsets")
    seconds, nanoseconds = map(int, offsets.read_text().split()[-2:])
    offset_ns = seconds * 10**9 + nanoseconds + now_ns - time.clock_gettime_ns(time.CLOCK_BOOTTIME)
    offsets.write_text("boottime %d %d" % divmod(offset_ns, 10**9))
    with open("/proc/self/ns/time_for_children") as namespace:
        checked(libc.setns(namespace.fileno(), NEW_TIME))


def on_stage(rig, files, function, *arguments):
    """Makes the call in a child, in which `rig.slow` is at BACKING. `files` maps names to sizes,
    or to the targets of symlinks."""
    def run():
        enter_namespaces()
        BACKING.mkdir(), MOUNT.mkdir()
        mount_tmpfs(MOUNT)
        rig.slow = rig.slowfs(at=BACKING)
        furnish(rig, files)
        return function(*arguments)

    return rig.fork(run).result(rig.time_limit_s)


def furnish(rig, files):
    for name, size in files.items():
        if isinstance(size, str):
            (rig.source / name).symlink_to(size)
        else:
            rig.put(name, content(name, size))
    for number, path in enumerate([rig.source, *sorted(rig.source.rglob("*"))], FIRST_INODE):
        os.utime(path, ns=(ATIME_NS, MTIME_NS), follow_symlinks=False)
        rig.slow.send(f"renumber {path.relative_to(rig.source)} {number}")
    rig.slow.send(f"ctime {CTIME_NS}")


def pack(path, members):
    with tarfile.open(path, "w:xz") as archive:
        for name, data in sorted(members.items()):
            head = tarfile.TarInfo(name)
            head.size = len(data)
            archive.addfile(head, io.BytesIO(data))


def unpack(path):
    with tarfile.open(path) as archive:
        return {head.name: archive.extractfile(head).read() for head in archive}


def take_disk():
    return {f"disk/{path.name}": path.read_bytes() for path in DISK.glob("*")}


def lay_disk(members):
    shutil.rmtree(DISK, ignore_errors=True)
    DISK.mkdir(0o700)
    for name, data in members.items():
        if name.startswith("disk/"):
            (DISK.parent / name).touch(0o600)
            (DISK.parent / name).write_bytes(data)

"""The test's side of tests/plugin/probe.c, and a mirror that is built from what it hears."""

import collections
import enum
import os
import socketserver
import struct
import threading

from .files import opened, write_at
from .system import fallocate, rename

Call = enum.IntEnum("Call", "START BEFORE AFTER STOP", start=0)
Kind = enum.IntEnum("Kind", "WRITE ALLOCATE ATTRIBUTES SET_XATTR REMOVE_XATTR CREATE MKDIR SYMLINK "
                            "LINK RENAME UNLINK RMDIR")
Set = enum.IntFlag("Set", "OWNER GROUP MODE SIZE ATIME MTIME")
APPEND, MAPPED = 1, 2
UTIME_NOW = (1 << 30) - 1

Op = collections.namedtuple("Op", "call error kind flags inode offset size mode device owner group "
                                  "atime atime_ns mtime mtime_ns uid path new_path name data")


class Hearing(socketserver.StreamRequestHandler):
    def handle(self):
        numbers = map(int, self.rfile.readline().split())
        *names, data = self.rfile.read().split(b"\0", 3)
        op = Op(*numbers, *map(os.fsdecode, names), data)
        self.server.heard.append(op)
        self.wfile.write(struct.pack("i", self.server.decide(op) or 0))


class Probe(socketserver.ThreadingUnixStreamServer):
    """Set `decide` to a function that gets each call, and may block or return a refusal."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, path):
        super().__init__(str(path), Hearing)
        self.heard = []
        self.decide = lambda op: 0
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def server_close(self):
        self.shutdown()
        super().server_close()

    def told(self, kind=None):
        return [op for op in self.heard if op.call == Call.AFTER and kind in (None, op.kind)]


def set_attributes(path, op):
    if op.flags & (Set.OWNER | Set.GROUP):
        os.lchown(path, op.owner if op.flags & Set.OWNER else -1,
                  op.group if op.flags & Set.GROUP else -1)
    if op.flags & Set.MODE:
        os.chmod(path, op.mode)
    if op.flags & Set.SIZE:
        os.truncate(path, op.size)
    if op.flags & Set.MTIME and op.mtime_ns != UTIME_NOW:
        os.utime(path, ns=(op.atime * 10**9 + op.atime_ns, op.mtime * 10**9 + op.mtime_ns))


def allocate(path, op):
    with opened(path, os.O_WRONLY) as fd:
        fallocate(fd, op.flags, op.offset, op.size)


def replay(ops, top):
    """Repeats the changes that succeeded in a plain directory."""
    for op in (op for op in ops if op.path and not op.error):
        path, new_path = top / op.path, top / op.new_path
        {Kind.WRITE: lambda: write_at(path, op.data, op.offset),
         Kind.ALLOCATE: lambda: allocate(path, op),
         Kind.ATTRIBUTES: lambda: set_attributes(path, op),
         Kind.SET_XATTR: lambda: os.setxattr(path, op.name, op.data, op.flags),
         Kind.REMOVE_XATTR: lambda: os.removexattr(path, op.name),
         Kind.CREATE: lambda: os.mknod(path, op.mode, op.device),
         Kind.MKDIR: lambda: os.mkdir(path, op.mode & 0o7777),
         Kind.SYMLINK: lambda: os.symlink(op.name, path),
         Kind.LINK: lambda: os.link(path, new_path, follow_symlinks=False),
         Kind.RENAME: lambda: rename(path, new_path, op.flags),
         Kind.UNLINK: lambda: os.unlink(path),
         Kind.RMDIR: lambda: os.rmdir(path)}[op.kind]()

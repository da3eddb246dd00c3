"""Stands in for the kernel's end of a FUSE connection, which cannot be stored in a file.

It makes requests with the node ids and handles that it is given, so it can go on with those of a
daemon that is long gone. Its page cache has every page of each file in `cached`.
"""

import collections
import itertools
import json
import os
import socket
import struct
import threading
from concurrent.futures import Future

from harness.files import KIB, MIB
from harness.waiting import PATIENCE_S

ROOT = 1
LOOKUP, FORGET, GETATTR, READLINK, UNLINK, OPEN, READ, WRITE = 1, 2, 3, 5, 10, 14, 15, 16
GETXATTR, FLUSH, OPENDIR, READDIR, GETLK, SETLK, SETLKW = 22, 25, 27, 28, 31, 32, 33
RELEASE, IOCTL, NOTIFY_REPLY = 18, 39, 41
NOTIFY_INVAL_INODE, NOTIFY_RETRIEVE = 2, 5
DIRECT_IO, KEEP_CACHE = 1, 2

BLOCK = 128 * KIB
ATTRIBUTES = ("ino size blocks atime mtime ctime atime_ns mtime_ns ctime_ns mode nlink uid gid "
              "rdev blksize").split()

# From base/ioctls.h: the direction, the number and the size of the argument.
CONTROLS = {"pin": (3, 3, 328), "unpin": (3, 4, 328), "evict": (3, 5, 328), "reset": (0, 6, 0),
            "resize": (1, 7, 8), "restart": (3, 10, 12296)}

Handle = collections.namedtuple("Handle", "node id flags")


class Kernel:
    def __init__(self):
        self.socket, self.device = socket.socketpair(type=socket.SOCK_SEQPACKET)
        for end in (self.socket, self.device):
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, MIB)
        self.numbers = itertools.count(1000)  # lower ones are for requests that outlast a daemon
        self.answers = {}  # a Future for each request's number
        self.cached = {}
        self.invalidated = set()  # nodes whose first page was dropped
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        while message := self.socket.recv(MIB):
            error, number = struct.unpack_from("4xiQ", message)
            if number:
                self.answers.setdefault(number, Future()).set_result((-error, message[16:]))
            elif error == NOTIFY_INVAL_INODE:
                node, offset = struct.unpack_from("Qq", message, 16)
                if offset == 0:
                    self.invalidated.add(node)
            elif error == NOTIFY_RETRIEVE:
                number, node, offset, size = struct.unpack_from("QQQI", message, 16)
                data = self.cached.get(node, b"")[offset:offset + size]
                self.send(NOTIFY_REPLY, node, struct.pack("8xQI20x", offset, len(data)) + data,
                          number)

    def send(self, opcode, node, body, number):
        user, group, thread = 0, 0, 1
        self.socket.send(struct.pack("IIQQIII4x", 40 + len(body), opcode, number, node, user, group,
                                     thread) + body)

    def answer(self, number):
        error, body = self.answers.setdefault(number, Future()).result(PATIENCE_S)
        if error:
            raise OSError(error, os.strerror(error))
        return body

    def ask(self, opcode, node, body=b""):
        number = next(self.numbers)
        self.send(opcode, node, body, number)
        return self.answer(number)

    # Names

    def find(self, path):
        """Gives 0 for a name that does not exist."""
        node = ROOT
        for name in path.split("/"):
            node, = struct.unpack_from("Q", self.ask(LOOKUP, node, name.encode() + b"\0"))
        return node

    def forget(self, node, lookups):
        self.send(FORGET, node, struct.pack("Q", lookups), next(self.numbers))

    def stat(self, node):
        return dict(zip(ATTRIBUTES, struct.unpack_from("6Q9I", self.ask(GETATTR, node, bytes(16)),
                                                       16)))

    def xattr(self, node, name):
        return self.ask(GETXATTR, node, struct.pack("I4x", 100) + name.encode() + b"\0")

    def entries(self, folder, position=0, size=4 * KIB):
        """Each is a name, its inode number, its type, and the position that follows it."""
        data, entries = self._read(READDIR, folder, position, size), []
        while data:
            inode, position, length, kind = struct.unpack_from("QQII", data)
            entries.append([data[24:24 + length].decode(), inode, kind, position])
            data = data[(24 + length + 7) // 8 * 8:]
        return entries

    # Open files

    def open(self, node, flags=os.O_RDONLY, opcode=OPEN):
        return Handle(node, *struct.unpack("QI4x", self.ask(opcode, node,
                                                            struct.pack("I4x", flags))))

    def open_folder(self, node):
        return self.open(node, opcode=OPENDIR)

    @staticmethod
    def _transfer(handle, offset, size, flags):
        """The daemon tells a program's own call from the page cache's by its lock owner."""
        has_owner, owner = (2, 1) if handle.flags & DIRECT_IO else (0, 0)
        return struct.pack("QQIIQI4x", handle.id, offset, size, has_owner, owner, flags)

    def _read(self, opcode, handle, offset, size):
        return self.ask(opcode, handle.node, self._transfer(handle, offset, size, os.O_RDONLY))

    def read(self, handle):
        data = b""
        while len(block := self._read(READ, handle, len(data), BLOCK)) == BLOCK:
            data += block
        return data + block

    def write(self, handle, offset, data, flags):
        head = self._transfer(handle, offset, len(data), flags)
        assert self.ask(WRITE, handle.node, head + data) == struct.pack("I4x", len(data))

    def flush(self, handle, owner):
        self.ask(FLUSH, handle.node, struct.pack("Q8xQ", handle.id, owner))

    def close(self, handle, ends_flock=False):
        self.ask(RELEASE, handle.node, struct.pack("Q4xI8x", handle.id, 2 * ends_flock))

    def read_file(self, path):
        handle = self.open(self.find(path))
        data = self.read(handle)
        self.close(handle)
        return data

    @staticmethod
    def lock_request(handle, owner, kind, start=0, end=2**63 - 1, pid=0, is_flock=False):
        return struct.pack("QQQQIII4x", handle.id, owner, start, end, kind, pid, is_flock)

    def lock(self, handle, *arguments, **options):
        self.ask(SETLK, handle.node, self.lock_request(handle, *arguments, **options))

    def obstacle(self, handle, *arguments):
        """The start, end, kind and pid of a lock that is in the way."""
        return struct.unpack("QQII", self.ask(GETLK, handle.node,
                                              self.lock_request(handle, *arguments)))

    # What cremactl does

    def stats(self):
        return json.loads(self.read_file(".crema/stats.json"))

    def control(self, command, argument=b""):
        direction, number, size = CONTROLS[command]
        on_folder, top = 16, self.open_folder(ROOT)
        head = struct.pack("QII8xII", top.id, on_folder,
                           direction << 30 | size << 16 | 0xcf << 8 | number, size,
                           size if direction & 2 else 0)
        return self.ask(IOCTL, ROOT, head + argument.ljust(size, b"\0"))[16:]

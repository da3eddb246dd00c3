"""System calls that Python lacks."""

import contextlib
import ctypes
import errno
import mmap
import os
import resource
import re
import struct

libc = ctypes.CDLL(None, use_errno=True)

KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 0x01, 0x03, 0x10
RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2
IO_URING_SETUP = 425  # the same on every architecture


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def linux_version():
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))


def fallocate(fd, mode, offset, length):
    checked(libc.fallocate64(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def rename(old, new, flags):
    at_cwd = -100
    checked(libc.renameat2(at_cwd, os.fsencode(old), at_cwd, os.fsencode(new), flags))


def io_uring_is_allowed():
    fd = libc.syscall(IO_URING_SETUP, 1, ctypes.create_string_buffer(120))
    if fd >= 0:
        os.close(fd)
    return fd >= 0


def forbid_io_uring():
    """Gives this process a seccomp filter that refuses io_uring, as Docker's does."""
    load_word, jump_if_equal, finish = 0x20, 0x15, 0x06
    fail_with, allow = 0x00050000, 0x7FFF0000
    set_no_new_privs, set_seccomp, filter_mode = 38, 22, 2
    steps = [(load_word, 0, 0, 0),
             (jump_if_equal, 0, 1, IO_URING_SETUP),
             (finish, 0, 0, fail_with | errno.EPERM),
             (finish, 0, 0, allow)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = struct.pack("HP", len(steps), ctypes.addressof(code))
    checked(libc.prctl(set_no_new_privs, *map(ctypes.c_ulong, (1, 0, 0, 0))))
    checked(libc.prctl(set_seccomp, ctypes.c_ulong(filter_mode), program))


def lose_override():
    """Before an exec: root's next program is bound by modes, as any user's is."""
    drop_from_bounding_set, dac_override, dac_read_search = 24, 1, 2
    for capability in (dac_override, dac_read_search) if os.geteuid() == 0 else ():
        checked(libc.prctl(drop_from_bounding_set, ctypes.c_ulong(capability)))


def allow_open_files(count):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, count)), hard))


def pages_in_kernel_cache(fd):
    with mmap.mmap(fd, 0, access=mmap.ACCESS_COPY) as mapping:
        flags = ctypes.create_string_buffer(-(-len(mapping) // mmap.PAGESIZE))
        address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(mapping)))
        checked(libc.mincore(address, ctypes.c_size_t(len(mapping)), flags))
    return sum(flag & 1 for flag in flags.raw)


@contextlib.contextmanager
def mapped_privately(fd, size, offset=0):
    """Gives the address. Unlike Python, it calls no fstat()."""
    libc.mmap64.restype = ctypes.c_ssize_t
    address = ctypes.c_void_p(checked(libc.mmap64(
        None, ctypes.c_size_t(size), mmap.PROT_READ, mmap.MAP_PRIVATE, fd, ctypes.c_int64(offset))))
    try:
        yield address
    finally:
        libc.munmap(address, ctypes.c_size_t(size))


def read_mapped(fd, size, offset):
    """Copies by a system call, so there is no SIGBUS."""
    with mapped_privately(fd, size, offset) as address, open(os.memfd_create("copy"), "rb") as copy:
        checked(libc.write(copy.fileno(), address, ctypes.c_size_t(size)))
        return os.pread(copy.fileno(), size, 0)


def read_asynchronously(fd, size, offset):
    """One read by Linux AIO."""
    numbers = {"x86_64": (206, 207, 209, 208), "aarch64": (0, 1, 2, 4)}
    io_setup, io_destroy, io_submit, io_getevents = numbers[os.uname().machine]
    one, context = ctypes.c_long(1), ctypes.c_ulong()
    data, event = ctypes.create_string_buffer(size), ctypes.create_string_buffer(32)
    request = ctypes.create_string_buffer(
        struct.pack("20xIQQq16x", fd, ctypes.addressof(data), size, offset))
    requests = (ctypes.c_void_p * 1)(ctypes.addressof(request))
    checked(libc.syscall(io_setup, one, ctypes.byref(context)))
    try:
        checked(libc.syscall(io_submit, context, one, requests))
        checked(libc.syscall(io_getevents, context, one, one, event, None))
    finally:
        libc.syscall(io_destroy, context)
    length, = struct.unpack("16xq8x", event.raw)
    if length < 0:
        raise OSError(-length, os.strerror(-length))
    return data.raw[:length]


class Listing:
    """An open directory, with the C library's telldir(), seekdir() and rewinddir()."""

    NAME_OFFSET = 19  # of d_name in struct dirent64

    libc.opendir.restype = libc.readdir64.restype = ctypes.c_void_p
    libc.telldir.restype = ctypes.c_long

    def __init__(self, path):
        self.stream = ctypes.c_void_p(libc.opendir(os.fsencode(path)))
        checked(0 if self.stream else -1)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        libc.closedir(self.stream)

    def __iter__(self):
        return self

    def __next__(self):
        ctypes.set_errno(0)
        entry = libc.readdir64(self.stream)
        if not entry:
            checked(-ctypes.get_errno())
            raise StopIteration
        return os.fsdecode(ctypes.string_at(entry + self.NAME_OFFSET))

    def tell(self):
        return libc.telldir(self.stream)

    def seek(self, position):
        libc.seekdir(self.stream, ctypes.c_long(position))

    def rewind(self):
        libc.rewinddir(self.stream)


class SharedMapping:
    """One that other threads need not wait for, and whose faults give errors, not SIGBUS."""

    def __init__(self, fd, size):
        self.size, self.scratch = size, os.memfd_create("store")
        libc.mmap64.restype = ctypes.c_ssize_t
        self.address = checked(libc.mmap64(
            None, ctypes.c_size_t(size), mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, fd,
            ctypes.c_int64(0)))

    def store(self, offset, data):
        """Returns whether all of it was stored."""
        os.pwrite(self.scratch, data, 0)
        return libc.pread64(self.scratch, ctypes.c_void_p(self.address + offset),
                            ctypes.c_size_t(len(data)), ctypes.c_int64(0)) == len(data)

    def close(self):
        libc.munmap(ctypes.c_void_p(self.address), ctypes.c_size_t(self.size))
        os.close(self.scratch)

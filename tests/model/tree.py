"""A worker with a small tree of its own, who holds files open and changes it from outside too."""

import collections
import errno
import mmap
import os
import stat
import time

from harness import system
from harness.files import KIB, PAGE, contrast, outcome, read_in_blocks, replace_file, write_at

from .twin import Side, TwinWorker
from .weather import INJECTED_ERRORS

MAX_HANDLES = 5
MAX_OFFSET = 192 * KIB
LARGE_WRITE = 256 * KIB  # from this size on, the daemon serves a write in another way
DIRECTORIES = ["d", "e", "d/e"]
FILES = ["a", "b", "c", "d/a", "d/b", "e/a", "d/e/a"]


def summary(status):
    if stat.S_ISDIR(status.st_mode):
        return stat.filemode(status.st_mode)
    return stat.filemode(status.st_mode), status.st_size, status.st_nlink


def read_mapped(fd):
    size = os.fstat(fd).st_size
    if size == 0:
        return b""
    with mmap.mmap(fd, size, prot=mmap.PROT_READ) as mapping:
        return copy_out(mapping)


def copy_out(mapping):
    """The kernel does the copying, so that a page that cannot be read is an error, not SIGBUS."""
    with open(os.memfd_create("copy"), "r+b", buffering=0) as copy:
        if outcome(copy.write, mapping) != len(mapping):
            raise OSError(errno.EIO, "a mapped page cannot be read")
        return os.pread(copy.fileno(), len(mapping), 0)


def write_mapped(fd, data, offset):
    size = os.fstat(fd).st_size
    if size == 0:
        return
    offset %= size
    data = data[:size - offset]
    with mmap.mmap(fd, size) as mapping:
        mapping[offset:offset + len(data)] = data
        mapping.flush()


class TreeWorker(TwinWorker):
    def __init__(self, rig, mount, weather, name, seed):
        super().__init__(rig, mount, weather, name, seed)
        self.flags = {}  # of each open handle
        self.may_be_stale = set()  # readers that were open when names changed outside
        # What such a reader, if it has no descriptor, may go on showing of a file that has gone.
        self.last_known = collections.defaultdict(list)
        self.crashes_at_open = {}
        self.renamed = set()  # handles that were open when any name changed
        self.weights = {
            self.open: 12, self.close_one: 4, self.read: 20, self.write: 16, self.read_whole: 6,
            self.truncate: 4, self.fallocate: 3, self.copy_range: 2, self.sync: 1,
            self.map_and_read: 3, self.map_and_write: 2, self.stat: 8, self.list: 3,
            self.change_names: 8, self.change_attributes: 3,
            self.change_outside: self.dice.choice([0.02, 0.2, 1]),  # each costs a wait of ttl
        }
        if rig.variant.get("kernel_cache") == "never" and system.linux_version() < (6, 6):
            del self.weights[self.map_and_read], self.weights[self.map_and_write]  # ENODEV

    def close(self):
        for handle in list(self.flags):
            self.drop(handle)

    # Checking

    def excused(self, what, result, started, handles):
        """A reader that was opened from the cache alone has no descriptor to find its file by."""
        is_stale = result == "ESTALE" or (result == "EIO" and what.startswith("map"))
        return (super().excused(what, result, started, handles) or
                (result in ("ESTALE", "EIO") and any(map(self.may_be_lost, handles))) or
                (what.startswith("fstat") and result in self.last_known[handles[0]]) or
                (is_stale and bool(self.may_be_stale.intersection(handles))))

    def may_be_lost(self, handle):
        """A respawn finds a file again by the one name that was used last."""
        return self.crashes_at_open[handle] < self.weather.crash_count and handle in self.renamed

    def transfer(self, what, operation, size, handles):
        """Like both(), for `operation(side, size, skipped=0)`, which may move fewer bytes."""
        started = time.monotonic()
        moved = outcome(operation, self.real, size)
        if self.excused(what, moved, started, handles):
            self.catch_up(what, lambda side: operation(side, size))
            self.drop_unlinked(handles)
            return
        is_short = isinstance(moved, int) and 0 < moved < size
        may_be_short = what.startswith("copy") or self.weather.was_stormy_since(started)
        expected = outcome(operation, self.model, moved if is_short and may_be_short else size)
        assert moved == expected, f"{what}: the result {contrast(moved, expected)}"
        # The kernel reports the requests that ended. The next may have been cut off after its work.
        if is_short and self.weather.crash_count and self.weather.was_stormy_since(started):
            self.catch_up(what, lambda side: operation(side, size - moved, moved))
            self.drop_unlinked(handles)

    def drop_unlinked(self, handles):
        """The source cannot tell what a failed change did to a file without a name."""
        for status in [os.fstat(self.model[handle]) for handle in handles]:
            if status.st_nlink == 0:
                self.forget_file(status.st_ino)

    def forget_file(self, inode):
        for handle in list(self.flags):
            if os.fstat(self.model[handle]).st_ino == inode:
                self.drop(handle)

    def drop(self, handle):
        outcome(self.real.close, handle)
        self.model.close(handle)
        self.flags.pop(handle, None)
        self.may_be_stale.discard(handle)
        self.renamed.discard(handle)
        self.last_known.pop(handle, None)

    # Dice

    def any_name(self):
        return self.dice.choice(FILES * 3 + DIRECTORIES)

    def any_offset(self):
        offset = self.dice.randrange(self.dice.choice([2 * PAGE, MAX_OFFSET]))
        return offset - offset % self.dice.choice([1, PAGE])

    def any_size(self):
        if self.dice.randrange(12) == 0:
            return LARGE_WRITE + self.dice.randrange(2 * PAGE)
        return self.dice.choice([1, PAGE, 16 * PAGE, 1 + self.dice.randrange(100),
                                 1 + self.dice.randrange(MAX_OFFSET)])

    def any_handle(self, *modes):
        """An open handle, if there is one, with one of these access modes (and no O_APPEND)."""
        fitting = [handle for handle, flags in self.flags.items()
                   if not modes or flags & (os.O_ACCMODE | os.O_APPEND) in modes]
        return self.dice.choice(fitting) if fitting else None

    def on_handle(self, what, operation, *modes, changes=False):
        handle = self.any_handle(*modes)
        if handle is None:
            return
        done = self.both(f"{what} on #{handle}", lambda side: operation(side[handle]), [handle],
                         changes)
        if changes and not done:
            self.drop_unlinked([handle])

    # Operations

    def open(self):
        handle, name = self.dice.randrange(MAX_HANDLES), self.dice.choice(FILES)
        flags = self.dice.choice([
            os.O_RDONLY, os.O_RDONLY, os.O_RDWR, os.O_RDWR | os.O_CREAT, os.O_RDWR | os.O_CREAT,
            os.O_WRONLY | os.O_CREAT | os.O_TRUNC, os.O_RDWR | os.O_CREAT | os.O_EXCL,
            os.O_WRONLY | os.O_CREAT | os.O_APPEND])
        self.drop(handle)
        self.flags[handle] = flags
        self.crashes_at_open[handle] = self.weather.crash_count - self.weather.was_stormy_since(
            time.monotonic())
        if not self.both(f"open {name} with {flags:#o} as #{handle}",
                         lambda side: side.open(handle, name, flags), changes=True):
            self.drop(handle)

    def close_one(self):
        handle = self.any_handle()
        if handle is not None:
            self.both(f"close #{handle}", lambda side: side.close(handle), [handle])
            self.drop(handle)

    def read(self):
        size, offset = self.any_size(), self.any_offset()

        def read_fully(fd):
            """A long read is split by the kernel, and stops short if a later part fails."""
            data = os.pread(fd, size, offset)
            while 0 < len(data) < size and self.weather.was_stormy_since(started):
                more = os.pread(fd, size - len(data), offset + len(data))
                if not more:
                    break
                data += more
            return data

        started = time.monotonic()
        self.on_handle(f"read {size} at {offset}", read_fully, os.O_RDONLY, os.O_RDWR)

    def read_whole(self):
        name, block = self.any_name(), self.dice.choice([PAGE, 10000, 128 * KIB])
        self.both(f"read_whole {name} by {block}", lambda side: read_in_blocks(side / name, block))

    def write(self):
        handle = self.any_handle(os.O_RDWR, os.O_WRONLY, os.O_WRONLY | os.O_APPEND)
        data, offset = self.dice.randbytes(self.any_size()), self.any_offset()
        if handle is not None and os.fstat(self.model[handle]).st_size < 4 * MAX_OFFSET:
            self.transfer(f"write {len(data)} at {offset} on #{handle}",
                          lambda side, size, skipped=0: os.pwrite(
                              side[handle], data[skipped:][:size], offset + skipped),
                          len(data), [handle])

    def copy_range(self):
        giver, taker = self.any_handle(os.O_RDONLY, os.O_RDWR), self.any_handle(os.O_RDWR)
        size, start, end = self.any_size(), self.any_offset(), self.any_offset()
        if giver is None or taker is None:
            return
        self.transfer(f"copy {size} from {start} on #{giver} to {end} on #{taker}",
                      lambda side, size, skipped=0: os.copy_file_range(
                          side[giver], side[taker], size, start + skipped, end + skipped),
                      size, [giver, taker])

    def truncate(self):
        name, size = self.any_name(), self.any_offset()
        if self.dice.random() < 0.5:
            self.both(f"truncate {name} to {size}", lambda side: os.truncate(side / name, size),
                      changes=True)
        else:
            self.on_handle(f"ftruncate to {size}", lambda fd: os.ftruncate(fd, size),
                           os.O_RDWR, os.O_WRONLY, changes=True)

    def fallocate(self):
        mode = self.dice.choice([0, system.KEEP_SIZE, system.PUNCH_HOLE, system.ZERO_RANGE])
        offset, size = self.any_offset(), self.any_size()
        self.on_handle(f"fallocate mode {mode}, {size} at {offset}",
                       lambda fd: system.fallocate(fd, mode, offset, size), os.O_RDWR, changes=True)

    def sync(self):
        self.assert_source_is_right("the source lacks what was written")
        if self.dice.random() < 0.1:
            self.on_handle("fdatasync", os.fdatasync)

    def map_and_read(self):
        self.on_handle("map_and_read", read_mapped, os.O_RDONLY, os.O_RDWR)

    def map_and_write(self):
        """Only when nothing can fail: the kernel keeps showing a page whose write-back failed."""
        data, offset = self.dice.randbytes(self.any_size()), self.any_offset()
        with self.weather.shelter() as calm:
            if calm and not self.may_be_stale and not any(map(self.may_be_lost, self.flags)):
                self.on_handle(f"map_and_write {len(data)} at {offset}",
                               lambda fd: write_mapped(fd, data, offset), os.O_RDWR)

    def stat(self):
        name = self.any_name()
        self.both(f"lstat {name}", lambda side: summary(os.lstat(side / name)))
        self.on_handle("fstat", lambda fd: summary(os.fstat(fd)))

    def list(self):
        name = self.dice.choice([".", *DIRECTORIES])
        self.both(f"list {name}", lambda side: sorted(os.listdir(side / name)))

    def any_change_of_names(self):
        self.renamed.update(self.flags)
        old, new = self.dice.choice(FILES), self.dice.choice(FILES)
        old_folder, folder = self.dice.choice(DIRECTORIES), self.dice.choice(DIRECTORIES)
        flags = self.dice.choice([0, 0, system.RENAME_NOREPLACE, system.RENAME_EXCHANGE])
        target = self.dice.choice("abc")
        return self.dice.choice([
            (f"unlink {old}", lambda side: os.unlink(side / old)),
            (f"link {old} {new}",
             lambda side: os.link(side / old, side / new, follow_symlinks=False)),
            (f"symlink {new} to {target}", lambda side: os.symlink(target, side / new)),
            (f"mkdir {folder}", lambda side: os.mkdir(side / folder)),
            (f"rmdir {folder}", lambda side: os.rmdir(side / folder)),
            (f"rename {old} {new} with {flags}",
             lambda side: system.rename(side / old, side / new, flags)),
            (f"rename {old_folder} {folder} with {flags}",
             lambda side: system.rename(side / old_folder, side / folder, flags)),
            (f"unlink {new}", lambda side: os.unlink(side / new)),
        ])

    def change_names(self):
        self.both(*self.any_change_of_names(), changes=True)

    def change_attributes(self):
        name, mode = self.any_name(), self.dice.choice([0o700, 0o750, 0o755])
        value = self.dice.randbytes(self.dice.randrange(40))
        self.both(*self.dice.choice([
            (f"chmod {name} {mode:o}", lambda side: os.chmod(side / name, mode)),
            (f"setxattr {name}", lambda side: os.setxattr(side / name, "user.x", value)),
            (f"removexattr {name}", lambda side: os.removexattr(side / name, "user.x")),
        ]), changes=True)
        self.both(f"getxattr {name}", lambda side: os.getxattr(side / name, "user.x"))

    def change_outside(self):
        self.settle()  # within a clock tick of our own change, no stat could tell the two apart
        has_renamed = False
        readers = [handle for handle, flags in self.flags.items() if flags == os.O_RDONLY]
        unseen = {handle: [] for handle in readers}
        for _ in range(self.dice.randint(1, 4)):
            (what, change), moves_names = self.any_outside_change()
            for handle in readers:
                unseen[handle].append(summary(os.fstat(self.model[handle])))
                self.last_known[handle] += unseen[handle] if moves_names else []
            result = outcome(change, Side(self.source))
            assert result == outcome(change, self.model), f"outside {what}: the source differs"
            self.history.append(f"  {time.monotonic():.3f} outside: {what} -> {result}")
            self.tally["outside"] += 1
            if moves_names:
                self.may_be_stale.update(readers)
            has_renamed |= what.startswith("rename") and result is None
        self.outlast_ttl()
        if has_renamed:
            self.meet_directories()

    def meet_directories(self):
        """As on NFS, the kernel cannot first meet a moved directory in the midst of a rename."""
        for name in DIRECTORIES:
            while outcome(os.lstat, self.real / name) in INJECTED_ERRORS:
                continue

    def any_outside_change(self):
        name, offset = self.dice.choice(FILES), self.any_offset()
        data = self.dice.randbytes(self.any_size())

        def edit_in_secret(side):
            before = os.stat(side / name)
            write_at(side / name, data[:before.st_size])
            os.utime(side / name, ns=(before.st_atime_ns, before.st_mtime_ns))

        return self.dice.choice([
            ((f"write {len(data)} at {offset} in {name}",
              lambda side: write_at(side / name, data, offset)), False),
            ((f"edit {name} and put its time back", edit_in_secret), False),
            ((f"truncate {name} to {offset}", lambda side: os.truncate(side / name, offset)),
             False),
            ((f"replace {name}", lambda side: replace_file(side / name, data)), True),
            (self.any_change_of_names(), True),
        ])

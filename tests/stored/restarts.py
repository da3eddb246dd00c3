"""Mounts whose restart was recorded. `prepare` runs on the release, and returns what the kernel
would remember. `check` runs on today's daemon, once that has taken over.

A fixture holds its scene's files and options as they were, so a change to those needs a new scene.
"""

import fcntl
import json
import os
import stat
import struct
import time

from harness.files import KIB, MIB, PAGE, opened, outcome, replace_file, write_at
from harness.locks import FLOCK_LAYOUT, ofd_lock
from harness.waiting import wait_until

from . import kernel as fuse
from .handover import Successor
from .kernel import Handle, Kernel
from .stage import CTIME_NS, DISK, MTIME_NS, content

# Nothing expires or is guessed, so no outcome depends on how long a test takes.
QUIET = {"ttl": "100d", "negative_ttl": "100d", "prefetch": "off", "io": "threads",
         "kernel_cache": "never"}


class Scene:
    files: dict[str, int | str]
    options: dict[str, object]
    pause_s = 0  # by which the new daemon's clock is ahead
    # The first three are checked apart, and the size of metadata is that of a build's structs.
    unsteady = {"uptime_seconds", "counted_seconds", "restarts", "daemon_pid", "meta_bytes",
                "meta_capacity_bytes", "meta_borrowed_bytes", "disk_index_bytes"}

    def __init__(self, rig):
        self.rig, self.kernel = rig, Kernel()

    def data(self, name):
        return content(name, self.files[name])

    def read(self, *names):
        for name in names:
            assert self.kernel.read_file(name) == self.data(name), name

    def calls(self, *names):
        counts = self.rig.slow.counts()
        return {name: counts[name] for name in names if counts[name]}

    def arrange(self, kept):
        """Brings the backing and the kernel to where `prepare` left them."""

    def relock(self, name, fd):
        """Locks are the descriptor's, and so are no part of a recording."""

    def take_over(self, program, members):
        kept = json.loads(members["kernel.json"])
        self.arrange(kept)
        daemon = Successor(self.rig, program, members, self.kernel, self.relock, self.pause_s)
        self.check_stats(kept["stats"], self.kernel.stats())
        self.check(kept)
        daemon.stop()

    def check_stats(self, before, after):
        assert {key: (value, after.get(key)) for key, value in before.items()
                if key not in self.unsteady and after.get(key) != value} == {}
        assert after["restarts"] == before["restarts"] + 1
        for key in ("uptime_seconds", "counted_seconds"):
            assert 0 <= after[key] - before[key] - self.pause_s <= self.rig.time_limit_s


class Names(Scene):
    """Nodes, names, listings, a symlink, xattrs, and a folder that is half listed."""

    files = {"folder/deep/file": 5000, "link": "folder/deep/file", "forgotten": 1, "removed": 1,
             **{f"many/name-{number}": number for number in range(20)}}
    options = {"size": "8M"}

    def look(self):
        kernel = self.kernel
        nodes = {name: kernel.find(name) for name in ["folder", "folder/deep", "null", *self.files]
                 if name not in ("forgotten", "removed")}
        file = nodes["folder/deep/file"]
        return {"nodes": nodes, "status": {name: kernel.stat(node) for name, node in nodes.items()},
                "target": kernel.ask(fuse.READLINK, nodes["link"]).decode(),
                "xattr": kernel.xattr(file, "user.colour").decode(),
                "no xattr": outcome(kernel.xattr, file, "user.none"),
                "missing": kernel.find("folder/missing"),
                "listing": kernel.entries(kernel.open_folder(nodes["folder"]))}

    def prepare(self):
        kernel = self.kernel
        os.setxattr(self.rig.source / "folder/deep/file", "user.colour", b"brown")
        os.chown(self.rig.source / "many/name-1", 1234, 5678)
        os.mknod(self.rig.source / "null", stat.S_IFCHR, os.makedev(1, 3))
        self.look()
        folder = kernel.open_folder(kernel.find("many"))
        listing = kernel.entries(folder)
        forgotten = kernel.find("forgotten")
        kernel.ask(fuse.UNLINK, fuse.ROOT, b"forgotten\0")
        kernel.forget(forgotten, 1)
        removed, _, _ = (kernel.find("removed") for _ in range(3))
        kernel.ask(fuse.UNLINK, fuse.ROOT, b"removed\0")
        return {"seen": self.look(), "folder": folder, "listing": listing, "forgotten": forgotten,
                "removed": removed}

    def arrange(self, kept):
        self.rig.put("new", b"")
        for name in ("forgotten", "removed"):
            os.unlink(self.rig.source / name)

    def check(self, kept):
        kernel, seen = self.kernel, self.look()
        assert seen == kept["seen"]
        assert self.calls("lookup", "readlink", "getxattr", "readdir") == {}
        assert [seen[key] for key in ("target", "xattr", "no xattr", "missing")] == [
            "folder/deep/file", "brown", "ENODATA", 0]
        status = seen["status"]["folder/deep/file"]
        assert (status["size"], status["mode"]) == (5000, stat.S_IFREG | 0o644)
        assert (status["mtime"], status["mtime_ns"]) == divmod(MTIME_NS, 10**9)
        assert (status["ctime"], status["ctime_ns"]) == divmod(CTIME_NS, 10**9)

        listing = kept["listing"]
        assert len(listing) == 22
        assert kernel.entries(Handle(*kept["folder"]), listing[9][3]) == listing[10:]
        assert self.calls("readdir") == {}

        # Only the kernel's three look-ups keep the removed file's node.
        meta_bytes = kernel.stats()["meta_bytes"]
        kernel.forget(kept["removed"], 2)
        assert kernel.stats()["meta_bytes"] == meta_bytes
        kernel.forget(kept["removed"], 1)
        wait_until(lambda: kernel.stats()["meta_bytes"] < meta_bytes, "the node to be freed")

        # A file that was never read is found by the names that lead to it.
        assert kernel.read(kernel.open(seen["nodes"]["folder/deep/file"])) == self.data(
            "folder/deep/file")
        assert kernel.find("forgotten") == 0
        assert kernel.find("new") not in (0, kept["forgotten"], *seen["nodes"].values())


class Handles(Scene):
    """Open files, their locks, a request that waits for one, and an open that is being retried."""

    files = {"reading": 200_000, "removed": 9000, "log": 10, "flocked": 1, "ranged": 1000,
             "replaced": 300, "cached": 20_000}
    options = {"size": "8M"}
    APPENDING = os.O_WRONLY | os.O_APPEND
    HOLDER, WAITER, OTHER, HOLDER_PID, WAITING_REQUEST = 71, 72, 73, 4321, 2

    def prepare(self):
        kernel = self.kernel
        self.read("cached")
        handles = {name: kernel.open(kernel.find(name), flags) for name, flags in [
            ("reading", os.O_RDONLY), ("removed", os.O_RDWR), ("log", self.APPENDING),
            ("flocked", os.O_RDWR), ("ranged", os.O_RDWR), (".crema/stats", os.O_RDONLY)]}
        kernel.ask(fuse.UNLINK, fuse.ROOT, b"removed\0")
        kernel.write(handles["log"], 10, b"before ", self.APPENDING)
        kernel.lock(handles["flocked"], self.HOLDER, fcntl.F_WRLCK, is_flock=True)
        ranged = handles["ranged"]
        kernel.lock(ranged, self.HOLDER, fcntl.F_WRLCK, 100, 199, self.HOLDER_PID)
        kernel.send(fuse.SETLKW, ranged.node,
                    kernel.lock_request(ranged, self.WAITER, fcntl.F_WRLCK, 150, 159),
                    self.WAITING_REQUEST)
        handles["cached"] = kernel.open(kernel.find("cached"))

        stale = kernel.find("replaced")
        replace_file(self.rig.source / "replaced", self.data("replaced"))
        assert outcome(kernel.open, stale) == "ESTALE"
        return {"handles": handles, "stale": stale,
                "snapshot": kernel.read(handles[".crema/stats"]).decode()}

    def arrange(self, kept):
        self.copies = []  # as an old daemon has, so that no lock ends by a mere close
        self.rig.put("log", self.data("log") + b"before ")
        replace_file(self.rig.source / "replaced", self.data("replaced"))

    def relock(self, name, fd):
        self.copies.append(os.dup(fd))
        if name == "flocked":
            fcntl.flock(fd, fcntl.LOCK_EX)
        if name == "ranged":
            fcntl.fcntl(fd, fcntl.F_OFD_SETLK,
                        struct.pack(FLOCK_LAYOUT, fcntl.F_WRLCK, 0, 100, 100, 0))

    def is_free(self, name, lock):
        with opened(self.rig.source / name, os.O_RDWR) as fd:
            return outcome(lock, fd, fcntl.LOCK_EX | fcntl.LOCK_NB) is None

    def check(self, kept):
        kernel = self.kernel
        handles = {name: Handle(*handle) for name, handle in kept["handles"].items()}
        assert kernel.read_file("replaced") == self.data("replaced")
        assert kernel.find("replaced") != kept["stale"]
        self.rig.slow.send("reset")
        for name in ("reading", "removed", "cached"):
            assert kernel.read(handles[name]) == self.data(name), name
        assert self.rig.slow.count("read_bytes") == self.files["reading"] + self.files["removed"]
        assert kernel.read(handles[".crema/stats"]).decode() == kept["snapshot"]
        kernel.write(handles["log"], 17, b"after", self.APPENDING)
        assert self.rig.stored("log") == self.data("log") + b"before after"
        kernel.write(handles["removed"], 0, b"new", os.O_RDWR)
        assert kernel.read(handles["removed"]) == b"new" + self.data("removed")[3:]

        # Both owners have the one descriptor, so only the daemon can tell them apart.
        ranged = handles["ranged"]
        assert kernel.obstacle(ranged, self.OTHER, fcntl.F_RDLCK) == (
            100, 199, fcntl.F_WRLCK, self.HOLDER_PID)
        assert self.WAITING_REQUEST not in kernel.answers
        kernel.flush(ranged, self.HOLDER)
        kernel.answer(self.WAITING_REQUEST)
        assert kernel.obstacle(ranged, self.OTHER, fcntl.F_RDLCK)[:2] == (150, 159)
        assert not self.is_free("ranged", ofd_lock) and not self.is_free("flocked", fcntl.flock)

        kernel.flush(ranged, self.WAITER)
        for name, handle in handles.items():
            kernel.close(handle, ends_flock=name == "flocked")
        wait_until(lambda: self.is_free("ranged", ofd_lock), "the ranges to be unlocked")
        wait_until(lambda: self.is_free("flocked", fcntl.flock), "the file to be unlocked")
        for fd in self.copies:
            os.close(fd)
        wait_until(lambda: self.rig.slow.count("open_files") == 0, "every descriptor to close")


class Pages(Scene):
    """Pages in more than one chunk, pins, a changed size, and counters that were reset."""

    files = {"hot": 2 * MIB + 1, "pinned": 300_000, "once": 70_000, "evicted": 50_000,
             "cold": 6 * MIB}
    options = {"size": "8M", "expire_after_write": "200d", "expire_after_access": "100d"}

    def prepare(self):
        kernel = self.kernel
        kernel.control("resize", struct.pack("Q", 3 * MIB))
        self.read("hot", "hot")
        kernel.control("reset")
        kernel.control("pin", b"pinned")
        self.read("pinned", "evicted", "once", *12 * ["hot"])
        kernel.control("evict", b"evicted")
        return {}

    def check(self, kept):
        assert kept["stats"]["capacity_bytes"] == 3 * MIB
        time.sleep(0.3)  # for a page that has only its age left to live
        self.read("hot", "pinned", "once")
        assert self.calls("read") == {}
        self.read("evicted")
        assert self.rig.slow.count("read_bytes") == self.files["evicted"]

        self.read("cold")
        self.rig.slow.send("reset")
        self.read("pinned")
        assert self.calls("read") == {}
        self.kernel.control("unpin", b"pinned")
        assert self.kernel.stats()["pinned_bytes"] == 0


class Policy(Scene):
    """A full cache, and a file that it has refused, of which only the policy's history knows."""

    files = {"filler": 4 * MIB, "refused": 256 * KIB, "new": 256 * KIB}
    options = {"size": "3M"}

    def prepare(self):
        self.read("filler", "refused")
        return {}

    def fetched_share(self, name):
        self.rig.slow.send("reset")
        self.read(name)
        return self.rig.slow.count("read_bytes") / self.files[name]

    def check(self, kept):
        # The window, which admits all, may hold a file's last pages.
        assert self.fetched_share("refused") > 0.75 and self.fetched_share("new") == 1
        assert self.fetched_share("refused") < 0.25


class Loans(Scene):
    """A file that the kernel has a copy of, and one that only the kernel has."""

    files = {"copied": 16 * PAGE, "moved": 256 * KIB, "filler": 600 * KIB}
    options = {"size": "1M", "kernel_cache": "auto"}

    def lend(self, name):
        for _ in range(10):
            handle = self.kernel.open(self.kernel.find(name))
            if not handle.flags & fuse.DIRECT_IO:
                # From the next tick on, a writer keeps the estimate's samples off the file.
                writer = self.kernel.open(handle.node, os.O_RDWR)
                time.sleep(1)
                self.kernel.cached[handle.node] = self.kernel.read(handle)
                return handle, writer
            self.kernel.read(handle)
            self.kernel.close(handle)
        raise AssertionError(f"{name} was not lent")

    def prepare(self):
        handles = {"copied": self.lend("copied")}
        self.read("filler")
        handles["moved"] = self.lend("moved")
        return {"handles": handles}

    def arrange(self, kept):
        for name, (reader, _) in kept["handles"].items():
            self.kernel.cached[Handle(*reader).node] = self.data(name)

    def check_stats(self, before, after):
        """Pages that only the kernel had are no longer cached."""
        self.unsteady = Scene.unsteady | {"kernel_bytes", "kernel_moved_bytes", "window_bytes",
                                          "probation_bytes", "protected_bytes"}
        super().check_stats(before, after)
        assert (after["kernel_bytes"], after["kernel_moved_bytes"]) == (self.files["copied"], 0)

    def check(self, kept):
        kernel = self.kernel
        assert kept["stats"]["kernel_moved_bytes"] == self.files["moved"]
        assert kept["stats"]["kernel_bytes"] == self.files["moved"] + self.files["copied"]
        handles = {name: [Handle(*handle) for handle in both]
                   for name, both in kept["handles"].items()}
        again = kernel.open(handles["copied"][0].node)
        assert again.flags == fuse.KEEP_CACHE
        kernel.close(again)
        writer = handles["copied"][1]
        assert kernel.read(writer) == self.data("copied") and self.rig.slow.count("read") == 0
        assert writer.node not in kernel.invalidated
        kernel.write(writer, 0, b"new", os.O_RDWR)
        wait_until(lambda: writer.node in kernel.invalidated, "the kernel's old page to go")

        # Last, since these reads are rivals enough to have the next tick drop the other's copy.
        assert kernel.read(handles["moved"][1]) == self.data("moved")
        assert self.rig.slow.count("read_bytes") == self.files["moved"]
        for handle in handles["copied"] + handles["moved"]:
            kernel.close(handle)
        kernel.control("evict")
        wait_until(lambda: kernel.stats()["kernel_bytes"] == 0, "the loans to end")


class Expired(Scene):
    """Files whose ttl has passed, so that what the state says of them meets the backing."""

    files = {"folder/same": 50_000, "folder/changed": 30_000}
    options = {"size": "8M", "ttl": "1h"}
    pause_s = 7200

    def prepare(self):
        self.read(*self.files)
        return {"node": self.kernel.find("folder/same")}

    def arrange(self, kept):
        write_at(self.rig.source / "folder/changed", b"new")

    def check(self, kept):
        assert self.kernel.find("folder/same") == kept["node"]
        self.read("folder/same")
        assert self.calls("lookup", "read").keys() == {"lookup"}
        assert self.kernel.read_file("folder/changed") == self.rig.stored("folder/changed")


class Tiered(Scene):
    """A file whose pages are in memory and on a disk tier, under the name that it has there."""

    files = {"file": 2 * MIB + 1}
    options = {"size": "1M", "disk": DISK, "disk_size": "64M"}
    # Pages that are only in memory go to the disk at any time.
    unsteady = Scene.unsteady | {"disk_write_bytes", "disk_resident_bytes"}

    def prepare(self):
        handle = self.kernel.open(self.kernel.find("file"))
        self.kernel.read(handle), self.kernel.read(handle)
        return {"handle": handle}

    def check(self, kept):
        assert self.kernel.read(Handle(*kept["handle"])) == self.data("file")
        assert self.calls("read") == {}
        stats = self.kernel.stats()
        assert stats["disk_hits"] > kept["stats"]["disk_hits"] and stats["disk_errors"] == 0


SCENES = {scene.__name__.lower(): scene for scene in Scene.__subclasses__()}

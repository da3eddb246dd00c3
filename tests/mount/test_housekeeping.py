"""What the daemon does to stay within its budgets is never visible to a program."""

import ctypes
import os
import signal

import pytest

from harness import system
from harness.files import KIB, MIB, noise, opened, outcome, read_at, read_in_blocks
from harness.waiting import TTL, outlast_ttl, wait_until
from harness.watchdog import mount_points


@pytest.mark.skipif(system.linux_version() < (6, 6), reason="nothing is lent before Linux 6.6")
@pytest.mark.parametrize("delay", ["stall", "hold"])
def test_memory_is_reclaimed_after_a_reader_was_killed_in_its_open(rig, delay):
    """The open earns a loan of the kernel's cache, for a caller who is no longer there."""
    rig.put("file", noise(MIB))
    large = rig.put("large", noise(16 * MIB))
    mount = rig.mount(ttl=0, size="8M", readahead=0, kernel_cache="auto")
    with opened(mount / "file") as fd:
        for _ in range(3):
            assert len(os.pread(fd, MIB - 64 * KIB, 0)) == MIB - 64 * KIB
    wait_until(lambda: rig.slow.count("open_files") == 0, "the file to be closed")

    rig.slow.send(f"{delay} open")
    reader = rig.fork(read_at, mount / "file", 1)
    rig.slow.wait_for("stalled")
    reader.kill()
    os.rename(rig.source / "file", rig.source / "moved")
    assert outcome(os.stat, mount / "file") == "ENOENT"
    rig.settle()  # the kernel's FORGET comes a moment later, and the open must end after it
    rig.slow.send("heal")
    wait_until(lambda: rig.slow.count("in_flight") == rig.slow.count("open_files") == 0,
               "the abandoned open to end")
    assert read_in_blocks(mount / "large") == large


# Mounts and working directories in another mount namespace

FOLDERS = 8000


def enter_own_namespace(rig):
    """The copies of other tests' mounts go, since they would keep those daemons in service."""
    new_namespace, recursive, private, lazily = 0x20000, 0x4000, 0x40000, 2
    system.checked(system.libc.unshare(new_namespace))
    system.checked(system.libc.mount(None, b"/", None, ctypes.c_ulong(recursive | private), None))
    for path in reversed(mount_points()):
        if "/cremafs-test-" in path and not path.startswith(f"{rig.scratch}/"):
            system.libc.umount2(os.fsencode(path), lazily)


def trim(rig, mount, ctl):
    rig.run("du", "-s", mount / "many")
    wait_until(lambda: mount.stat("meta_evictions") > FOLDERS / 2, "names to be dropped")


def evict(rig, mount, ctl):
    ctl("evict", "-q", mount.path)
    ctl("evict", "-q", mount / "top")


def reload_rules(rig, mount, ctl):
    (rig.scratch / "rules").write_text(f"/top ttl={TTL} nocache")
    os.kill(mount.process.pid, signal.SIGHUP)
    wait_until(lambda: "rules in force: 1" in mount.log(), "the reload")
    outlast_ttl()


@pytest.mark.root
@pytest.mark.parametrize("housekeeping", [trim, evict, reload_rules])
def test_mounts_and_paths_in_another_namespace_are_left_alone_by(rig, ctl, housekeeping):
    for name in ("covered/file", "file", "bound/below/file", "idle/file", "held/file", "cwd/file"):
        rig.put(f"top/{name}", b"backing")
    for number in range(FOLDERS if housekeeping is trim else 0):
        (rig.source / f"many/{number // 100}/{number}").mkdir(parents=True)
    (rig.scratch / "rules").touch()
    (rig.scratch / "stand-in").write_bytes(b"bound")
    volume, idle = rig.new_directory("volume"), rig.new_directory("idle")
    mount = rig.mount(backing=rig.source, meta_size="1M", ttl="1h", rules="rules")
    top = mount / "top"

    def path_of(fd):
        return os.readlink(f"/proc/self/fd/{fd}")

    def getcwd_on_entering(path):
        with opened(".", os.O_PATH) as back:
            os.chdir(path)
            result = outcome(os.getcwd)
            os.fchdir(back)
        return result

    def look(folder, file):
        """Paths come first, before a look-up can bring a dropped name back."""
        return {"getcwd": outcome(os.getcwd), "folder": path_of(folder), "open": path_of(file),
                "getcwd in an idle volume": getcwd_on_entering(idle),
                "cat": outcome(read_in_blocks, "file"),
                "volume": outcome(os.listdir, volume),
                "tmpfs": outcome(read_in_blocks, top / "covered/file"),
                "bound file": outcome(read_in_blocks, top / "file"),
                "mounts": sorted(path for path in mount_points() if str(rig.scratch) in path)}

    def in_container():
        enter_own_namespace(rig)
        (rig.tmpfs(at=top / "covered") / "file").write_bytes(b"tmpfs")
        rig.run("mount", "--bind", rig.scratch / "stand-in", top / "file")
        rig.run("mount", "--bind", top / "bound", volume)
        rig.run("mount", "--bind", top / "idle", idle)
        os.chdir(volume / "below")
        with opened(top / "held") as folder, opened(top / "cwd/file") as file:
            before = look(folder, file)
            housekeeping(rig, mount, ctl)
            return before, look(folder, file)

    before, after = rig.fork(in_container).result(60)
    assert (before["tmpfs"], before["bound file"]) == (b"tmpfs", b"bound")
    assert after == before

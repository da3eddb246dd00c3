"""Starting, and every way of ending: signals, unmounting, and being killed."""

import itertools
import os
import signal
from pathlib import Path

import pytest

from harness.files import MIB, PAGE, noise, outcome, read_at, read_in_blocks
from harness.servers import is_mounted
from harness.waiting import in_thread, results, wait_until


@pytest.mark.parametrize("signal_number", [signal.SIGTERM, signal.SIGINT], ids=["TERM", "INT"])
def test_a_signal_unmounts_and_exits_with_0_though_files_are_open(rig, signal_number):
    rig.put("file", b"data")
    mount = rig.mount(prepare=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    fd = os.open(mount / "file", os.O_RDWR)
    mount.stop(signal_number)
    assert os.listdir(mount.path) == []
    outcome(os.close, fd)


@pytest.mark.every_engine
def test_unmounting_ends_the_daemon_with_0(rig):
    rig.put("file", noise(MIB))
    mount = rig.mount()
    read_in_blocks(mount / "file")
    rig.run("fusermount3", "-u", mount.path)
    assert mount.wait() == 0


def test_a_detached_daemon_leaves_its_successors_mount_alone(rig):
    rig.put("file", b"data")
    first = rig.mount(backing=rig.source)
    fd = os.open(first / "file", os.O_RDONLY)  # keeps the first daemon in service
    rig.run("fusermount3", "-uz", first.path)
    second = rig.mount(backing=rig.source, at=first.path)
    assert os.read(fd, 4) == b"data"
    first.process.terminate()
    assert first.wait() == 0
    assert is_mounted(second.path)
    assert (second / "file").read_bytes() == b"data"
    outcome(os.close, fd)


def processes_naming(word):
    def names_it(pid):
        command_line = outcome(Path(f"/proc/{pid}/cmdline").read_bytes)
        return isinstance(command_line, bytes) and word.encode() in command_line.split(b"\0")

    return [int(pid) for pid in os.listdir("/proc") if pid.isdigit() and names_it(pid)]


@pytest.mark.every_engine
def test_without_f_the_command_returns_once_the_mount_works(rig, variant):
    data = rig.put("file", noise(MIB))
    place = rig.new_directory("mount")
    unique_option = f"fsname={rig.scratch.name},io={variant['io']}"
    # Relative paths must survive the daemon's leaving its directory, and it must let go of the
    # pipes that run() waits on.
    rig.run(rig.build.cremafs, rig.source.name, place.name, "-o", unique_option)
    assert read_in_blocks(place / "file") == data

    daemon, = processes_naming(unique_option)
    rig.watch(daemon)
    assert os.getsid(daemon) != os.getsid(0)
    os.kill(daemon, signal.SIGTERM)
    wait_until(lambda: not processes_naming(unique_option), "the daemon to end")
    assert not is_mounted(place)


def write_until_refused(path, size):
    """Returns the bytes whose writes were acknowledged."""
    written = bytearray()
    fd = os.open(path, os.O_WRONLY | os.O_CREAT)
    for number in itertools.count():
        data = noise(size, number)
        if outcome(os.write, fd, data) != len(data):
            outcome(os.close, fd)
            return written
        written += data


def read_until_refused(path, data):
    while isinstance(got := outcome(read_at, path, len(data)), bytes):
        assert data.startswith(got)


@pytest.mark.every_mode
@pytest.mark.parametrize("ending", ["SIGTERM", "SIGKILL"])
def test_ending_under_load_is_prompt_and_loses_no_acknowledged_write(rig, ending):
    data = rig.put("big", noise(4 * MIB))
    mount = rig.mount(size="1M", ttl="10ms")
    rig.slow.send("latency read,write 1ms")
    readers = [in_thread(read_until_refused, mount / "big", data) for _ in range(4)]
    writers = [in_thread(write_until_refused, mount / f"log-{number}", size)
               for number, size in enumerate(6 * [1000] + 2 * [300_000])]
    wait_until(lambda: len(os.listdir(rig.source)) == 9, "every writer to start")
    rig.slow.wait_for("write", 400)

    if ending == "SIGTERM":
        mount.stop(seconds=5)
    else:
        mount.kill()
    results(readers)
    for number, acknowledged in enumerate(results(writers)):
        assert rig.stored(f"log-{number}")[:len(acknowledged)] == acknowledged


@pytest.mark.every_engine
def test_sigterm_unmounts_and_frees_callers_while_the_backing_hangs(rig):
    """The process itself may linger: the kernel keeps a thread until a FUSE backing answers it."""
    rig.put("file", noise(PAGE))
    mount = rig.mount()
    fd = os.open(mount / "file", os.O_RDONLY)
    rig.slow.send("stall all")
    reader = in_thread(outcome, os.pread, fd, PAGE, 0)
    rig.slow.wait_for("stalled")
    mount.process.terminate()
    wait_until(lambda: not is_mounted(mount.path) and reader.done(), "the end", seconds=5)
    assert isinstance(reader.result(), str)
    rig.slow.send("heal")
    assert mount.wait() == 0
    outcome(os.close, fd)


def test_a_mount_on_top_of_its_own_backing_works(rig):
    data = rig.put("folder/file", noise(MIB))
    mount = rig.mount(backing=rig.source, at=rig.source, ttl=0)
    assert read_in_blocks(mount / "folder/file") == data
    (mount / "folder/new").write_bytes(b"new")
    assert mount.stat("misses") == 256
    mount.stop()
    assert rig.stored("folder/new") == b"new"


@pytest.mark.every_engine
def test_a_mount_inside_its_own_backing_does_not_hang_or_recurse(rig):
    rig.put("folder/file", b"data")
    (rig.source / "folder/mount").mkdir()
    mount = rig.mount(backing=rig.source, at=rig.source / "folder/mount", ttl=0)
    assert sorted(os.listdir(mount / "folder")) == ["file", "mount"]
    assert (mount / "folder/file").read_bytes() == b"data"
    for use in (os.stat, os.listdir, lambda inner: read_in_blocks(inner / "folder/file")):
        assert outcome(use, mount / "folder/mount") == "ELOOP"

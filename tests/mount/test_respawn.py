"""-o respawn: a new daemon takes the mount of one that has died."""

import fcntl
import mmap
import os
import signal
import subprocess
import threading
import time

import pytest

from harness.clock import Clock
from harness.files import (MIB, PAGE, held_open, make_empty_files, noise, opened, outcome,
                           read_in_blocks, replace_file, write_at)
from harness.locks import each_lock, is_free
from harness.manager import Manager
from harness.servers import children_of, has_ended
from harness.system import lose_override
from harness.threads import threads_of
from harness.waiting import PATIENCE_S, SLOWDOWN, TTL, in_thread, outlast_ttl, wait_until

CHECKING = {"CREMAFS_CHECK_INVARIANTS": "1"}
CUT_OFF = "ECONNABORTED"


@pytest.fixture(params=["disk", "slowfs", "sshfs"])
def backing(request, rig):
    """They tell a replaced file by its inode, by its number alone, and not at all."""
    return {"disk": lambda: rig.source, "slowfs": lambda: rig.slow,
            "sshfs": lambda: rig.sshfs("dir_cache=no", "attr_timeout=0", "entry_timeout=0"),
            }[request.param]()


def respawning(rig, **settings):
    return rig.mount("respawn", env=CHECKING, **settings)


@pytest.mark.every_mode
def test_open_files_and_working_directories_go_on_with_a_cold_cache(rig, backing):
    name = "long-" * 40
    data = rig.put(f"before/{name}", noise(MIB))
    mount = respawning(rig, backing=backing)
    with opened(mount / "before") as folder, opened(mount / "before" / name) as reader, \
            opened(mount / "new", os.O_RDWR | os.O_CREAT | os.O_TRUNC) as writer, \
            opened(mount / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as appender:
        os.rename(mount / "before", mount / "after")
        inode = os.fstat(reader).st_ino
        for turn in range(3):
            assert os.read(reader, PAGE) == data[turn * PAGE:][:PAGE]
            os.write(writer, b"%d" % turn), os.write(appender, b"%d" % turn)
            mount.crash(signal.SIGKILL)
            assert mount.stat("restarts") == turn + 1
        assert mount.stat("resident_bytes") == 0
        assert os.read(reader, MIB) == data[3 * PAGE:]
        assert os.pread(writer, 10, 0) == rig.stored("new") == rig.stored("log") == b"012"
        assert os.listdir(folder) == [name] and os.stat(name, dir_fd=folder).st_ino == inode


@pytest.mark.parametrize("removed, kept", [("one", "two"), ("two", "one")])
def test_a_hard_link_outlives_the_removal_of_the_other_name(rig, removed, kept):
    mount = respawning(rig, backing=rig.source, ttl="1h")
    (mount / "one").write_bytes(b"data")
    os.link(mount / "one", mount / "two")
    mount.crash()
    os.utime(mount / kept)  # the new daemon now has attributes of its own
    os.unlink(mount / removed)
    assert os.stat(mount / kept).st_nlink == 1
    assert os.listxattr(mount / kept) == []
    assert read_in_blocks(mount / kept) == b"data"


@pytest.mark.root
def test_a_bind_mount_goes_on(rig):
    rig.put("folder/file", b"data")
    mount, bound = respawning(rig), rig.new_directory("bound")
    rig.run("mount", "--bind", mount / "folder", bound)
    mount.crash()
    (bound / "new").write_bytes((bound / "file").read_bytes())
    assert rig.stored("folder/new") == b"data"
    rig.run("umount", bound)


@pytest.mark.every_mode
def test_the_kernels_pages_are_written_back_or_dropped(rig, shared_mappings):
    data, hot = rig.put("mapped", noise(MIB)), rig.put("hot", noise(MIB, 1))
    mount = respawning(rig, backing=rig.source, ttl=TTL)
    for _ in range(4):
        assert read_in_blocks(mount / "hot") == hot
    with opened(mount / "mapped", os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
        mapping[:3] = b"one"
        write_at(rig.source / "hot", b"new")
        mount.crash()
        mapping[-3:] = b"two"
        mapping.flush()
    assert rig.stored("mapped") == b"one" + data[3:-3] + b"two"
    for _ in range(4):
        assert read_in_blocks(mount / "hot") == b"new" + hot[3:]


@pytest.mark.every_mode
def test_a_removed_or_replaced_open_file_fails_and_never_shows_another(rig, backing):
    for name in ("removed", "replaced", "recreated", "noticed"):
        rig.put(name, noise(MIB))
    mount = respawning(rig, backing=backing, ttl=TTL)
    with held_open(mount / "removed", os.O_RDWR) as removed, \
            held_open(mount / "replaced", os.O_RDWR) as replaced, \
            held_open(mount / "recreated") as recreated, held_open(mount / "noticed") as noticed:
        replace_file(rig.source / "noticed", noise(MIB + 1, 1))
        outlast_ttl()
        os.stat(mount / "noticed")
        os.unlink(mount / "removed")
        (mount / "removed").write_bytes(noise(MIB, 1))
        pid = mount.stat("daemon_pid")
        os.kill(pid, signal.SIGSTOP)
        replace_file(rig.source / "replaced", noise(MIB + 1, 1))
        os.unlink(rig.source / "recreated")
        rig.put("recreated", noise(MIB + 1, 1))
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: has_ended(pid), "the daemon to die")

        for _ in range(2):
            for fd in (replaced, recreated, noticed):
                assert outcome(os.pread, fd, PAGE, PAGE) in ("ESTALE", "EIO")
            for fd in (replaced, recreated):  # on sshfs the third is one inode with its successor
                wait_until(lambda: outcome(os.fstat, fd) in ("ESTALE", "EIO"), "fstat to fail too")
            assert outcome(os.write, replaced, b"lost") in ("ESTALE", "EIO")
            # sshfs hides a removed file under another name until its close.
            assert outcome(os.pread, removed, PAGE, 0) in ("ESTALE", "EIO")
            assert read_in_blocks(mount / "replaced") == noise(MIB + 1, 1)
            mount.crash()
    assert rig.stored("replaced") == noise(MIB + 1, 1)


@each_lock
def test_a_lock_holder_gets_errors_and_nobody_gets_its_lock_unnoticed(rig, lock):
    rig.put("file", b"data"), rig.put("unlocked", b"data")
    mount = respawning(rig)
    with opened(mount / "unlocked", os.O_RDWR) as earlier:
        lock(earlier, fcntl.LOCK_EX), lock(earlier, fcntl.LOCK_UN)
        with held_open(mount / "file", os.O_RDWR) as fd:
            lock(fd, fcntl.LOCK_EX)
            for _ in range(2):
                mount.crash()
                assert [outcome(os.write, fd, b"x"), outcome(os.pread, fd, 1, 0)] == ["EIO"] * 2
                assert not is_free(rig, mount / "file", lock)
        wait_until(lambda: is_free(rig, mount / "file", lock), "the lock to end with its file")
        lock(earlier, fcntl.LOCK_EX)
        assert os.write(earlier, b"new") == 3
    assert rig.stored("file") == b"data"


def test_a_listing_goes_on_if_its_folder_is_the_same_and_else_fails(rig):
    names = make_empty_files(rig.source / "same", 3000)
    make_empty_files(rig.source / "changed", 3000)
    mount = respawning(rig)
    with os.scandir(mount / "same") as same, os.scandir(mount / "changed") as changed:
        first = next(same).name
        os.unlink(mount / "changed" / next(changed).name)
        mount.crash()
        assert sorted([first] + [entry.name for entry in same]) == names
        assert outcome(list, changed) == "ESTALE"


@pytest.mark.every_mode
@pytest.mark.parametrize("delay", ["stall", "hold"])
def test_calls_in_flight_fail_at_once_although_the_backing_hangs(rig, delay):
    rig.put("read", noise(MIB)), rig.put("log", b""), rig.put("in/removed", b"")
    mount = respawning(rig, ttl="1h")
    with held_open(mount / "log", os.O_WRONLY | os.O_APPEND) as log:
        os.stat(mount / "in/removed")
        rig.slow.send(f"{delay} read,write,unlink")
        calls = [in_thread(outcome, read_in_blocks, mount / "read"),
                 in_thread(outcome, os.write, log, b"once"),
                 in_thread(outcome, os.unlink, mount / "in/removed")]
        rig.slow.wait_for("stalled", 3)
        mount.crash()
        assert [call.result(PATIENCE_S) for call in calls[1:]] == [CUT_OFF] * 2
        rig.slow.send("heal")
        assert calls[0].result(PATIENCE_S) in (CUT_OFF, "EIO", noise(MIB))  # the kernel may retry
    assert rig.stored("log") in (b"", b"once")
    if delay == "hold":  # they had taken effect
        assert (mount / "log").read_bytes() == b"once"
        wait_until(lambda: not (mount / "in/removed").exists(), "the kernel to hear of the removal")


@pytest.mark.parametrize("change", [lambda path: path.write_bytes(b""),
                                    lambda path: os.truncate(path, 0)], ids=["open", "truncate"])
def test_the_old_name_of_a_rename_that_was_cut_off_does_not_change_the_file(rig, change):
    rig.put("in/draft", b"data")
    mount = respawning(rig, backing=rig.source, ttl="1h", negative_ttl="1h")
    log = rig.new_path("strace")
    assert (mount / "in/draft").exists() and not (mount / "in/final").exists()
    threads = threads_of(mount.stat("daemon_pid"), "crema-call")
    tracer = rig.start(["strace", "-o", log, "--trace=writev", "--inject=writev:retval=16",
                        *(f"--attach={thread}" for thread in threads)], stderr=subprocess.PIPE)
    for _ in threads:
        assert b"attached" in tracer.stderr.readline()
    rename = in_thread(outcome, os.rename, mount / "in/draft", mount / "in/final")
    wait_until(lambda: "INJECTED" in log.read_text(), "its reply to be lost")
    mount.crash()
    assert rename.result(PATIENCE_S) == CUT_OFF
    outcome(change, mount / "in/draft")
    assert rig.stored("in/final") == b"data"
    (mount / "in/final").write_bytes(b"new")
    change(mount / "in/final")
    assert rig.stored("in/final") == b""


def test_a_daemon_that_is_stuck_in_an_invalidation_is_replaced_too(rig):
    data = rig.put("file", noise(MIB))
    mount = respawning(rig, kernel_cache="always", ttl="1h")
    rig.slow.send("stall read")
    reader = in_thread(outcome, read_in_blocks, mount / "file")
    rig.slow.wait_for("stalled")
    evict = rig.start([rig.build.cremactl, "evict", mount / "file"])  # waits for that read's pages
    time.sleep(0.5)
    assert evict.poll() is None
    mount.crash()
    assert evict.wait(PATIENCE_S) == 1
    rig.slow.send("heal")
    assert reader.result(PATIENCE_S) in (CUT_OFF, "EIO", data)
    assert read_in_blocks(mount / "file") == data


@pytest.mark.every_mode
def test_no_append_is_lost_or_doubled_by_crashes(rig):
    mount, stop = respawning(rig, backing=rig.source), threading.Event()
    acknowledged, failed = [], []

    def append():
        with opened(mount / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
            while not stop.is_set():
                number = len(acknowledged) + len(failed)
                result = outcome(os.write, fd, b"%d\n" % number)
                assert result == CUT_OFF or isinstance(result, int), result
                (failed if result == CUT_OFF else acknowledged).append(number)

    writer = in_thread(append)
    for _ in range(6):
        count = len(acknowledged)
        wait_until(lambda: len(acknowledged) > count + 50 or writer.done(), "more appends")
        mount.crash()
    stop.set()
    writer.result(PATIENCE_S)
    stored = list(map(int, rig.stored("log").split()))
    assert len(acknowledged) > 6 * 50 and len(failed) <= 6
    assert stored == sorted(set(stored))
    assert set(acknowledged) <= set(stored) <= set(acknowledged + failed)


def test_crashes_that_repeat_end_in_a_dead_mount_and_one_line(rig):
    mount = rig.mount("respawn", backing=rig.source)
    for _ in range(10):
        mount.crash()
    os.kill(mount.stat("daemon_pid"), signal.SIGKILL)
    assert mount.wait() == 1
    assert mount.is_dead()
    assert mount.log().count("giving up") == 1
    assert "giving up: the daemon ended by SIGKILL" in mount.log().splitlines()[-1]


def test_a_daemon_that_cannot_start_again_ends_the_mount_and_frees_its_callers(rig):
    rules = rig.new_path("rules")
    rules.write_text("/file nocache\n")
    mount = rig.mount("respawn", rules=rules)
    rules.unlink()
    pid = mount.stat("daemon_pid")
    os.kill(pid, signal.SIGKILL)
    wait_until(lambda: has_ended(pid), "the daemon to die")
    assert mount.is_dead()
    assert mount.wait() == 1 and "cannot use the rules" in mount.log()


def test_it_keeps_what_restarts_and_resizes_have_changed(rig, ctl):
    rig.put("file", b"data")
    mount = rig.mount(env=CHECKING)
    with opened(mount / "file", os.O_RDWR) as fd:
        mount.restart("respawn", "io=threads")
        ctl("resize", mount, "12M")
        time.sleep(0.3)
        mount.crash()
        assert [mount.stat(key) for key in ("capacity_bytes", "io_engine")] == [12 * MIB, "threads"]
        mount.restart()
        wait_until(lambda: len(children_of(mount.process.pid)) == 1, "the old daemon to end")
        mount.crash()
        assert (os.pread(fd, 10, 0), mount.stat("restarts")) == (b"data", 4)
    os.kill(mount.restart("norespawn"), signal.SIGKILL)
    assert mount.wait() != 0 and mount.is_dead()


def test_the_disk_tier_stays_warm(rig, ctl):
    data = rig.put("file", noise(4 * MIB))
    time.sleep(0.1)
    mount = respawning(rig, **rig.disk_tier())
    ctl("warm", mount / "file")
    mount.restart()  # which waits until all is on the disk
    wait_until(lambda: len(children_of(mount.process.pid)) == 1, "the old daemon to end")
    mount.crash()
    rig.slow.send("reset")
    assert read_in_blocks(mount / "file") == data and rig.slow.count("read") == 0


def test_in_the_background_it_respawns_and_ends_with_an_unmount(rig, ctl):
    place = rig.new_directory("mount")
    rig.run(rig.build.cremafs, rig.source, place, "-o", "respawn")
    pid = ctl.json("stats", place)["daemon_pid"]
    supervisor = int(rig.run("ps", "-o", "ppid=", str(pid)))
    rig.watch(pid), rig.watch(supervisor)
    os.kill(pid, signal.SIGKILL)
    wait_until(lambda: has_ended(pid), "the daemon to die")
    stats = ctl.json("stats", place)
    rig.watch(stats["daemon_pid"])
    assert stats["restarts"] == 1
    rig.run("fusermount3", "-u", place)
    wait_until(lambda: has_ended(stats["daemon_pid"]) and has_ended(supervisor), "both to end")


def test_a_failed_start_gives_its_status_and_is_not_tried_again(rig):
    for flags in ([], ["-f"]):
        result = rig.attempt(rig.build.cremafs, rig.source, "missing", "-o", "respawn", *flags)
        assert result.returncode == 1 and result.stderr.count("does not exist") == 1


def test_a_daemon_that_stops_answering_is_replaced_before_the_managers_watchdog_fires(rig):
    with Manager(rig, watchdog_s=1.5) as manager:
        mount = rig.mount("respawn", backing=rig.source, env=manager.environment)
        assert manager.hear()["READY"] == "1"
        pid = mount.stat("daemon_pid")
        os.kill(pid, signal.SIGSTOP)
        wait_until(lambda: "READY" in manager.hear(), "a new daemon")
        assert has_ended(pid) and mount.stat("restarts") == 1
        assert "stopped answering" in mount.log()
        mount.stop()
        wait_until(lambda: "STOPPING" in manager.hear(), "the stop to be announced")


def test_a_suspend_counts_towards_ttl_and_not_towards_the_watchdog(rig):
    rig.put("file", b"old")
    clock = Clock(rig)
    with Manager(rig, watchdog_s=30) as manager:
        mount = rig.mount("respawn", ttl="30m", env={**manager.environment, **clock.environment})
        pid = mount.stat("daemon_pid")
        with opened(mount / "file") as fd:
            assert os.pread(fd, 3, 0) == b"old"
            write_at(rig.source / "file", b"new")
            os.kill(pid, signal.SIGSTOP)
            clock.advance(3600)
            time.sleep(0.7)  # so that the supervisor is the first to wake
            os.kill(pid, signal.SIGCONT)
            wait_until(lambda: os.pread(fd, 3, 0) == b"new", "the change")
        assert mount.stat("daemon_pid") == pid


def test_a_daemon_that_was_paused_with_its_supervisor_is_not_taken_for_hung(rig):
    with Manager(rig, watchdog_s=3 * SLOWDOWN) as manager:
        mount = rig.mount("respawn", env=manager.environment)
        pid = mount.stat("daemon_pid")
        manager.forget()
        wait_until(lambda: "WATCHDOG" in manager.hear(), "a feed")
        for paused in (pid, mount.process.pid):
            os.kill(paused, signal.SIGSTOP)
        time.sleep(2.2 * SLOWDOWN)
        mount.process.send_signal(signal.SIGCONT)
        time.sleep(0.1)
        os.kill(pid, signal.SIGCONT)
        manager.forget()
        assert manager.hear() == {"WATCHDOG": "1"} and mount.stat("daemon_pid") == pid


@pytest.mark.parametrize("mode, flags", [(0o444, os.O_WRONLY), (0o200, os.O_RDWR), (0, os.O_RDWR)],
                         ids=oct)
@pytest.mark.parametrize("kind", ["sshfs", "disk"])
def test_a_file_stays_open_as_its_mode_would_not_allow(rig, kind, mode, flags):
    backing = rig.sshfs(prepare=lose_override) if kind == "sshfs" else rig.source
    mount = respawning(rig, backing=backing, prepare=lose_override)
    with opened(mount / "pack", flags | os.O_CREAT | os.O_EXCL, mode) as fd:
        for turn in range(2):
            os.write(fd, b"%d" % turn)
            mount.crash()
        os.write(fd, b"2")
        assert flags == os.O_WRONLY or os.pread(fd, 10, 0) == b"012"
        assert os.fstat(fd).st_mode & 0o777 == os.stat(rig.source / "pack").st_mode & 0o777 == mode
        assert outcome(os.open, mount / "pack", flags) == "EACCES"
    (rig.source / "pack").chmod(0o400)
    assert rig.stored("pack") == b"012"


def test_a_killed_supervisor_takes_a_foreground_daemon_with_it(rig):
    mount = rig.mount("respawn")
    pid = mount.stat("daemon_pid")
    mount.kill()
    wait_until(lambda: has_ended(pid), "the daemon to end")
    assert mount.is_dead()

"""cremactl restart: a new daemon takes the mount, its open files and its cache."""

import fcntl
import json
import mmap
import os
import shutil
import signal
import sys
import threading
import time

import pytest

from harness.backings import write_script
from harness.clock import Clock
from harness.files import (KIB, MIB, PAGE, make_empty_files, noise, opened, outcome, read_at,
                           read_in_blocks, replace_file)
from harness.locks import each_lock, is_free, take
from harness.manager import Manager
from harness.probe import Call, Probe
from harness.replacing import reading_a_file_that_is_replaced
from harness.servers import children_of, has_called_exec, has_ended, memory_of
from harness.users import STRANGER
from harness.waiting import PATIENCE_S, TTL, in_thread, outlast_ttl, results, wait_until

CHECKING = {"CREMAFS_CHECK_INVARIANTS": "1"}


def install(rig):
    """A cremafs that the test may replace, as an upgrade does."""
    program = rig.new_directory("bin") / "cremafs"
    shutil.copy(rig.build.cremafs, program)
    return program


def replace_by_script(program, text):
    write_script(program.with_name("new"), text).rename(program)


@pytest.mark.every_mode
def test_numbered_appends_through_ten_restarts_land_once_each_in_order(rig):
    mount = rig.mount(env=CHECKING)
    lines = [b"%d\n" % number for number in range(3000)]
    turns = threading.Semaphore(0)

    def append():
        with opened(mount / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
            for number, line in enumerate(lines):
                if number % 300 == 0:
                    turns.acquire()
                assert os.write(fd, line) == len(line)
                time.sleep(0.0005)

    writer, pids = in_thread(append), {mount.stat("daemon_pid")}
    for _ in range(10):
        turns.release()
        pids.add(mount.restart())
    writer.result(4 * PATIENCE_S)
    assert rig.stored("log") == b"".join(lines) == (mount / "log").read_bytes()
    assert (len(pids), mount.stat("restarts")) == (11, 10)


@pytest.mark.every_mode
def test_open_files_folder_positions_and_working_directories_go_on(rig):
    data = rig.put("folder/file", noise(MIB))
    names = make_empty_files(rig.source / "many", 3000)
    mount = rig.mount(env=CHECKING)
    with opened(mount / "folder/file") as kept, opened(mount / "folder") as folder, \
            opened(mount / "removed", os.O_RDWR | os.O_CREAT) as removed, \
            opened(mount / ".crema/stats") as stats, os.scandir(mount / "many") as listing:
        assert os.read(kept, PAGE) == data[:PAGE]
        os.write(removed, b"before ")
        os.unlink(mount / "removed")
        seen = [next(listing).name]
        for name in names[::2]:
            os.unlink(rig.source / "many" / name)
        inode, first_stats = os.fstat(kept).st_ino, os.pread(stats, MIB, 0)
        mount.restart()

        assert os.read(kept, MIB) == data[PAGE:]
        os.write(removed, b"after")
        assert os.pread(removed, 100, 0) == b"before after"
        assert sorted(seen + [entry.name for entry in listing]) == names
        assert os.stat("file", dir_fd=folder).st_ino == inode
        assert os.pread(stats, MIB, 0) == first_stats
    wait_until(lambda: rig.slow.count("open_files") == 0, "every copy of a descriptor to close")


@pytest.mark.every_mode
def test_a_shared_mapping_is_read_and_written_across_a_restart(rig, shared_mappings):
    data = rig.put("file", noise(MIB))
    mount = rig.mount(env=CHECKING)

    def use_mapping():
        with opened(mount / "file", os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
            mapping[:3] = b"one"
            mount.restart()
            assert mapping[3:] == data[3:]
            mapping[-3:] = b"two"
            mapping.flush()

    rig.fork(use_mapping).result()
    assert rig.stored("file") == b"one" + data[3:-3] + b"two"


@each_lock
def test_a_lock_stays_held_and_its_waiter_gets_it_in_the_end(rig, lock):
    rig.put("file", b"data")
    mount = rig.mount(env=CHECKING)
    with opened(mount / "file", os.O_RDWR) as fd:
        lock(fd, fcntl.LOCK_EX)
        waiter, killed = (rig.fork(take, mount / "file", lock) for _ in range(2))
        time.sleep(0.2)
        for _ in range(2):
            mount.restart()
            assert not is_free(rig, rig.source / "file", lock)
            assert not is_free(rig, mount / "file", lock)
        killed.kill()
        assert not waiter.done()
        lock(fd, fcntl.LOCK_UN)
        waiter.result()
    wait_until(lambda: is_free(rig, rig.source / "file", lock), "the waiter's lock to end")


@pytest.mark.every_mode
def test_pages_pins_names_and_counters_stay_with_no_call_to_the_backing(rig, ctl):
    files = {f"folder/{n}": rig.put(f"folder/{n}", noise(n * 30011, n)) for n in range(1, 40)}
    os.symlink("target", rig.source / "link")
    rig.age()
    clock = Clock(rig, is_stopped=True)  # so that no open lasts long enough to reach the backing
    mount = rig.mount(env=CHECKING | clock.environment, ttl="1h", negative_ttl="1h")

    def use():
        assert all(read_in_blocks(mount / name) == data for name, data in files.items())
        assert len(os.listdir(mount / "folder")) == len(files)
        assert (os.readlink(mount / "link"), outcome(os.stat, mount / "no")) == ("target", "ENOENT")

    use()
    ctl("pin", mount / "folder/39")
    ctl("reset", mount)
    use()
    rig.await_idle()
    clock.advance(1.3)
    time.sleep(0.3)  # closed files are compacted
    read_at(mount / "folder/5", 1)
    before = mount.stats()
    rig.slow.send("reset")
    mount.restart()

    after = mount.stats()
    moving = ("daemon_pid", "restarts", "uptime_seconds", "counted_seconds", "meta_")
    assert ({key: value for key, value in after.items() if not key.startswith(moving)} ==
            {key: value for key, value in before.items() if not key.startswith(moving)})
    assert after["uptime_seconds"] >= before["uptime_seconds"] >= 1 and after["pinned_bytes"] > 0
    use()
    assert {name: rig.slow.count(name) for name in ("read", "open", "lookup", "readdir")} == dict(
        read=0, open=0, lookup=0, readdir=0)


def test_a_restart_does_not_lengthen_a_pages_life(rig):
    data = rig.put("file", noise(64 * KIB))
    mount = rig.mount(ttl="1h", kernel_cache="never", expire_after_write="2s")
    read_in_blocks(mount / "file")
    expired = time.monotonic() + 2.1
    time.sleep(1)
    mount.restart()
    time.sleep(max(expired - time.monotonic(), 0))
    assert read_in_blocks(mount / "file") == data
    assert rig.slow.count("read_bytes") == 2 * len(data)


def test_the_policy_still_knows_what_is_hot(rig):
    hot, cold = rig.put("hot", noise(5 * MIB)), rig.put("cold", noise(32 * MIB, 1))
    mount = rig.mount(size="8M", ttl="1h", kernel_cache="never")
    for _ in range(5):
        assert read_in_blocks(mount / "hot") == hot
    mount.restart()
    assert read_in_blocks(mount / "cold") == cold
    rig.slow.send("reset")
    assert read_in_blocks(mount / "hot") == hot
    assert rig.slow.count("read_bytes") < 0.1 * len(hot)


def test_a_lent_file_stays_cached_and_watched(rig):
    data = rig.put("hot", noise(6 * MIB))
    rig.settle()
    mount = rig.mount(env=CHECKING, size="8M", ttl=TTL)
    wait_until(lambda: read_in_blocks(mount / "hot") and mount.stat("kernel_bytes") > 0,
               "the file to be lent")
    with opened(mount / "hot") as fd:
        rig.slow.send("reset")
        mount.restart()
        assert mount.stat("kernel_bytes") == len(data)
        with opened(mount / "hot", os.O_RDWR) as direct:
            assert os.pread(direct, len(data), 0) == data
        assert rig.slow.count("read_bytes") == 0
        with opened(rig.source / "hot", os.O_WRONLY) as outside:
            os.write(outside, b"new")
        outlast_ttl()
        assert os.pread(fd, PAGE, 0) == b"new" + data[3:PAGE]


def test_a_reader_without_a_descriptor_keeps_a_file_that_is_replaced_and_evicted(rig, ctl):
    data = rig.put("file", noise(64 * KIB))
    rig.age()
    mount = rig.mount(ttl="1h", kernel_cache="never")
    read_in_blocks(mount / "file")
    with opened(mount / "file") as fd:
        replace_file(rig.source / "file", b"new")
        mount.restart()
        ctl("evict", mount)
        assert os.read(fd, MIB) == data


@pytest.mark.unsanitized
def test_the_cache_is_never_in_memory_twice(rig):
    piece = noise(32 * MIB)
    for number in range(8):
        rig.put(str(number), piece)
    mount = rig.mount(backing=rig.source, size="320M", ttl="1h", kernel_cache="never")
    for number in range(8):
        read_in_blocks(mount / str(number))
    old = mount.restart()
    wait_until(lambda: memory_of(mount.process.pid, "RssAnon") < 2 * MIB, "the first to let go")
    wait_until(lambda: memory_of(old, "RssAnon") > 256 * MIB, "the cache to have passed")

    def total_bytes():
        """The new one first: else a chunk that passes in between would count twice. Until its
        exec it shares the old one's memory."""
        new = filter(has_called_exec, children_of(old))
        return sum(memory_of(pid, "RssAnon") for pid in [*new, old])

    restart, peak = in_thread(mount.restart), 0
    while not has_ended(old):
        peak = max(peak, total_bytes())
    assert 256 * MIB < peak < 320 * MIB
    assert memory_of(restart.result(), "RssAnon") > 256 * MIB
    assert read_in_blocks(mount / "7") == piece and mount.stat("backing_read_bytes") == 256 * MIB


def test_changed_options_apply_and_last_and_can_be_removed(rig, ctl):
    rig.put("file", b"old")
    (rig.scratch / "my, rules").write_text("/file nocache\n")
    mount = rig.mount(ttl="1h", metrics_label="first")
    assert (mount / "file").read_bytes() == b"old"
    rig.put("file", b"newer")
    mount.restart("ttl=0", "size=8M", "io=threads")
    assert (mount / "file").read_bytes() == b"newer"

    mount.restart('rules="my, rules"')
    ctl("resize", mount, "12M")
    mount.restart(cwd="/")
    assert [mount.stat(key) for key in ("capacity_bytes", "io_engine")] == [12 * MIB, "threads"]
    assert (mount / "file").read_bytes() and ctl.held(mount / "file") == 0
    assert 'mount="first"' in (mount / ".crema/metrics").read_text()
    mount.restart("norules", "nometrics_label")
    assert (mount / "file").read_bytes() and ctl.held(mount / "file") == 5
    assert "mount=" not in (mount / ".crema/metrics").read_text()


def test_a_smaller_size_evicts_down_to_it(rig):
    data = rig.put("file", noise(24 * MIB))
    mount = rig.mount(env=CHECKING, ttl="1h", kernel_cache="never")
    read_in_blocks(mount / "file")
    mount.restart("size=4M")
    assert 3 * MIB < mount.stat("resident_bytes") <= 4 * MIB
    assert read_in_blocks(mount / "file") == data


@pytest.mark.parametrize("options, message", [
    ("page_size=64K", "page_size cannot change"), ("max_read=64K", "max_read cannot change"),
    ("allow_other", "allow_other cannot change"), ("ro", "ro cannot change"),
    ("fsname=other", "fsname cannot change"), ("siez=1G", "did you mean 'size'"),
    ("ttl=soon", "bad option 'ttl=soon'"), ("rules=missing", "cannot use the rules"),
    ("writer=missing.so", "cannot load the writer"), ("disk_size=1G", "disk_size is for"),
    ("disk=/proc/no,disk_size=1G", "/proc/no"), ("size=1M", "2 MiB that are pinned")])
def test_a_bad_change_is_refused_by_name_and_the_old_daemon_serves_on(rig, ctl, options, message):
    data = rig.put("file", noise(2 * MIB))
    mount = rig.mount()
    ctl("pin", mount / "file")
    with opened(mount / "file", os.O_RDWR) as fd:
        assert message in ctl.refusal("restart", mount, "-o", options)
        assert (mount.stat("daemon_pid"), mount.stat("restarts")) == (mount.process.pid, 0)
        assert os.pread(fd, len(data), 0) == data and os.write(fd, b"new") == 3


# Raises the version in the greeting's memfd, and leaves the greeting for the real program.
FROM_THE_FUTURE = """
import os, socket, struct, sys
peer = socket.socket(fileno=os.dup(3))
_, [(_, _, fds)], _, _ = peer.recvmsg(100, 100, socket.MSG_PEEK | socket.MSG_CMSG_CLOEXEC)
os.pwrite(struct.unpack_from("i", fds)[0], struct.pack("Q", 99), 8)
os.execv(sys.argv[1], sys.argv[1:])
"""


@pytest.mark.parametrize("script, message", [
    (None, "No such file or directory"), ("exit 2", "exited with status 2"),
    ("kill -SEGV $$", "ended by SIGSEGV"), ("exec sleep 100", "did not answer within 10 s"),
    ("future", "state is of version 99")], ids=["missing", "exit", "crash", "hang", "version"])
def test_a_program_that_cannot_take_over_leaves_the_old_daemon_serving(rig, ctl, script, message):
    rig.put("file", b"data")
    program = install(rig)
    mount = rig.mount(program=program)
    if script == "future":
        (rig.scratch / "future.py").write_text(FROM_THE_FUTURE)
        script = f'exec {sys.executable} {rig.scratch}/future.py {rig.build.cremafs} "$@"'
    replace_by_script(program, script) if script else program.unlink()
    refusal = in_thread(ctl.refusal, "restart", mount)
    while not refusal.done():
        assert in_thread((mount / "file").read_bytes).result(PATIENCE_S / 3) == b"data"
        time.sleep(0.02)
    assert message in refusal.result()

    replace_by_script(program, f'touch {rig.scratch}/ran; exec {rig.build.cremafs} "$@"')
    assert mount.restart() != mount.process.pid and (rig.scratch / "ran").exists()


def test_a_hung_backing_keeps_the_old_daemon_which_answers_hits_meanwhile(rig, ctl):
    rig.put("cached", b"data"), rig.put("stuck", b"late")
    mount = rig.mount(ttl="1h", kernel_cache="never", prefetch="off")
    (mount / "cached").read_bytes()
    rig.slow.send("stall read")
    reader = in_thread((mount / "stuck").read_bytes)
    rig.slow.wait_for("stalled")
    refusal = in_thread(ctl.refusal, "restart", mount)
    time.sleep(1)
    assert "another restart is under way" in ctl.refusal("restart", mount)
    assert (mount / "cached").read_bytes() == b"data" and not refusal.done()
    assert "work on the backing has not ended" in refusal.result(PATIENCE_S)
    rig.slow.send("heal")
    assert reader.result(PATIENCE_S) == b"late"
    assert mount.restart() != mount.process.pid


def test_a_backing_that_hangs_in_a_close_ends_the_pause_and_the_restart(rig, ctl):
    rig.put("file", b"data")
    mount = rig.mount(ttl="1h")
    with opened(mount / "file") as fd:
        os.read(fd, 1)
        rig.slow.send("stall flush")
    rig.slow.wait_for("stalled")
    assert "work on the backing has not ended" in ctl.refusal("restart", mount)
    rig.slow.send("heal")
    assert (mount / "file").read_bytes() == b"data"


@pytest.mark.root
def test_another_user_may_not_restart(rig, ctl):
    mount = rig.mount("allow_other", backing=rig.source)
    ctl.program = shutil.copy(ctl.program, rig.scratch)
    assert "only root and the mount's owner" in ctl.refusal("restart", mount, user=STRANGER)
    assert mount.stat("restarts") == 0


def test_the_flag_for_taking_over_is_of_no_use_from_outside(rig):
    mount = rig.mount()
    result = rig.attempt(rig.build.cremafs, rig.source, mount, "-f", "--take-over", "")
    assert result.returncode == 1 and "run cremactl restart" in result.stderr
    assert mount.stat("restarts") == 0


def test_a_background_daemon_leaves_nothing_behind(rig, ctl):
    place = rig.new_directory("mount")
    rig.run(rig.build.cremafs, rig.source, place)
    pids = []
    for _ in range(3):
        pids.append(ctl.json("stats", place)["daemon_pid"])
        rig.watch(pids[-1])
        assert "serves the mount now" in ctl("restart", place)
    pids.append(ctl.json("stats", place)["daemon_pid"])
    rig.watch(pids[-1])
    wait_until(lambda: all(map(has_ended, pids[:-1])), "the old daemons to end")
    rig.run("fusermount3", "-u", place)
    wait_until(lambda: has_ended(pids[-1]), "the last daemon to end")


def test_in_the_foreground_the_first_process_stands_for_the_daemon(rig):
    with Manager(rig, watchdog_s=0.4) as manager:
        mount = rig.mount(env=manager.environment)
        mount.restart(), mount.restart()
        manager.forget()
        assert [manager.hear() for _ in range(3)][1:] == [{"WATCHDOG": "1"}] * 2
        mount.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "RELOADING" in manager.hear(), "the reload to be announced")
        os.kill(mount.stat("daemon_pid"), signal.SIGKILL)
        assert mount.wait() == 128 + signal.SIGKILL
        assert mount.is_dead()


def test_the_disk_tier_and_the_trace_go_on(rig):
    data = rig.put("file", noise(8 * MIB))
    time.sleep(0.1)
    trace = rig.new_path("trace")
    mount = rig.mount(size="2M", ttl="1h", trace=trace, **rig.disk_tier())
    read_in_blocks(mount / "file")
    mount.restart()
    mount.restart("size=1M")
    rig.slow.send("reset")
    assert read_in_blocks(mount / "file") == data
    assert (rig.slow.count("read"), mount.stat("disk_errors")) == (0, 0)
    mount.stop()
    head, *reads = trace.read_text().splitlines()
    assert sum(int(line.split()[2]) for line in reads) == 2 * len(data) // PAGE
    assert head.startswith("# cremafs trace 1")


def test_a_plugin_is_stopped_before_the_next_starts_and_again_runs_after_a_refusal(rig, ctl):
    rig.put("pinned", noise(2 * MIB))
    with Probe(rig.new_path("probe")) as probe:
        mount = rig.mount(writer=rig.build.directory / "bin/probe.so",
                          writer_arg=probe.server_address)
        ctl("pin", mount / "pinned")
        ctl.refusal("restart", mount, "-o", "size=1M")
        mount.restart()
        os.mkdir(mount / "folder")
        mount.stop()
    assert [op.call for op in probe.heard] == (
        [Call.START, Call.STOP] * 3 + [Call.START, Call.BEFORE, Call.AFTER, Call.STOP])


@pytest.mark.parametrize("kind", ["rclone", "s3fs", "sshfs"])
def test_an_upload_goes_on_through_restarts(rig, backings, kind):
    backing, pieces = backings.start(kind), [noise(100 * KIB, number) for number in range(4)]
    mount, pids = rig.mount(backing=backing), []

    def upload(ready, may_go_on):
        with opened(mount / "file", os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
            for piece in pieces:
                os.write(fd, piece)
                os.write(ready, b"x"), os.read(may_go_on, 1)

    ready, may_go_on = os.pipe(), os.pipe()
    writer = rig.fork(upload, ready[1], may_go_on[0])  # a child of ours would close it at exec
    for _ in pieces:
        os.read(ready[0], 1)
        pids.append(mount.restart())
        os.write(may_go_on[1], b"x")
    writer.result()
    wait_until(lambda: outcome(backing.far.read, "file") == b"".join(pieces), "the upload")
    wait_until(lambda: all(map(has_ended, pids[:-1])), "the old processes to let go")
    for fd in ready + may_go_on:
        os.close(fd)


@pytest.mark.every_mode
def test_busy_readers_and_writers_notice_nothing(rig):
    data = rig.put("file", noise(16 * MIB))
    mount, stop = rig.mount(env=CHECKING, size="8M"), threading.Event()

    def read():
        while not stop.is_set():
            assert read_in_blocks(mount / "file") == data

    def write(name):
        while not stop.is_set():
            (mount / name).write_bytes(data[:2 * MIB])
            assert rig.stored(name) == data[:2 * MIB]
            os.unlink(mount / name)

    tasks = [in_thread(read), in_thread(read), in_thread(write, "a"), in_thread(write, "b")]
    try:
        for _ in range(5):
            mount.restart()
    finally:
        stop.set()
    results(tasks)


def test_an_open_that_the_kernel_is_retrying_gets_its_file(rig):
    """The file is replaced so often that a pause finds most readers between their two tries."""
    mount = rig.mount(backing=rig.source, env=CHECKING, ttl=0)
    with reading_a_file_that_is_replaced(rig, mount / "file"):
        for _ in range(8):
            mount.restart()


def test_an_open_that_is_retried_across_a_restart_outlasts_forty_look_ups(rig):
    """The kernel repeats a look-up whenever another thread has outdated its entry meanwhile. The
    look-ups of a retry open the file in the backing, which is where slowfs holds them."""
    def look_ups(control):
        """A path from the root would count too."""
        with open(os.open("stats.json", os.O_RDONLY, dir_fd=control)) as stats:
            return json.load(stats)["meta_misses"]

    def release_until_the_next_look_up(control):
        before = look_ups(control)
        while not reader.done() and look_ups(control) == before:
            opens = rig.slow.count("open")
            rig.slow.send("release")
            wait_until(lambda: reader.done() or rig.slow.count("open") > opens, "the next open")

    rig.put("file", b"first")
    mount = rig.mount(env=Clock(rig, is_stopped=True).environment, ttl=0, prefetch="off")
    os.symlink(mount / "file", rig.source / "link")
    gate = rig.slowfs()
    gate.send("stall readlink skip=1")  # between the kernel's two tries
    rig.slow.send("fail open ESTALE")
    reader = rig.fork(outcome, read_in_blocks, gate / "link")
    gate.wait_for("stalled")
    rig.slow.send("heal")
    mount.restart()

    rig.slow.send("stall open")
    gate.send("resume")
    rig.slow.wait_for("stalled")
    with opened(mount / ".crema") as control:
        for _ in range(40):
            replace_file(rig.source / "file", b"later")
            os.stat(mount / "file")
            release_until_the_next_look_up(control)
    was_waiting = not reader.done()
    rig.slow.send("resume")
    assert (reader.result(), was_waiting) == (b"later", True)
    assert rig.slow.count("open") > 40

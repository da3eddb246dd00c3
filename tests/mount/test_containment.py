"""One part hangs, with any number of callers waiting on it, and the others still get answers."""

import fcntl
import os
import resource
import signal
import time

import pytest

from harness.clock import Clock
from harness.files import (KIB, MIB, PAGE, make_empty_files, noise, opened, outcome, read_at,
                           read_in_blocks, write_at)
from harness.system import allow_open_files, read_mapped
from harness.threads import thread_count
from harness.users import STRANGER, run_as
from harness.waiting import PATIENCE_S, TTL, in_thread, results, wait_until

DATA = noise(3 * MIB)
CALLERS = 300  # more than any pool has regular slots


def promptly(function, *arguments):
    return in_thread(function, *arguments).result(PATIENCE_S)


class Site:
    """A backing with a healthy folder `local`, and a server of its own mounted at `nas`."""

    def __init__(self, rig):
        allow_open_files(4096)
        self.rig = rig
        self.far = rig.new_directory("far")
        (rig.source / "nas").mkdir()
        self.nas = rig.slowfs(at=rig.source / "nas", source=self.far)
        self.names = [f"nas/{number % 10}/{number}" for number in range(CALLERS)]
        for name in self.names:
            path = self.far / name.removeprefix("nas/")
            path.parent.mkdir(exist_ok=True)
            path.touch()
            os.truncate(path, MIB)
        rig.put("local/file", DATA)
        rig.put("local/log", b"old")

    def mount(self, *flags, **settings):
        self.view = self.rig.mount(*flags, backing=self.rig.source, **settings)
        return self.view

    def use_local(self):
        folder = self.view / "local"
        assert read_in_blocks(folder / "file") == DATA
        with opened(folder / "new", os.O_RDWR | os.O_CREAT) as fd:
            fcntl.flock(fd, fcntl.LOCK_EX)
            assert read_mapped(fd, os.write(fd, b"data"), 0) == b"data"
            os.pwrite(fd, b"D", 0)
            os.fsync(fd)
        assert self.rig.stored("local/new") == b"Data"
        os.rename(folder / "new", folder / "newer")
        os.unlink(folder / "newer")
        assert sorted(os.listdir(folder)) == ["file", "log"]
        wait_until(lambda: self.open_local_files() == 0, "the closes")

    def open_local_files(self):
        fds = f"/proc/{self.view.process.pid}/fd"
        return sum("/local/" in outcome(os.readlink, f"{fds}/{fd}") for fd in os.listdir(fds))


@pytest.fixture
def site(rig):
    return Site(rig)


def lock(path):
    with opened(path, os.O_RDWR) as fd:
        fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)


def sync(path):
    with opened(path, os.O_RDWR) as fd:
        os.fsync(fd)


CALLS = {
    "lookup": lambda path: os.path.exists(f"{path}.missing"),
    "statfs": lambda path: os.statvfs(path).f_namemax,
    "open": lambda path: read_at(path, 1),
    "read": lambda path: read_at(path, MIB) == bytes(MIB),
    "write": lambda path: write_at(path, bytes(1)),
    "setattr": lambda path: os.chmod(path, 0o600),
    "getxattr": lambda path: outcome(os.getxattr, path, "user.name"),
    "fsync": sync,
    "flock": lock,
    "flush": lambda path: read_at(path, 1),  # so it is the daemon's own close that hangs
}


@pytest.mark.parametrize("call", CALLS)
def test_a_submount_that_hangs_holds_up_only_its_own_callers(rig, site, call):
    mount = site.mount()
    for name in site.names:
        os.stat(mount / name)
    site.nas.send(f"stall {call}")
    stuck = [in_thread(CALLS[call], mount / name) for name in site.names]
    site.nas.wait_for("stalled", CALLERS)
    promptly(site.use_local)
    site.nas.send("heal")
    assert set(results(stuck)) == {CALLS[call](site.far / "0/0")}


def test_any_number_of_closes_that_hang_holds_up_no_open(rig, site):
    def limit_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))

    clock = Clock(rig, is_stopped=True)  # so that no wait ends by its deadline
    mount = site.mount(prefetch="off", prepare=limit_descriptors, env=clock.environment)
    fds = [os.open(mount / name, os.O_RDONLY) for name in site.names]
    site.nas.send("stall flush")
    for fd in fds:
        os.close(fd)
    site.nas.wait_for("stalled", 32)
    reading = in_thread(read_in_blocks, mount / "local/file")
    for _ in range(5):
        time.sleep(0.1)
        clock.advance(0.1)
    try:
        assert reading.result(PATIENCE_S) == DATA
    finally:
        site.nas.send("heal")


@pytest.mark.every_engine
@pytest.mark.parametrize("size", [PAGE, MIB])
def test_files_on_tape_hold_up_no_other_file_of_their_folder(rig, size):
    allow_open_files(4096)
    for number in range(CALLERS):
        rig.put(f"folder/{number}", b"%03d" % number)
        os.truncate(rig.source / f"folder/{number}", size)
    rig.put("folder/online", DATA)
    mount = rig.mount(prefetch="off", ttl="1h", size="16M")
    rig.slow.send(f"stall read times={CALLERS}")
    stuck = [in_thread(read_at, mount / f"folder/{number}", size) for number in range(CALLERS)]
    rig.slow.wait_for("stalled", CALLERS)

    for _ in range(2):
        assert promptly(read_in_blocks, mount / "folder/online") == DATA
    assert mount.stat("readahead_used_bytes") > len(DATA) / 2
    assert rig.slow.count("read_bytes") < 1.01 * len(DATA), "it was not cached"
    mount.assert_within_memory_bound(16 * MIB)
    rig.slow.send("heal")
    assert results(stuck) == [rig.stored(f"folder/{number}") for number in range(CALLERS)]


def test_read_ahead_that_hangs_leaves_room_for_other_streams(rig, site):
    def read_on(fd):
        return sum(map(len, iter(lambda: os.read(fd, 128 * KIB), b"")))

    for number in range(32):
        (site.far / f"stream-{number}").touch()
        os.truncate(site.far / f"stream-{number}", 8 * MIB)
    mount = site.mount(size="8M", kernel_cache="never")
    fds = [os.open(mount / f"nas/stream-{number}", os.O_RDONLY) for number in range(32)]
    for fd in fds:
        os.read(fd, 128 * KIB)
    site.nas.send("stall read")
    stuck = [in_thread(read_on, fd) for fd in fds]
    wait_until(lambda: mount.stat("readahead_bytes") >= 7 * MIB, "the pool to fill")
    time.sleep(0.5)  # until they count as stalled
    assert promptly(read_in_blocks, mount / "local/file") == DATA
    assert mount.stat("readahead_used_bytes") > len(DATA) / 2
    site.nas.send("heal")
    assert set(results(stuck)) == {8 * MIB - 128 * KIB}
    for fd in fds:
        os.close(fd)


def test_guesses_that_hang_do_not_end_the_guessing_elsewhere(rig, site):
    def stat_all(folder):
        return [os.stat(folder / name).st_size for name in os.listdir(folder)]

    make_empty_files(site.far / "many", 200)
    healthy = rig.new_directory("healthy")
    make_empty_files(healthy / "many", 200)
    (rig.source / "other").mkdir()
    rig.slowfs("latency=1ms", at=rig.source / "other", source=healthy)
    mount = site.mount()
    os.listdir(mount / "nas/many")
    site.nas.send("latency all 1ms")
    site.nas.send("stall lookup skip=100")
    stuck = in_thread(stat_all, mount / "nas/many")
    site.nas.wait_for("stalled", 16)
    time.sleep(0.5)  # until they count as stalled
    before = mount.stat("prefetch_used_names")
    promptly(stat_all, mount / "other/many")
    assert mount.stat("prefetch_used_names") - before > 100
    site.nas.send("heal")
    results([stuck])


def test_stats_that_hang_do_not_keep_healthy_pages_from_the_shared_tier(rig, site):
    for name in site.names:
        os.utime(rig.source / name, (0, 1))
    rig.put("local/large", noise(16 * MIB))
    mount = site.mount(ttl="1h", kernel_cache="never", prefetch="off", **rig.shared_tier())
    fds = [os.open(mount / name, os.O_RDONLY) for name in site.names[:20]]
    site.nas.send("stall getattr")
    for fd in fds:
        assert promptly(os.read, fd, MIB) == bytes(MIB)
    site.nas.wait_for("stalled", 4)
    time.sleep(1)  # until they are overdue
    assert promptly(read_in_blocks, mount / "local/large") == rig.stored("local/large")
    try:
        wait_until(lambda: mount.stat("shared_write_bytes") > 8 * MIB, "healthy pages to be sent")
    finally:
        site.nas.send("heal")
        for fd in fds:
            os.close(fd)


def test_a_close_that_hangs_keeps_no_other_lock_of_a_daemon_that_has_died(rig, site):
    mount = site.mount()
    names = [*site.names[:3], "local/log", *site.names[3:6]]
    fds = [os.open(mount / name, os.O_RDWR) for name in names]
    fcntl.flock(fds[3], fcntl.LOCK_EX)
    assert outcome(lock, rig.source / "local/log") == "EAGAIN"
    site.nas.send("stall flush")
    mount.process.kill()
    try:
        site.nas.wait_for("stalled")
        wait_until(lambda: outcome(lock, rig.source / "local/log") is None, "the lock to be free")
    finally:
        site.nas.send("heal")
        mount.wait()
        for fd in fds:
            outcome(os.close, fd)


def test_checks_that_hang_do_not_keep_a_change_from_a_healthy_mapping(rig, site):
    mount = site.mount(ttl=TTL)
    fds = [os.open(mount / name, os.O_RDONLY) for name in site.names[:200]]
    with opened(mount / "local/log") as fd:
        assert read_mapped(fd, 3, 0) == b"old"
        site.nas.send("stall getattr")
        site.nas.wait_for("stalled", 200)
        write_at(rig.source / "local/log", b"new")
        wait_until(lambda: promptly(os.pread, fd, 3, 0) == b"new", "the change")
    site.nas.send("heal")
    for fd in fds:
        os.close(fd)


@pytest.mark.parametrize("call", [os.statvfs, os.stat], ids=["statfs", "stat"])
def test_killed_health_checks_take_no_more_than_the_quota_of_their_name(rig, call):
    def limit_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (4096, 4096))

    regular, quota = 128, (4096 // 8 - 128) // 32
    most = regular + (quota if call is os.statvfs else 2 * quota)  # the name's, and the folder's
    rig.put("local/file", DATA)
    (rig.source / "nas").mkdir()
    nas = rig.slowfs(at=rig.source / "nas", source=rig.new_directory("far"))
    mount = rig.mount(backing=rig.source, ttl="1h" if call is os.statvfs else 0,
                      prepare=limit_descriptors)
    os.stat(mount / "nas")
    at_rest = thread_count(mount.process.pid)
    nas.send("stall all")
    for _ in range(2):
        checks = [rig.fork(call, mount / "nas") for _ in range(most + quota)]
        nas.wait_for("stalled", regular + quota)
        for check in checks:
            os.kill(check.pid, signal.SIGKILL)
        for check in checks:
            check.kill()
    assert promptly(read_in_blocks, mount / "local/file") == DATA
    assert nas.count("stalled") <= most
    assert thread_count(mount.process.pid) < at_rest + most + 32
    nas.send("reset")
    nas.send("heal")
    wait_until(lambda: nas.count("in_flight") == 0, "the calls to end")
    time.sleep(0.3)
    assert nas.count("statfs") <= most, "killed callers' calls stayed in the queue"


@pytest.mark.parametrize("folder", [".", "local"])
def test_the_first_look_up_of_a_submount_that_hangs_leaves_its_folder_unlocked(rig, folder):
    far = rig.new_directory("far")
    (far / "file").write_bytes(b"data")
    far.chmod(0o751)
    (rig.source / folder / "nas").mkdir(parents=True)
    nas = rig.slowfs(at=rig.source / folder / "nas", source=far)
    place = rig.mount(backing=rig.source) / folder
    nas.send("stall all")
    stuck = [in_thread(os.stat, place / "nas"), in_thread((place / "nas/file").read_bytes)]
    nas.wait_for("stalled")
    assert promptly((place / "new").write_bytes, b"new") == 3
    assert not any(caller.done() for caller in stuck)
    nas.send("heal")
    status, data = results(stuck)
    assert (status.st_mode, status.st_mtime, data) == (0o40751, far.stat().st_mtime, b"data")
    assert os.stat(place / "nas") == status


def test_a_stopped_sshfs_below_the_backing_leaves_the_rest_alone(rig):
    top = rig.new_directory("top")
    (top / "nas").mkdir()
    (top / "f").write_bytes(b"data")
    nas = rig.sshfs(at=top / "nas")
    mount = rig.mount(backing=top)
    os.statvfs(mount / "nas")
    nas.process.send_signal(signal.SIGSTOP)
    try:
        checks = [rig.start(["timeout", "1", "stat", "-f", mount / "nas"]) for _ in range(140)]
        assert {check.wait(PATIENCE_S) for check in checks} == {124}
        assert promptly((mount / "f").read_bytes) == b"data"
    finally:
        nas.process.send_signal(signal.SIGCONT)


def test_a_folder_that_hangs_does_not_stop_the_trimming_of_other_names(rig, site):
    """From Linux 6.18 on, trimming a name seldom needs its folder's lock."""
    names = [f"{number:0200}" for number in range(5000)]
    for name in names:
        rig.put(f"many/{name}", b"")
    mount = site.mount(prefetch="off", meta_size="1M", ttl="1s")
    for name in make_empty_files(site.far / "many", 300):
        os.stat(mount / "nas/many" / name)
    site.nas.send("stall create")
    stuck = in_thread((mount / "nas/many/new").touch)
    site.nas.wait_for("stalled")
    time.sleep(1)  # until it counts as hung, and its names have expired and so are the first to go
    for name in names:
        os.stat(mount / "many" / name)
    wait_until(lambda: mount.stat("meta_bytes") <= MIB, "the names to be trimmed")
    assert mount.stat("meta_evictions") > 1000
    site.nas.send("heal")
    results([stuck])


# The stats

@pytest.fixture
def hang_in_top(rig):
    def hang(mount):
        rig.await_idle()
        rig.slow.send("stall create")
        in_thread(outcome, (mount / "new").touch)
        rig.slow.wait_for("stalled")
        rig.slow.send("stall all")

    return hang


@pytest.mark.parametrize("ttl", [0, "5s"])
def test_the_first_use_of_the_stats_answers_while_a_change_hangs_in_the_top(rig, ctl, hang_in_top,
                                                                            ttl):
    mount = rig.mount(ttl=ttl)
    hang_in_top(mount)
    assert promptly(mount.stat, "capacity_bytes") == 64 * MIB
    for command in (["stats"], ["advise"], ["resize", "32M"], ["reset"]):
        promptly(ctl, command[0], mount.path, *command[1:])
    assert promptly(mount.stat, "capacity_bytes") == 32 * MIB


@pytest.mark.root
def test_the_stats_answer_another_user_and_after_the_kernel_has_dropped_its_names(rig, hang_in_top):
    rig.slow = rig.slowfs("allow_other")
    mount = rig.mount("allow_other", "local_permissions", "debug")
    rig.await_idle()
    rig.run("mount", "-i", "-o", "remount", mount.path)  # which drops the names that are unused
    wait_until(lambda: mount.log().count("opcode: LOOKUP") == 2, "the daemon's own look-up")
    hang_in_top(mount)
    assert run_as(rig, STRANGER, mount.stat, "capacity_bytes") == 64 * MIB


# The disk tier

@pytest.mark.every_engine
@pytest.mark.parametrize("calls", ["read", "all"])
def test_a_disk_that_hangs_is_set_aside_and_taken_back(rig, calls):
    disk = rig.slowfs(source=rig.new_directory("platter"))
    data = rig.put("file", noise(16 * MIB))
    mount = rig.mount(size="1M", ttl="1h", kernel_cache="never", disk=disk / "tier",
                      disk_size="64M")
    assert read_in_blocks(mount / "file") == data
    wait_until(lambda: mount.stat("disk_write_bytes") > 14 * MIB, "the disk to be written")
    disk.send(f"stall {calls}")
    readers = [in_thread(read_in_blocks, mount / "file") for _ in range(4)]
    assert results(readers, PATIENCE_S) == 4 * [data]
    assert mount.stat("disk_set_aside") == 1 and mount.stat("disk_timeouts") > 0
    assert mount.log().count("does not answer") == 1

    stalled = disk.count("stalled")
    assert promptly(read_in_blocks, mount / "file") == data
    assert disk.count("stalled") <= stalled + 1  # the writer may come to hang too
    disk.send("heal")
    wait_until(lambda: "answers again" in mount.log(), "the disk to be taken back")
    rig.slow.send("reset")
    assert read_in_blocks(mount / "file") == data
    assert rig.slow.count("read_bytes") < len(data) / 4
    assert (mount.stat("disk_set_aside"), mount.stat("disk_errors")) == (0, 0)


def test_a_respawn_goes_on_without_a_disk_that_hangs(rig):
    disk = rig.slowfs(source=rig.new_directory("platter"))
    rig.put("file", DATA)
    mount = rig.mount("respawn", disk=disk / "tier", disk_size="64M")
    disk.send("stall all")
    promptly(mount.crash)
    assert promptly(read_in_blocks, mount / "file") == DATA
    assert "it does not answer" in mount.log()
    disk.send("heal")
    rig.await_idle()
    mount.restart()
    assert mount.stat("disk_capacity_bytes") == 64 * MIB

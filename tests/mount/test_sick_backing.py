"""A backing that fails, hangs or goes away: errors reach the caller, and nothing is poisoned."""

import ctypes
import os
import signal
from concurrent.futures import wait

import pytest

from harness import system
from harness.files import MIB, PAGE, noise, opened, outcome, read_at, read_in_blocks, write_at
from harness.servers import Server
from harness.waiting import TTL, in_thread, outlast_ttl, results, wait_until

pytestmark = pytest.mark.every_mode

DATA = noise(MIB + 100)


@pytest.fixture(autouse=True)
def file(rig):
    rig.put("file", DATA)


@pytest.mark.parametrize("call", ["lookup", "open", "read"])
def test_an_error_reaches_the_reader_and_is_not_cached(rig, call):
    mount = rig.mount(ttl="forever")
    rig.slow.send(f"fail {call} EIO")
    assert outcome(read_in_blocks, mount / "file") == "EIO"
    rig.slow.send("heal")
    assert read_in_blocks(mount / "file") == DATA


def test_every_reader_of_a_failed_fetch_gets_the_error(rig):
    mount = rig.mount(ttl="forever")
    rig.slow.send("stall read")
    rig.slow.send("fail read EIO")
    readers = [in_thread(outcome, read_at, mount / "file", PAGE) for _ in range(8)]
    rig.slow.wait_for("stalled")
    wait_until(lambda: rig.slow.send("release") or all(r.done() for r in readers), "the readers")
    assert results(readers) == 8 * ["EIO"]


def test_a_failed_listing_is_an_error_and_not_a_short_list(rig):
    names = sorted(["file"] + [str(number) for number in range(500)])
    for name in names:
        (rig.source / name).touch()
    mount = rig.mount(ttl="forever")
    rig.slow.send("fail readdir EIO skip=1")
    assert outcome(os.listdir, mount) == "EIO"
    rig.slow.send("heal")
    assert sorted(os.listdir(mount)) == names


def test_short_reads_are_completed(rig):
    mount = rig.mount(ttl="forever")
    rig.slow.send("short read 3000")
    assert read_at(mount / "file", 100000, 1) == DATA[1:100001]
    assert read_in_blocks(mount / "file") == DATA


def test_a_short_read_and_then_an_error_is_not_the_end_of_the_file(rig):
    mount = rig.mount(ttl="forever")
    rig.slow.send("short read 5000")
    rig.slow.send("fail read EIO skip=1")
    assert outcome(read_in_blocks, mount / "file") == "EIO"
    rig.slow.send("heal")
    assert read_in_blocks(mount / "file") == DATA


def test_a_false_end_of_file_is_not_cached(rig):
    mount = rig.mount(ttl=TTL)
    rig.slow.send("short read 0")
    outcome(read_in_blocks, mount / "file")
    rig.slow.send("heal")
    outlast_ttl()
    assert read_in_blocks(mount / "file") == DATA


@pytest.mark.parametrize("call, finish", [("flush", lambda fd: os.close(os.dup(fd))),
                                          ("fsync", os.fsync)], ids=["close", "fsync"])
def test_a_late_enospc_reaches_the_writer_and_drops_what_was_lost(rig, call, finish):
    mount = rig.mount(ttl="forever")
    with opened(mount / "file", os.O_RDWR) as fd:
        os.pwrite(fd, bytes(4 * PAGE), 0)
        write_at(rig.source / "file", DATA)  # as a server does that took a write but lost it
        rig.slow.send(f"fail {call} ENOSPC")
        assert outcome(finish, fd) == "ENOSPC"
        rig.slow.send("heal")
    assert read_in_blocks(mount / "file") == DATA


@pytest.mark.parametrize("failure", ["flush ENOSPC", "getattr EIO"])
@pytest.mark.parametrize("truncate", [lambda path: os.truncate(path, 0),
                                      lambda path: path.write_bytes(b"")],
                         ids=["truncate", "O_TRUNC"])
def test_a_truncate_that_fails_after_taking_effect_is_shown(rig, truncate, failure):
    mount = rig.mount(ttl="forever")
    read_in_blocks(mount / "file"), os.stat(mount / "file")
    rig.slow.send("lag open,setattr 100ms")
    truncation = in_thread(outcome, truncate, mount / "file")
    wait_until(lambda: os.stat(rig.source / "file").st_size == 0, "the truncation")
    rig.slow.send(f"fail {failure}")
    results([truncation])
    rig.slow.send("heal")
    assert os.stat(mount / "file").st_size == 0
    assert read_in_blocks(mount / "file") == b""


def test_a_failed_change_of_names_changes_nothing(rig):
    mount = rig.mount(ttl="forever")
    os.listdir(mount)
    rig.slow.send("fail create,mkdir,unlink,rename,link,symlink EDQUOT")
    file, new = mount / "file", mount / "new"
    for change, *arguments in [(new.touch,), (new.mkdir,), (file.unlink,), (file.rename, new),
                               (os.link, file, new), (new.symlink_to, "file")]:
        assert outcome(change, *arguments) == "EDQUOT"
        assert os.listdir(mount) == ["file"]
        assert file.exists() and not new.exists()


def test_an_unsupported_call_on_one_file_does_not_switch_it_off_for_all(rig):
    with opened(rig.mount() / "file", os.O_RDWR) as fd:
        rig.slow.send("fail fallocate EOPNOTSUPP times=1")
        assert outcome(system.fallocate, fd, 0, 0, PAGE) is not None
        assert outcome(system.fallocate, fd, 0, 0, PAGE) is None


def test_a_failed_check_does_not_renew_the_cache(rig):
    mount = rig.mount(ttl=TTL)
    with opened(mount / "file") as fd:
        os.pread(fd, PAGE, 0)
        rig.slow.send("fail getattr,lookup EIO")
        write_at(rig.source / "file", b"new")
        outlast_ttl()
        assert outcome(os.pread, fd, 3, 0) in ("EIO", b"new")
        rig.slow.send("heal")
        assert os.pread(fd, 3, 0) == b"new"


STUCK_CALLS = {
    "read": lambda path: read_at(path, PAGE),
    "write": lambda path: write_at(path, b"data"),
    "lookup": lambda path: os.path.exists(path.with_suffix(".missing")),
}


@pytest.mark.parametrize("call", STUCK_CALLS)
def test_hits_and_stats_answer_while_hundreds_of_callers_are_stuck(rig, call):
    paths = [rig.source / f"cold-{number}" for number in range(300)]
    for path in paths:
        path.write_bytes(b"data")
    mount = rig.mount(ttl="1h", negative_ttl=0)  # or the listing would answer the look-ups
    read_in_blocks(mount / "file")
    os.listdir(mount)

    rig.slow.send(f"stall {call}")
    stuck = [in_thread(STUCK_CALLS[call], mount / path.name) for path in paths]
    rig.slow.wait_for("stalled", 8)
    rig.settle()
    rig.slow.send("stall all")
    answers = [in_thread(read_in_blocks, mount / "file"), in_thread(mount.stat, "capacity_bytes"),
               in_thread(lambda: os.stat(mount / "file").st_size)]
    assert results(answers, seconds=10) == [DATA, 64 * MIB, len(DATA)]
    assert not any(caller.done() for caller in stuck)

    rig.slow.send("heal")
    assert set(results(stuck)) == {STUCK_CALLS[call](paths[0])}


@pytest.mark.parametrize("call", ["read", "lookup"])
def test_a_stuck_reader_can_be_killed_and_service_resumes(rig, call):
    mount = rig.mount(ttl="1h")
    rig.slow.send(f"stall {call}")
    caller = rig.fork(STUCK_CALLS[call], mount / "file")
    rig.slow.wait_for("stalled")
    caller.kill()
    rig.slow.send("heal")
    assert read_in_blocks(mount / "file") == DATA


@pytest.mark.root
@pytest.mark.unsanitized
def test_a_handled_signal_gives_no_eintr_outside_the_daemons_pid_namespace(rig):
    """Such a caller's pid comes as 0. The C library is called directly, since Python retries."""
    def call_under_alarms():
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.siginterrupt(signal.SIGALRM, False)
        fd = os.open(place / "file", os.O_RDWR)
        os.write(fd, DATA[:10])
        rig.slow.send("latency all 250ms")
        signal.setitimer(signal.ITIMER_REAL, 0.02, 0.02)
        page = ctypes.create_string_buffer(PAGE)
        return [system.libc.access(bytes(place / "other"), os.F_OK),
                system.libc.pread(fd, page, PAGE, ctypes.c_long(MIB // 2)),
                system.libc.fsync(fd), system.libc.close(fd)]

    rig.put("other", b"")
    place = rig.new_directory("mount")
    Server(rig, ["unshare", "--pid", "--kill-child", rig.build.cremafs, rig.slow, place, "-f"],
           place)
    assert rig.fork(call_under_alarms).result() == [0, PAGE, 0, 0]


def test_a_killed_writer_is_held_until_its_write_has_ended(rig):
    """Or else that write could land after, and undo, one that was made after the writer died."""
    mount = rig.mount(ttl="1h")
    read_in_blocks(mount / "file")
    rig.slow.send("stall write")
    writer = rig.fork(write_at, mount / "file", b"early")
    rig.slow.wait_for("stalled")
    death = in_thread(writer.kill)
    assert not wait([death], timeout=0.3).done
    rig.slow.send("heal")
    results([death])
    assert read_in_blocks(mount / "file") == rig.stored("file") == b"early" + DATA[5:]


@pytest.mark.parametrize("leave", ["kill", "vanish"], ids=["dead", "unmounted"])
def test_a_lost_backing_gives_errors_until_it_is_mounted_again(rig, leave):
    def is_outage(result):
        return isinstance(result, str) and result != "ENOENT"

    rig.put("kept", DATA)
    mount = rig.mount(ttl=TTL)
    read_in_blocks(mount / "file"), read_in_blocks(mount / "kept"), os.listdir(mount)
    getattr(rig.slow, leave)()
    outlast_ttl()
    assert is_outage(outcome(os.listdir, mount))
    assert is_outage(outcome(read_in_blocks, mount / "file"))
    assert is_outage(outcome(os.stat, mount / "missing"))
    assert is_outage(outcome((mount / "new").write_bytes, b"new"))
    assert mount.stat("capacity_bytes") == 64 * MIB

    rig.slow.vanish()
    assert os.listdir(rig.slow.path) == [], "something was written under the bare mount point"
    changed = rig.put("file", noise(MIB + 100, seed=1))
    rig.slowfs(at=rig.slow.path).send("shift")
    wait_until(lambda: not is_outage(outcome(os.listdir, mount)), "the backing to be found")
    assert read_in_blocks(mount / "file") == changed
    assert read_in_blocks(mount / "kept") == DATA
    (mount / "new").write_bytes(b"new")
    assert rig.stored("new") == b"new"


def test_serve_stale_serves_what_is_cached_while_the_backing_is_away(rig):
    rig.put("cold", DATA)
    mount = rig.mount("serve_stale", ttl=TTL)
    read_in_blocks(mount / "file"), os.listdir(mount)
    rig.slow.vanish()
    outlast_ttl()
    assert read_in_blocks(mount / "file") == DATA
    assert sorted(os.listdir(mount)) == ["cold", "file"]
    assert isinstance(outcome(read_in_blocks, mount / "cold"), str)
    assert isinstance(outcome(write_at, mount / "file", b"new"), str)

    changed = rig.put("file", b"changed")
    rig.slowfs(at=rig.slow.path)
    wait_until(lambda: outcome(read_in_blocks, mount / "file") == changed, "fresh data")

"""The daemon under a service manager, and the units that ship with it."""

import os
import re
import shlex
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from harness.files import PAGE, noise, opened, outcome, read_in_blocks
from harness.manager import Manager
from harness.servers import is_mounted
from harness.threads import frozen, threads_of
from harness.waiting import in_thread, wait_until

UNITS = Path(__file__).parents[2] / "systemd"
FED = {"WATCHDOG": "1"}


def test_readiness_comes_once_the_mount_works_and_stopping_is_announced(rig):
    rig.put("file", b"data")
    place = rig.new_directory("new\nREADY=0")
    rig.slow.send("latency all 50ms")
    with Manager(rig) as manager:
        daemon = rig.start([rig.build.cremafs, rig.slow.path, place, "-f"], env=manager.environment)
        message = manager.hear()
        assert (place / "file").read_bytes() == b"data"
        assert message["READY"] == "1" and str(rig.slow.path) in message["STATUS"]
        daemon.send_signal(signal.SIGHUP)
        assert [manager.hear().keys(), manager.hear()] == [{"RELOADING", "MONOTONIC_USEC"},
                                                           {"READY": "1"}]
        daemon.terminate()
        assert manager.hear() == {"STOPPING": "1"}
        assert daemon.wait() == 0 and not is_mounted(place)


def test_a_failed_start_is_never_called_ready(rig):
    with Manager(rig) as manager:
        result = rig.attempt(rig.build.cremafs, rig.source, rig.scratch / "missing", "-f",
                             env=manager.environment)
        assert (result.returncode, manager.hear(0)) == (1, {})


def test_the_watchdog_is_fed_while_the_backing_hangs(rig):
    rig.put("file", noise(PAGE))
    with Manager(rig, watchdog_s=0.2) as manager:
        mount = rig.mount(ttl=0, env=manager.environment)
        assert manager.hear()["READY"] == "1"
        rig.slow.send("stall all")
        reader = in_thread(read_in_blocks, mount / "file")
        rig.slow.wait_for("stalled")
        manager.forget()
        assert [manager.hear() for _ in range(4)] == [FED] * 4
        assert not reader.done()
        rig.slow.send("heal")
        reader.result(15)


def test_the_watchdog_starves_while_no_request_is_answered(rig):
    with Manager(rig, watchdog_s=0.2) as manager:
        mount = rig.mount(backing=rig.source, env=manager.environment)
        assert (manager.hear()["READY"], manager.hear()) == ("1", FED)
        with frozen(mount.process.pid, "crema-request"):
            manager.forget()
            # Two feeds may have been earned just before.
            assert any(not manager.hear(0.7) for _ in range(3))
        assert manager.hear() == FED


def lose_replies(rig, pid):
    """From now on the request threads believe that they reply, and the kernel gets nothing."""
    log = rig.new_path("strace")
    threads = [f"--attach={thread}" for thread in threads_of(pid, "crema-request")]
    rig.start(["strace", "-o", log, "--trace=writev", "--inject=writev:retval=16", *threads],
              stderr=subprocess.DEVNULL)
    wait_until(lambda: log.exists() and "INJECTED" in log.read_text(), "a reply to be lost")


def test_the_watchdog_starves_while_the_probe_gets_no_answer_though_the_loop_turns(rig):
    with Manager(rig, watchdog_s=0.2) as manager:
        mount = rig.mount(backing=rig.source, env=manager.environment)
        assert (manager.hear()["READY"], manager.hear()) == ("1", FED)
        lose_replies(rig, mount.process.pid)
        manager.forget()
        assert any(not manager.hear(0.7) for _ in range(3))
        # As the watchdog would. The daemon must end, though its probe's request has been read.
        mount.kill()


def test_each_feed_is_earned_by_a_request_that_the_backing_never_sees(rig):
    with Manager(rig, watchdog_s=1) as manager:
        mount = rig.mount("debug", ttl=0, env=manager.environment)
        assert manager.hear()["READY"] == "1"
        rig.slow.send("reset")
        manager.forget()
        before = mount.log().count("opcode: GETXATTR")
        assert [manager.hear() for _ in range(6)] == [FED] * 6
        # One request may have been answered, and one feed sent, before the count.
        assert mount.log().count("opcode: GETXATTR") - before >= 4
        assert rig.slow.count("getxattr") == 0


def test_a_stuck_probe_cannot_keep_a_killed_daemons_connection_open(rig):
    with Manager(rig, watchdog_s=0.2) as manager:
        mount = rig.mount(backing=rig.source, env=manager.environment)
        assert (manager.hear()["READY"], manager.hear()) == ("1", FED)
        probe, = threads_of(mount.process.pid, "crema-probe")
        for thread, holds_device in [(mount.process.pid, True), (probe, False)]:
            held = [outcome(os.readlink, link) for link in Path(f"/proc/{thread}/fd").iterdir()]
            assert ("/dev/fuse" in held) == holds_device


def test_the_probe_leaves_the_mount_free_to_be_unmounted_while_the_backing_hangs(rig):
    with Manager(rig, watchdog_s=8) as manager:
        mount = rig.mount(ttl=0, env=manager.environment)
        rig.slow.send("stall all")
        assert (manager.hear()["READY"], manager.hear()) == ("1", FED)
        rig.run("fusermount3", "-u", mount.path)
        rig.slow.send("heal")
        assert mount.wait() == 0


def test_the_watchdog_is_fed_for_open_files_after_a_lazy_unmount(rig):
    rig.put("file", b"data")
    with Manager(rig, watchdog_s=0.2) as manager:
        mount = rig.mount(env=manager.environment)
        assert manager.hear()["READY"] == "1"
        with opened(mount / "file") as fd:
            rig.run("fusermount3", "-uz", mount.path)
            manager.forget()
            assert [manager.hear() for _ in range(4)] == [FED] * 4
            assert os.read(fd, 10) == b"data"
        assert mount.wait() == 0


def test_the_watchdog_is_fed_while_the_path_to_the_mount_point_hangs(rig):
    (rig.source / "inside").mkdir()
    with Manager(rig, watchdog_s=0.2) as manager:
        rig.mount(at=rig.slow / "inside", env=manager.environment)
        assert manager.hear()["READY"] == "1"
        rig.slow.send("stall all")
        rig.slow.wait_for("stalled")
        manager.forget()
        assert [manager.hear() for _ in range(4)] == [FED] * 4


def test_lines_for_the_journal_carry_their_priority(rig):
    ours, theirs = socket.socketpair()
    with ours, theirs:
        stream = os.fstat(theirs.fileno())
        journal = {"JOURNAL_STREAM": f"{stream.st_dev}:{stream.st_ino}"}
        rig.start([rig.build.cremafs, "-x"], stderr=theirs, env=journal).wait()
        assert ours.recv(4096).startswith(b"<3>unknown flag")
    assert rig.attempt(rig.build.cremafs, "-x", env=journal).stderr.startswith("cremafs: unknown")


def commands(unit, key, **variables):
    """A unit's command lines, as systemd would expand them."""
    def expand(word):
        return re.sub(r"%(\w)|\$\{?(\w+)\}?", lambda use: str(variables[use[1] or use[2]]), word)

    lines = re.findall(rf"^{key}=-?(.*)", (UNITS / unit).read_text(), re.MULTILINE)
    return [[expand(word) for word in shlex.split(line)] for line in lines]


@pytest.mark.parametrize("unit", ["system/cremafs@.service", "user/cremafs@.service"])
def test_a_units_commands_mount_and_recover_from_a_kill(rig, unit):
    rig.put("file", b"data")
    place = rig.scratch / "not yet/there"
    settings = {"f": rig.source, "i": "source", "t": rig.scratch, "E": rig.scratch,
                "MOUNTPOINT": place, "OPTIONS": ""}
    preparations = commands(unit, "ExecStartPre", **settings)
    start, = commands(unit, "ExecStart", **settings)
    for is_last in (False, True):
        for command in preparations:
            rig.attempt(*command)
        with Manager(rig) as manager:
            daemon = rig.start([rig.build.cremafs, *start[1:]], env=manager.environment)
            assert manager.hear()["READY"] == "1"
        assert (place / "file").read_bytes() == b"data"
        daemon.send_signal(signal.SIGTERM if is_last else signal.SIGKILL)
        daemon.wait()
        assert is_mounted(place) != is_last


def test_replace_dead_spares_a_living_mount_and_another_filesystem(rig):
    living, foreign = rig.mount(), rig.slowfs()
    rig.slow.vanish()
    foreign.kill()
    wait_until(lambda: living.stat("backing_state") == "away", "the backing to be missed")
    for place in (living.path, foreign.path):
        result = rig.attempt(rig.build.cremafs, rig.scratch / "no", place, "-o", "replace_dead")
        assert result.returncode == 1 and is_mounted(place)


def test_the_metrics_unit_leaves_a_file_for_the_node_exporter(rig):
    mount, folder = rig.mount(), rig.new_directory("textfiles")
    for command in commands("system/cremafs-metrics@.service", "ExecStart", f=mount.path, i="a",
                            TEXTFILES=folder):
        rig.run(*command)
    assert os.listdir(folder) == ["cremafs-a.prom"]
    assert "\ncremafs_hits_total 0\n" in (folder / "cremafs-a.prom").read_text()


@pytest.mark.unsanitized
@pytest.mark.parametrize("scope, folders", [("--system", ["system", "examples"]),
                                            ("--user", ["user"])])
def test_systemd_finds_no_fault_in_the_units(rig, scope, folders):
    copies, names = rig.new_directory("units"), []
    for unit in (unit for folder in folders for unit in (UNITS / folder).iterdir()):
        # systemd looks for a bare program name only where programs are installed.
        text = unit.read_text().replace("=cremafs %", f'="{rig.build.cremafs}" %')
        (copies / unit.name).write_text(text)
        names += [unit.name.replace("@", "@mnt-slow")] if unit.suffix != ".conf" else []
    result = rig.attempt("systemd-analyze", scope, "verify", "--man=no", *names, env={
        "SYSTEMD_UNIT_PATH": f"{copies}:", "XDG_RUNTIME_DIR": str(rig.new_directory("run"))})
    assert result.returncode == 0, result.stderr
    assert not re.search("cremafs|mnt-cached", result.stderr)


@pytest.mark.unsanitized
def test_no_setting_of_the_units_hides_the_mount_in_a_namespace():
    hiding = re.compile(r"Private|Protect|.*Paths$|Bind|Temporary|Root|Mount|Proc|DynamicUser")
    for scope in ("system", "user"):
        settings = re.findall(r"^(\w+)=", (UNITS / scope / "cremafs@.service").read_text(), re.M)
        assert "ExecStart" in settings and not list(filter(hiding.match, settings))

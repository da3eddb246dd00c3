"""The mounts that machine/root/etc sets up for the boot, and the units under a real systemd."""

import json
import os
import signal
from pathlib import Path

import pytest

from harness.files import MIB, opened, outcome
from harness.servers import is_mounted
from harness.threads import frozen, threads_of
from harness.waiting import wait_until
from harness.watchdog import mount_points

from .shares import give
from .units import ALICE, ALICES_HOME, AS_ALICE, Unit, start_service

EXPORT, SQUASHING_EXPORT = Path("/srv/export"), Path("/srv/squash")


def type_of(place):
    return mount_points()[place][0]


def assert_serves(place, export):
    name = f"probe-{os.urandom(4).hex()}"
    (export / name).write_bytes(b"data")
    assert Path(place, name).read_bytes() == b"data"
    assert json.loads(Path(place, ".crema/stats.json").read_text())["backing_read_bytes"] >= 4


def test_fstab_mounts_at_boot_and_its_unit_outlasts_a_restart(rig, ctl):
    assert type_of("/mnt/by-fstab") == "fuse.cremafs"
    assert_serves("/mnt/by-fstab", EXPORT)
    ctl("restart", "/mnt/by-fstab")
    assert_serves("/mnt/by-fstab", EXPORT)
    assert Unit(rig, r"mnt-by\x2dfstab.mount")["ActiveState"] == "active"


def test_an_automount_waits_for_the_first_use():
    assert type_of("/mnt/on-demand") == "autofs"
    assert_serves("/mnt/on-demand", EXPORT)
    assert type_of("/mnt/on-demand") == "fuse.cremafs"


def test_the_unit_starts_at_boot_after_its_backing(rig):
    unit = Unit(rig, "cremafs@mnt-squash.service")
    assert (unit["ActiveState"], unit["NRestarts"]) == ("active", "0")
    assert_serves("/mnt/by-unit", SQUASHING_EXPORT)


def test_the_units_restrictions_let_the_daemon_act_as_a_user(rig):
    home = SQUASHING_EXPORT / "alice"
    home.mkdir()
    give(home, ALICE, 0o700)
    script = "cd /mnt/by-unit/alice && echo one >file && echo two >>file && cat file"
    assert rig.run("sh", "-c", script, **AS_ALICE) == "one\ntwo\n"
    assert (home / "file").stat().st_uid == ALICE


def stat_of(place, key):
    return outcome(lambda: json.loads((place / ".crema/stats.json").read_text())[key])


def test_an_open_file_outlasts_a_restart_a_kill_and_a_hang_of_the_units_daemon(rig, ctl):
    rig.put("file", b"")
    unit, place = start_service(rig, rig.source, watchdog_s=12)
    main_pid = unit.pid()

    def hang():
        pid = stat_of(place, "daemon_pid")
        status = Path(f"/proc/{threads_of(pid, 'crema-request')[0]}/status")
        with frozen(pid, "crema-request"):
            wait_until(lambda: "zombie" in outcome(status.read_text), "the watchdog to kill")

    events = [lambda: ctl("restart", place, "-o", "size=8M"),
              lambda: os.kill(stat_of(place, "daemon_pid"), signal.SIGKILL), hang,
              lambda: ctl("restart", place)]
    try:
        with opened(place / "file", os.O_WRONLY | os.O_APPEND) as fd:
            for count, event in enumerate(events, 1):
                event()
                wait_until(lambda: stat_of(place, "restarts") == count, "a new daemon")
                os.write(fd, b"%d" % count)
        unit.order("reload")
        assert rig.stored("file") == b"1234" and stat_of(place, "capacity_bytes") == 8 * MIB
        assert (unit.pid(), unit["NRestarts"]) == (main_pid, "0")
        assert "stopped answering" in unit.journal() and "Watchdog" not in unit.journal()
    finally:
        unit.order("stop")
    assert unit["Result"] == "success" and not is_mounted(place)


def test_the_mount_outlasts_the_oom_killer(rig):
    rig.put("file", b"")
    unit, place = start_service(rig, rig.source, watchdog_s=30)
    try:
        with opened(place / "file", os.O_WRONLY) as fd:
            Path(f"/proc/{stat_of(place, 'daemon_pid')}/oom_score_adj").write_text("1000")
            Path("/proc/sysrq-trigger").write_text("f")
            wait_until(lambda: "OOM killer" in unit.journal(), "systemd to hear of the kill")
            wait_until(lambda: stat_of(place, "restarts") == 1, "a new daemon")
            os.write(fd, b"data")
        assert rig.stored("file") == b"data"
        assert (unit["ActiveState"], unit["NRestarts"]) == ("active", "0")
    finally:
        unit.order("stop")


def test_the_unit_comes_back_after_its_supervisor_is_killed(rig):
    rig.put("file", b"data")
    unit, place = start_service(rig, rig.source, watchdog_s=30)
    try:
        pid = unit.pid()
        os.kill(pid, signal.SIGKILL)
        unit.await_successor(pid)
        assert (place / "file").read_bytes() == b"data"
    finally:
        unit.order("stop")
    assert unit["Result"] == "success" and not is_mounted(place)


def test_the_user_unit_mounts_comes_back_after_a_kill_and_stops(rig):
    (EXPORT / "for-alice").write_bytes(b"data")
    place = ALICES_HOME / "cached/mnt-nfs"
    rig.run("systemctl", "start", f"user@{ALICE}")
    unit = Unit(rig, "cremafs@mnt-nfs.service", of_alice=True)
    unit.order("start")
    assert rig.run("cat", place / "for-alice", **AS_ALICE) == "data"
    assert outcome(os.listdir, place) == "EACCES"
    script = ("exec <for-alice; cremactl restart -q . && "
              "kill -9 $(sed -n 's/daemon_pid //p' .crema/stats) && sleep 1 && cat")
    assert rig.run("sh", "-c", f"cd {place}; {script}", **AS_ALICE) == "data"

    pid = unit.pid()
    os.kill(pid, signal.SIGKILL)
    unit.await_successor(pid)
    assert rig.run("cat", place / "for-alice", **AS_ALICE) == "data"
    unit.order("stop")
    assert unit["Result"] == "success" and not is_mounted(place)
    rig.run("systemctl", "stop", f"user@{ALICE}")


@pytest.mark.parametrize("name, export", [("by-fstab", EXPORT), ("by-unit", SQUASHING_EXPORT)],
                         ids=["fstab", "unit"])
def test_a_service_is_left_writing_for_the_shutdown(rig, name, export):
    """machine/check_shutdown.sh passes the verdict: the last write must reach the server."""
    log = export / f"last-words-{name}"
    log.touch()
    log.chmod(0o666)
    needs = "cremafs@mnt-squash.service" if name == "by-unit" else r"mnt-by\\x2dfstab.mount"
    script = (f"exec >>/mnt/{name}/{log.name}; trap 'echo stopped; exit' TERM; echo started; "
              "sleep infinity & wait")
    rig.run("systemd-run", f"--property=After={needs}", "sh", "-c", script)
    wait_until(lambda: log.read_text() == "started\n", "the service's first write")
    Path("/run", log.name).write_text(str(log))

"""Units of the guest's own systemd."""

import os
from pathlib import Path

from harness.servers import is_mounted
from harness.waiting import wait_until

ALICE, ALICES_HOME = 1000, Path("/home/alice")
AS_ALICE = {"user": ALICE, "group": ALICE, "extra_groups": []}


class Unit:
    def __init__(self, rig, name, of_alice=False):
        self.rig, self.name = rig, name
        self.scope = "--user" if of_alice else "--system"
        session = {"HOME": str(ALICES_HOME), "XDG_RUNTIME_DIR": f"/run/user/{ALICE}"}
        self.options = {**AS_ALICE, "env": session} if of_alice else {}

    def order(self, *words):
        return self.rig.run("systemctl", self.scope, *words, self.name, **self.options)

    def __getitem__(self, key):
        return self.order("show", "--value", "--property", key).strip()

    def pid(self):
        return int(self["MainPID"])

    def await_successor(self, pid):
        wait_until(lambda: self.pid() not in (0, pid) and self["ActiveState"] == "active",
                   f"{self.name} to be started again")

    def journal(self):
        return self.rig.run("journalctl", "--unit", self.name)


def start_service(rig, backing, watchdog_s, options=""):
    """An instance of the shipped unit, with a shorter watchdog. Returns it and its mount point.

    Scratch paths have dashes, so the instance's name has escapes.
    """
    instance = rig.run("systemd-escape", "--path", os.fspath(backing)).strip()
    place = rig.new_path("mount")
    Path(f"/etc/cremafs/{instance}.conf").write_text(
        f"MOUNTPOINT={place}\nOPTIONS=size=16M,{options}\n")
    unit = Unit(rig, f"cremafs@{instance}.service")
    overrides = Path(f"/run/systemd/system/{unit.name}.d")
    overrides.mkdir(parents=True)
    (overrides / "watchdog.conf").write_text(f"[Service]\nWatchdogSec={watchdog_s}\n")
    rig.run("systemctl", "daemon-reload")
    unit.order("start")
    assert is_mounted(place), "the unit has not read its settings"
    return unit, place

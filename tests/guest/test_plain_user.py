"""A user without privileges mounts through fusermount3, and steers the mount."""

import os

from harness.files import MIB, noise
from harness.servers import is_mounted
from harness.waiting import wait_until

from .shares import give
from .units import ALICE, AS_ALICE

BOB = 1001


def test_the_owner_of_a_mount_steers_it(rig, ctl, squashing):
    def held(key="resident_bytes"):
        return ctl.json("status", file, **AS_ALICE)[key]

    def stat(key):
        return ctl.json("stats", place, **AS_ALICE)[key]

    squashing.far.write("file", noise(MIB))
    place = rig.new_directory("mount")
    file = place / "file"
    for path, mode in [(squashing.far.path / "file", 0o600), (squashing.far.path, 0o700),
                       (place, 0o700)]:
        give(path, ALICE, mode)
    daemon = rig.start([rig.build.cremafs, squashing.path, place, "-f", "-o", "size=16M,ttl=1h"],
                       **AS_ALICE)
    wait_until(lambda: is_mounted(place), "the mount")

    ctl("warm", place, **AS_ALICE)
    assert held() == stat("backing_read_bytes") == MIB
    ctl("pin", file, **AS_ALICE)
    assert held("pinned_bytes") == MIB
    assert "denied" in ctl.refusal("evict", file, user=BOB, group=BOB, extra_groups=[])
    ctl("unpin", file, **AS_ALICE)
    assert (held(), held("pinned_bytes")) == (MIB, 0)
    ctl("evict", file, **AS_ALICE)
    assert held() == 0
    ctl("resize", place, "32M", **AS_ALICE)
    ctl("reset", place, **AS_ALICE)
    assert (stat("capacity_bytes"), stat("backing_read_bytes")) == (32 * MIB, 0)

    rig.run("fusermount3", "-u", place, **AS_ALICE)
    assert daemon.wait() == 0 and os.listdir(place) == []

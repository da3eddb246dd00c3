"""auto_shrink, on a cgroup's files that the test makes up."""

from harness.files import MIB, noise, read_in_blocks, replace_file
from harness.waiting import wait_until


class Cgroup:
    LIMIT = 1000 * MIB
    RESERVE = LIMIT // 10

    def __init__(self, rig):
        self.path = rig.new_directory("cgroup")
        self.stalled_us = 0
        (self.path / "memory.max").write_text(f"{self.LIMIT}\n")
        self.spare(500 * MIB)
        self.stall()

    def spare(self, size):
        replace_file(self.path / "memory.current", b"%d\n" % (self.LIMIT - self.RESERVE - size))

    def stall(self):
        self.stalled_us += 100_000
        replace_file(self.path / "memory.pressure",
                     b"some avg10=0.00 avg60=0.00 avg300=0.00 total=%d\n" % self.stalled_us)


def full_mount(rig, cgroup, size, floor):
    data = rig.put("file", noise(size))
    mount = rig.mount("auto_shrink", backing=rig.source, size=size, min_size=floor, ttl="forever",
                      kernel_cache="never", pressure_cgroup=cgroup.path)
    assert read_in_blocks(mount / "file") == data
    assert mount.stat("resident_bytes") > 0.9 * size
    return mount, data


def test_a_shortage_gives_memory_back_and_the_cache_regrows_after_it(rig):
    cgroup = Cgroup(rig)
    mount, data = full_mount(rig, cgroup, 24 * MIB, floor=8 * MIB)
    before = mount.memory_bytes("VmRSS")
    cgroup.spare(-50 * MIB)
    wait_until(lambda: mount.stat("resident_bytes") <= 8 * MIB, "the cache to shrink")
    if not rig.build.sanitized:
        wait_until(lambda: mount.memory_bytes("VmRSS") < before - 10 * MIB, "memory to go back")
    assert read_in_blocks(mount / "file") == data
    assert mount.stat("resident_bytes") <= mount.stat("capacity_bytes") == 8 * MIB

    cgroup.spare(500 * MIB)
    wait_until(lambda: "no longer short" in mount.log(), "the ceiling to rise")
    assert read_in_blocks(mount / "file") == data
    assert mount.stat("resident_bytes") > 20 * MIB
    assert mount.log().count("memory is short") == 1


def test_stalls_shrink_the_cache_though_memory_looks_spare(rig):
    cgroup = Cgroup(rig)
    mount, _ = full_mount(rig, cgroup, 8 * MIB, floor=MIB)
    wait_until(lambda: cgroup.stall() or mount.stat("resident_bytes") < 7 * MIB, "a smaller cache")


def test_the_machines_own_files_can_be_watched(rig):
    data = rig.put("file", noise(MIB))
    mount = rig.mount("auto_shrink", backing=rig.source, size="8M")
    assert read_in_blocks(mount / "file") == data
    assert MIB <= mount.stat("capacity_bytes") <= 8 * MIB


def test_a_folder_that_is_no_cgroup_is_refused(rig):
    result = rig.attempt(rig.build.cremafs, rig.source, rig.new_directory("mount"), "-o",
                         f"auto_shrink,pressure_cgroup={rig.source}")
    assert result.returncode == 1 and "neither a memory limit nor" in result.stderr

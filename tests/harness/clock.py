"""A daemon's clock that the test drives, so that no result depends on the machine's speed."""

import ctypes
import mmap

DAY_NS = 86400 * 10**9


class Clock:
    """Mount with `env=clock.environment`. The kernel's leases still run on real time."""

    def __init__(self, rig, is_stopped=False):
        """A stopped clock creeps, since the daemon orders events by their times."""
        path = rig.new_path("clock")
        path.write_bytes(bytes(8))
        with open(path, "r+b") as file:
            self.offset_ns = ctypes.c_uint64.from_buffer(mmap.mmap(file.fileno(), 0))
        self.offset_ns.value = DAY_NS
        self.environment = {
            "LD_PRELOAD": str(rig.build.directory / "tests/preload/driven_clock.so"),
            "CLOCK_OFFSET": str(path),
            "CLOCK_SLOWDOWN": "1000" if is_stopped else "1"}

    def advance(self, seconds):
        self.offset_ns.value += round(seconds * 10**9)

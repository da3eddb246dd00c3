"""A cgroup's files, made up, by which a test tells the daemon how much memory there is."""

from .files import MIB, replace_file


class Cgroup:
    def __init__(self, rig, limit=1000 * MIB):
        self.limit, self.reserve = limit, limit // 10
        self.path = rig.new_directory("cgroup")
        self.stalled_us = 0
        (self.path / "memory.max").write_text(f"{self.limit}\n")
        self.reclaimed_pages = 0
        self.spare(limit // 2)
        self.stall()
        self.reclaim()

    def spare(self, size):
        replace_file(self.path / "memory.current", b"%d\n" % (self.limit - self.reserve - size))

    def stall(self):
        self.stalled_us += 100_000
        replace_file(self.path / "memory.pressure",
                     b"some avg10=0.00 avg60=0.00 avg300=0.00 total=%d\n" % self.stalled_us)

    def reclaim(self):
        self.reclaimed_pages += 1000
        replace_file(self.path / "memory.stat",
                     b"inactive_file %d\npgsteal %d\n" % (MIB, self.reclaimed_pages))

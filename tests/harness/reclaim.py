"""Some machines reclaim page cache even with memory to spare.

A count that depends on the kernel keeping its pages is judged by what was reclaimed. Bytes never
depend on it.
"""

import ctypes
import os
import struct
import time
from pathlib import Path

from .files import PAGE
from .system import checked, libc, linux_version, pages_in_kernel_cache

CACHESTAT = 451  # the same on every architecture
STAT_REFRESH = Path("/proc/sys/vm/stat_refresh")


def pages_kept_or_reclaimed(fd):
    """Of one file: what the kernel's cache would hold but for reclaim. Before Linux 6.5, what it
    holds."""
    if linux_version() < (6, 5):
        return pages_in_kernel_cache(fd)
    whole_file, counts = ctypes.create_string_buffer(16), ctypes.create_string_buffer(40)
    checked(libc.syscall(CACHESTAT, fd, whole_file, counts, 0))
    cached, evicted = struct.unpack("Q16xQ8x", counts.raw)
    return cached + evicted


class Refaults:
    """Pages that were reclaimed and then read again, on the whole machine. Unlike pgsteal, this
    includes what DAMON pages out."""

    def __init__(self):
        self.before = self._pages_since_boot()

    def pages(self):
        """Each CPU keeps its latest counts to itself, until an interval ends or root asks."""
        if os.access(STAT_REFRESH, os.W_OK):
            STAT_REFRESH.read_bytes()
        else:
            time.sleep(2 * int(STAT_REFRESH.with_name("stat_interval").read_text()))
        return self._pages_since_boot() - self.before

    def bytes(self):
        return self.pages() * PAGE

    @staticmethod
    def _pages_since_boot():
        with open("/proc/vmstat") as counts:
            return int(dict(map(str.split, counts))["workingset_refault_file"])

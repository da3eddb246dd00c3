"""What the disk tier and the trace of the fixtures were made from."""

from harness.files import KIB, MIB

from .stage import DISK

DISK_OPTIONS = {"disk": DISK, "disk_size": "64M", "kernel_cache": "never"}
# Two segments, a page that is not full, and a file whose records were cleared.
DISK_FILES = {"large": MIB + 100 * KIB + 1, "deep/er/small": 100, "forgotten": 20 * KIB}

TRACE_PAGE = 16 * KIB
TRACE_FILES = {"a": 64 * TRACE_PAGE, "b": 64 * TRACE_PAGE, "c": 64 * TRACE_PAGE}
# A file, its first page and a count of pages. There is a restart after the first half.
TRACE_READS = [("abcab"[turn % 5], turn * turn % 53, 2 + turn % 6) for turn in range(200)]

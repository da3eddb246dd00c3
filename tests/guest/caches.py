"""The kernel's caches, which only a guest's tests may drop."""

import os
from pathlib import Path


def drop_caches():
    """In rounds: a folder goes only after its files, and ext4 spares extents just used."""
    for _ in range(3):
        os.sync()
        Path("/proc/sys/vm/drop_caches").write_text("3")

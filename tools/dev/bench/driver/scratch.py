"""The scratch folder, and the janitor that clears it away.

The janitor is a process of its own, so that it does its work even if the driver is killed.
"""

import contextlib
import os
import re
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path


def mounts_under(folder: Path) -> list[Path]:
    """Newest first. Touches none of them, so a hung server cannot block it."""
    lines = Path("/proc/self/mountinfo").read_bytes().splitlines()
    names = (re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), line.split(b" ")[4])
             for line in reversed(lines))
    return [path for path in map(Path, map(os.fsdecode, names)) if path.is_relative_to(folder)]


def clear_away(folder: Path) -> None:
    for mount in mounts_under(folder):
        subprocess.run(["fusermount3", "-uzq", mount])
    subprocess.run(["rm", "-rf", "--one-file-system", folder])


@contextlib.contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix="cremafs-bench.", dir=parent)).resolve()
    watched_end, held_end = os.pipe()
    janitor = os.fork()
    if janitor == 0:
        try:
            os.setsid()
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                signal.signal(number, signal.SIG_IGN)
            os.close(held_end)
            os.read(watched_end, 1)  # returns when the driver lets go or dies
            clear_away(folder)
        finally:
            os._exit(0)
    os.close(watched_end)
    try:
        yield folder
    finally:
        os.close(held_end)
        os.waitpid(janitor, 0)

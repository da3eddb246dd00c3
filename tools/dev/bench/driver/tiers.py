"""The work of the rows on the lower tiers.

A contender reads the file until its tier has all of it. Each sample then comes from a new server
process, with nothing of the file in its memory or the kernel's, so that every hit is the disk's or
memcached's.
"""

import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from . import clients
from .contenders import BARE, NULL_DISK
from .stage import Entrant, Stage
from .units import MIB
from .workloads import Samples, timed_fio

FILE_BYTES = 512 * MIB
MEMORY_OPTIONS = ("size=16M", "kernel_cache=never")
MOST_FILLING_PASSES = 10
AT_DEPTH_32 = {"ioengine": "libaio", "iodepth": 32}


def drop_kernel_copies(folder: Path) -> None:
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            os.fdatasync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def fill_tier(stage: Stage, while_stopped: Callable[[], None]) -> None:
    """A tier that falls behind drops pages, so one pass may not be enough."""
    for _ in range(MOST_FILLING_PASSES):
        sample = stage.measure(lambda: clients.fio(stage, "tier-sequential", runtime=0))
        if not sample["backing_bytes"]:
            return
        stage.restart(while_stopped)


def sample_after_restarts(entrant: Entrant, stage: Stage, job: str, changes: dict[str, object],
                          while_stopped: Callable[[], None] = lambda: None) -> Samples:
    if entrant.name not in (BARE, NULL_DISK):
        fill_tier(stage, while_stopped)
    while True:
        if entrant.name != BARE:
            stage.restart(while_stopped)
        yield timed_fio(entrant, stage, job, **changes)


def disk(entrant: Entrant, job: str, **changes: object) -> Samples:
    entrant.settings.data.provide(["tiered"], FILE_BYTES)
    with tempfile.TemporaryDirectory(dir=entrant.settings.disk_scratch) as name:
        cache = Path(name)
        if entrant.name == NULL_DISK:
            shutil.copy(entrant.settings.data.folder / "tiered", cache)
        with entrant.mount(*MEMORY_OPTIONS, f"disk={cache}", "disk_size=1G", cache=cache) as stage:
            yield from sample_after_restarts(entrant, stage, job, changes,
                                             lambda: drop_kernel_copies(cache))


def start_memcached(stage: Stage) -> tuple[str, ...]:
    """Returns the options that lead cremafs to it."""
    port_path, key_path = stage.folder / "port", stage.folder / "key"
    key_path.touch(0o600)
    key_path.write_bytes(os.urandom(32))
    server = stage.start("memcached", [
        "env", f"MEMCACHED_PORT_FILENAME={port_path}", "memcached", "-l", "127.0.0.1", "-p", "-1",
        "-m", str(2 * FILE_BYTES // MIB), "-u", "root"])

    def is_listening() -> bool:
        server.check_running()
        return port_path.exists()

    stage.deadline.wait_until(is_listening)
    stage.memcached = server
    return f"shared=127.0.0.1:{port_path.read_text().split()[-1]}", f"shared_key={key_path}"


def shared(entrant: Entrant, job: str, **changes: object) -> Samples:
    entrant.settings.data.provide(["tiered"], FILE_BYTES)
    prepare = None if entrant.name == BARE else start_memcached
    with entrant.mount(*MEMORY_OPTIONS, prepare=prepare) as stage:
        yield from sample_after_restarts(entrant, stage, job, changes)

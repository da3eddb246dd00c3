"""How long programs wait while a new daemon takes a full cache."""

import json
import sys

from . import clients, pause
from .processes import Command
from .stage import Entrant, Sample, Stage
from .units import GIB, KIB, PAGE_BYTES

FILES_A_GIB, FILES_A_FOLDER = 10_000, 1000
FILE_BYTES = GIB // FILES_A_GIB // PAGE_BYTES * PAGE_BYTES


def wait_during(stage: Stage, name: str, command: Command) -> Sample:
    line = [sys.executable, "-I", pause.__file__, name, *command]
    sample = stage.measure(lambda: dict(json.loads(stage.run("pause", line))))
    del sample["cpu_percent"]  # of two daemons, which cannot be subtracted
    return sample


def replace_daemon(entrant: Entrant, gib: float, by_crash: bool) -> Sample:
    names = [f"kept/{n // FILES_A_FOLDER}/{n}" for n in range(round(gib * FILES_A_GIB))]
    entrant.settings.data.provide(names, FILE_BYTES, sparse=True)
    steps = [("file", name, FILE_BYTES) for name in names]
    with entrant.mount("kernel_cache=never", "respawn", size=f"{round(gib * KIB)}M") as stage:
        clients.read(stage, steps, threads=4)
        if by_crash:
            return wait_during(stage, names[0], ["kill", "-9", f"{stage.stat('daemon_pid'):.0f}"])
        sample = wait_during(stage, names[0], [entrant.settings.programs.cremactl, "restart", "."])
        again = stage.measure(lambda: clients.read(stage, steps, threads=4), latency="0")
        return sample | {"backing_bytes": sample["backing_bytes"] + again["backing_bytes"]}

"""The rows that need a cgroup and NFS, and so run in the emulated guest."""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

from . import guest_reader
from .guest_reader import BARE, DEFAULT_SIZE
from .stage import Entrant, Sample, Stage

GUEST = Path(__file__).resolve().parents[3] / "guest.sh"
LARGE_SIZE = "100M"


def in_guest(entrant: Entrant, kernel: str, order: str) -> Sample:
    """One boot measures the kernel's own cache and both sizes."""
    programs = entrant.settings.programs
    share = Path(tempfile.mkdtemp(dir=entrant.settings.scratch))
    with contextlib.closing(Stage(share, entrant.deadline)) as stage:
        shutil.copy(programs.cremafs, share / "cremafs")
        shutil.copy(guest_reader.__file__, share / "reader.py")
        (share / "job").write_text(f"PATH=/share:$PATH python3 reader.py {order} results.json "
                                   f"{BARE} {LARGE_SIZE} {DEFAULT_SIZE}\n")
        stage.path = share
        stage.run("guest", ["env", f"CREMA_BUILD_DIR={programs.slowfs.parents[1]}", GUEST,
                            "--kernel", kernel, "--share", share, "--script", share / "job"])
        results = json.loads((share / "results.json").read_text())
    bare, large, default = (results[size]["hit_percent"]
                            for size in (BARE, LARGE_SIZE, DEFAULT_SIZE))
    return {"hit_percent": large, "default_hit_percent": default, "kernel_hit_percent": bare,
            "points_behind": bare - large, "default_points_behind": bare - default,
            "backing_bytes": results[LARGE_SIZE]["backing_bytes"]}

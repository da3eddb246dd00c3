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
SIZES = {"": LARGE_SIZE, "default_": DEFAULT_SIZE, "tiny_": "8M"}  # by the prefix of their figures


def in_guest(entrant: Entrant, kernel: str, order: str) -> Sample:
    """One boot measures the kernel's own cache and each size."""
    programs = entrant.settings.programs
    share = Path(tempfile.mkdtemp(dir=entrant.settings.scratch))
    with contextlib.closing(Stage(share, entrant.deadline)) as stage:
        shutil.copy(programs.cremafs, share / "cremafs")
        shutil.copy(guest_reader.__file__, share / "reader.py")
        (share / "job").write_text(f"PATH=/share:$PATH python3 reader.py {order} results.json "
                                   f"{BARE} {' '.join(SIZES.values())}\n")
        stage.path = share
        stage.run("guest", ["env", f"CREMA_BUILD_DIR={programs.slowfs.parents[1]}", GUEST,
                            "--kernel", kernel, "--share", share, "--script", share / "job"])
        results = json.loads((share / "results.json").read_text())
    bare = results[BARE]["hit_percent"]
    sample = {"kernel_hit_percent": bare, "backing_bytes": results[LARGE_SIZE]["backing_bytes"]}
    for prefix, size in SIZES.items():
        sample[f"{prefix}hit_percent"] = results[size]["hit_percent"]
        sample[f"{prefix}points_behind"] = bare - results[size]["hit_percent"]
    return sample

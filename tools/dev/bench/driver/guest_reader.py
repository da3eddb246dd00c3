"""Runs in the guest: reads files on NFS under a memory limit, bare and through cremafs.

Usage: guest_reader.py ORDER RESULT_FILE SIZE...
"""

import json
import os
import random
import subprocess
import sys
from pathlib import Path

MIB = 1 << 20
FILES, PASSES, LIMIT_BYTES = 192, 4, 128 * MIB
ZIPF_EXPONENT, ZIPF_READS_A_PASS, ZIPF_READS_A_SCANNED_FILE = 1.0, 2 * FILES, 4
SERVED, SHARE, MOUNT = Path("/srv/export/limit"), Path("/mnt/nfs"), Path("/mnt/limit")
CGROUPS = Path("/sys/fs/cgroup")
BARE, DEFAULT_SIZE = "bare", "default"


def schedule(order: str) -> list[int]:
    chance = random.Random(1)
    if order == "loop":
        return PASSES * list(range(FILES))
    if order == "shuffled":
        return [file for _ in range(PASSES) for file in chance.sample(range(FILES), FILES)]
    ranked = chance.sample(range(FILES), FILES)
    weights = [rank ** -ZIPF_EXPONENT for rank in range(1, FILES + 1)]
    if order == "zipf":
        return [file for _ in range(PASSES)
                for file in (*chance.choices(ranked, weights, k=ZIPF_READS_A_PASS), *range(FILES))]
    return [file for scanned in range(FILES)
            for file in (scanned, *chance.choices(ranked, weights, k=ZIPF_READS_A_SCANNED_FILE))]


def served_bytes() -> int:
    """What the NFS client has fetched from the server."""
    section = Path("/proc/self/mountstats").read_text().split(f" mounted on {SHARE} ")[1]
    return int(section.split("bytes:")[1].split()[4])


def read_in_cgroup(cgroup: Path, size: str, files: list[int]) -> None:
    """For a process of its own. The daemon inherits the cgroup."""
    (cgroup / "cgroup.procs").write_text("0")
    folder = SHARE / SERVED.name
    if size != BARE:
        options = [] if size == DEFAULT_SIZE else ["-o", f"size={size}"]
        subprocess.run(["cremafs", str(folder), str(MOUNT), *options], check=True)
        folder = MOUNT
    for file in files:
        with open(folder / str(file), "rb", buffering=0) as stream:
            while stream.read(MIB // 8):
                pass


def measure(size: str, files: list[int]) -> dict[str, float]:
    Path("/proc/sys/vm/drop_caches").write_text("3")
    for file in range(FILES):  # so that the server's cache is not charged to the reader
        (SERVED / str(file)).read_bytes()
    cgroup = CGROUPS / f"limit-{size}"
    cgroup.mkdir()
    (cgroup / "memory.max").write_text(str(LIMIT_BYTES))
    before = served_bytes()
    if (child := os.fork()) == 0:
        read_in_cgroup(cgroup, size, files)
        os._exit(0)
    if os.waitpid(child, 0)[1] != 0:
        sys.exit(f"the reader failed with size {size}")
    fetched = served_bytes() - before
    if size != BARE:
        subprocess.run(["umount", str(MOUNT)], check=True)
    return {"backing_bytes": fetched, "hit_percent": 100 * (1 - fetched / (len(files) * MIB))}


def main() -> None:
    order, result_file, *sizes = sys.argv[1:]
    SERVED.mkdir()
    MOUNT.mkdir()
    data = random.Random(1).randbytes(MIB)
    for file in range(FILES):
        (SERVED / str(file)).write_bytes(data)
    os.sync()
    (CGROUPS / "cgroup.subtree_control").write_text("+memory")
    Path(result_file).write_text(json.dumps({size: measure(size, schedule(order))
                                             for size in sizes}))


if __name__ == "__main__":
    main()

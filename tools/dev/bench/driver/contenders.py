"""How each contender is mounted. All may keep names and attributes for an hour."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .machine import version_of
from .processes import Command

CREMAFS = "cremafs"
CREMAFS_NEVER = "cremafs-never"
CREMAFS_ALWAYS = "cremafs-always"
CREMAFS_RESPAWN = "cremafs-respawn"
BARE = "bare"
RCLONE = "rclone"
PEERS = (RCLONE, "mergerfs", "bindfs")
NULL_CACHED = "null-cached"
NULL_DIRECT = "null-direct"
NULL_DISK = "null-disk"

AMPLE_SIZE = "1G"  # for the rows in which nothing need be evicted


@dataclass(frozen=True)
class Programs:
    cremafs: Path
    slowfs: Path
    nullfs: Path
    cremactl: Path


@dataclass(frozen=True)
class Plan:
    programs: Programs
    source: Path
    backing: Path
    mount: Path
    private: Path  # for the server's own files
    cache: Path  # for the data that it keeps in files
    size: str
    cremafs_options: tuple[str, ...]


def cremafs(plan: Plan, *last_options: str) -> Command:
    options = ",".join([f"size={plan.size}", "ttl=1h", *plan.cremafs_options, *last_options])
    return [plan.programs.cremafs, plan.backing, plan.mount, "-f", "-o", options]


def rclone(plan: Plan) -> Command:
    # It enforces its size only when it polls, by default once a minute.
    poll_interval = "1m" if plan.size == AMPLE_SIZE else "100ms"
    return ["rclone", "mount", plan.backing, plan.mount, "--config", plan.private / "rclone.conf",
            "--vfs-cache-mode", "full", "--cache-dir", plan.cache,
            "--vfs-cache-max-size", plan.size, "--vfs-cache-poll-interval", poll_interval,
            "--dir-cache-time", "1h", "--attr-timeout", "1h",
            "--vfs-fast-fingerprint"]  # or it reads each file whole at open, to hash it


def mergerfs(plan: Plan) -> Command:
    # With its default of one thread a core, it could not keep 32 slow reads in flight.
    options = "cache.files=auto-full,cache.attr=3600,cache.entry=3600,threads=32"
    return ["mergerfs", "-f", "-o", options, plan.backing, plan.mount]


def bindfs(plan: Plan) -> Command:
    options = "kernel_cache,attr_timeout=3600,entry_timeout=3600"
    if version_of(["bindfs", "--fuse-version"]).startswith("2."):
        options += ",big_writes"  # or writes are cut to 4 KiB; libfuse 3 refuses the option
    return ["bindfs", "-f", "--multithreaded", "--no-allow-other", "-o", options,
            plan.backing, plan.mount]


def nullfs(plan: Plan, handles: str) -> Command:
    return [plan.programs.nullfs, handles, plan.source / "hot", plan.mount]


# The bare directory needs no server of its own.
SERVERS: dict[str, Callable[[Plan], Command] | None] = {
    CREMAFS: cremafs,
    CREMAFS_NEVER: lambda plan: cremafs(plan, "kernel_cache=never"),
    CREMAFS_ALWAYS: lambda plan: cremafs(plan, "kernel_cache=always"),
    CREMAFS_RESPAWN: lambda plan: cremafs(plan, "respawn"),
    BARE: None,
    RCLONE: rclone,
    "mergerfs": mergerfs,
    "bindfs": bindfs,
    NULL_CACHED: lambda plan: nullfs(plan, "cached"),
    NULL_DIRECT: lambda plan: nullfs(plan, "direct"),
    NULL_DISK: lambda plan: [plan.programs.nullfs, "disk", plan.cache / "tiered", plan.mount],
}

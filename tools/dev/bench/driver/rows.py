"""The one table of rows: the work, who does it, and what cremafs must reach."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from . import memory_limit, patterns, programs, restarts, tiers, workloads
from .contenders import (BARE, CREMAFS, CREMAFS_ALWAYS, CREMAFS_NEVER, CREMAFS_RESPAWN, NULL_CACHED,
                         NULL_DIRECT, NULL_DISK, PEERS, RCLONE)
from .stage import Entrant, Sample, Stage
from .units import MIB
from .workloads import Samples, afresh

# How the figures of a sample read in a table.
LABELS = {
    "per_second": "operations/s",
    "mib_per_second": "MiB/s",
    "seconds": "s",
    "pause_s": "s of pause",
    "reads_a_file": "backing reads a file",
    "meta_bytes_a_file": "bytes of metadata a file",
    "cpu_percent": "% of a core",
    "backing_bytes": "bytes from the backing",
    "backing_calls": "backing calls",
    "fetched_kib_a_read": "KiB fetched a read",
    "hit_percent": "% hits by the backing's counts",
    "stats_hit_percent": "% hits by the stats",
    "calm_hit_percent": "% hits with no scan",
    "points_lost": "points lost to the scan",
    "never_hit_percent": "% hits with kernel_cache=never",
    "points_lent": "points lost to lending",
    "kernel_hit_percent": "% hits in the kernel's own cache",
    "default_hit_percent": "% hits at the default size",
    "tiny_hit_percent": "% hits at size=8M",
    "points_behind": "points behind the kernel",
    "default_points_behind": "points behind at the default size",
    "tiny_points_behind": "points behind at size=8M",
    "open_p99_us": "µs an open at p99",
    "p50_us": "µs a hit",
    "small_p50_us": "µs a hit at a tenth",
    "bytes_a_page": "bytes a page",
    "small_bytes_a_page": "bytes a page at a tenth",
    "latency_growth": "x the hit latency at a tenth",
    "memory_growth": "x the memory a page at a tenth",
}


@dataclass(frozen=True)
class Target:
    """A bound on a figure of cremafs: as it is, or as a ratio to the yardstick's."""

    figure: str
    bound: float
    is_ceiling: bool = False
    yardstick: str | None = None
    slack: float = 0  # added to the yardstick's figure


@dataclass(frozen=True)
class Row:
    name: str
    title: str
    workload: Callable[[Entrant], Samples]
    contenders: tuple[str, ...]
    targets: tuple[Target, ...]
    rate: str = "per_second"
    details: tuple[str, ...] = ()  # further figures; the first one is charted in place of the rate
    repeats_peers: bool = True  # if not, contenders that no target involves get one sample
    time_limit_s: float = 60

    def judged(self) -> set[str]:
        return {CREMAFS, CREMAFS_NEVER} | {t.yardstick for t in self.targets if t.yardstick}


MIB_S = "mib_per_second"
EVERYONE = (CREMAFS, BARE, *PEERS)
TIGHT = "size=300M"  # for 256 MiB
BOTH_MODES = (CREMAFS, CREMAFS_NEVER)


def times(bound: float, yardstick: str) -> Target:
    return Target("per_second", bound, yardstick=yardstick)


def at_most(bound: float, figure: str) -> Target:
    return Target(figure, bound, is_ceiling=True)


def hot(job: str, *options: str) -> Callable[[Entrant], Samples]:
    return afresh(partial(workloads.hot_afresh, job=job, options=options))


def direct(job: str) -> Callable[[Entrant], Samples]:
    return partial(workloads.hot, job=job, options=("kernel_cache=never",))


def respawn_row(name: str, title: str, workload: Callable[[Entrant], Samples]) -> Row:
    return Row(f"respawn-{name}", f"With and without respawn: {title}", workload,
               (CREMAFS, CREMAFS_RESPAWN), (Target("per_second", 1.03, True, CREMAFS_RESPAWN),))


def epoch_row(name: str, order: str, shuffled: bool) -> Row:
    return Row(name, f"96 files of 1 MiB through 64 MiB, {order}, epochs 3 to 6",
               afresh(partial(workloads.epochs, shuffled=shuffled)), (*BOTH_MODES, RCLONE),
               (Target("hit_percent", 58),), details=("hit_percent",), repeats_peers=False)


def write_row(block: str, block_title: str, writers: int, rate: str) -> Row:
    return Row(f"write-{block}-{writers}",
               f"{block_title} writes, {writers} writer{'s' if writers > 1 else ''}",
               afresh(partial(workloads.write, job=f"write-{block}", writers=writers)),
               EVERYONE, (times(0.85, BARE),), rate, repeats_peers=False)


def disk_row(name: str, work: str, rate: str, job: str, **changes: object) -> Row:
    return Row(f"disk-{name}", f"Hits in a cache on disk, {work}",
               partial(tiers.disk, job=job, **changes), (CREMAFS, RCLONE, NULL_DISK),
               (times(0.7, NULL_DISK), times(1, RCLONE)), rate)


def shared_row(name: str, work: str, rate: str, targets: tuple[Target, ...], job: str,
               **changes: object) -> Row:
    return Row(f"shared-{name}", f"Hits in memcached, {work}",
               partial(tiers.shared, job=job, **changes), (CREMAFS, BARE), targets, rate)


def sshfs_row(name: str, work: str, share: float, run: Callable[[Entrant], Sample]) -> Row:
    return Row(f"sshfs-{name}", f"On sshfs: {work}", afresh(run), (CREMAFS, BARE, RCLONE),
               (Target("seconds", share, is_ceiling=True, yardstick=BARE),), details=("seconds",),
               repeats_peers=False, time_limit_s=180)


def pattern_row(name: str, title: str, work: patterns.Work, *targets: Target) -> Row:
    return Row(f"pattern-{name}", f"On sshfs at {work.link.bytes_per_second / 1e6:g} MB/s: {title}",
               afresh(partial(patterns.run, work=work)), (CREMAFS, BARE, RCLONE), targets,
               details=("seconds", "backing_bytes"), repeats_peers=False, time_limit_s=600)


def share_of_bare(share: float) -> tuple[Target, Target]:
    return (Target("seconds", share, True, BARE),
            Target("backing_bytes", 1.3, True, BARE, slack=2 * MIB))


def tree_row(name: str, work: str, program: Callable[[Stage], Sample], when: str,
             share: float) -> Row:
    return sshfs_row(f"{name}-{when}", f"{work} of {programs.TREE_FILES} files, {when}", share,
                     partial(programs.on_tree, program=program, is_later=when == "later"))


STANDARD_ROWS = (
    Row("hot-random", "Hot file, buffered 4 KiB random", hot("hot-random"),
        (*EVERYONE, NULL_CACHED), (times(0.85, NULL_CACHED),)),
    Row("hot-sequential", "Hot file, buffered 1 MiB sequential", hot("hot-sequential"),
        (*EVERYONE, NULL_CACHED), (times(0.85, NULL_CACHED),), MIB_S),
    Row("tight-random", "Hot file that fills 85% of size, 4 KiB random", hot("hot-random", TIGHT),
        (CREMAFS, NULL_CACHED), (times(0.85, NULL_CACHED), at_most(0, "backing_bytes"))),
    Row("tight-sequential", "Hot file that fills 85% of size, 1 MiB sequential",
        hot("hot-sequential", TIGHT), (CREMAFS, NULL_CACHED),
        (times(0.85, NULL_CACHED), at_most(0, "backing_bytes")), MIB_S),
    Row("tight-files", "2,048 hot files that fill 85% of size, read whole",
        afresh(partial(workloads.hot_files, options=(TIGHT,))), (CREMAFS, CREMAFS_ALWAYS),
        (times(0.85, CREMAFS_ALWAYS), at_most(0, "backing_bytes"))),
    Row("direct-random", "Hot file, kernel_cache=never, 4 KiB random", direct("hot-random"),
        (CREMAFS, NULL_DIRECT), (times(1.2, NULL_DIRECT),)),
    Row("direct-sequential", "Hot file, kernel_cache=never, 1 MiB sequential",
        direct("hot-sequential"), (CREMAFS, NULL_DIRECT), (times(0.85, NULL_DIRECT),), MIB_S),
    Row("direct-deep", "Hot file, kernel_cache=never, O_DIRECT 4 KiB at depth 32",
        direct("hot-deep"), (*EVERYONE, NULL_DIRECT), (times(0.85, NULL_DIRECT),)),
    respawn_row("random", "Hot file, buffered 4 KiB random", hot("hot-random")),
    respawn_row("direct", "Hot file, kernel_cache=never, 4 KiB random", direct("hot-random")),
    respawn_row("files", "2,048 hot files, read whole",
                afresh(partial(workloads.hot_files, options=()))),
    Row("cold-stream", "Cold stream, one reader, 128 KiB calls",
        afresh(partial(workloads.cold, job="cold-stream")), EVERYONE, (times(13, BARE),), MIB_S),
    Row("cold-random", "Cold random 4 KiB at depth 32",
        afresh(partial(workloads.cold, job="cold-random")), EVERYONE,
        (times(0.92, BARE), at_most(5, "fetched_kib_a_read"))),
    Row("tar-cold", "tar of 400 files of 8 KiB, cold", afresh(partial(workloads.tar, warm=False)),
        EVERYONE, (times(1.5, BARE),), repeats_peers=False),
    Row("tar-warm", "tar of 400 files of 8 KiB, warm", afresh(partial(workloads.tar, warm=True)),
        EVERYONE, (times(50, BARE), at_most(0, "backing_calls")), repeats_peers=False),
    tree_row("git", "git status", programs.git_status, "cold", 0.2),
    tree_row("git", "git status", programs.git_status, "later", 0.15),
    tree_row("grep", "grep -r", programs.grep, "cold", 0.25),
    tree_row("grep", "grep -r", programs.grep, "later", 0.06),
    sshfs_row("compile", "compile with 120 headers in 6 folders, again", 0.5,
              partial(programs.searching, program=programs.compile_headers)),
    sshfs_row("import", "import 40 Python packages, again", 0.7,
              partial(programs.searching, program=programs.import_packages)),
    sshfs_row("shuffled", "1,000 files of 110 KiB, shuffled, cold", 0.6, programs.shuffled),
    sshfs_row("untar", "untar 80 files and remove them", 1.1, programs.untar),
    pattern_row("head", "the first 1 MB of 20 tables", patterns.HEAD, *share_of_bare(1.1)),
    pattern_row("zip", "60 members of a zip of 1,000", patterns.ZIP, *share_of_bare(1.1)),
    pattern_row("tac", "a log of 4 MiB, backwards", patterns.TAC, *share_of_bare(0.15)),
    pattern_row("column", "400 bytes of each MiB", patterns.COLUMN, *share_of_bare(0.2)),
    pattern_row("tail", "the last lines of 20 tables", patterns.TAIL, *share_of_bare(0.6)),
    pattern_row("labels", "400 labels among 400 pictures", patterns.LABELS_ONLY,
                at_most(24 * MIB, "backing_bytes")),
    pattern_row("sparse-labels", "400 labels among 4,000 pictures", patterns.SPARSE_LABELS_ONLY,
                at_most(24 * MIB, "backing_bytes")),
    Row("epochs-small", "900 files of 110 KiB through 64 MiB, shuffled, epochs 3 to 6",
        afresh(workloads.small_epochs), (CREMAFS,), (at_most(0.4, "reads_a_file"),),
        details=("reads_a_file", "hit_percent")),
    epoch_row("epochs-ordered", "in order", shuffled=False),
    epoch_row("epochs-shuffled", "shuffled", shuffled=True),
    Row("hot-set-moves", "Four hot sets in turn through 64 MiB", afresh(workloads.moving_hot_set),
        (CREMAFS,), (at_most(2, "points_lent"),), details=("hit_percent", "never_hit_percent")),
    Row("zipf-scan", "Zipf reads while a large scan runs", afresh(workloads.zipf_with_scan),
        BOTH_MODES, (at_most(3, "points_lost"),), details=("hit_percent", "calm_hit_percent")),
    write_row("4k", "4 KiB", 1, "per_second"),
    write_row("4k", "4 KiB", 8, "per_second"),
    write_row("1m", "1 MiB", 1, MIB_S),
    write_row("1m", "1 MiB", 8, MIB_S),
    disk_row("random", "4 KiB random", "per_second", "tier-random"),
    disk_row("deep", "4 KiB random at depth 32", "per_second", "tier-random", **tiers.AT_DEPTH_32),
    disk_row("sequential", "1 MiB sequential", MIB_S, "tier-sequential"),
    shared_row("random", "4 KiB random", "per_second", (times(5, BARE),), "tier-random"),
    shared_row("deep", "4 KiB random at depth 32", "per_second", (), "tier-random",
               **tiers.AT_DEPTH_32),
    shared_row("sequential", "1 MiB sequential", MIB_S, (), "tier-sequential"),
    Row("idle", "An idle mount", workloads.idle, (CREMAFS, *PEERS),
        (at_most(0.5, "cpu_percent"),), details=("cpu_percent",), repeats_peers=False),
    Row("idle-open", "An idle mount with 19,000 cached files held open",
        workloads.idle_with_open_files, (CREMAFS,),
        (at_most(1, "cpu_percent"), at_most(1000, "open_p99_us")),
        details=("cpu_percent", "open_p99_us"), time_limit_s=180),
)


def scale_rows(gib: float) -> list[Row]:
    files = round(gib * workloads.SCALE_FILES_A_GIB)
    rows = [Row(name, title, afresh(partial(workloads.growth, run=run, gib=gib)), (CREMAFS,),
                (at_most(1.25, "latency_growth"), at_most(1.05, "memory_growth"), *targets),
                details=("p50_us", "small_p50_us", "bytes_a_page", "small_bytes_a_page"),
                time_limit_s=1800)
            for name, title, run, targets in (
                ("scale-pages", f"4 KiB hits in a cache of {gib:g} GiB", workloads.many_pages, ()),
                ("scale-files", f"Open, read and close among {files:,} cached files",
                 workloads.many_files, (at_most(512, "meta_bytes_a_file"),)))]
    full = f"{gib:g} GiB in {round(gib * restarts.FILES_A_GIB):,} files"
    return rows + [
        Row(name, f"{event} with {full}",
            afresh(partial(restarts.replace_daemon, gib=gib, by_crash=by_crash)), (CREMAFS,),
            (at_most(1, "pause_s"), *targets), details=("pause_s",), time_limit_s=1800)
        for name, event, by_crash, targets in (
            ("scale-restart", "cremactl restart", False, (at_most(0, "backing_bytes"),)),
            ("scale-respawn", "A killed daemon", True, ()))]


def limit_rows(kernel: str) -> list[Row]:
    return [Row(f"limit-{order}", f"192 MiB on NFS within 128 MiB on Linux {kernel}, {title}",
                afresh(partial(memory_limit.in_guest, kernel=kernel, order=order)), (CREMAFS,),
                tuple(at_most(2, f"{prefix}points_behind") for prefix in memory_limit.SIZES),
                details=(*(f"{prefix}hit_percent" for prefix in memory_limit.SIZES),
                         "kernel_hit_percent"),
                time_limit_s=3600)
            for order, title in (("loop", "in order"), ("shuffled", "shuffled"),
                                 ("zipf", "Zipf with a scan in each pass"),
                                 ("zipf-once", "Zipf during a single scan"))]


def trace_row(keys: list[int], size: str) -> Row:
    return Row("trace", f"A trace of {len(keys):,} reads through size={size}",
               afresh(partial(workloads.replay, keys=keys, size=size)), BOTH_MODES, (),
               details=("hit_percent", "stats_hit_percent"), time_limit_s=60 + len(keys) / 2000)

"""What each row does. A workload yields one sample a repeat, for as long as it is asked."""

import contextlib
import itertools
import mmap
import random
import resource
import time
from collections.abc import Callable, Generator
from pathlib import Path

from . import clients
from .contenders import BARE
from .reader import Step
from .stage import Entrant, Sample, Stage
from .units import GIB, KIB, MIB, PAGE_BYTES

Samples = Generator[Sample, None, None]

HUGE_PAGE_ORDER, MOST_BALLAST_BYTES = 9, 2 * GIB
HOT_FILES, HOT_FILE_BYTES = 2048, 128 * KIB
WRITERS_FILE_BYTES = 16 * MIB
TAR_FILES, TAR_FILE_BYTES = 400, 8 * KIB
EPOCH_FILES = 96
SMALL_FILES, SMALL_FILE_BYTES = 900, 110 * KIB
HOT_SETS = ((0, 24), (24, 76), (76, 96), (0, 48))
ZIPF_PAGES, ZIPF_EXPONENT, ZIPF_THREADS = 32768, 0.9, 16
ZIPF_WARMING_READS, ZIPF_READS = 50_000, 32768
SCAN_CALL_BYTES, ZIPF_READS_A_SCAN_CALL = 128 * KIB, 16
HELD_FILES, OTHER_FILES, IDLE_AFTER_S = 19_000, 200, 3
SCALE_FILES_A_GIB, SCALE_FILES_A_FOLDER, SCALE_FILE_READS = 100_000, 1000, 20_000


def timed_fio(entrant: Entrant, stage: Stage, job: str, **changes: object) -> Sample:
    runtime = f"{round(entrant.settings.seconds * 1000)}ms"
    return stage.measure(lambda: clients.fio(stage, job, runtime=runtime, **changes))


def hot(entrant: Entrant, job: str, options: tuple[str, ...] = ()) -> Samples:
    entrant.settings.data.provide(["hot"], 256 * MIB)
    with entrant.mount(*options) as stage:
        if entrant.name != BARE:
            clients.fio(stage, "warm")
        while True:
            yield timed_fio(entrant, stage, job)


def scattered_free_bytes() -> int:
    """Free memory in blocks smaller than a huge page."""
    zones = Path("/proc/buddyinfo").read_text().splitlines()
    return sum(int(count) * mmap.PAGESIZE << order for zone in zones
               for order, count in enumerate(zone.split()[4:4 + HUGE_PAGE_ORDER]))


def hot_afresh(entrant: Entrant, job: str, options: tuple[str, ...]) -> Sample:
    """The kernel copies from scattered pages at half the rate, and hands those out first. A server
    that fills small pages of its own would use them up, so ballast does that for everyone."""
    ballast_bytes = min(scattered_free_bytes(), MOST_BALLAST_BYTES) + mmap.PAGESIZE
    with mmap.mmap(-1, ballast_bytes, flags=mmap.MAP_PRIVATE) as ballast:
        ballast.madvise(mmap.MADV_NOHUGEPAGE)
        ballast[::mmap.PAGESIZE] = bytes(ballast_bytes // mmap.PAGESIZE)
        with contextlib.closing(hot(entrant, job, options)) as samples:
            return next(samples)


def hot_files(entrant: Entrant, options: tuple[str, ...]) -> Sample:
    names = [f"hot-files/{n}" for n in range(HOT_FILES)]
    entrant.settings.data.provide(names, HOT_FILE_BYTES)
    steps = [("file", name, HOT_FILE_BYTES) for name in names]
    with entrant.mount(*options) as stage:
        clients.read(stage, 4 * steps)
        return stage.measure(lambda: clients.read(stage, 8 * steps))


def afresh(take_sample: Callable[[Entrant], Sample]) -> Callable[[Entrant], Samples]:
    """Makes a workload of a function that mounts anew for each sample."""
    return lambda entrant: (take_sample(entrant) for _ in itertools.count())


def cold(entrant: Entrant, job: str) -> Sample:
    entrant.settings.data.provide(["cold"], GIB)
    with entrant.mount() as stage:
        sample = timed_fio(entrant, stage, job)
    return sample | {"fetched_kib_a_read": sample["backing_bytes"] / KIB / sample["operations"]}


def write(entrant: Entrant, job: str, writers: int) -> Sample:
    entrant.settings.data.provide((f"written.{n}" for n in range(writers)), WRITERS_FILE_BYTES)
    with entrant.mount() as stage:
        return timed_fio(entrant, stage, job, numjobs=writers)


def tar(entrant: Entrant, warm: bool) -> Sample:
    entrant.settings.data.provide((f"small/{n}" for n in range(TAR_FILES)), TAR_FILE_BYTES)
    with entrant.mount() as stage:
        def archive() -> Sample:
            return clients.tar(stage, "small", TAR_FILES, TAR_FILE_BYTES)

        if warm:
            archive()
        return stage.measure(archive)


def epochs(entrant: Entrant, shuffled: bool) -> Sample:
    names = [f"epoch/{n}" for n in range(EPOCH_FILES)]
    entrant.settings.data.provide(names, MIB)
    chance = random.Random(1)
    steps = [("file", name, MIB) for _ in range(6)
             for name in (chance.sample(names, len(names)) if shuffled else names)]
    first_two, last_four = steps[:2 * EPOCH_FILES], steps[2 * EPOCH_FILES:]
    with entrant.mount(size="64M") as stage:
        clients.read(stage, first_two)
        sample = stage.measure(lambda: clients.read(stage, last_four))
    return sample | {"hit_percent": 100 * (1 - sample["backing_bytes"] / (len(last_four) * MIB))}


def small_epochs(entrant: Entrant) -> Sample:
    """In calls of a third of a file, as buffered readers make them."""
    names = [f"samples/{n}" for n in range(SMALL_FILES)]
    entrant.settings.data.provide(names, SMALL_FILE_BYTES)
    chance = random.Random(1)
    steps = [("pieces", name, SMALL_FILE_BYTES) for _ in range(6)
             for name in chance.sample(names, len(names))]
    first_two, last_four = steps[:2 * SMALL_FILES], steps[2 * SMALL_FILES:]
    with entrant.mount(size="64M") as stage:
        clients.read(stage, first_two, threads=4)
        reads_before = stage.settled_counts()["read"]
        sample = stage.measure(lambda: clients.read(stage, last_four, threads=4))
        reads = stage.counts()["read"] - reads_before
    asked_bytes = len(last_four) * SMALL_FILE_BYTES
    return sample | {"reads_a_file": reads / len(last_four),
                     "hit_percent": 100 * (1 - sample["backing_bytes"] / asked_bytes)}


def moving_hot_set(entrant: Entrant) -> Sample:
    """The first set is lent to the kernel, and the later ones need that room."""
    names = [f"epoch/{n}" for n in range(EPOCH_FILES)]
    entrant.settings.data.provide(names, MIB)
    steps = [("file", name, MIB) for first, end in HOT_SETS for name in 6 * names[first:end]]

    def hit_percent(*options: str) -> Sample:
        with entrant.mount(*options, size="64M") as stage:
            sample = stage.measure(lambda: clients.read(stage, steps))
        return sample | {"hit_percent": 100 * (1 - sample["backing_bytes"] / (len(steps) * MIB))}

    never_percent = hit_percent("kernel_cache=never")["hit_percent"]
    sample = hit_percent()
    return sample | {"never_hit_percent": never_percent,
                     "points_lent": never_percent - sample["hit_percent"]}


def zipf_steps() -> list[Step]:
    chance = random.Random(1)
    pages = chance.sample(range(ZIPF_PAGES), ZIPF_PAGES)
    weights = [rank ** -ZIPF_EXPONENT for rank in range(1, ZIPF_PAGES + 1)]
    return [("page", "zipf", page)
            for page in chance.choices(pages, weights, k=ZIPF_WARMING_READS + ZIPF_READS)]


def zipf_run(entrant: Entrant, warming: list[Step], steps: list[Step]) -> Sample:
    with entrant.mount(size="32M") as stage:
        clients.read(stage, warming)
        # A harmless rule, whose strikes count the reads of this file apart from the scan's.
        stage.tell_slowfs("lag read 1us file=zipf")
        sample = stage.measure(lambda: clients.read(stage, steps, ZIPF_THREADS))
        return sample | {"hit_percent": 100 * (1 - stage.counts()["injected"] / ZIPF_READS)}


def zipf_with_scan(entrant: Entrant) -> Sample:
    entrant.settings.data.provide(["zipf"], ZIPF_PAGES * PAGE_BYTES)
    entrant.settings.data.provide(["cold"], GIB)
    steps = zipf_steps()
    warming, calm = steps[:ZIPF_WARMING_READS], steps[ZIPF_WARMING_READS:]
    mixed: list[Step] = []
    for start in range(0, ZIPF_READS, ZIPF_READS_A_SCAN_CALL):
        mixed += [("scan", "cold", SCAN_CALL_BYTES), *calm[start:start + ZIPF_READS_A_SCAN_CALL]]
    calm_percent = zipf_run(entrant, warming, calm)["hit_percent"]
    sample = zipf_run(entrant, warming, mixed)
    return sample | {"calm_hit_percent": calm_percent,
                     "points_lost": calm_percent - sample["hit_percent"]}


def idle(entrant: Entrant) -> Samples:
    """Straight after work, so that polling which goes on too long is seen."""
    entrant.settings.data.provide(["hot"], 256 * MIB)
    with entrant.mount() as stage:
        while True:
            clients.read(stage, [("page", "hot", page) for page in range(1024)])
            yield stage.measure(lambda: clients.rest(entrant.settings.seconds))


def time_opens(paths: list[Path]) -> list[float]:
    """Spaced out, so that they meet whatever the daemon does from time to time."""
    times_us = []
    for path in paths:
        started = time.perf_counter()
        with path.open("rb", buffering=0):
            times_us.append(1e6 * (time.perf_counter() - started))
        time.sleep(0.001)
    return sorted(times_us)


def idle_with_open_files(entrant: Entrant) -> Samples:
    names = [f"held/{number % 100}/{number}" for number in range(HELD_FILES + OTHER_FILES)]
    entrant.settings.data.provide(names, PAGE_BYTES, sparse=True)
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    with entrant.mount("ttl=5s") as stage, contextlib.ExitStack() as held:
        clients.read(stage, 3 * [("file", name, PAGE_BYTES) for name in names])
        for name in names[:HELD_FILES]:
            held.enter_context((stage.path / name).open("rb", buffering=0)).read(PAGE_BYTES)
        time.sleep(IDLE_AFTER_S)
        while True:
            sample = stage.measure(lambda: clients.rest(entrant.settings.seconds))
            times_us = time_opens(10 * [stage.path / name for name in names[HELD_FILES:]])
            yield sample | {"open_p99_us": times_us[len(times_us) * 99 // 100]}


def replay(entrant: Entrant, keys: list[int], size: str) -> Sample:
    """One read at a time, so the backing's speed cannot change the hit ratio, and is left high."""
    entrant.settings.data.provide(["traced"], (max(keys) + 1) * PAGE_BYTES, sparse=True)
    steps = [("page", "traced", key) for key in keys]
    with entrant.mount("readahead=0", size=size) as stage:
        sample = stage.measure(lambda: clients.read(stage, steps), latency="0")
        return sample | {
            "hit_percent": 100 * (1 - sample["backing_bytes"] / (len(keys) * PAGE_BYTES)),
            "stats_hit_percent": 100 * stage.stat("hit_ratio")}


def fill_and_measure(entrant: Entrant, gib: float, fill: Callable[[Stage], object],
                     hit: Callable[[Stage], Sample]) -> Sample:
    size_mib = round(gib * KIB)
    with entrant.mount("kernel_cache=never", size=f"{size_mib}M") as stage:
        empty_bytes = stage.server.resident_bytes()
        fill(stage)
        sample = hit(stage)
        pages = stage.stat("resident_bytes") / PAGE_BYTES
        return sample | {"bytes_a_page": (stage.server.resident_bytes() - empty_bytes) / pages,
                         "meta_bytes_a_file": stage.stat("meta_bytes") / pages}


def many_pages(entrant: Entrant, gib: float) -> Sample:
    """The file is a little smaller than the cache, so that every read hits."""
    size_bytes = int(0.9 * gib * KIB) * MIB
    file = {"filename": f"large.{size_bytes}", "size": size_bytes}
    entrant.settings.data.provide([f"large.{size_bytes}"], size_bytes, sparse=True)
    return fill_and_measure(entrant, gib, lambda stage: clients.fio(stage, "warm", loops=1, **file),
                            lambda stage: timed_fio(entrant, stage, "hot-random", **file))


def many_files(entrant: Entrant, gib: float) -> Sample:
    names = [f"many/{n // SCALE_FILES_A_FOLDER}/{n}" for n in range(round(gib * SCALE_FILES_A_GIB))]
    entrant.settings.data.provide(names, PAGE_BYTES, sparse=True)
    steps = [("file", name, PAGE_BYTES) for name in names]
    chosen = random.Random(1).choices(steps, k=SCALE_FILE_READS)
    return fill_and_measure(entrant, gib, lambda stage: clients.read(stage, steps, threads=4),
                            lambda stage: stage.measure(lambda: clients.read(stage, chosen)))


def growth(entrant: Entrant, run: Callable[[Entrant, float], Sample], gib: float) -> Sample:
    small, large = run(entrant, gib / 10), run(entrant, gib)
    return large | {"small_p50_us": small["p50_us"], "small_bytes_a_page": small["bytes_a_page"],
                    "latency_growth": large["p50_us"] / small["p50_us"],
                    "memory_growth": large["bytes_a_page"] / small["bytes_a_page"]}

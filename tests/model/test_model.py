"""Random operations from many threads, with outside changes and faults, and every result checked.

Each round mounts afresh with options drawn from its seed, and runs side by side:
  - tree.py: workers with a tree each, who do everything to a plain twin directory as well;
  - shared.py: readers and writers who race on the same files;
  - shelf.py: with the lower tiers on, files that rest long enough to be served from them;
  - steering.py: in some rounds, pins, warming, evictions and resizes;
  - weather.py: storms of errors, short transfers and late answers in the backing.
A seed fixes the options and each worker's dice, but not how the threads interleave.
"""

import collections
import math
import random
import threading
from concurrent.futures import FIRST_EXCEPTION, wait

import pytest

from harness.files import assert_same_tree
from harness.waiting import TTL, in_thread, outlast_ttl

from .shared import shared_workers
from .shelf import shelf_workers
from .steering import Steersman
from .tree import TreeWorker
from .weather import Weather

QUICK_ROUNDS, QUICK_ROUND_S = 4, 4
LONG_ROUND_S = 30
EXTENSIONS = 8
TREE_WORKERS = 6


def pytest_generate_tests(metafunc):
    options = metafunc.config.option
    if options.model_minutes:
        rounds, seconds = math.ceil(options.model_minutes * 60 / LONG_ROUND_S), LONG_ROUND_S
    else:
        rounds, seconds = 6 if options.full else QUICK_ROUNDS, QUICK_ROUND_S
    metafunc.parametrize("seed, seconds, variant", [
        pytest.param(seed, seconds, options_for(seed), id=f"seed{seed}")
        for seed in range(options.seed, options.seed + rounds)])


def options_for(seed):
    """Any six seeds in a row cover every mode on every engine."""
    dice = random.Random(f"{seed} options")
    return {
        "kernel_cache": ("always", "auto", "never")[seed % 3],
        "io": ("threads", "uring")[seed % 2],
        "size": dice.choice(["1M", "2M", "64M"]),
        "page_size": dice.choice(["4K", "4K", "16K", "64K"]),
        "readahead": dice.choice(["0", "256K", "32M"]),
        "write": dice.choice(["through", "through", "around"]),
        "ttl": TTL,
        "meta_size": dice.choice(["1M", "32M"]),
        **dice.choice([{}, {}, {"expire_after_access": "200ms"}, {"expire_after_write": "500ms"}]),
    }


def tiers_for(rig, seed):
    """Half of the rounds have both lower tiers, and a memory so small that they are used."""
    if seed % 4 not in (1, 2):
        return {}
    tiers = {**rig.disk_tier("4M" if seed % 8 < 4 else "64M"), **rig.shared_tier(), "size": "1M"}
    if "expire_after_write" in rig.variant:  # the disk dates its pages in whole seconds
        tiers["expire_after_write"] = "3s"
    return tiers


def both_tiers_have_served(mount):
    stats = mount.stats()
    return stats["disk_hits"] > 0 and stats["shared_hits"] > 0


def run_side_by_side(steps, seconds):
    """Repeats each step on a thread of its own, until time is up or one of them fails."""
    stop = threading.Event()

    def repeat(step):
        while not stop.is_set():
            step()

    tasks = [in_thread(repeat, step) for step in steps]
    failed, _ = wait(tasks, seconds, FIRST_EXCEPTION)
    stop.set()
    wait(tasks)
    for task in [*failed, *tasks]:
        task.result()


@pytest.mark.time_limit(LONG_ROUND_S + 90)
def test_the_mount_agrees_with_the_model(rig, seed, seconds, variant):
    is_local = seed % 5 == 4  # a disk has birth times and no weather
    tiers = tiers_for(rig, seed)
    print("options:", variant | tiers, "on a disk" if is_local else "on slowfs")
    mount = rig.mount(backing=rig.source if is_local else rig.slow, **tiers)
    weather = Weather(rig.slow, f"{seed} weather")
    trees = [TreeWorker(rig, mount, weather, f"tree{number}", seed)
             for number in range(TREE_WORKERS)]
    workers = trees + shared_workers(rig, mount, weather, seed)
    workers += shelf_workers(rig, mount, weather, seed) if tiers else []
    workers += [Steersman(rig, mount, seed)] if seed % 4 in (0, 2) else []
    steps = [worker.step for worker in workers] + ([] if is_local else [weather.step])

    try:
        run_side_by_side(steps, seconds)
        for _ in range(EXTENSIONS):  # a starved machine gets little done in a quick round
            weather.clear_up()
            if tiers and not both_tiers_have_served(mount):
                run_side_by_side(steps, QUICK_ROUND_S)
    finally:
        weather.clear_up()
        for worker in workers:
            worker.close()

    outlast_ttl()
    for tree in trees:
        assert_same_tree(tree.source, tree.twin)
    assert_same_tree(mount, rig.source, times=True)

    tally = sum((worker.tally for worker in workers), collections.Counter())
    print(f"{tally.total()} checked:", dict(tally.most_common()))
    assert all(worker.tally for worker in workers), "a worker checked nothing"
    assert is_local or rig.slow.count("injected") > 0, "no fault struck"
    if tiers:
        stats = mount.stats()
        print({key: stats[key] for key in stats if key.startswith(("disk_", "shared_"))})
        assert both_tiers_have_served(mount), "a tier served nothing"
        assert stats["disk_errors"] == 0, "the disk tier saw damage"

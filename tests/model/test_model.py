"""Random operations from many threads, with outside changes and faults, and every result checked.

Each round mounts afresh with options drawn from its seed, and runs side by side:
  - tree.py: workers with a tree each, who do everything to a plain twin directory as well;
  - shared.py: readers, writers, mappings, locks and outside changes that race on the same files;
  - shelf.py: with the lower tiers on, files that rest long enough to be served from them;
  - users.py: in most rounds as root, several users with private and shared folders;
  - killing.py: programs that are killed while the backing sits on their calls;
  - steering.py: in some rounds, pins, warming, evictions and resizes;
  - restarting.py: restarts, and in rounds of their own, crashes;
  - weather.py: storms of errors, short transfers and late answers in the backing.
A seed fixes the options and each worker's dice, but not how the threads interleave.
"""

import collections
import math
import os
import random
import threading
from concurrent.futures import FIRST_EXCEPTION, wait

import pytest

from harness.files import MIB, assert_same_tree, describe, noise, read_in_blocks
from harness.users import OWNER, acting_as
from harness.waiting import PATIENCE_S, SLOWDOWN, TTL, in_thread, outlast_ttl, wait_until

from .killing import KINDS, Killer
from .restarting import Crashes, Restarter
from .shared import shared_workers
from .shelf import shelf_workers
from .steering import Steersman
from .tree import TreeWorker
from .users import UsersWorker
from .weather import Weather

QUICK_ROUNDS, QUICK_ROUND_S = 4, 4
LONG_ROUND_S = 30
EXTENSIONS = 8
TREE_WORKERS = 6
# The daemon then checks its own structures at each round of housekeeping, and aborts on a fault.
CHECKING = {"CREMAFS_CHECK_INVARIANTS": "1"}


def pytest_generate_tests(metafunc):
    if "seed" not in metafunc.fixturenames:
        return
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
        tiers["expire_after_write"] = f"{3 * SLOWDOWN}s"
    if "expire_after_access" in rig.variant:  # memory must fill in that time, to evict anything
        tiers["expire_after_access"] = f"{200 * SLOWDOWN}ms"
    return tiers


def users_for(seed):
    """How the backing treats callers, as slowfs's option. None is a round of one user."""
    kinds = [None, None, "root_squash", "as_caller", "as_caller", "root_squash", "as_caller"]
    return kinds[seed % len(kinds)] if os.geteuid() == 0 else None


def as_user(user, step):
    def run():
        with acting_as(user):
            step()

    return run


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
    ended, stuck = wait(tasks, 4 * PATIENCE_S)  # the watchdog cannot free a thread that polls
    for task in [*failed, *ended]:
        task.result()
    assert not stuck, "a worker's step never ended"


@pytest.mark.time_limit(LONG_ROUND_S + 90)
def test_the_mount_agrees_with_the_model(rig, seed, seconds, variant):
    is_local = seed % 5 == 4  # a disk has birth times and no weather
    tiers, users = tiers_for(rig, seed), users_for(seed)
    print("options:", variant | tiers, "on a disk" if is_local else "on slowfs", "users:", users)
    is_squashed = users == "root_squash" and not is_local
    user = OWNER if is_squashed else None  # who does the work that is otherwise root's
    for path in (rig.scratch, rig.source) if is_squashed else ():
        os.chown(path, user, user)

    slow = rig.slowfs("allow_other", users) if users else rig.slow
    flags = ["allow_other", "local_permissions"] if users else []
    backing = rig.source if is_local else slow
    mount = rig.mount(*flags, backing=backing, env=CHECKING, **tiers)
    if tiers:
        neighbour = rig.mount(*flags, backing=backing, env=CHECKING, **{
            name: value for name, value in tiers.items() if not name.startswith("disk")})
    weather = Weather(slow, f"{seed} weather")

    roots_workers = [] if is_local else [Killer(rig, mount, slow, weather, seed, user)]
    households = [UsersWorker(rig, mount, weather, "users", seed, user)] if users else []
    roots_workers += households + [Restarter(mount, weather, seed)]
    steersman = Steersman(rig, mount, weather, seed, is_squashed)
    if seed % 4 in (0, 2):
        roots_workers.append(steersman)
    with acting_as(user):
        trees = [TreeWorker(rig, mount, weather, f"tree{number}", seed)
                 for number in range(TREE_WORKERS)]
        workers = trees + shared_workers(rig, mount, weather, seed)
        shelves = shelf_workers(rig, mount, neighbour, weather, seed) if tiers else []
        workers += shelves
    steps = [as_user(user, worker.step) for worker in workers]
    steps += [worker.step for worker in roots_workers] + ([] if is_local else [weather.step])
    workers += roots_workers

    try:
        run_side_by_side(steps, seconds)
        for extension in range(EXTENSIONS):  # a starved machine gets little done in a quick round
            weather.clear_up()
            if not all(worker.tally for worker in workers):
                run_side_by_side(steps, QUICK_ROUND_S)
            elif tiers and not both_tiers_have_served(mount):
                steersman.make_memory_small()  # it may have left room for every shelf
                if extension == EXTENSIONS // 2 and "expire_after_access" in tiers:
                    mount.restart("expire_after_access=1m")  # pages expire before memory fills
                run_side_by_side([as_user(user, shelf.step) for shelf in shelves], QUICK_ROUND_S)
    finally:
        weather.clear_up()
        for worker in workers:
            worker.close()

    outlast_ttl()
    for tree in trees:
        assert_same_tree(tree.source, tree.twin)
    for household in households:
        household.check_all()
    with acting_as(user):
        assert sorted(os.listdir(mount)) == sorted(os.listdir(rig.source))
        for name in set(os.listdir(mount)) - ({"users"} if is_squashed else set()):
            assert describe(mount / name, times=True) == describe(rig.source / name, times=True)
            assert_same_tree(mount / name, rig.source / name, times=True)

    tally = sum((worker.tally for worker in workers), collections.Counter())
    print(f"{tally.total()} checked:", dict(tally.most_common()))
    assert all(worker.tally for worker in workers), "a worker checked nothing"
    assert is_local or slow.count("injected") > 0, "no fault struck"
    if tiers:
        stats = mount.stats()
        print({key: stats[key] for key in stats if key.startswith(("disk_", "shared_"))})
        assert both_tiers_have_served(mount), "a tier served nothing"
        assert stats["disk_errors"] == 0, "the disk tier saw damage"


@pytest.mark.time_limit(LONG_ROUND_S + 90)
def test_the_mount_agrees_with_the_model_although_its_daemon_is_killed(rig, seed, seconds, variant):
    mount = rig.mount("respawn", backing=rig.source, env=CHECKING)
    crashes = Crashes(mount, f"{seed} crashes", seconds)
    trees = [TreeWorker(rig, mount, crashes, f"tree{number}", seed)
             for number in range(TREE_WORKERS)]
    workers = trees + shared_workers(rig, mount, crashes, seed)
    try:
        run_side_by_side([crashes.step] + [worker.step for worker in workers], seconds)
    finally:
        for worker in workers:
            worker.close()

    outlast_ttl()
    for tree in trees:
        assert_same_tree(tree.source, tree.twin)
    assert_same_tree(mount.path, rig.source, times=True)
    assert mount.stat("restarts") == crashes.crash_count > 0
    assert sum(worker.tally.total() for worker in workers) > 100


@pytest.mark.parametrize("delay, variant", [("stall", {"io": "uring"}),
                                            ("hold", {"io": "threads"})], ids=["stall", "hold"])
def test_a_caller_is_killed_in_every_kind_of_slow_call(rig, delay):
    """A round leaves the kinds to chance. Here each is met, before its work and after it."""
    large = rig.put("large", noise(16 * MIB))
    mount = rig.mount(ttl=0, size="8M", readahead=0, env=CHECKING)
    killer = Killer(rig, mount, rig.slow, Weather(rig.slow, "never started"), delay)
    for moves_files in (True, False):
        killer.kill_in(KINDS, delay, moves_files)
        wait_until(lambda: rig.slow.count("in_flight") == rig.slow.count("open_files") == 0,
                   "the abandoned calls to end and their files to close")
        assert read_in_blocks(mount / "large") == large  # reclaims whatever they have left
    killer.close()
    assert [kind for kind in KINDS if killer.tally[f"killed_in_{kind}"] != 2] == []

"""What each release stored opens whole in today's build. tests/stored has the fixtures."""

import json
import mmap
import sys
from pathlib import Path

import pytest

pytest.register_assert_rewrite("stored")

from harness.files import PAGE, outcome, read_in_blocks  # noqa: E402
from stored.restarts import SCENES  # noqa: E402
from stored.samples import DISK_FILES, DISK_OPTIONS, TRACE_PAGE, TRACE_READS  # noqa: E402
from stored.stage import (content, enter_namespaces, lay_disk, on_stage,  # noqa: E402
                          set_boot_clock, unpack)

FIXTURES = Path(__file__).parents[1] / "stored/fixtures"


def each_fixture(pattern):
    paths = sorted(FIXTURES.glob(f"*/{pattern}"))
    assert paths
    names = [f"{path.parent.name}-{path.name.split('.')[0]}" for path in paths]
    return pytest.mark.parametrize("path", paths, ids=names)


def require(rig, step, what):
    if error := rig.fork(outcome, step).result():
        pytest.skip(f"cannot have {what}: {error}")


@each_fixture("disk.tar.xz")
def test_a_disk_tier_gives_every_page_that_it_had(rig, path):
    def check():
        lay_disk(unpack(path))
        mount = rig.mount(prefetch="off", **DISK_OPTIONS)
        pages = sum(-(-size // PAGE) for name, size in DISK_FILES.items() if name != "forgotten")
        assert mount.stat("disk_resident_bytes") == pages * PAGE
        for name, size in DISK_FILES.items():
            rig.slow.send("reset")
            assert read_in_blocks(mount / name) == content(name, size)
            assert rig.slow.count("read_bytes") == (size if name == "forgotten" else 0)
        assert (mount.stat("disk_hits"), mount.stat("disk_errors")) == (pages, 0)
        mount.stop()

    require(rig, enter_namespaces, "a mount namespace")
    on_stage(rig, DISK_FILES, check)


def lru_hits(pages, capacity):
    recent, hits = [], 0
    for page in pages:
        hits += page in recent
        recent = [page, *(other for other in recent if other != page)][:capacity]
    return hits


@each_fixture("trace")
def test_a_trace_replays_the_reads_that_were_made(rig, path):
    pages = [(name, first + step) for name, first, count in TRACE_READS for step in range(count)]
    capacities = [8, 32, 64, 128, 256]
    sizes = ",".join(str(capacity * TRACE_PAGE) for capacity in capacities)
    rows = json.loads(rig.run(rig.build.cremasim, "--json", "--policy=lru", "--size", sizes, path))
    assert [(row["pages"], row["requests"], row["hits"]) for row in rows] == [
        (capacity, len(pages), lru_hits(pages, capacity)) for capacity in capacities]


@each_fixture("restart-*.tar.xz")
def test_the_state_of_a_restart_is_taken_over(rig, path):
    if (sys.byteorder, sys.maxsize, mmap.PAGESIZE) != ("little", 2**63 - 1, PAGE):
        pytest.skip("the state is that of a little-endian 64-bit machine with 4K pages")
    require(rig, lambda: enter_namespaces() or set_boot_clock(10**9), "mount and time namespaces")
    scene = SCENES[path.name.removeprefix("restart-").removesuffix(".tar.xz")]
    on_stage(rig, scene.files, lambda: scene(rig).take_over(rig.build.cremafs, unpack(path)))

"""The .crema folder, the truth of its numbers, and the trace file."""

import json
import os
import random
import re
from pathlib import Path

import pytest

from harness.files import MIB, PAGE, noise, opened, outcome, read_at, read_in_blocks, write_at
from harness.system import linux_version

PROMISED_KEYS = {
    "hits", "misses", "hit_ratio", "backing_reads", "backing_read_bytes", "backing_writes",
    "backing_write_bytes", "resident_bytes", "capacity_bytes", "kernel_bytes", "evictions",
    "rejections", "expirations", "invalidations", "load_penalty_avg_us", "io_engine"}


def parse(text):
    return dict(line.split(" ", 1) for line in text.splitlines())


def test_the_text_and_the_json_hold_the_same_flat_keys(rig):
    rig.put("file", noise(MIB))
    mount = rig.mount()
    read_in_blocks(mount / "file")
    text, stats = parse((mount / ".crema/stats").read_text()), mount.stats()
    assert list(text) == list(stats)
    assert PROMISED_KEYS <= set(stats)
    assert all(isinstance(value, (int, float, str)) for value in stats.values())
    assert all(type(stats[key])(text[key]) == stats[key] for key in PROMISED_KEYS)


def test_the_manual_describes_every_key_and_no_other(rig):
    manual = (Path(__file__).parents[2] / "docs/stats.md").read_text()
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", manual, re.MULTILINE))
    assert set(re.findall(r"`(\w+)`", first_cells)) == set(rig.mount().stats())


def test_the_hit_ratio_is_called_a_lower_bound_once_the_kernel_may_answer(rig):
    rig.put("file", noise(PAGE))
    for mode, kind in [("never", "exact"), ("always", "lower_bound")]:
        mount = rig.mount(kernel_cache=mode)
        read_in_blocks(mount / "file")
        assert mount.stat("hit_ratio_kind") == kind


def test_small_reads_of_one_page_in_a_row_count_once(rig):
    rig.put("file", noise(8 * PAGE))
    mount = rig.mount(kernel_cache="never", ttl="forever")
    for hit_ratio in (0, 0.5):
        read_in_blocks(mount / "file", 1000)
        assert (mount.stat("misses"), mount.stat("hit_ratio")) == (8, hit_ratio)


def test_a_fresh_mount_has_counted_nothing(rig):
    stats = rig.mount().stats()
    assert all(stats[key] == 0 for key in PROMISED_KEYS - {"capacity_bytes", "io_engine"})


@pytest.mark.every_mode
def test_each_open_is_one_snapshot(rig):
    rig.put("file", noise(MIB))
    mount = rig.mount()
    with opened(mount / ".crema/stats") as fd:
        start = os.read(fd, 3)
        read_in_blocks(mount / "file")
        rest = b"".join(iter(lambda: os.read(fd, 7), b""))
    assert parse((start + rest).decode())["misses"] == "0"
    assert mount.stat("misses") == 256


def test_each_page_that_a_read_touches_counts_once(rig):
    rig.put("file", noise(4 * PAGE + 1))
    mount = rig.mount(readahead=0, ttl="forever", kernel_cache="never")
    for size, offset, hits, misses in [(2, PAGE - 1, 0, 2), (1, 0, 1, 2), (MIB, 0, 3, 5),
                                       (PAGE, MIB, 3, 5)]:
        read_at(mount / "file", size, offset)
        assert (mount.stat("hits"), mount.stat("misses")) == (hits, misses)


@pytest.mark.every_engine
def test_backing_counters_are_exactly_the_backings_own(rig, variant):
    rig.put("file", noise(MIB + 100))
    mount = rig.mount(readahead=0)
    # On Linux 6.1 one io_uring read can reach the backing as several, if they come back short.
    if variant["io"] == "threads" or linux_version() >= (6, 6):
        rig.slow.send("short read 5000 percent=50")
    read_in_blocks(mount / "file")
    for offset in range(0, 100000, 10000):
        write_at(mount / "file", noise(7000), offset)
    stats, counts = mount.stats(), rig.slow.counts()
    assert (stats["backing_reads"], stats["backing_read_bytes"]) == (counts["read"], MIB + 100)
    assert counts["read_bytes"] == MIB + 100
    assert (stats["backing_writes"], stats["backing_write_bytes"]) == (counts["write"], 70000)


def test_the_load_penalty_is_the_backings_latency(rig):
    rig.put("file", noise(4 * PAGE))
    mount = rig.mount(readahead=0)
    rig.slow.send("latency read 200ms")
    read_in_blocks(mount / "file", 2 * PAGE)
    assert 200_000 <= mount.stat("load_penalty_avg_us") < 399_000


def test_every_page_that_left_is_counted_by_its_cause(rig):
    rig.put("file", noise(4 * MIB))
    mount = rig.mount(size="1M", readahead=0, ttl="forever")
    read_in_blocks(mount / "file")
    stats = mount.stats()
    resident = stats["resident_bytes"] // PAGE
    assert 0.9 * 256 <= resident <= 256
    assert stats["evictions"] + stats["rejections"] == 1024 - resident
    assert stats["invalidations"] == 0
    os.truncate(mount / "file", 0)
    assert (mount.stat("resident_bytes"), mount.stat("invalidations")) == (0, resident)


def test_the_crema_folder_is_left_out_of_listings_and_cannot_be_changed(rig):
    rig.put("file", b"")
    mount = rig.mount()
    assert os.listdir(mount) == ["file"]
    assert {"stats", "stats.json"} <= set(os.listdir(mount / ".crema"))
    for change in [lambda: write_at(mount / ".crema/stats", b"x"),
                   lambda: os.truncate(mount / ".crema/stats", 0),
                   lambda: os.chmod(mount / ".crema", 0o777),
                   lambda: os.unlink(mount / ".crema/stats"),
                   lambda: os.mkdir(mount / ".crema/new"),
                   lambda: os.link(mount / ".crema/stats", mount / "new"),
                   lambda: os.rename(mount / "file", mount / ".crema/stats"),
                   lambda: os.rename(mount / ".crema", mount / "new"),
                   lambda: os.rmdir(mount / ".crema")]:
        assert outcome(change) in ("EPERM", "EACCES", "EROFS")
    assert os.listdir(rig.source) == ["file"]


def test_the_trace_lists_the_pages_that_were_read(rig):
    rig.put("one", noise(8 * PAGE))
    rig.put("two\nlines", noise(8 * PAGE))
    trace = rig.new_path("trace")
    mount = rig.mount(trace=trace, kernel_cache="never")
    read_at(mount / "one", 2 * PAGE, PAGE)
    read_at(mount / "two\nlines", 2, 4 * PAGE - 1)
    read_at(mount / "one", 1)
    mount.stop()

    header, *lines = trace.read_text().splitlines()
    assert header == "# cremafs trace 1 page_size=4096"
    files, firsts, counts = zip(*map(str.split, lines))
    assert (firsts, counts) == (("1", "3", "0"), ("2", "2", "1"))
    assert files[0] == files[2] != files[1]


@pytest.mark.parametrize("size, tolerance", [("1M", 0.02), ("8M", 0.0001)])
def test_cremasim_replays_a_recording_to_the_mounts_hit_ratio(rig, size, tolerance):
    rig.put("file", noise(1024 * PAGE))
    trace = rig.new_path("trace")
    mount = rig.mount(backing=rig.source, trace=trace, size=size, kernel_cache="never",
                      readahead=0, ttl="forever")
    dice = random.Random(1)
    with opened(mount / "file") as fd:
        for _ in range(8000):
            os.pread(fd, PAGE, int(1024 * dice.random() ** 3) * PAGE)
    stats = mount.stats()
    mount.stop()

    replay, = json.loads(rig.run(rig.build.cremasim, "--json", "--policy", "crema", "--size", size,
                                 trace))
    assert replay["requests"] == stats["hits"] + stats["misses"] == 8000
    assert replay["hit_ratio"] == pytest.approx(stats["hit_ratio"], abs=tolerance)

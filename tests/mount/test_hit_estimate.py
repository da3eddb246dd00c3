"""hit_ratio_estimate against the truth: the bytes that programs read, and that slowfs served."""

import json
import os
import random
import re
import statistics
import time

import pytest

from harness.files import KIB, MIB, PAGE, noise, opened, read_at, read_in_blocks

FILE_BYTES = 256 * KIB
NAMES = [str(number) for number in range(200)]

# With room for copies, with moves, and with no loans at all.
every_kind_of_loan = pytest.mark.parametrize(
    "settings", [{"size": "256M"}, {"size": "58M"}, {"size": "256M", "kernel_cache": "always"}],
    ids=["copied", "moved", "always"])


def mount_files(rig, names, size, settings):
    data = noise(size)
    for name in names:
        rig.put(name, data)
    rig.settle()
    rig.slow.send("reset")
    return rig.mount(ttl="1h", prefetch="off", **settings)


def points_off(rig, mount, read_bytes, key="hit_ratio_estimate"):
    truth = 1 - rig.slow.count("read_bytes") / read_bytes
    return 100 * (mount.stat(key) - truth)


def in_a_loop(mount, dice):
    return sum(len(read_in_blocks(mount / name)) for name in 10 * NAMES)


def by_zipfs_law(mount, dice):
    names = dice.choices(NAMES, [1 / rank for rank in range(1, len(NAMES) + 1)], k=3000)
    return sum(len(read_in_blocks(mount / name)) for name in names)


def then_only_their_start(mount, dice):
    whole = sum(len(read_in_blocks(mount / name)) for name in 3 * NAMES)
    return whole + sum(len(read_at(mount / dice.choice(NAMES), PAGE)) for _ in range(12000))


@pytest.mark.unsanitized
@every_kind_of_loan
@pytest.mark.parametrize("work, runs", [
    (in_a_loop, 1),
    pytest.param(by_zipfs_law, 1, marks=pytest.mark.long),
    pytest.param(then_only_their_start, 3, marks=pytest.mark.long)])
def test_files_that_are_opened_again_and_again(rig, settings, work, runs):
    """Enough runs for the limit to lie five standard deviations out. docs/stats.md has those."""
    errors = []
    for _ in range(runs):
        mount = mount_files(rig, NAMES, FILE_BYTES, settings)
        errors.append(points_off(rig, mount, work(mount, random.Random(1))))
        assert mount.stat("kernel_hits_estimate") > 0
        mount.stop()
    print("points off:", *errors)
    assert abs(statistics.mean(errors)) <= 2


@pytest.mark.unsanitized
@every_kind_of_loan
@pytest.mark.parametrize("job", [["--rw=randread", "--rate_iops=50000", "--io_size=320M"],
                                 ["--rw=read", "--bs=1M", "--rate=400M", "--io_size=480M"]],
                         ids=["random", "sequential"])
def test_one_file_that_fio_keeps_open(rig, settings, job):
    mount = mount_files(rig, ["file"], 48 * MIB, settings)
    warming = sum(len(read_in_blocks(mount / "file")) for _ in range(3))
    report = rig.run("fio", "--name=hot", f"--filename={mount / 'file'}", "--readonly",
                     "--invalidate=0", "--output-format=json", *job)
    read_bytes = warming + json.loads(report)["jobs"][0]["read"]["io_bytes"]
    print("points off:", error := points_off(rig, mount, read_bytes))
    assert abs(error) <= 5
    assert points_off(rig, mount, read_bytes, "hit_ratio") < -10


def test_a_copy_that_a_program_empties_at_each_open_is_not_counted_twice(rig):
    mount = mount_files(rig, ["file"], 8 * MIB, {})
    for _ in range(5):
        with opened(mount / "file") as fd:
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            while os.read(fd, 128 * KIB):
                pass
    assert abs(points_off(rig, mount, 40 * MIB)) <= 2


def test_a_file_that_is_open_and_idle_earns_nothing(rig):
    mount = mount_files(rig, ["file"], 8 * MIB, {})
    for _ in range(3):
        read_in_blocks(mount / "file")
    with opened(mount / "file"):
        before = mount.stat("kernel_hits_estimate")
        time.sleep(1)
        assert mount.stat("kernel_hits_estimate") == before


@pytest.mark.direct_reads
def test_it_equals_hit_ratio_while_nothing_is_lent(rig):
    mount = mount_files(rig, NAMES[:20], FILE_BYTES, {})
    for name in NAMES[:20] + NAMES[:7]:
        read_in_blocks(mount / name)
    stats = mount.stats()
    assert stats["hit_ratio_estimate"] == stats["hit_ratio"] == pytest.approx(7 / 27, abs=1e-6)


def test_cremactl_leads_with_it_and_a_reset_clears_it(rig, ctl):
    mount = mount_files(rig, ["hot"], 8 * MIB, {})
    for _ in range(20):
        read_in_blocks(mount / "hot")
    estimate = mount.stat("hit_ratio_estimate")
    assert estimate > 0.93
    assert ctl.json("advise", mount)["hit_ratio_estimate"] == pytest.approx(estimate, abs=1e-5)
    shown = {command: next(line for line in ctl(*command.split(), mount).splitlines()
                           if line.startswith("Hit ratio"))
             for command in ("stats", "advise", "top -i 0.1")}
    for line in shown.values():
        percent = re.search(r"([0-9.]+)%[^%]*\(estimate\)", line)[1]
        assert float(percent) == pytest.approx(100 * estimate, abs=0.1)
    ctl("reset", mount)
    assert mount.stat("hit_ratio_estimate") == mount.stat("kernel_hits_estimate") == 0


def test_top_names_a_file_that_only_the_kernel_serves(rig, ctl):
    mount = mount_files(rig, ["hot"], 8 * MIB, {})
    for _ in range(3):
        read_in_blocks(mount / "hot")
    rig.put("warm", noise(24 * MIB))
    read_in_blocks(mount / "warm")
    for _ in range(100):
        read_in_blocks(mount / "hot")
    frame = ctl("top", "-i", "0.1", mount)
    assert frame.index(" hot\n") < frame.index(" warm\n")

"""The benchmark runs, counts truly, and leaves nothing behind. No speed is asserted."""

import json
import lzma
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

from harness.waiting import wait_until
from harness.watchdog import mount_points

DRIVER_PATH = Path(__file__).parents[2] / "tools/dev/bench"


class Bench:
    def __init__(self, build_dir, scratch, output):
        self.scratch = scratch
        self.output = output
        self.command = [sys.executable, "-B", "-m", "driver", "--build-dir", build_dir.resolve(),
                        "--scratch", scratch, "--output", output, "--repeats=1", "--seconds=0.1"]

    def start(self, *flags):
        self.process = subprocess.Popen([*self.command, *flags], cwd=DRIVER_PATH, text=True,
                                        stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    def run(self, *flags, status=0):
        self.start(*flags)
        self.table, self.messages = self.process.communicate()
        assert self.process.returncode == status, self.messages
        assert self.is_clean()

    def rows(self):
        return json.loads((self.output / "results.json").read_text())["rows"]

    def mounts(self):
        return [path for path in mount_points() if Path(path).is_relative_to(self.scratch)]

    def has_servers(self):
        for command_line in Path("/proc").glob("[0-9]*/cmdline"):
            try:
                if os.fsencode(f"{self.scratch}/") in command_line.read_bytes():
                    return True
            except OSError:
                pass
        return False

    def is_clean(self):
        return not (self.mounts() or os.listdir(self.scratch) or self.has_servers())


@pytest.fixture
def bench(request, tmp_path):
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        pytest.skip("cannot open /dev/fuse")
    with tempfile.TemporaryDirectory() as scratch:
        yield Bench(request.config.option.build_dir, Path(scratch).resolve(), tmp_path)


@pytest.fixture
def trace(tmp_path):
    """Flags that replay ten pages four times."""
    path = tmp_path / "keys.xz"
    path.write_bytes(lzma.compress("".join(f"{7 * (n % 10)}\r\n" for n in range(40)).encode()))
    return ["--trace", path, "--trace-size=1M"]


def test_a_row_is_judged_by_its_yardstick_in_every_report(bench):
    bench.run("--rows=write-4k-1", "--contenders=cremafs,yardstick", "--repeats=2")
    [row] = bench.rows()
    ours, bare = (row["contenders"][name] for name in ("cremafs", "bare"))
    assert len(ours["samples"]) == len(bare["samples"]) == 2
    for sample in ours["samples"] + bare["samples"]:
        assert sample["backing_bytes"] == 4096 * sample["operations"] > 0
    [target] = row["targets"]
    assert target["value"] == ours["median"]["per_second"] / bare["median"]["per_second"]
    assert target["verdict"] == ("met" if target["value"] >= 0.85 else "missed")
    assert f"| {target['verdict']} |" in bench.table
    assert "x bare" in "".join(ElementTree.parse(bench.output / "results.svg").getroot().itertext())


def test_the_null_server_answers_without_the_backing(bench):
    bench.run("--rows=hot-random", "--contenders=yardstick")
    [row] = bench.rows()
    median = row["contenders"]["null-cached"]["median"]
    assert median["operations"] > 0 == median["backing_calls"]
    assert row["targets"][0]["verdict"] == "not measured"


@pytest.mark.unsanitized
def test_a_disk_row_is_served_without_the_backing(bench):
    with tempfile.TemporaryDirectory() as disk:
        bench.run("--rows=disk-random", "--contenders=cremafs,null-disk", "--disk", disk)
        assert not os.listdir(disk)
    [row] = bench.rows()
    for name in ("cremafs", "null-disk"):
        median = row["contenders"][name]["median"]
        assert median["backing_bytes"] < 4096 * median["operations"] / 10


def test_a_trace_gives_its_hit_ratio_by_both_counts(bench, trace):
    bench.run(*trace)
    median = bench.rows()[0]["contenders"]["cremafs"]["median"]
    assert median["hit_percent"] == median["stats_hit_percent"] == 75


def test_a_bad_trace_is_refused_with_its_line(bench, tmp_path):
    (tmp_path / "keys").write_text("1\n2\nthree\n")
    bench.run("--trace", tmp_path / "keys", "--trace-size=1M", status=2)
    assert "line 3" in bench.messages


def test_a_refused_mount_is_reported_with_its_cause(bench, trace):
    bench.run(*trace, "-o", "page_size=3", status=1)
    assert "page_size" in bench.rows()[0]["contenders"]["cremafs"]["failure"]


def test_a_sample_ends_at_its_time_limit(bench):
    bench.run("--rows=write-4k-1", "--contenders=bare", "--seconds=600", "--time-limit=1", status=1)
    assert "over the time limit" in bench.table


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_leaves_nothing_behind(bench, number):
    bench.start("--rows=write-4k-1", "--contenders=cremafs", "--seconds=60")
    wait_until(lambda: len(bench.mounts()) == 2, "both mounts")
    bench.process.send_signal(number)
    bench.process.communicate()
    wait_until(bench.is_clean, "the clean-up")

"""The figures in Prometheus's text format."""

import os
import re

import pytest

from harness.files import MIB, PAGE, noise, read_in_blocks, write_at


def metrics(mount):
    lines = (mount / ".crema/metrics").read_text().splitlines()
    return {name: float(value) for name, value in (line.split(" ") for line in lines
                                                   if not line.startswith("#"))}


def used_mount(rig, **settings):
    rig.put("file", noise(MIB))
    mount = rig.mount(ttl="forever", kernel_cache="never", **settings)
    read_in_blocks(mount / "file")
    read_in_blocks(mount / "file")
    write_at(mount / "file", b"x")
    return mount


@pytest.mark.unsanitized
@pytest.mark.parametrize("settings", [{}, {"metrics_label": "a/b"}], ids=["plain", "labelled"])
def test_promtool_finds_no_fault(rig, settings):
    with open(used_mount(rig, **settings) / ".crema/metrics") as text:
        assert rig.run("promtool", "check", "metrics", stdin=text) == ""


def test_every_figure_of_the_stats_is_a_metric(rig):
    mount = used_mount(rig)
    series, stats = metrics(mount), mount.stats()
    assert (series["cremafs_hits_total"], series["cremafs_resident_bytes"]) == (256, MIB)
    assert "metrics" in os.listdir(mount / ".crema")
    for key, value in stats.items():
        if isinstance(value, str):
            assert series[f'cremafs_{key}_info{{{key}="{value}"}}'] == 1
        elif not key.endswith(("_us", "_seconds")) and not key.startswith("meta_"):
            assert series.get(f"cremafs_{key}_total", series.get(f"cremafs_{key}")) == value, key


@pytest.mark.parametrize("call", ["read", "write"])
def test_a_histogram_places_each_call_by_its_latency(rig, call):
    rig.put("file", noise(2 * PAGE))
    mount = rig.mount(readahead=0)
    rig.slow.send(f"latency {call} 70ms")
    read_in_blocks(mount / "file", PAGE)
    write_at(mount / "file", b"x")
    series, name = metrics(mount), f"cremafs_backing_{call}_duration_seconds"
    buckets = {float(match[1]): count for key, count in series.items()
               if (match := re.fullmatch(name + r'_bucket\{le="(.*)"\}', key))}
    calls = rig.slow.count(call)
    assert list(buckets) == sorted(buckets) and list(buckets.values()) == sorted(buckets.values())
    assert buckets[0.067108864] == 0
    assert buckets[8.589934592] == buckets[float("inf")] == series[f"{name}_count"] == calls > 0
    assert 0.07 * calls <= series[f"{name}_sum"] < 8 * calls


def test_a_label_tells_one_mounts_series_from_anothers(rig):
    plain, labelled = metrics(rig.mount()), metrics(rig.mount(metrics_label="data"))
    assert all('{mount="data"' in name for name in labelled)
    assert [re.sub(r'\{mount="data"\}|mount="data",', "", name) for name in labelled] == list(plain)

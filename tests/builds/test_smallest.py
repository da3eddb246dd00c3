"""Builds on machines that lack every optional library."""

import gzip
import lzma
import subprocess

import pytest

from harness.files import MIB, noise, read_in_blocks
from harness.steering import Terminal

from .building import ROOT, build, configuration, libraries_of, only_packages, run

REQUIRED = ["fuse3", "liburing", "mount", "libsodium", "jansson", "libxxhash"]


@pytest.fixture(scope="module")
def smallest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smallest")
    return build(ROOT, folder / "build", "-DCREMA_WERROR=ON",
                 env=only_packages(folder / "packages", *REQUIRED))


def test_the_programs_need_no_optional_library_and_list_no_feature(smallest):
    for program, libraries in [(smallest.cremafs, {"fuse3", "uring", "mount", "sodium"}),
                               (smallest.cremactl, {"jansson", "mount"}),
                               (smallest.cremasim, set())]:
        assert libraries_of(program) - {"c", "m"} == libraries
        assert run(program, "--version").splitlines()[1] == "features: none"


def test_it_mounts_caches_writes_and_restarts(rig, smallest):
    data = rig.put("file", noise(MIB))
    mount = rig.mount(program=smallest.cremafs, ttl="1h")
    assert read_in_blocks(mount / "file") == data
    rig.run(smallest.cremactl, "restart", mount.path)
    assert read_in_blocks(mount / "file") == data
    assert rig.slow.count("read_bytes") == MIB
    (mount / "new").write_bytes(b"new")
    assert rig.stored("new") == b"new"
    assert "Hit ratio" in rig.run(smallest.cremactl, "top", mount.path)


def test_its_disk_tier_opens_warm_in_a_full_build(rig, smallest):
    data, disk = rig.put("file", noise(MIB)), rig.disk_tier()
    for program, fetched_bytes in [(smallest.cremafs, MIB), (rig.build.cremafs, 0)]:
        mount = rig.mount(program=program, **disk)
        assert read_in_blocks(mount / "file") == data
        assert rig.slow.count("read_bytes") == fetched_bytes
        mount.stop()


def test_the_shared_tier_is_refused_by_name(rig, smallest):
    options = ",".join(f"{name}={value}" for name, value in rig.shared_tier().items())
    result = rig.attempt(smallest.cremafs, rig.source, rig.new_directory("mount"), "-o", options)
    assert result.returncode == 2 and "shared needs the feature memcached" in result.stderr


def test_a_service_manager_is_refused_by_name_and_not_left_waiting(rig, smallest):
    result = rig.attempt(smallest.cremafs, rig.source, rig.new_directory("mount"), "-f",
                         env={"NOTIFY_SOCKET": str(rig.new_path("notify"))})
    assert result.returncode == 2 and "needs the feature systemd" in result.stderr


def test_top_on_a_terminal_is_refused_by_name_and_offers_plain_frames(rig, smallest):
    mount = rig.mount(program=smallest.cremafs)
    screen = Terminal(rig, smallest.cremactl, "top", mount.path, columns=200).wait_for("status")
    assert "needs the feature ncurses" in screen and "status 0" not in screen
    screen = Terminal(rig, smallest.cremactl, "top", "--count=1", mount.path).wait_for("status 0")
    assert "Hit ratio" in screen


def zstd_compress(data):
    return subprocess.run(["zstd"], input=data, capture_output=True, check=True).stdout


@pytest.mark.parametrize("feature, pack", [("gzip", gzip.compress), ("xz", lzma.compress),
                                           ("zstd", zstd_compress)])
def test_a_packed_trace_is_refused_by_name(rig, smallest, feature, pack):
    trace = rig.put("plain", b"1\n1\n")
    rig.put("packed", pack(trace))
    assert "50.0" in rig.run(smallest.cremasim, "--pages=8", rig.source / "plain")
    result = rig.attempt(smallest.cremasim, "--pages=8", rig.source / "packed")
    assert result.returncode == 1 and f"needs the feature {feature}" in result.stderr


def test_a_feature_that_is_switched_on_and_not_found_stops_the_configuration(rig):
    result = rig.attempt(*configuration(ROOT, rig.new_path("build"), "-DCREMA_WITH_XZ=ON"),
                         env=only_packages(rig.new_path("packages"), *REQUIRED))
    assert result.returncode != 0 and "CREMA_WITH_XZ is on, and needs libarchive" in result.stderr


def test_a_feature_that_is_switched_off_is_left_out_and_the_others_are_found(rig):
    partial = build(ROOT, rig.new_path("build"), "-DCREMA_WITH_XZ=OFF", targets=["cremasim"])
    assert libraries_of(partial.cremasim) - {"c", "m"} == {"archive", "z"}
    assert "features: memcached systemd ncurses gzip zstd\n" in run(partial.cremasim, "--version")
    rig.put("packed", lzma.compress(b"1\n"))
    assert "needs the feature xz" in rig.attempt(partial.cremasim, "--pages=8",
                                                 rig.source / "packed").stderr


def test_only_the_simulator_links_libarchive(rig):
    assert "archive" not in libraries_of(rig.build.cremafs) | libraries_of(rig.build.cremactl)


def test_the_library_builds_alone_and_runs_its_example(tmp_path):
    """xxHash's header is the library's own need."""
    build(ROOT, tmp_path / "build", "-DCREMA_LIBRARY_ONLY=ON", "-DCREMA_WERROR=ON",
          env=only_packages(tmp_path / "packages", "libxxhash"))
    assert libraries_of(tmp_path / "build/src/cache/libcrema.so") <= {"c", "m"}
    run("env", "CC=cc", ROOT / "tests/cache/package.sh", ROOT, tmp_path / "build")

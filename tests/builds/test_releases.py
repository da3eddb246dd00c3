"""What was written against a release, or stored by it, works with today's build."""

import fcntl
import os
import re
import shutil

import pytest

from harness.files import MIB, PAGE, make_empty_files, noise, opened, outcome, read_in_blocks
from harness.locks import each_lock, is_free, take
from harness.pages import code_blocks
from harness.waiting import wait_until

from .building import ROOT, build, run

RELEASES = ["3ebf5e9"]


@pytest.fixture(scope="module", params=RELEASES)
def release(request, tmp_path_factory):
    """Built from the repository's history. Its source is `release.source`."""
    folder = tmp_path_factory.mktemp(request.param)
    run("git", "-C", ROOT, "archive", "--prefix=source/", "-o", folder / "tar", request.param)
    run("tar", "-xf", "tar", cwd=folder)
    result = build(folder / "source", folder / "build", "-DBUILD_TESTING=OFF",
                   targets=["cremafs", "cremactl", "journal", "crema"])
    result.source = folder / "source"
    return result


def names_in_help(program):
    """Flags, and the first word of each line that lists an option or a command."""
    return set(re.findall(r"(?<![\w-])--[a-z-]+|(?<=^  )[a-z_]+", run(program, "--help"), re.M))


def test_its_options_flags_and_commands_remain(rig, release):
    assert {"--foreground", "ttl"} < names_in_help(release.cremafs)
    assert names_in_help(release.cremafs) <= names_in_help(rig.build.cremafs)
    assert {"--json", "warm"} < names_in_help(release.cremactl)
    assert names_in_help(release.cremactl) <= names_in_help(rig.build.cremactl)


def test_its_defaults_can_still_be_written_out(rig, release):
    defaults = dict(re.findall(r"^  ([a-z_]+)=([0-9][\w%]*|[a-z]+) ",
                               run(release.cremafs, "--help"), re.M))
    assert {"size", "ttl", "kernel_cache"} < defaults.keys()
    data = rig.put("file", b"data")
    assert (rig.mount(**defaults, **rig.disk_tier()) / "file").read_bytes() == data


def test_its_stats_keys_and_metrics_remain(rig, release):
    def keys(program):
        mount = rig.mount(program=program)
        lines = [(name, line.rsplit(" ", 1)[0]) for name in ("stats", "metrics")
                 for line in (mount / ".crema" / name).read_text().splitlines()
                 if not line.startswith("# HELP")]
        return {*lines, *((key, isinstance(value, str)) for key, value in mount.stats().items())}

    released = keys(release.cremafs)
    assert {("stats", "hit_ratio"), ("metrics", "cremafs_hits_total"), ("hits", False)} < released
    assert released <= keys(rig.build.cremafs)


@pytest.mark.parametrize("is_daemon_old", [True, False], ids=["old daemon", "old cremactl"])
def test_each_cremactl_steers_the_other_daemon(rig, ctl, release, is_daemon_old):
    data = rig.put("folder/file", noise(2 * MIB))
    ctl.program = rig.build.cremactl if is_daemon_old else release.cremactl
    mount = rig.mount(program=release.cremafs if is_daemon_old else None, ttl="1h",
                      kernel_cache="never")
    ctl("warm", mount)
    assert ctl.held(mount) == rig.slow.count("read_bytes") == len(data)
    assert read_in_blocks(mount / "folder/file") == data
    assert ctl.json("stats", mount)["hits"] == 512
    assert "100.0%" in ctl("stats", mount)
    assert "Hit ratio" in ctl("top", mount)
    assert ctl.json("advise", mount)["capacity_bytes"] == 64 * MIB
    ctl("reset", mount)
    assert mount.stat("hits") == 0
    ctl("pin", mount)
    assert ctl.held(mount, "pinned_bytes") == mount.stat("pinned_bytes") == len(data)
    ctl("unpin", mount)
    assert mount.stat("pinned_bytes") == 0
    ctl("resize", mount, "8M")
    assert mount.stat("capacity_bytes") == 8 * MIB
    ctl("evict", mount)
    assert read_in_blocks(mount / "folder/file") == data
    assert rig.slow.count("read_bytes") == 2 * len(data)


def mount_release(rig, release, *flags, **settings):
    """Returns the mount, and a function that installs today's build and restarts it."""
    def upgrade():
        program.unlink()
        shutil.copy(rig.build.cremafs, program)
        assert os.path.samefile(f"/proc/{mount.restart()}/exe", program)

    program = rig.new_directory("bin") / "cremafs"
    shutil.copy(release.cremafs, program)
    mount = rig.mount(*flags, program=program, env={"CREMAFS_CHECK_INVARIANTS": "1"}, ttl="1h",
                      negative_ttl="1h", **settings)
    return mount, upgrade


def test_its_warm_cache_stays_through_an_upgrade(rig, ctl, release):
    files = {f"folder/{n}": rig.put(f"folder/{n}", noise(n * 30011, n)) for n in range(20)}
    os.symlink("target", rig.source / "link")
    mount, upgrade = mount_release(rig, release, kernel_cache="never", **rig.disk_tier())

    def use():
        assert all(read_in_blocks(mount / name) == data for name, data in files.items())
        assert len(os.listdir(mount / "folder")) == len(files)
        assert (os.readlink(mount / "link"), outcome(os.stat, mount / "no")) == ("target", "ENOENT")

    use(), use()
    ctl("pin", mount / "folder/19")
    ctl("resize", mount, "32M")
    rig.await_idle()
    keys = ("hits", "misses", "backing_read_bytes", "resident_bytes", "pinned_bytes",
            "capacity_bytes")
    before = [mount.stat(key) for key in keys]
    rig.slow.send("reset")
    upgrade()
    assert [mount.stat(key) for key in keys] == before and all(before)
    use()
    assert [rig.slow.count(name) for name in ("read", "readdir", "readlink")] == [0, 0, 0]


def test_its_open_files_and_listings_go_on_through_an_upgrade(rig, release):
    data = rig.put("file", noise(MIB))
    names = make_empty_files(rig.source / "many", 3000)
    mount, upgrade = mount_release(rig, release)
    for _ in range(3):  # so that the file is lent to the kernel
        read_in_blocks(mount / "file")
    with opened(mount / "file") as kept, os.scandir(mount / "many") as listing, \
            opened(mount / "removed", os.O_RDWR | os.O_CREAT) as removed:
        assert os.read(kept, PAGE) == data[:PAGE]
        os.write(removed, b"before ")
        os.unlink(mount / "removed")
        seen = [next(listing).name]
        for name in names[::2]:
            os.unlink(rig.source / "many" / name)
        upgrade()

        assert os.read(kept, MIB) == data[PAGE:]
        os.write(removed, b"after")
        assert os.pread(removed, 100, 0) == b"before after"
        assert sorted(seen + [entry.name for entry in listing]) == names
    wait_until(lambda: rig.slow.count("open_files") == 0, "every copy of a descriptor to close")


@each_lock
def test_its_locks_and_their_waiters_stay_through_an_upgrade(rig, release, lock):
    rig.put("file", b"data")
    mount, upgrade = mount_release(rig, release)
    with opened(mount / "file", os.O_RDWR) as fd:
        lock(fd, fcntl.LOCK_EX)
        waiter = rig.fork(take, mount / "file", lock)
        rig.slow.wait_for("open_files", 2)
        upgrade()
        assert not is_free(rig, rig.source / "file", lock)
        assert not is_free(rig, mount / "file", lock)
        assert not waiter.done()
        lock(fd, fcntl.LOCK_UN)
        waiter.result()


def test_its_supervisor_respawns_the_daemon_of_an_upgrade(rig, release):
    data = rig.put("file", noise(MIB))
    mount, upgrade = mount_release(rig, release, "respawn", kernel_cache="never")
    with opened(mount / "file") as fd:
        upgrade()
        assert os.path.samefile(f"/proc/{mount.crash()}/exe", mount.process.args[0])
        assert os.read(fd, MIB) == data


def test_its_plugin_loads_and_hears_the_same(rig, release):
    def journal(program):
        path = rig.new_path("journal")
        mount = rig.mount(program=program, writer=plugin, writer_arg=path)
        rig.run("sh", "-c", "echo text >a && mv a b && rm b", cwd=mount.path)
        mount.stop()
        return re.sub(r'"time":\d+,', "", path.read_text())

    [plugin] = release.directory.rglob("journal.so")
    released = journal(release.cremafs)
    assert '"kind":"rename","path":"a","new_path":"b"' in released
    assert journal(rig.build.cremafs) == released


def test_its_library_example_runs_both_as_it_was_built_and_built_again(rig, release):
    page = (release.source / "docs/library.md").read_text()
    rig.put("example.c", code_blocks(page, "c")[0].encode())
    today = {"LD_LIBRARY_PATH": str(rig.build.directory / "src/cache")}
    for source, built in [(release.source, release), (ROOT, rig.build)]:
        example = rig.new_path("example")
        run("cc", rig.source / "example.c", "-o", example, "-I", source / "include",
            "-L", built.directory / "src/cache", "-lcrema")
        assert rig.run(example, env=today) == code_blocks(page, "text")[0]


def test_its_library_functions_remain_with_their_versions(rig, release):
    def symbols(built):
        return set(run("nm", "--dynamic", "--defined-only", "--format=just-symbols",
                       built.directory / "src/cache/libcrema.so").split())

    assert set() < symbols(release) <= symbols(rig.build)


def test_its_disk_tier_opens_warm(rig, release):
    files = {name: rig.put(name, noise(size, size))
             for name, size in [("large", 5 * MIB + 1), ("deep/er/small", 100)]}
    disk = rig.disk_tier()
    for program, fetched_bytes in [(release.cremafs, 5 * MIB + 101), (rig.build.cremafs, 0)]:
        mount = rig.mount(program=program, **disk)
        assert {name: read_in_blocks(mount / name) for name in files} == files
        assert rig.slow.count("read_bytes") == fetched_bytes
        mount.stop()


def test_its_recorded_trace_replays(rig, release):
    rig.put("file", noise(MIB))
    trace = rig.new_path("trace")
    mount = rig.mount(program=release.cremafs, kernel_cache="never", trace=trace)
    for _ in range(2):
        read_in_blocks(mount / "file")
    mount.stop()
    assert "crema,512,512,256," in rig.run(rig.build.cremasim, "--csv", "--pages=512", trace)

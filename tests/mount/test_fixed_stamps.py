"""A file is replaced by one of the same size and mtime, where the backing shows nothing else."""

import os
import shutil
import time

import pytest

from harness.backings import LAST_YEAR
from harness.clock import Clock
from harness.files import KIB, MIB, noise, opened, read_at, read_in_blocks
from harness.waiting import TTL, outlast_ttl, wait_until

NPM_STAMP = 499162500
STAMPS = {"npm": NPM_STAMP, "cargo": 1153704088, "shared": LAST_YEAR}
NAMES = ["package.json", *(f"lib/{number}.js" for number in range(5))]
UNCACHED = ("dir_cache=no", "attr_timeout=0", "entry_timeout=0")

each_stamp = pytest.mark.parametrize("stamp", STAMPS.values(), ids=STAMPS)


def put(path, data, stamp):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    os.utime(path, (stamp, stamp))
    return data


def release(version):
    return [f'{{"version": "{version}", "file": "{name}"}}'.encode() for name in NAMES]


def unpack(folder, version, stamp):
    for name, data in zip(NAMES, release(version)):
        put(folder / name, data, stamp)


def stamp_folders(top, stamp):
    for folder, _, _ in os.walk(top):
        os.utime(folder, (stamp, stamp))


def read_release(top):
    return [read_in_blocks(top / "app/current" / name) for name in NAMES]


def rename_files(app):
    for name in NAMES:
        os.rename(app.parent / "next" / name, app / "current" / name)


def remove_and_copy_files(app):
    for name in NAMES:
        os.unlink(app / "current" / name)
        shutil.copy2(app.parent / "next" / name, app / "current" / name)


def swap_folder(app):
    os.rename(app / "current", app.parent / "old")
    os.rename(app.parent / "next", app / "current")


def remove_and_copy_folder(app):
    shutil.rmtree(app / "current")
    shutil.copytree(app.parent / "next", app / "current")


DEPLOYMENTS = [rename_files, remove_and_copy_files, swap_folder, remove_and_copy_folder]


def prepare(top, stamp):
    """Both releases' folders have one mtime, so only the folder above shows a swap."""
    unpack(top / "app/current", "1.2.3", stamp)
    unpack(top / "next", "1.2.4", stamp)
    stamp_folders(top, int(time.time()) - 600)


@pytest.mark.every_mode
@each_stamp
@pytest.mark.parametrize("deploy", DEPLOYMENTS)
def test_a_new_release_shows_within_ttl(rig, stamp, deploy):
    prepare(rig.source, stamp)
    mount = rig.mount(backing=rig.sshfs(*UNCACHED), ttl=TTL)
    for _ in range(3):
        assert read_release(mount) == release("1.2.3")
    deploy(rig.source / "app")
    outlast_ttl()
    assert read_release(mount) == release("1.2.4")
    assert mount.stat("suspected_changes") >= len(NAMES)


@each_stamp
@pytest.mark.parametrize("deploy", [None, rename_files, swap_folder])
@pytest.mark.parametrize("tier", ["disk", "shared"])
def test_a_tier_keeps_a_release_only_until_it_is_replaced(rig, stamp, deploy, tier):
    prepare(rig.source, stamp)
    backing = rig.sshfs(*UNCACHED)
    options = rig.disk_tier() if tier == "disk" else rig.shared_tier()
    mount = rig.mount(backing=backing, prefetch="off", **options)
    assert read_release(mount) == release("1.2.3")
    mount.stop()
    if deploy:
        deploy(rig.source / "app")
    mount = rig.mount(backing=backing, prefetch="off", **options)
    assert read_release(mount) == release("1.2.4" if deploy else "1.2.3")
    # It takes four files to show that a stamp is shared.
    assert deploy or mount.stat(f"{tier}_hits") == len(NAMES) - 3 * (stamp == LAST_YEAR)


@pytest.mark.parametrize("remounts", [False, True])
def test_a_shared_stamp_is_noticed_although_only_one_file_is_read(rig, remounts):
    prepare(rig.source, LAST_YEAR)
    options = {"backing": rig.sshfs(*UNCACHED), "ttl": TTL, **rig.disk_tier()}
    mount = rig.mount(**options)
    assert read_in_blocks(mount / "app/current/lib/0.js") == release("1.2.3")[1]
    wait_until(lambda: mount.stat("prefetch_names") >= 4, "its siblings to be looked up")
    if remounts:
        mount.stop()
    swap_folder(rig.source / "app")
    mount = rig.mount(**options) if remounts else mount
    outlast_ttl()
    assert read_in_blocks(mount / "app/current/lib/0.js") == release("1.2.4")[1]


def test_a_link_that_is_turned_to_a_new_release_shows(rig):
    unpack(rig.source / "app/1", "1.2.3", NPM_STAMP)
    unpack(rig.source / "app/2", "1.2.4", NPM_STAMP)
    os.symlink("1", rig.source / "app/current"), os.symlink("2", rig.source / "next")
    stamp_folders(rig.source, LAST_YEAR)
    mount = rig.mount(backing=rig.sshfs(*UNCACHED, "follow_symlinks"), ttl=TTL)
    assert read_release(mount) == release("1.2.3")
    os.rename(rig.source / "next", rig.source / "app/current")
    outlast_ttl()
    assert read_release(mount) == release("1.2.4")


def test_a_release_shows_whose_folders_get_the_fixed_stamp_too(rig):
    prepare(rig.source, NPM_STAMP)
    stamp_folders(rig.source, NPM_STAMP)
    mount = rig.mount(backing=rig.sshfs(*UNCACHED), ttl=TTL)
    assert read_release(mount) == release("1.2.3")
    rename_files(rig.source / "app")
    stamp_folders(rig.source, NPM_STAMP)
    outlast_ttl()
    assert read_release(mount) == release("1.2.4")


def test_a_replacement_in_the_second_of_the_folders_last_change_shows(rig):
    prepare(rig.source, NPM_STAMP)
    second = int(time.time()) + 1
    stamp_folders(rig.source, second)
    clock = Clock(rig)
    mount = rig.mount(backing=rig.sshfs(*UNCACHED), ttl=TTL, env=clock.environment)
    assert read_release(mount) == release("1.2.3")
    rename_files(rig.source / "app")
    stamp_folders(rig.source, second)
    clock.advance(2)
    outlast_ttl()
    assert read_release(mount) == release("1.2.4")


def test_a_replacement_in_a_bucket_shows(rig, backings):
    backing = backings.rclone("--dir-cache-time=0s")
    backing.far.write("current/package.json", b"1.2.3", mtime=NPM_STAMP)
    mount = rig.mount(backing=backing, ttl=TTL)
    assert read_in_blocks(mount / "current/package.json") == b"1.2.3"
    backing.far.write("current/package.json", b"1.2.4", mtime=NPM_STAMP)
    outlast_ttl()
    assert read_in_blocks(mount / "current/package.json") == b"1.2.4"


def test_a_program_that_works_below_the_swapped_folder_sees_the_new_file(rig):
    prepare(rig.source, NPM_STAMP)
    mount = rig.mount(backing=rig.sshfs(*UNCACHED), ttl=TTL)
    with opened(mount / "app/current/lib") as folder:
        path = f"/proc/self/fd/{folder}/0.js"
        assert read_in_blocks(path) == release("1.2.3")[1]
        swap_folder(rig.source / "app")
        outlast_ttl()
        assert read_in_blocks(path) == release("1.2.4")[1]


def test_our_own_change_in_the_folder_hides_no_replacement(rig):
    prepare(rig.source, NPM_STAMP)
    mount = rig.mount(backing=rig.sshfs(*UNCACHED), ttl=TTL)
    assert read_release(mount) == release("1.2.3")
    rename_files(rig.source / "app")
    (mount / "app/current/log").touch(), (mount / "app/current/lib/log").touch()
    outlast_ttl()
    assert read_release(mount) == release("1.2.4")


@pytest.mark.every_mode
def test_readers_of_the_old_and_the_new_file_each_get_one_whole(rig):
    old = put(rig.source / "folder/file", noise(8 * MIB), NPM_STAMP)
    new = put(rig.source / "next", noise(8 * MIB, 1), NPM_STAMP)
    stamp_folders(rig.source, LAST_YEAR)
    mount = rig.mount(backing=rig.sshfs(*UNCACHED, "direct_io"), ttl="1h", readahead=0)
    with opened(mount / "folder/file") as fd:
        assert os.pread(fd, MIB, 0) == old[:MIB]
        os.rename(rig.source / "next", rig.source / "folder/file")
        assert read_in_blocks(mount / "folder/file") == new
        assert os.pread(fd, MIB, 0) + os.pread(fd, MIB, 7 * MIB) == old[:MIB] + old[-MIB:]


def test_a_restart_keeps_the_files_and_still_sees_a_new_release(rig):
    prepare(rig.source, LAST_YEAR)
    mount = rig.mount(backing=rig.sshfs(*UNCACHED), ttl=TTL)
    assert read_release(mount) == release("1.2.3")
    mount.restart()
    assert read_release(mount) == release("1.2.3")
    assert mount.stat("backing_read_bytes") == sum(map(len, release("1.2.3")))
    mount.restart()
    rename_files(rig.source / "app")
    outlast_ttl()
    assert read_release(mount) == release("1.2.4")


@pytest.mark.parametrize("stamp_of", [lambda n: LAST_YEAR + 1000 * n, lambda n: LAST_YEAR + n // 8,
                                      lambda _: int(time.time()) - 5],
                         ids=["apart", "in_a_stream", "just_written"])
@pytest.mark.parametrize("side", ["outside", "inside"])
def test_a_log_beside_files_with_ordinary_stamps_costs_no_fetch(rig, scale, stamp_of, side):
    size = scale(64 * KIB, 32 * MIB)
    files = {f"data/{n}": put(rig.source / f"data/{n}", noise(size, n), stamp_of(n))
             for n in range(32)}
    mount = rig.mount(backing=rig.sshfs(*UNCACHED), ttl=TTL, size="2G")
    assert all(read_in_blocks(mount / name) == data for name, data in files.items())
    top = rig.source if side == "outside" else mount
    (top / "log").write_text("log"), (top / "data/log").write_text("log")
    outlast_ttl()
    assert all(read_in_blocks(mount / name) == data for name, data in files.items())
    assert mount.stat("backing_read_bytes") == 32 * size


def test_fixed_stamps_cost_no_fetch_while_only_we_change_a_folder_further_up(rig):
    prepare(rig.source, NPM_STAMP)
    mount = rig.mount(backing=rig.sshfs(*UNCACHED), ttl=TTL)
    for turn in range(3):
        assert read_release(mount) == release("1.2.3")
        (mount / f"app/output-{turn}").touch()
        outlast_ttl()
    assert mount.stat("backing_read_bytes") == sum(map(len, release("1.2.3")))


@pytest.mark.parametrize("kind, ttl", [("slowfs", TTL), ("sshfs", "forever")])
def test_a_real_ctime_or_ttl_forever_needs_no_folder(rig, kind, ttl):
    prepare(rig.source, NPM_STAMP)
    mount = rig.mount(backing=rig.sshfs(*UNCACHED) if kind == "sshfs" else None, ttl=ttl)
    first = read_at(mount / "app/current/package.json", 100)
    (mount / "app/current/log").touch()
    outlast_ttl()
    assert read_at(mount / "app/current/package.json", 100) == first
    assert mount.stat("backing_read_bytes") == len(first)

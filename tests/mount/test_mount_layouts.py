"""Mounts below the backing and over it, and a backing folder that is replaced."""

import os
import shutil

import pytest

from harness.files import outcome, read_in_blocks
from harness.users import STRANGER, run_as
from harness.waiting import TTL, outlast_ttl, wait_until


@pytest.fixture(params=["disk", "slowfs", "sshfs"])
def backing(request, rig):
    """The folder `top` of the source."""
    rig.put("top/f", b"old")
    return {"disk": lambda: rig.source, "slowfs": lambda: rig.slow,
            "sshfs": lambda: rig.sshfs("dir_cache=no")}[request.param]() / "top"


@pytest.mark.parametrize("leave", [shutil.rmtree, lambda top: top.rename(top.with_name("old"))],
                         ids=["removed", "renamed"])
def test_a_new_folder_at_the_backings_path_is_followed(rig, backing, leave):
    mount = rig.mount("respawn", backing=backing, ttl=TTL)
    assert read_in_blocks(mount / "f") == b"old"
    leave(rig.source / "top")
    rig.put("top/f", b"newer")
    outlast_ttl()
    assert read_in_blocks(mount / "f") == b"newer"
    (mount / "made").write_bytes(b"made")
    assert rig.stored("top/made") == b"made"
    mount.restart()
    mount.crash()
    assert sorted(os.listdir(mount)) == ["f", "made"]


def test_a_removed_backing_is_followed_before_ttl(rig):
    rig.put("top/f", b"old")
    mount = rig.mount(backing=rig.source / "top", ttl="1h")
    assert read_in_blocks(mount / "f") == b"old"
    shutil.rmtree(rig.source / "top")
    assert outcome(os.stat, mount / "other") == "ENOENT"
    rig.put("top/f", b"new")
    assert read_in_blocks(mount / "f") == b"new"


def mount_overlay(rig, lower, at):
    upper, work = rig.new_directory("upper"), rig.new_directory("work")
    rig.run("mount", "-t", "overlay", "overlay", at,
            "-o", f"lowerdir={lower},upperdir={upper},workdir={work}")
    return upper


@pytest.mark.root
@pytest.mark.parametrize("lower, at", [("", "top"), ("folder", "top"), ("", "")],
                         ids=["on_it", "part_on_it", "above_it"])
def test_an_overlay_of_the_view_can_be_mounted_on_the_backing(rig, lower, at):
    for name in ("top/file", "top/folder/file", "top/top/file"):
        rig.put(name, b"text")
    names = sorted(os.listdir(rig.source / "top" / lower))
    mount = rig.mount(backing=rig.source / "top", ttl=TTL)
    overlay = rig.source / at
    upper = mount_overlay(rig, mount / lower, overlay)
    for _ in range(2):
        outlast_ttl()
        assert sorted(os.listdir(overlay)) == names
        assert read_in_blocks(overlay / "file") == b"text"
    (overlay / "file").write_bytes(b"changed")
    assert read_in_blocks(upper / "file") == b"changed"
    assert read_in_blocks(mount / "file") == b"text"
    rig.run("umount", "-l", overlay)  # the daemon looks at it whenever the mount table changes


@pytest.mark.root
def test_an_overlay_that_covers_its_own_lower_folder_below_the_backing_does_not_hang(rig):
    rig.put("folder/deep/file", b"text"), rig.put("other", b"other")
    mount = rig.mount(backing=rig.source, ttl=TTL)
    mount_overlay(rig, mount / "folder", rig.source / "folder")
    for _ in range(2):
        outlast_ttl()
        for top in (rig.source, mount):
            assert outcome(os.listdir, top / "folder") == "ESTALE"
            assert outcome(read_in_blocks, top / "folder/deep/file") == "ESTALE"
    assert read_in_blocks(mount / "other") == b"other"
    rig.run("umount", "-l", rig.source / "folder")
    outlast_ttl()
    assert read_in_blocks(mount / "folder/deep/file") == b"text"


def test_a_fuse_filesystem_on_the_view_can_be_mounted_on_the_backing(rig):
    rig.put("file", b"text")
    mount = rig.mount(backing=rig.source, ttl=TTL)
    second = rig.mount(backing=mount.path, at=rig.source, ttl=TTL)
    outlast_ttl()
    assert os.listdir(second) == ["file"] and read_in_blocks(second / "file") == b"text"


@pytest.mark.root
def test_a_filesystem_of_its_own_that_is_mounted_on_the_backing_is_followed(rig):
    rig.put("file", b"text")
    mount = rig.mount(backing=rig.source, ttl=TTL)
    lower = rig.new_directory("lower")
    (lower / "other").touch()
    mount_overlay(rig, lower, rig.source)
    wait_until(lambda: outcome(os.listdir, mount) == ["other"], "the overlay to show")


@pytest.mark.root
@pytest.mark.parametrize("when", ["before", "later"])
@pytest.mark.parametrize("theirs, ours, is_open", [
    ([], [], False), ([], ["local_permissions"], False), (["allow_other"], [], False),
    (["allow_other"], ["local_permissions"], True)])
def test_a_mount_below_is_not_opened_to_other_users(rig, when, theirs, ours, is_open):
    rig.put("secret", b"text")
    top = rig.new_directory("top")
    (top / "below").mkdir()
    if when == "before":
        rig.slowfs(*theirs, at=top / "below")
    mount = rig.mount("allow_other", *ours, backing=top, ttl="1h")
    if when == "later":
        assert run_as(rig, STRANGER, os.access, mount / "below", os.X_OK)
        rig.slowfs(*theirs, at=top / "below")
    for _ in range(2):
        assert run_as(rig, STRANGER, outcome, read_in_blocks, mount / "below/secret") == (
            b"text" if is_open else "EACCES")
        assert run_as(rig, STRANGER, outcome, os.listdir, mount / "below") == (
            ["secret"] if is_open else "EACCES")
        assert read_in_blocks(mount / "below/secret") == b"text"
        assert os.listdir(mount / "below") == ["secret"]


@pytest.mark.root
def test_a_local_mount_below_stays_open_to_other_users(rig):
    (rig.source / "below").mkdir()
    mount = rig.mount("allow_other", backing=rig.source)
    (rig.tmpfs(at=rig.source / "below") / "file").write_bytes(b"text")
    assert run_as(rig, STRANGER, read_in_blocks, mount / "below/file") == b"text"

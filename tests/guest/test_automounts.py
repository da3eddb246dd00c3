"""Filesystems below the backing that are mounted when they are entered."""

import itertools
import os
import secrets
import signal
from pathlib import Path

import pytest

from harness.files import opened, read_in_blocks
from harness.servers import is_mounted
from harness.waiting import PATIENCE_S, TTL, outlast_ttl, wait_until

FILESYSTEM_IDS = itertools.count(100)


def use(top, far):
    assert read_in_blocks(top / "folder/file") == b"text"
    assert os.listdir(top) == ["folder"]
    (top / "folder/new").write_bytes(b"new")
    assert read_in_blocks(far / "folder/new") == b"new"
    os.unlink(top / "folder/new")


def fill(folder):
    (folder / "folder").mkdir()
    (folder / "folder/file").write_bytes(b"text")
    return folder


@pytest.fixture
def inner_export(rig, nfs):
    """The folder `inner` of the share."""
    (nfs.far.path / "inner").mkdir()
    inner = fill(rig.tmpfs(at=nfs.far.path / "inner"))
    export = f"127.0.0.1:{inner}"
    rig.run("exportfs", "-o", f"rw,nohide,no_root_squash,fsid={next(FILESYSTEM_IDS)}", export)
    yield inner
    rig.run("exportfs", "-u", export)


def make_and_remove(top):
    os.mknod(top / "made")
    os.unlink(top / "made")


@pytest.mark.parametrize("first", [os.stat, os.listdir, os.statvfs, make_and_remove])
def test_an_export_inside_an_export(rig, nfs, inner_export, first):
    mount = rig.mount(backing=nfs, ttl=TTL)
    assert os.listdir(mount) == ["inner"]
    first(mount / "inner")
    for _ in range(2):
        use(mount / "inner", inner_export)
        outlast_ttl()
    assert is_mounted(nfs / "inner")


def unmount(rig, path):
    wait_until(lambda: rig.attempt("umount", path).returncode == 0, f"{path} to be free")


def test_a_working_directory_and_the_cache_outlast_the_end_of_an_automount(rig, nfs, inner_export):
    mount = rig.mount(backing=nfs, ttl=TTL)
    with opened(mount / "inner/folder", os.O_PATH) as folder:
        assert read_in_blocks(f"/proc/self/fd/{folder}/file") == b"text"
        unmount(rig, nfs / "inner")
        rig.tmpfs()  # takes the device number
        outlast_ttl()
        assert read_in_blocks(f"/proc/self/fd/{folder}/file") == b"text"
    assert mount.stat("backing_read_bytes") == len(b"text")
    use(mount / "inner", inner_export)


@pytest.fixture(params=["indirect", "browsable", "direct"])
def autofs(request, rig):
    """Returns the folder that automount(8) binds at auto/key in the source."""
    far, table, master = fill(rig.new_directory("far")), rig.new_path("map"), rig.new_path("master")
    (rig.source / "auto").mkdir()
    is_direct = request.param == "direct"
    table.write_text(f"{rig.source / 'auto/key' if is_direct else 'key'} -fstype=bind :{far}\n")
    master.write_text(f"{'/-' if is_direct else rig.source / 'auto'} file:{table} "
                      f"{'browse' if request.param == 'browsable' else 'nobrowse'}\n")
    rig.run("modprobe", "autofs4")
    daemon = rig.start(["automount", "-f", "-C", master], start_new_session=True)
    wait_until(lambda: is_mounted(rig.source / ("auto/key" if is_direct else "auto")), "autofs")
    yield far
    daemon.send_signal(signal.SIGTERM)
    daemon.wait(PATIENCE_S)


def test_autofs(rig, autofs):
    mount = rig.mount(backing=rig.source, ttl=TTL)
    rig.run("ls", "-l", mount / "auto")
    assert str(autofs.name) not in Path("/proc/self/mountinfo").read_text()
    for _ in range(2):
        use(mount / "auto/key", autofs)
        unmount(rig, rig.source / "auto/key")
        outlast_ttl()
    mount.stop()


def test_an_automount_of_systemd(rig):
    far, point = fill(rig.new_directory("far")), rig.source / secrets.token_hex(4)
    rig.run("systemd-mount", "--automount=yes", "--type=none", "--options=bind", far, point)
    try:
        mount = rig.mount(backing=rig.source, ttl=TTL)
        assert os.listdir(mount / point.name) == ["folder"]
        use(mount / point.name, far)
        mount.stop()
    finally:
        rig.run("systemd-umount", point)

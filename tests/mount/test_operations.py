"""Each ordinary operation does in the mount what it does in a plain directory."""

import os
import socket
import stat

import pytest

from harness import system
from harness.files import (MIB, PAGE, assert_same_tree, opened, outcome, read_in_blocks, snapshot,
                           write_at)


def populate(root):
    (root / "folder/inner").mkdir(parents=True)
    (root / "empty").mkdir()
    (root / "file").write_bytes(b"file" * 2000)
    (root / "other").write_bytes(b"other")
    (root / "folder/nested").write_bytes(b"nested")
    (root / "symlink").symlink_to("file")
    os.setxattr(root / "file", "user.old", b"old")


def creating(root):
    yield outcome((root / "new").write_bytes, b"new")
    yield outcome(os.open, root / "file", os.O_CREAT | os.O_EXCL)
    yield outcome(os.open, root / "missing/new", os.O_CREAT)
    yield outcome(os.open, root / "file/new", os.O_CREAT)
    yield outcome(os.open, root / "folder", os.O_WRONLY)
    yield outcome(os.open, root / ("x" * 256), os.O_CREAT)
    os.umask(0)
    with opened(root / "open-to-all", os.O_CREAT, 0o777) as fd:
        yield os.fstat(fd).st_mode
    os.umask(0o022)


def making_and_removing_directories(root):
    yield outcome(os.mkdir, root / "new", 0o750)
    yield os.stat(root).st_nlink
    yield outcome(os.mkdir, root / "folder")
    yield outcome(os.rmdir, root / "empty")
    yield outcome(os.rmdir, root / "folder")
    yield outcome(os.rmdir, root / "file")
    yield outcome(os.rmdir, root / "missing")
    yield os.stat(root).st_nlink


def unlinking(root):
    yield outcome(os.unlink, root / "file")
    yield outcome(os.unlink, root / "file")
    yield outcome(os.stat, root / "symlink")
    yield outcome(os.unlink, root / "folder")
    yield outcome((root / "file").write_bytes, b"again")


def renaming(root):
    yield outcome(os.rename, root / "file", root / "folder/moved")
    yield outcome(os.rename, root / "other", root / "folder/nested")
    yield outcome(os.rename, root / "empty", root / "folder")
    yield outcome(os.rename, root / "folder", root / "folder/inner/below")
    yield outcome(os.rename, root / "folder", root / "empty")
    yield outcome(os.rename, root / "symlink", root / "empty")
    yield outcome(os.rename, root / "missing", root / "new")


def renaming_with_flags(root):
    yield outcome(system.rename, root / "file", root / "other", system.RENAME_NOREPLACE)
    yield outcome(system.rename, root / "other", root / "new", system.RENAME_NOREPLACE)
    yield outcome(system.rename, root / "file", root / "folder", system.RENAME_EXCHANGE)
    yield outcome(system.rename, root / "new", root / "missing", system.RENAME_EXCHANGE)


def linking(root):
    yield outcome(os.link, root / "file", root / "folder/link")
    yield os.stat(root / "file").st_nlink
    yield os.path.samefile(root / "file", root / "folder/link")
    yield outcome(os.rename, root / "file", root / "folder/link")
    yield outcome(os.link, root / "file", root / "other")
    yield outcome(os.link, root / "folder", root / "new")
    yield outcome(os.unlink, root / "file")
    yield os.stat(root / "folder/link").st_nlink


def making_symlinks(root):
    yield outcome(os.symlink, "nowhere", root / "dangling")
    yield outcome(os.symlink, "x/" * 1000, root / "long")
    yield outcome(os.symlink, "loop", root / "loop")
    yield outcome(os.symlink, "file", root / "other")
    yield outcome(os.stat, root / "loop")
    yield outcome(os.readlink, root / "file")
    yield outcome(os.open, root / "symlink", os.O_NOFOLLOW)
    yield outcome((root / "dangling").write_bytes, b"made through a link")


def making_special_files(root):
    yield outcome(os.mkfifo, root / "fifo", 0o640)
    yield outcome(os.mknod, root / "plain", stat.S_IFREG | 0o600)
    yield outcome(os.mknod, root / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    with socket.socket(socket.AF_UNIX) as listener:
        yield outcome(listener.bind, str(root / "socket"))
    with opened(root / "fifo", os.O_RDWR) as fd:
        yield os.write(fd, b"pipe"), os.read(fd, 10)


def setting_attributes(root):
    yield outcome(os.chmod, root / "file", 0o4711)
    yield outcome(os.chmod, root / "folder", 0o1700)
    yield outcome(os.chown, root / "other", 1234, 5678)
    yield outcome(os.lchown, root / "symlink", 1234, -1)
    for name in ("file", "folder", "symlink"):
        os.utime(root / name, ns=(10**18 + 1, 10**18 + 2), follow_symlinks=False)
        yield os.lstat(root / name).st_atime_ns, os.lstat(root / name).st_mtime_ns
    os.utime(root / "other", (-1000, 2**32))
    yield os.stat(root / "other").st_atime, os.stat(root / "other").st_mtime


def moving_times_on(root):
    for name, change in [("file", lambda: write_at(root / "file", b"x")),
                         ("file", lambda: os.truncate(root / "file", 1)),
                         ("file", lambda: os.utime(root / "file")),
                         ("folder", lambda: os.mkdir(root / "folder/new")),
                         ("folder", lambda: os.rename(root / "other", root / "folder/other")),
                         ("folder", lambda: os.unlink(root / "folder/nested"))]:
        os.utime(root / name, (1, 1))
        change()
        yield os.stat(root / name).st_mtime > 1


def using_xattrs(root):
    file = root / "file"
    yield outcome(os.getxattr, file, "user.new")
    yield outcome(os.setxattr, file, "user.new", b"v" * 1000)
    yield outcome(os.getxattr, file, "user.new")
    yield outcome(os.setxattr, file, "user.old", b"", os.XATTR_CREATE)
    yield outcome(os.setxattr, file, "user.none", b"", os.XATTR_REPLACE)
    yield outcome(os.setxattr, root / "folder", "user.empty", b"")
    yield outcome(os.removexattr, file, "user.old")
    yield outcome(os.removexattr, file, "user.old")
    yield outcome(os.getxattr, file, "user.old")


def seeking(root):
    with opened(root / "sparse", os.O_RDWR | os.O_CREAT) as fd:
        os.pwrite(fd, b"x" * PAGE, MIB)
        os.ftruncate(fd, 2 * MIB)
        for offset in (0, MIB, MIB + PAGE, 3 * MIB):
            for whence in (os.SEEK_DATA, os.SEEK_HOLE, os.SEEK_END):
                yield outcome(os.lseek, fd, offset, whence)


def listing(root):
    with os.scandir(root) as entries:
        yield sorted((entry.name, entry.is_dir(), entry.is_symlink(),
                      entry.inode() == os.lstat(entry.path).st_ino) for entry in entries)
    with system.Listing(root / "empty") as names:
        yield sorted(names)


def syncing(root):
    for name in ("file", "folder"):
        with opened(root / name) as fd:
            yield outcome(os.fsync, fd), outcome(os.fdatasync, fd)


@pytest.mark.every_mode
@pytest.mark.parametrize("scenario", [
    creating, making_and_removing_directories, unlinking, renaming, renaming_with_flags, linking,
    making_symlinks, making_special_files, setting_attributes, moving_times_on, using_xattrs,
    seeking, listing, syncing])
def test_the_mount_acts_as_a_plain_directory_in(rig, scenario):
    plain = rig.new_directory("plain")
    populate(plain)
    populate(rig.source)
    mount = rig.mount(backing=rig.source, ttl="forever")
    snapshot(mount)  # so that each change has something cached to get wrong

    assert list(scenario(mount.path)) == list(scenario(plain))
    assert_same_tree(rig.source, plain)
    assert_same_tree(mount, rig.source, times=True)


def test_statfs_describes_the_backing(rig):
    shown, real = os.statvfs(rig.mount()), os.statvfs(rig.source)
    assert shown.f_blocks * shown.f_frsize == real.f_blocks * real.f_frsize
    assert (shown.f_files, shown.f_namemax) == (real.f_files, real.f_namemax)


def test_fsync_reaches_the_backing(rig):
    rig.put("folder/file", b"data")
    mount = rig.mount()
    for name, call in [("folder/file", "fsync"), ("folder", "fsyncdir")]:
        with opened(mount / name) as fd:
            os.fsync(fd)
        assert rig.slow.count(call) == 1


def test_a_path_longer_than_path_max_works(rig):
    mount = rig.mount(backing=rig.source)
    fd = os.open(mount, os.O_RDONLY)
    for _ in range(30):
        os.mkdir("d" * 200, dir_fd=fd)
        parent, fd = fd, os.open("d" * 200, os.O_RDONLY, dir_fd=fd)
        os.close(parent)
    with open(f"/proc/self/fd/{fd}/file", "wb") as file:
        file.write(b"deep")
    assert read_in_blocks(f"/proc/self/fd/{fd}/file") == b"deep"
    os.close(fd)


def test_a_read_only_mount_refuses_changes(rig):
    rig.put("file", b"data")
    mount = rig.mount("ro")
    assert (mount / "file").read_bytes() == b"data"
    assert outcome(write_at, mount / "file", b"x") == "EROFS"
    assert outcome(os.mkdir, mount / "new") == "EROFS"


@pytest.mark.parametrize("name", ["folder", "folder/file"])
def test_inode_flags_are_those_of_the_backing(rig, name):
    def flags_in(top):
        return rig.run("lsattr", "-d", top / name).split()[0]

    data = rig.put("folder/file", b"data")
    mount = rig.mount(backing=rig.source, ttl="1h")
    assert (mount / "folder/file").read_bytes() == data
    rig.run("chattr", "+d", mount / name)
    assert "d" in flags_in(rig.source) and flags_in(mount) == flags_in(rig.source)
    assert os.stat(mount / name).st_ctime_ns == os.stat(rig.source / name).st_ctime_ns
    rig.run("chattr", "-d", rig.source / name)
    assert "d" not in flags_in(mount)

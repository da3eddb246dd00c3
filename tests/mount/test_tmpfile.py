"""O_TMPFILE and birth times work wherever the kernel and the backing have them."""

import ctypes
import fcntl
import os
import stat
import struct

import pytest

from harness import system
from harness.files import PAGE, noise, opened, outcome, read_in_blocks, replace_file, write_at
from harness.sides import each_side, view_of
from harness.users import MEMBER, OWNER, STRANGER, TEAM, acting_as
from harness.waiting import TTL, outlast_ttl, wait_until

DATA = noise(3 * PAGE + 1)
UNNAMED = os.O_TMPFILE | os.O_RDWR
AT_FDCWD, AT_SYMLINK_NOFOLLOW, AT_SYMLINK_FOLLOW, AT_EMPTY_PATH = -100, 0x100, 0x400, 0x1000


def link(fd, path):
    system.checked(system.libc.linkat(AT_FDCWD, b"/proc/self/fd/%d" % fd, AT_FDCWD,
                                      os.fsencode(path), AT_SYMLINK_FOLLOW))


@pytest.fixture
def top(rig, side):
    return view_of(rig, side, ttl="1h", negative_ttl="1h")


@pytest.mark.every_mode
@each_side
def test_an_unnamed_file_is_written_read_and_then_linked(rig, top):
    assert os.listdir(top) == [] and not (top / "file").exists()
    with opened(top, UNNAMED) as fd:
        assert os.write(fd, DATA + b"tail") == len(DATA) + 4
        os.ftruncate(fd, len(DATA))
        os.fsync(fd)
        before = os.fstat(fd)
        assert (stat.S_ISREG(before.st_mode), before.st_size) == (True, len(DATA))
        assert os.pread(fd, 4 * PAGE, 0) == read_in_blocks(f"/proc/self/fd/{fd}") == DATA
        assert os.fstat(fd).st_nlink == 0
        assert os.listdir(top) == os.listdir(rig.source) == []

        link(fd, top / "file")
        assert os.listdir(top) == ["file"]
        assert (os.stat(top / "file").st_ino, os.fstat(fd).st_nlink) == (before.st_ino, 1)
        assert read_in_blocks(top / "file") == rig.stored("file") == DATA
        os.pwrite(fd, b"new", 0)
        assert read_in_blocks(top / "file") == rig.stored("file") == b"new" + DATA[3:]


@each_side
def test_attributes_and_locks_given_before_the_link_stay(rig, top):
    (top / "folder").mkdir()
    with opened(top, os.O_TMPFILE | os.O_WRONLY | os.O_APPEND, 0o600) as fd:
        os.write(fd, b"one"), os.pwrite(fd, b"two", 0)
        os.fchmod(fd, 0o640)
        os.setxattr(fd, "user.x", b"x")
        os.utime(fd, (1000, 1000))
        fcntl.flock(fd, fcntl.LOCK_EX)
        link(fd, top / "folder/file")
        with opened(rig.source / "folder/file") as other:
            assert outcome(fcntl.flock, other, fcntl.LOCK_SH | fcntl.LOCK_NB) == "EAGAIN"
    for path in (top / "folder/file", rig.source / "folder/file"):
        assert (stat.S_IMODE(os.stat(path).st_mode), os.stat(path).st_mtime) == (0o640, 1000)
        assert (read_in_blocks(path), os.getxattr(path, "user.x")) == (b"onetwo", b"x")


@each_side
def test_a_link_onto_a_taken_name_fails_and_can_be_made_elsewhere(rig, top):
    (top / "taken").write_bytes(b"old")
    with opened(top, UNNAMED) as fd:
        os.write(fd, b"new")
        assert outcome(link, fd, top / "taken") == "EEXIST"
        link(fd, top / "draft")
    os.rename(top / "draft", top / "taken")
    assert read_in_blocks(top / "taken") == rig.stored("taken") == b"new"


@each_side
def test_with_o_excl_it_cannot_be_linked(rig, top):
    with opened(top, UNNAMED | os.O_EXCL) as fd:
        assert outcome(link, fd, top / "file") == "ENOENT"
    assert os.listdir(rig.source) == []


@each_side
def test_unnamed_files_stay_apart_and_outlast_ttl(rig, side):
    top = view_of(rig, side, ttl=TTL)
    for round_ in range(3):  # later ones reuse the inode numbers
        with opened(top, UNNAMED) as first, opened(top, UNNAMED) as second:
            assert os.pread(first, PAGE, 0) == os.pread(second, PAGE, 0) == b""
            os.write(first, noise(PAGE, round_)), os.write(second, DATA)
            if round_ == 0:
                outlast_ttl()
            assert os.pread(first, 4 * PAGE, 0) == noise(PAGE, round_)
            assert os.pread(second, 4 * PAGE, 0) == DATA


def test_an_unnamed_file_is_closed_in_the_backing_too(rig):
    mount = rig.mount(backing=rig.source)

    def held():
        folder = f"/proc/{mount.process.pid}/fd"
        targets = [outcome(os.readlink, f"{folder}/{fd}") for fd in os.listdir(folder)]
        return [target for target in targets if target.startswith(f"{rig.source}/")]

    with opened(mount.path, UNNAMED) as fd:
        os.write(fd, DATA)
        assert held()
    wait_until(lambda: not held(), "the file's space to be given back")


@each_side
@pytest.mark.parametrize("mode, umask, expected", [
    (0o666, 0o022, 0o644), (0o666, 0o077, 0o600), (0o777, 0, 0o777), (0o400, 0o022, 0o400)])
def test_the_mode_is_that_asked_for_less_the_umask(rig, top, mode, umask, expected):
    os.umask(umask)  # the rig puts it back
    with opened(top, UNNAMED, mode) as fd:
        assert stat.S_IMODE(os.fstat(fd).st_mode) == expected
        os.write(fd, b"data")
        link(fd, top / "file")
    assert stat.S_IMODE(os.stat(rig.source / "file").st_mode) == expected


@each_side
def test_a_default_acl_overrides_the_umask(rig, side):
    rig.run("setfacl", "-d", "-m", "u::rwx,g::rwx,o::-", rig.source)
    with opened(view_of(rig, side), UNNAMED, 0o666) as fd:
        assert stat.S_IMODE(os.fstat(fd).st_mode) == 0o660


@pytest.mark.root
@each_side
@pytest.mark.parametrize("folder_mode, group", [(0o770, MEMBER), (0o2770, TEAM)])
def test_an_unnamed_file_belongs_to_its_maker(rig, side, folder_mode, group):
    os.chown(rig.source, OWNER, TEAM)
    rig.source.chmod(folder_mode)
    top = rig.source if side == "bare" else rig.mount("allow_other", backing=rig.source).path
    with acting_as(STRANGER):
        assert outcome(os.open, top, UNNAMED) == "EACCES"
    with acting_as(MEMBER), opened(top, UNNAMED) as fd:
        assert (os.fstat(fd).st_uid, os.fstat(fd).st_gid) == (MEMBER, group)
        link(fd, top / "file")
    stored = os.stat(rig.source / "file")
    assert (stored.st_uid, stored.st_gid) == (MEMBER, group)


@each_side
def test_a_backing_without_unnamed_files_says_so(rig, side):
    top = view_of(rig, side, "slowfs")
    with pytest.raises(OSError, match="not supported"):
        os.open(top, UNNAMED)
    assert os.listdir(rig.source) == []


def test_a_refusal_by_one_filesystem_in_the_backing_does_not_bind_the_others(rig):
    """The kernel would remember ENOSYS for the whole mount."""
    backing = rig.new_directory("backing")
    (backing / "slow").mkdir()
    rig.slowfs(at=backing / "slow")
    mount = rig.mount(backing=backing)
    with pytest.raises(OSError, match="not supported"):
        os.open(mount / "slow", UNNAMED)
    assert birth_time(mount / "slow") is None
    with opened(mount.path, UNNAMED) as fd:
        link(fd, mount / "file")
    assert birth_time(mount / "file") == as_shown(birth_time(backing / "file"))


# Birth times

def birth_time(file):
    """Seconds and nanoseconds of a path or a descriptor, or None where statx() gives none."""
    wanted, answer = 0x800, ctypes.create_string_buffer(256)
    place = ((file, b"", AT_EMPTY_PATH) if isinstance(file, int) else
             (AT_FDCWD, os.fsencode(file), AT_SYMLINK_NOFOLLOW))
    system.checked(system.libc.statx(*place, wanted, answer))
    mask, *time = struct.unpack_from("I76xqI", answer)
    return tuple(time) if mask & wanted else None


def as_shown(time):
    """FUSE has no request for a birth time before Linux 6.6."""
    if time is None:
        pytest.skip("the scratch filesystem has no birth times")
    return time if system.linux_version() >= (6, 6) else None


def test_birth_times_are_the_backings(rig):
    rig.put("folder/file", b"data")
    os.symlink("folder", rig.source / "symlink")
    mount = rig.mount(backing=rig.source, ttl="1h")
    os.listdir(mount / "folder"), os.stat(mount / "folder/file")  # first seen without it
    (mount / "made").write_bytes(b"new")
    for name in (".", "folder", "folder/file", "symlink", "made"):
        assert birth_time(mount / name) == as_shown(birth_time(rig.source / name)), name


def test_a_birth_time_outlasts_changes_and_the_files_name(rig):
    rig.put("file", b"data")
    born = as_shown(birth_time(rig.source / "file"))
    mount = rig.mount(backing=rig.source)
    write_at(mount / "file", b"new"), os.utime(mount / "file", (1, 1))
    os.rename(mount / "file", mount / "moved")
    assert birth_time(mount / "moved") == born
    with opened(mount / "moved") as fd:
        os.unlink(mount / "moved")
        assert birth_time(fd) == born


def test_a_file_replaced_outside_shows_its_successors_birth_time_after_ttl(rig):
    rig.put("file", b"old")
    mount = rig.mount(backing=rig.source, ttl=TTL)
    assert birth_time(mount / "file") == as_shown(birth_time(rig.source / "file"))
    replace_file(rig.source / "file", b"new")
    outlast_ttl()
    assert birth_time(mount / "file") == as_shown(birth_time(rig.source / "file"))


@each_side
def test_no_birth_time_is_made_up_where_the_backing_has_none(rig, side):
    rig.put("file", b"data")
    top = view_of(rig, side, "slowfs")
    assert [birth_time(top / name) for name in (".", "file")] == [None, None]
    assert os.stat(top / "file").st_size == 4


def test_the_stats_files_answer_statx(rig):
    mount = rig.mount(backing=rig.source)
    assert birth_time(mount / ".crema/stats") is None

"""With allow_other, other users can do in the mount just what they can do in the backing."""

import os
import shutil
import stat
import struct

import pytest

from harness import system
from harness.files import (PAGE, assert_same_tree, opened, outcome, read_in_blocks, snapshot,
                           write_at)
from harness.waiting import TTL, in_thread, outlast_ttl, results

pytestmark = pytest.mark.root

# Numbers that need no account. Each user's own group has the user's number.
OWNER, MEMBER, STRANGER, TEAM = 61001, 61002, 61003, 61100


def as_user(rig, user, function, *arguments):
    def become_and_call():
        os.setgroups([] if user == STRANGER else [TEAM])
        os.setresgid(user, user, user)
        os.setresuid(user, user, user)
        return outcome(function, *arguments)

    return rig.fork(become_and_call).result()


def make(path, mode, group=TEAM, is_folder=False):
    path.mkdir() if is_folder else path.write_bytes(b"data")
    os.chown(path, OWNER, group)
    path.chmod(mode)


def populate(rig, root):
    root.chmod(0o755)
    for name, mode in [("private", 0o600), ("team", 0o660), ("public", 0o644),
                       ("unwritable", 0o444), ("setuid", 0o4777), ("setgid", 0o2777),
                       ("granted", 0o600), ("denied", 0o666)]:
        make(root / name, mode)
    for name, mode in [("closed", 0o700), ("teams", 0o770), ("inherits", 0o2777),
                       ("sticky", 0o1777), ("defaults", 0o777), ("unlistable", 0o711)]:
        make(root / name, mode, is_folder=True)
        make(root / name / "file", 0o666)
    rig.run("setfacl", "-m", f"u:{STRANGER}:rw", root / "granted")
    rig.run("setfacl", "-m", f"u:{MEMBER}:-", root / "denied")
    rig.run("setfacl", "-d", "-m", f"u:{STRANGER}:rwx,g::rwx,o::-", root / "defaults")


def reading(root):
    for name in ("private", "team", "public", "granted", "denied", "closed/file", "teams/file",
                 "unlistable/file"):
        yield name, outcome(read_in_blocks, root / name), os.access(root / name, os.W_OK)
    for name in ("closed", "teams", "unlistable"):
        yield name, outcome(os.listdir, root / name)


def writing(root):
    for name in ("private", "team", "public", "unwritable", "granted", "denied"):
        yield name, outcome(write_at, root / name, b"w"), outcome(os.truncate, root / name, 2)


def creating(root):
    os.umask(0o027)
    for folder in (".", "closed", "teams", "inherits", "sticky", "defaults"):
        stem = root / folder / str(os.getuid())
        yield folder, outcome(stem.with_suffix(".file").write_bytes, b"new")
        yield folder, outcome(os.mknod, stem.with_suffix(".setgid"), stat.S_IFREG | 0o2755)
        yield folder, outcome(os.mkdir, stem.with_suffix(".folder"))
        yield folder, outcome(os.mkfifo, stem.with_suffix(".fifo"))
        yield folder, outcome(os.symlink, "file", stem.with_suffix(".link"))


def writing_a_new_read_only_file(root):
    with opened(root / "sticky" / str(os.getuid()), os.O_RDWR | os.O_CREAT, 0o444) as fd:
        yield os.write(fd, b"read-only"), os.ftruncate(fd, 4), os.pread(fd, 100, 0)


def removing(root):
    for folder in ("closed", "teams", "sticky", "inherits"):
        yield folder, outcome(os.rename, root / folder / "file", root / folder / "moved")
        yield folder, outcome(os.unlink, root / folder / "moved")


def changing_attributes(root):
    yield outcome(os.chmod, root / "public", 0o2755)
    yield outcome(os.chmod, root / "granted", 0o640)
    yield outcome(os.chown, root / "team", -1, os.getgid())
    yield outcome(os.chown, root / "setuid", -1, os.getgid())
    yield outcome(os.chown, root / "private", STRANGER, -1)
    yield outcome(os.utime, root / "denied"), outcome(os.utime, root / "denied", (1, 1))
    yield outcome(os.setxattr, root / "team", "user.x", b"x")
    yield outcome(os.setxattr, root / "team", "trusted.x", b"x")


@pytest.fixture
def plain(rig):
    """A twin of the source, to show what should happen."""
    plain = rig.new_directory("plain")
    populate(rig, plain)
    populate(rig, rig.source)
    return plain


def shared_mount(rig, *flags, **settings):
    """Root has read everything, so that every answer could come from the cache."""
    mount = rig.mount("allow_other", *flags, **{"backing": rig.source, "ttl": "1h", **settings})
    snapshot(mount)
    return mount


@pytest.mark.every_mode
@pytest.mark.parametrize("scenario", [reading, writing, creating, writing_a_new_read_only_file,
                                      removing, changing_attributes])
def test_users_fare_as_in_a_plain_directory_when(rig, plain, scenario):
    mount = shared_mount(rig, "suid")
    for user in (STRANGER, MEMBER, OWNER):
        assert (as_user(rig, user, list, scenario(mount.path)) ==
                as_user(rig, user, list, scenario(plain)))
    assert_same_tree(rig.source, plain)
    assert_same_tree(mount, rig.source)


def punch(path):
    with opened(path, os.O_WRONLY) as fd:
        system.fallocate(fd, system.PUNCH_HOLE, 0, PAGE)


@pytest.mark.every_mode
@pytest.mark.parametrize("change", [lambda path: write_at(path, b"w"),
                                    lambda path: os.truncate(path, 1),
                                    lambda path: path.write_bytes(b""), punch],
                         ids=["write", "truncate", "O_TRUNC", "fallocate"])
def test_a_users_change_clears_setuid_bits_and_roots_does_not(rig, plain, change):
    mount = shared_mount(rig, "suid")
    for user in (0, STRANGER):
        for root in (mount, plain):
            for name in ("setuid", "setgid"):
                assert as_user(rig, user, change, root / name) in (None, 0)
        assert_same_tree(rig.source, plain)
        assert_same_tree(mount, plain)
    assert os.stat(rig.source / "setuid").st_mode & stat.S_ISUID == 0


@pytest.mark.every_mode
def test_a_write_clears_file_capabilities(rig, plain):
    version_2_with_no_rights = struct.pack("<5I", 0x02000000, 0, 0, 0, 0)
    os.setxattr(rig.source / "team", "security.capability", version_2_with_no_rights)
    mount = shared_mount(rig, "suid")
    assert as_user(rig, MEMBER, write_at, mount / "team", b"w") is None
    for root in (rig.source, mount):
        assert outcome(os.getxattr, root / "team", "security.capability") == "ENODATA"


@pytest.mark.every_mode
def test_a_right_taken_away_outside_ends_after_ttl(rig, plain):
    mount = shared_mount(rig, ttl=TTL)
    for name in ("public", "granted"):
        assert as_user(rig, STRANGER, read_in_blocks, mount / name) == b"data"
    (rig.source / "public").chmod(0o600)
    rig.run("setfacl", "-m", f"u:{STRANGER}:-,m::rw", rig.source / "granted")
    outlast_ttl()
    for name in ("public", "granted"):
        assert as_user(rig, STRANGER, read_in_blocks, mount / name) == "EACCES"


def test_a_backing_without_acls_does_not_shut_users_out(rig, plain):
    rig.slow.send("fail getxattr EOPNOTSUPP")
    mount = rig.mount("allow_other", "local_permissions")
    assert as_user(rig, STRANGER, read_in_blocks, mount / "public") == b"data"


def test_without_allow_other_only_the_mounting_user_gets_in(rig, plain):
    mount = rig.mount(backing=rig.source)
    assert as_user(rig, STRANGER, read_in_blocks, mount / "public") == "EACCES"


@pytest.mark.parametrize("limit, opposite, flag", [
    ("nosuid", "suid", os.ST_NOSUID), ("nodev", "dev", os.ST_NODEV),
    ("noexec", "exec", os.ST_NOEXEC), ("ro", "rw", os.ST_RDONLY)])
def test_the_backings_limits_are_inherited_whatever_the_options(rig, limit, opposite, flag):
    assert os.statvfs(rig.mount(opposite, backing=rig.tmpfs(limit))).f_flag & flag
    assert not os.statvfs(rig.mount(opposite, backing=rig.tmpfs())).f_flag & flag


def test_the_nosuid_of_a_mount_below_the_backing_is_inherited(rig):
    backing = rig.tmpfs()
    (backing / "below").mkdir()
    rig.tmpfs("nosuid", at=backing / "below")
    assert os.statvfs(rig.mount("suid", backing=backing)).f_flag & os.ST_NOSUID


@pytest.mark.every_mode
@pytest.mark.parametrize("swapped", ["folder", "folder/file"])
def test_a_symlink_swapped_in_does_not_lead_the_daemon_out_of_the_tree(rig, swapped):
    """The kernel still takes the link for what it replaced, so only the daemon could follow it."""
    beyond = rig.new_directory("beyond")
    (beyond / "folder").mkdir()
    (beyond / "folder/file").write_bytes(b"beyond")
    before = snapshot(beyond, times=True)
    rig.put("folder/file", b"within")
    mount = rig.mount(backing=rig.source, ttl="1h")

    with opened(mount / "folder") as folder, opened(mount / "folder/file", os.O_PATH) as file:
        os.rename(rig.source / swapped, rig.source / "away")
        os.symlink(beyond / swapped, rig.source / swapped)
        known = f"/proc/self/fd/{file}"
        assert outcome(read_in_blocks, known) != b"beyond"
        outcome(write_at, known, b"w"), outcome(os.truncate, known, 1)
        outcome(os.chmod, known, 0o600), outcome(os.utime, known, (1, 1))
        outcome(os.setxattr, known, "user.x", b"x")
        outcome(lambda: os.mkdir("new", dir_fd=folder))
        outcome(lambda: os.unlink("file", dir_fd=folder))
    assert snapshot(beyond, times=True) == before


def test_a_fifo_swapped_in_does_not_hang_the_daemon(rig):
    rig.put("file", b"data")
    mount = rig.mount(backing=rig.source, ttl="1h")
    with opened(mount / "file", os.O_PATH) as file:
        os.unlink(rig.source / "file")
        os.mkfifo(rig.source / "file")
        reader = in_thread(outcome, read_in_blocks, f"/proc/self/fd/{file}")
        assert isinstance(results([reader], seconds=10)[0], str)


USERS_SESSION = """
"$1" source mount -f &
until [ -e mount/.crema/stats ]; do kill -0 $!; sleep 0.02; done
grep -q "$PWD/mount .*user_id=$(id -u)," /proc/mounts
cat mount/file
(umask 333; echo ' and written' >mount/new)
cat mount/new
fusermount3 -u mount
wait $!
"""

# In a mount namespace that ends with the test, /dev/fuse becomes a node that belongs to the user,
# as most systems' own is open to all.
WITH_OWN_DEVICE = """
mount -t tmpfs -o mode=700 none devices
mknod -m 600 devices/fuse c 10 229
chown "$1" devices/fuse
mount --bind devices/fuse /dev/fuse
exec setpriv --reuid="$1" --regid="$1" --clear-groups timeout 30 sh -ec "$2" sh "$3"
"""


def test_an_ordinary_user_can_mount_with_fusermount3(rig):
    nobody = 65534  # fusermount3 wants a user who has an account
    home = rig.new_directory("home")
    for name in ("source", "mount", "devices"):
        (home / name).mkdir()
        os.chown(home / name, nobody, nobody)
    (home / "source/file").write_text("read")
    program = shutil.copy(rig.build.cremafs, home)  # the build may be where only root can look
    output = rig.run("unshare", "--mount", "sh", "-ec", WITH_OWN_DEVICE, "sh", str(nobody),
                     USERS_SESSION, program, cwd=home)
    assert output == "read and written\n"
    assert os.stat(home / "source/new").st_uid == nobody

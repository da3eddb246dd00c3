"""mount(8) and fstab lines. Each test has an fstab of its own, in namespaces that end with it."""

import os
import shutil

import pytest

from harness.system import linux_version

pytestmark = pytest.mark.root

NOBODY = 65534

# mount(8) finds cremafs on its default path. /dev/fuse becomes a node that is open to the test's
# user, as most systems' own is to all.
SURROUNDINGS = """
mount -t tmpfs tmpfs /run
mount --bind bin /usr/local/sbin
mount --bind fstab /etc/fstab
mount -t tmpfs -o mode=700 none devices
mknod -m 600 devices/fuse c 10 229
chown "$1" devices/fuse
mount --bind devices/fuse /dev/fuse
exec setpriv --reuid="$1" --regid="$1" --clear-groups sh -ec "$2"
"""


def session(rig, options, script, user=0):
    """Runs the script in a folder with `my source` and `cached`, which the fstab line joins."""
    home = rig.new_directory("home")
    for name in ("my source", "cached", "bin", "devices"):
        (home / name).mkdir()
        os.chown(home / name, user, user)
    (home / "my source/file").write_text("data\n")
    (home / "fstab").write_text(f"{home}/my\\040source {home}/cached fuse.cremafs {options} 0 0\n")
    shutil.copy(rig.build.cremafs, home / "bin")  # the build may be where only root can look
    return rig.attempt("unshare", "--mount", "--pid", "--kill-child", "--mount-proc", "sh", "-ec",
                       SURROUNDINGS, "sh", str(user), script, cwd=home,
                       env={"PATH": "/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin"})


def lines_of(result):
    complaints = [line for line in result.stderr.splitlines()
                  if linux_version() >= (6, 6) or "cannot map direct handles" not in line]
    assert (result.returncode, complaints) == (0, [])
    return result.stdout.splitlines()


@pytest.mark.parametrize("options, flags", [
    ("defaults", {"rw", "relatime"}),
    ("ro,noatime,nofail,_netdev,size=8M", {"ro", "noatime"}),
    ("relatime,user,x-systemd.automount,x-systemd.requires-mounts-for=/mnt",
     {"rw", "relatime", "nosuid", "nodev", "noexec"})])
def test_mounting_all_twice_makes_one_working_mount(rig, options, flags):
    data, mounts, writable = lines_of(session(rig, options, """
        mount -a && mount -a
        cat cached/file
        findmnt -n -o VFS-OPTIONS -t fuse.cremafs -M "$PWD/cached"
        touch cached/new 2>/dev/null && echo rw || echo ro
        umount cached
        test ! -e cached/file"""))
    assert data == "data" and writable in flags
    assert flags <= set(mounts.split(","))


def test_mount_passes_our_options_on(rig):
    assert lines_of(session(rig, "defaults", """
        mount -t fuse.cremafs "my source" cached -o size=3M,ttl=1m
        grep ^capacity_bytes cached/.crema/stats
        umount cached""")) == ["capacity_bytes 3145728"]


def test_the_user_option_lets_an_ordinary_user_mount_and_unmount(rig):
    assert lines_of(session(rig, "user,noauto,size=8M", """
        mount "$PWD/cached"
        cat cached/file
        umount "$PWD/cached"
        test ! -e cached/file""", user=NOBODY)) == ["data"]


def test_a_misspelt_option_fails_the_mount_and_is_named(rig):
    result = session(rig, "defaults,nofial", "mount cached")
    assert result.returncode != 0
    assert "unknown option 'nofial'; did you mean 'nofail'?" in result.stderr

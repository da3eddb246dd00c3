"""What the daemon leaves to libfuse, and what it does itself."""

import os
import shutil

import pytest

from harness.files import PAGE, noise, opened
from harness.waiting import PATIENCE_S
from mount.test_fstab import NOBODY, lines_of, session

HITS = 200

# With utab present, libfuse 3.17 and later unmount for root by running umount(8).
STOP_WHILE_THE_BACKING_HANGS = """
mkdir bin/slow
{slowfs} 'my source' bin/slow -f -o control="$PWD/bin/control" &
until [ -S bin/control ] && mountpoint -q bin/slow; do sleep 0.05; done
[ "$(id -u)" != 0 ] || (mkdir -p /run/mount && touch /run/mount/utab)
cremafs bin/slow cached -f -o size=8M 2>bin/log &
daemon=$!
until mountpoint -q cached; do sleep 0.05; done
sleep 1000 3<cached/file 4>cached/written >/dev/null 2>&1 &
until [ -e /proc/$!/fd/4 ]; do sleep 0.05; done
cat cached/file
{slowfs} --send bin/control stall all >/dev/null
kill -TERM $daemon
for _ in $(seq {tries}); do
    grep -q "$PWD/cached" /proc/mounts || break
    sleep 0.05
done
grep -q "$PWD/cached" /proc/mounts && echo mounted || echo unmounted
{slowfs} --send bin/control heal >/dev/null
wait $daemon
"""


@pytest.mark.root
@pytest.mark.parametrize("user", [0, NOBODY], ids=["root", "user"])
def test_sigterm_unmounts_while_the_backing_hangs(rig, user):
    slowfs = shutil.copy(rig.build.slowfs, rig.new_directory("programs"))
    script = STOP_WHILE_THE_BACKING_HANGS.format(slowfs=slowfs, tries=int(PATIENCE_S / 0.05))
    assert lines_of(session(rig, "defaults", script, user)) == ["data", "unmounted"]


@pytest.mark.unsanitized
@pytest.mark.parametrize("option, reach_libfuse", [
    ("fsname=debuglogs", False), ("subtype=debug", False), (r"fsname=a\,debug", False),
    ("debug", True)])
def test_hits_bypass_libfuse_unless_it_is_to_print_them(rig, option, reach_libfuse):
    data = rig.put("file", noise(PAGE))
    calls = rig.new_path("calls")
    preload = rig.build.directory / "tests/preload/libfuse_calls.so"
    mount = rig.mount(option, kernel_cache="never", ttl="1h",
                      env={"LD_PRELOAD": str(preload), "LIBFUSE_CALLS": str(calls)})
    with opened(mount / "file") as fd:
        assert os.pread(fd, PAGE, 0) == data
        before = calls.stat().st_size
        assert all(os.pread(fd, PAGE, 0) == data for _ in range(HITS))
        count = calls.stat().st_size - before
    assert count >= HITS if reach_libfuse else count < HITS / 10

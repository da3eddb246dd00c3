"""Another client of the same server changes and locks files."""

import fcntl
import os
import time

import pytest

from harness.backings import LONG_AGO
from harness.clock import Clock
from harness.files import MIB, noise, opened, outcome, read_in_blocks, replace_file
from harness.waiting import TTL, in_thread, outlast_ttl, results, wait_until

OLD, NEW = noise(3 * MIB, "old"), noise(3 * MIB, "new")
NEGATIVE_TTL_S = 1

each_lock = pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf], ids=["flock", "posix"])


def once_closed(rename, *arguments):
    """SMB refuses while a client has the file open, and closes a moment after the program."""
    wait_until(lambda: outcome(rename, *arguments) is None, "the rename to work")


def replace_from(client, name, data):
    once_closed(replace_file, client / name, data)


@pytest.mark.parametrize("first_use", ["ls -l", "head -c 100 file"])
def test_a_fresh_open_after_a_replacement_reads_one_version_whole(rig, share, first_use):
    mount = rig.mount(backing=share, ttl="1m")
    for top, name in [(share, "bare"), (mount, "cached")]:
        (share.other / name).mkdir()
        (share.other / name / "file").write_bytes(OLD)
        rig.run(*first_use.split(), cwd=top / name)
        replace_from(share.other, f"{name}/file", NEW)
        result = outcome(read_in_blocks, top / name / "file")
        assert {OLD: "whole", NEW: "whole"}.get(result, result[:20]) == "whole", name


def test_a_fresh_open_after_a_removal_reads_the_file_or_finds_none(rig, share):
    mount = rig.mount(backing=share, ttl="1m")
    for top, name in [(share, "bare"), (mount, "cached")]:
        (share.other / name).write_bytes(OLD)
        os.stat(top / name)
        (share.other / name).unlink()
        result = outcome(read_in_blocks, top / name)
        assert result == OLD or result[:20] == "ENOENT", name


def test_a_quiet_log_is_followed_after_it_is_rotated_before_its_real_open(rig, nfs):
    nfs.far.write("log", b"old\n", LONG_AGO)
    clock = Clock(rig, is_stopped=True)
    log = rig.mount(backing=nfs, ttl=TTL, env=clock.environment) / "log"
    assert read_in_blocks(log) == b"old\n"
    with opened(log) as fd:
        (nfs.other / "log").rename(nfs.other / "log.1")
        (nfs.other / "log").write_bytes(b"another\n")
        with open(nfs.other / "log.1", "ab") as rotated:
            rotated.write(b"new\n")

        def has_grown():
            clock.advance(1)
            return os.pread(fd, 100, 0) == b"old\nnew\n"

        wait_until(has_grown, "the new line")


def test_a_new_name_shows_within_negative_ttl(rig, nfs):
    for folder in ("bare", "cached"):
        (nfs.other / folder).mkdir()
    bare, cached = nfs / "bare/file", rig.mount(backing=nfs, ttl="1m") / "cached/file"
    assert not bare.exists() and not cached.exists()
    for folder in ("bare", "cached"):
        (nfs.other / folder / "file").write_bytes(b"data")
    time.sleep(NEGATIVE_TTL_S + 0.3)
    assert outcome(read_in_blocks, cached) == b"data"
    assert not bare.exists(), "the bare client no longer hides it, so this test shows nothing"


def test_changes_show_within_ttl(rig, share):
    def look():
        return {name: read_in_blocks(mount / name) for name in os.listdir(mount)}

    other = share.other
    names = ["rewritten", "appended", "truncated", "replaced", "removed", "renamed"]
    for name in names:
        (other / name).write_bytes(b"old")
    mount = rig.mount(backing=share, ttl=TTL)
    assert look() == dict.fromkeys(names, b"old")

    (other / "rewritten").write_bytes(b"new")
    with open(other / "appended", "ab") as file:
        file.write(b" and more")
    os.truncate(other / "truncated", 1)
    replace_from(other, "replaced", b"new")
    (other / "removed").unlink()
    once_closed(os.rename, other / "renamed", other / "moved")
    (other / "added").write_bytes(b"new")
    outlast_ttl()
    assert look() == {"rewritten": b"new", "appended": b"old and more", "truncated": b"o",
                      "replaced": b"new", "moved": b"old", "added": b"new"}


def test_a_listing_of_many_replies_vouches_for_no_size_that_the_client_kept(rig, nfs):
    def sizes(top):
        return {entry.name: entry.stat().st_size for entry in list(os.scandir(top))}

    names = [f"{number:0200}" for number in range(300)]
    client = nfs.mount("nfs", f"127.0.0.1:{nfs.far.path}",
                       f"vers={nfs.version},nosharecache,actimeo=3600")
    for name in names:
        nfs.far.write(name, b"old")
    assert sizes(client) == dict.fromkeys(names, 3)
    for name in names:
        nfs.far.write(name, b"longer")
    assert sizes(rig.mount(backing=client, ttl="1h")) == dict.fromkeys(names, 6)


def test_a_change_reaches_an_open_descriptor_within_ttl(rig, nfs):
    (nfs.other / "file").write_bytes(b"old")
    with opened(rig.mount(backing=nfs, ttl=TTL) / "file") as fd:
        assert os.pread(fd, 10, 0) == b"old"
        (nfs.other / "file").write_bytes(b"newer")
        outlast_ttl()
        assert os.pread(fd, 10, 0) == b"newer"


def can_lock(rig, path, lock):
    def attempt():
        with opened(path, os.O_RDWR) as fd:
            return outcome(lock, fd, fcntl.LOCK_EX | fcntl.LOCK_NB)

    result = rig.fork(attempt).result()
    assert result in (None, "EAGAIN", "EACCES")
    return result is None


@each_lock
def test_a_lock_keeps_the_other_client_out_either_way(rig, share, lock):
    (share.other / "file").write_bytes(b"data")
    mount = rig.mount(backing=share)
    for holder, rival in [(share, share.other), (mount, share.other), (share.other, mount)]:
        with opened(holder / "file", os.O_RDWR) as fd:
            lock(fd, fcntl.LOCK_EX)
            assert not can_lock(rig, rival / "file", lock)
            lock(fd, fcntl.LOCK_UN)
            assert can_lock(rig, rival / "file", lock)
        wait_until(lambda: can_lock(rig, rival / "file", lock), "the rival's close to unlock")


@each_lock
def test_two_clients_count_together_under_a_lock(rig, nfs, lock):
    def count(top):
        for _ in range(10):
            with opened(top / "counter", os.O_RDWR) as fd:
                # A waiter of NFS may sleep for 30 s between its tries.
                wait_until(lambda: not outcome(lock, fd, fcntl.LOCK_EX | fcntl.LOCK_NB), "the lock")
                os.pwrite(fd, b"%4d" % (int(os.pread(fd, 10, 0)) + 1), 0)

    nfs.far.write("counter", b"   0")
    tops = [rig.mount(backing=nfs, ttl="1h"), nfs.other]
    results(in_thread(child.result) for child in [rig.fork(count, top) for top in tops])
    assert nfs.far.read("counter") == b"  20"

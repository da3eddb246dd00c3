"""A file is not its name, nor its inode number."""

import fcntl
import os

import pytest

from harness.clock import Clock
from harness.files import (MIB, PAGE, assert_same_tree, noise, opened, outcome, read_at,
                           read_in_blocks, replace_file, write_at)
from harness.waiting import TTL, outlast_ttl, wait_until

pytestmark = pytest.mark.every_mode

ONE, TWO = noise(MIB, seed=1), noise(MIB, seed=2)


def test_a_write_by_one_name_shows_by_the_other_at_once(rig):
    rig.put("folder/name", ONE)
    os.link(rig.source / "folder/name", rig.source / "link")
    mount = rig.mount(ttl="forever")
    assert read_in_blocks(mount / "folder/name") == read_in_blocks(mount / "link") == ONE
    assert rig.slow.count("read_bytes") == MIB
    write_at(mount / "link", TWO, 100)
    assert read_in_blocks(mount / "folder/name") == ONE[:100] + TWO


def test_an_error_while_a_second_name_is_found_does_not_split_the_file(rig):
    rig.put("folder/name", ONE)
    os.link(rig.source / "folder/name", rig.source / "link")
    mount = rig.mount(ttl="forever")
    read_in_blocks(mount / "folder/name")
    rig.slow.send("fail lookup EIO file=folder")
    outcome(os.stat, mount / "link")
    rig.slow.send("heal")
    write_at(mount / "link", TWO)
    assert read_in_blocks(mount / "folder/name") == TWO


@pytest.mark.parametrize("removed, kept", [("first", "second"), ("second", "first")])
@pytest.mark.parametrize("where", ["mount", "source"])
def test_a_file_is_still_found_when_one_of_its_names_is_gone(rig, where, removed, kept):
    rig.put("first", ONE)
    os.link(rig.source / "first", rig.source / "second")
    mount = rig.mount(ttl="1h")
    assert os.path.samefile(mount / "first", mount / "second")
    os.unlink((mount if where == "mount" else rig.source) / removed)
    assert read_in_blocks(mount / kept) == ONE


@pytest.mark.parametrize("remove", [os.unlink, lambda path: replace_file(path, TWO)],
                         ids=["unlinked", "renamed_over"])
@pytest.mark.parametrize("flags", [os.O_RDONLY, os.O_RDWR], ids=["reader", "writer"])
def test_an_open_file_outlives_its_name(rig, remove, flags):
    """The reader was opened from the cache alone, and has read nothing yet."""
    rig.put("file", ONE)
    mount = rig.mount(ttl=TTL, readahead=0)
    read_at(mount / "file", PAGE)
    with opened(mount / "file", flags) as fd:
        remove(mount / "file")
        outlast_ttl()
        assert os.pread(fd, MIB, 0) == ONE
        os.fchmod(fd, 0o600)
        assert (os.fstat(fd).st_nlink, os.fstat(fd).st_mode & 0o777) == (0, 0o600)
        if flags == os.O_RDWR:
            os.pwrite(fd, b"new", 0)
            os.ftruncate(fd, 10)
            assert os.pread(fd, MIB, 0) == b"new" + ONE[3:10]
    assert outcome(read_in_blocks, mount / "file") == ("ENOENT" if remove is os.unlink else TWO)


@pytest.mark.parametrize("remove", [os.unlink, lambda path: path.with_name("new").rename(path)],
                         ids=["unlinked", "renamed_over"])
def test_a_passing_error_during_a_removal_does_not_cost_a_reader_its_file(rig, remove):
    rig.put("file", ONE), rig.put("new", TWO)
    mount = rig.mount(ttl="1h", readahead=0)
    read_at(mount / "file", PAGE)
    with opened(mount / "file") as fd:
        rig.slow.send("fail open EIO")
        assert outcome(remove, mount / "file") != "ENOENT"
        rig.slow.send("heal")
        assert os.pread(fd, MIB, 0) == ONE


@pytest.mark.parametrize("inherits_number", [False, True], ids=["new_number", "same_number"])
def test_a_file_replaced_outside_is_never_mixed_with_its_successor(rig, inherits_number):
    rig.put("file", ONE)
    mount = rig.mount(ttl="1h", readahead=0)
    read_at(mount / "file", PAGE)
    with opened(mount / "file") as fd:
        assert os.pread(fd, PAGE, 0) == ONE[:PAGE]
        number = os.stat(rig.source / "file").st_ino
        replace_file(rig.source / "file", TWO)
        if inherits_number:
            rig.slow.send(f"renumber file {number}")
        assert os.pread(fd, PAGE, MIB // 2) == ONE[MIB // 2:][:PAGE]


def test_a_write_goes_to_the_file_that_now_has_the_name(rig):
    rig.put("file", ONE)
    mount = rig.mount(ttl="1h")
    read_in_blocks(mount / "file")
    replace_file(rig.source / "file", TWO)
    write_at(mount / "file", b"new")
    assert read_in_blocks(mount / "file") == rig.stored("file") == b"new" + TWO[3:]


@pytest.mark.parametrize("where", ["mount", "source"])
def test_files_follow_a_renamed_parent(rig, where):
    rig.put("old/inner/file", ONE)
    mount = rig.mount(ttl=TTL)
    root = mount if where == "mount" else rig.source
    with opened(mount / "old/inner") as folder, opened(mount / "old/inner/file", os.O_RDWR) as fd:
        os.rename(root / "old", root / "new")
        (root / "old/inner").mkdir(parents=True)
        (root / "old/inner/file").write_bytes(TWO)
        outlast_ttl()
        assert os.pread(fd, MIB, 0) == read_in_blocks(mount / "new/inner/file") == ONE
        assert read_in_blocks(mount / "old/inner/file") == TWO
        os.mkdir("made", dir_fd=folder)
    assert (rig.source / "new/inner/made").exists()


def test_directories_that_swapped_places_outside_make_no_loop(rig):
    rig.put("outer/inner/file", b"data")
    mount = rig.mount(ttl=TTL)
    with opened(mount / "outer/inner"):
        os.rename(rig.source / "outer/inner", rig.source / "inner")
        os.rename(rig.source / "outer", rig.source / "inner/outer")
        outlast_ttl()
        assert_same_tree(mount, rig.source)


@pytest.mark.parametrize("successor", ["same_name", "other_name", "directory"])
def test_a_reused_inode_number_does_not_bring_back_old_pages(rig, successor):
    rig.put("file", ONE)
    before = os.stat(rig.source / "file")
    mount = rig.mount(ttl=TTL)
    read_in_blocks(mount / "file")

    os.unlink(rig.source / "file")
    name = "other" if successor == "other_name" else "file"
    rig.put(f"{name}/inner" if successor == "directory" else name, TWO)
    os.utime(rig.source / name, ns=(before.st_atime_ns, before.st_mtime_ns))
    rig.slow.send(f"renumber {name} {before.st_ino}")
    if successor == "other_name":
        assert read_in_blocks(mount / name) == TWO
    outlast_ttl()
    assert_same_tree(mount, rig.source)


def test_an_open_file_is_not_mixed_with_the_heir_of_its_inode_number(rig):
    rig.put("file", ONE)
    mount = rig.mount(ttl=TTL, readahead=0)
    number = os.stat(rig.source / "file").st_ino
    with opened(mount / "file", os.O_RDWR) as fd:
        os.unlink(mount / "file")
        rig.put("heir", TWO)
        rig.slow.send(f"renumber heir {number}")
        assert read_in_blocks(mount / "heir") == TWO
        assert os.pread(fd, MIB, 0) == ONE
        assert read_in_blocks(mount / "heir") == TWO


def test_a_snapshot_leaves_nothing_in_the_kernel_for_the_heir_of_its_number(rig):
    rig.put("file", ONE), rig.age()
    clock = Clock(rig, is_stopped=True)
    mount = rig.mount(ttl=TTL, env=clock.environment)
    number = os.stat(rig.source / "file").st_ino
    assert read_in_blocks(mount / "file") == ONE
    rig.await_idle()
    with opened(mount / "file") as fd:
        replace_file(rig.source / "file", TWO)
        rig.slow.send(f"renumber file {number}")
        for _ in range(2):
            clock.advance(1)
            outlast_ttl()
        assert read_in_blocks(mount / "file") == TWO
        rig.await_idle()
        # In two parts, since one read of the whole file may give the new one.
        assert os.read(fd, MIB // 2) + os.read(fd, MIB // 2) == ONE
    rig.await_idle()
    assert read_in_blocks(mount / "file") == TWO


@pytest.mark.parametrize("has_link", [False, True], ids=["one name", "two names"])
def test_no_deferred_reader_goes_on_in_the_heir_of_its_number(rig, has_link):
    rig.put("file", ONE), rig.age()
    clock = Clock(rig, is_stopped=True)
    mount = rig.mount(ttl="1h", env=clock.environment)
    number = os.stat(rig.source / "file").st_ino
    assert read_in_blocks(mount / "file") == ONE
    rig.await_idle()
    with opened(mount / "file") as first, opened(mount / "file") as second:
        assert rig.slow.count("open_files") == 0
        replace_file(rig.source / "file", TWO)
        if has_link:
            os.link(rig.source / "file", rig.source / "link")
        rig.slow.send(f"renumber file {number}")
        for fd in (first, second):
            os.lseek(fd, 0, os.SEEK_DATA)  # which opens the file
            os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            assert os.pread(fd, PAGE, PAGE) == ONE[PAGE:2 * PAGE]


def test_files_survive_shifting_inode_numbers(rig):
    rig.put("folder/file", ONE)
    mount = rig.mount(ttl=TTL, readahead=0)
    with opened(mount / "folder/file", os.O_RDWR) as fd:
        assert os.pread(fd, PAGE, 0) == ONE[:PAGE]
        rig.slow.send("shift")
        outlast_ttl()
        assert read_in_blocks(mount / "folder/file") == os.pread(fd, MIB, 0) == ONE
        os.pwrite(fd, TWO, 0)
        assert read_in_blocks(mount / "folder/file") == TWO
    rig.slow.send("shift")
    (mount / "folder/new").write_bytes(b"new")
    assert_same_tree(mount, rig.source)


@pytest.mark.root
def test_equal_inode_numbers_on_different_devices_stay_apart(rig):
    for name, data in [("one", ONE), ("two", TWO)]:
        (rig.source / name).mkdir()
        rig.tmpfs(at=rig.source / name)
        rig.put(f"{name}/file", data)
    assert os.stat(rig.source / "one/file").st_ino == os.stat(rig.source / "two/file").st_ino
    mount = rig.mount(backing=rig.source)
    assert read_in_blocks(mount / "one/file") == ONE
    assert read_in_blocks(mount / "two/file") == TWO
    assert not os.path.samefile(mount / "one/file", mount / "two/file")
    assert outcome(os.rename, mount / "one/file", mount / "two/moved") == "EXDEV"


def test_no_descriptor_is_kept_on_a_removed_file(rig):
    """On NFS and sshfs each one would be a stray .nfs or .fuse_hidden file."""
    for name in ("read", "written", "replaced"):
        rig.put(name, ONE)
    mount = rig.mount(ttl="1h")
    read_in_blocks(mount / "read"), read_in_blocks(mount / "replaced")
    write_at(mount / "written", b"new")
    os.unlink(mount / "read")
    os.rename(mount / "written", mount / "replaced")
    os.unlink(mount / "replaced")
    wait_until(lambda: rig.slow.count("open_files") == 0, "every descriptor to close", seconds=2)


@pytest.mark.parametrize("links", [1, 2])
def test_a_file_last_seen_unlinked_is_not_mixed_with_the_heir_to_its_number(rig, links):
    old, new = noise(4 * PAGE, seed="old"), noise(4 * PAGE, seed="new")
    rig.put("file", old)
    number = os.stat(rig.source / "file").st_ino
    mount = rig.mount(ttl="1h", readahead=0)
    with opened(mount / "file") as fd:
        assert os.pread(fd, PAGE, 0) == old[:PAGE]
        replace_file(rig.source / "file", new)
        if links == 2:
            os.link(rig.source / "file", rig.source / "other")
        rig.slow.send(f"renumber file {number}")
        rig.settle()
        fcntl.flock(fd, fcntl.LOCK_SH)  # a check, through a descriptor that leads to the old file
        assert os.pread(fd, PAGE, 3 * PAGE) == old[3 * PAGE:]
    wait_until(lambda: rig.slow.count("open_files") == 0, "the old file to be closed")
    assert read_in_blocks(mount / "file") in (old, new)

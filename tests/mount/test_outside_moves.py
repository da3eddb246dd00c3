"""Folders and files that are moved or replaced outside, and backings that are mounted late."""

import mmap
import os
import shutil
import time

import pytest

from harness.clock import Clock
from harness.files import (MIB, PAGE, contrast, noise, opened, outcome, read_at, read_in_blocks,
                           replace_file)
from harness.replacing import reading_a_file_that_is_replaced
from harness.sides import each_backing, each_side, view_of
from harness.waiting import TTL, outlast_ttl, wait_until
from harness.watchdog import detach

# A folder in use is renamed

# The renames, and where the folder a/d is after them.
MOVES = {
    "same_parent": ([("a/d", "a/e")], "a/e"),
    "other_parent": ([("a/d", "b/e")], "b/e"),
    "ancestor": ([("a", "c")], "c/d"),
    "twice": ([("a/d", "a/e"), ("a/e", "b/g")], "b/g"),
    "name_taken": ([("a/d", "a/e"), ("b", "a/d")], "a/e"),
}


def read_in(folder, name):
    with open(os.open(name, os.O_RDONLY, dir_fd=folder), "rb") as file:
        return file.read()


def list_in(folder):
    return sorted(os.listdir("." if folder is None else folder))


def create_in(folder):
    with open(os.open("new", os.O_WRONLY | os.O_CREAT, dir_fd=folder), "wb") as file:
        file.write(b"new")


NAMES = ["read", "sub", "unread"]

# Each use of a descriptor, or of the working directory if that is None; its result; and the names
# that the folder then has.
USES = {
    "cat": (lambda folder: read_in(folder, "unread"), b"unread", NAMES),
    "cat_again": (lambda folder: read_in(folder, "read"), b"read", NAMES),
    "cat_below": (lambda folder: read_in(folder, "sub/file"), b"below", NAMES),
    "ls": (list_in, NAMES, NAMES),
    "create": (create_in, None, ["new", *NAMES]),
    "mkdir": (lambda folder: os.mkdir("new", dir_fd=folder), None, ["new", *NAMES]),
    "rm": (lambda folder: os.unlink("read", dir_fd=folder), None, NAMES[1:]),
    "mv": (lambda folder: os.rename("read", "new", src_dir_fd=folder, dst_dir_fd=folder), None,
           ["new", *NAMES[1:]]),
}


def plant(rig, tree):
    for name, data in [("a/d/read", b"read"), ("a/d/unread", b"unread"),
                       ("a/d/sub/file", b"below"), ("b/unread", b"another")]:
        rig.put(f"{tree}/{name}", data)


def enter_and_move(rig, top, tree, move, held_by):
    """Returns the descriptor, if the folder is held by one."""
    folder = os.open(top / tree / "a/d", os.O_RDONLY) if held_by == "descriptor" else None
    if folder is None:
        os.chdir(top / tree / "a/d")
    assert read_in(folder, "read") == b"read"
    for old, new in MOVES[move][0]:
        os.rename(rig.source / tree / old, rig.source / tree / new)
        outlast_ttl()
    return folder


@each_side
@each_backing
@pytest.mark.parametrize("held_by", ["cwd", "descriptor"])
def test_a_folder_in_use_still_works_after_it_is_renamed_outside(rig, side, backing, held_by):
    """Each pair of a move and a use has its own tree and process, so none prepares for another."""
    def run(move, use):
        tree = f"{move}-{use}"
        result = outcome(USES[use][0], enter_and_move(rig, top, tree, move, held_by))
        return result, sorted(os.listdir(rig.source / tree / MOVES[move][1]))

    pairs = [(move, use) for move in MOVES for use in USES]
    for move, use in pairs:
        plant(rig, f"{move}-{use}")
    top = view_of(rig, side, backing, ttl=TTL)
    children = {pair: rig.fork(run, *pair) for pair in pairs}
    found = {pair: child.result() for pair, child in children.items()}
    faults = [f"{use} after {move}: {result}" for (move, use), result in found.items()
              if result != USES[use][1:]]
    assert not faults, "\n".join(faults)


@each_side
@each_backing
def test_getcwd_follows_a_folder_renamed_outside(rig, side, backing):
    """As on NFS, the kernel may keep an old path until somebody uses the new one."""
    def run(move):
        new = top / move / MOVES[move][1]
        midway = ["a/e"] if move == "twice" else []  # fetching ahead may have found it there
        paths = [str(top / move / path) for path in ("a/d", *midway, new)]
        enter_and_move(rig, top, move, move, "cwd")
        assert outcome(os.getcwd) in paths, move
        assert read_in(None, "unread") == b"unread", move
        assert outcome(os.getcwd) in paths, move
        assert os.path.samefile(new, "."), move
        assert outcome(os.getcwd) == str(new), move
        assert os.path.samefile(new.parent, ".."), move

    for move in MOVES:
        plant(rig, move)
    top = view_of(rig, side, backing, ttl=TTL)
    for child in [rig.fork(run, move) for move in MOVES]:
        child.result()


def test_getcwd_works_in_a_folder_that_is_renamed_again_while_the_daemon_follows_it(rig):
    """The daemon follows by a look-up of the new path. The mount point is on slowfs, which holds
    that look-up until the second rename, and is not on the way from the working directory."""
    def run():
        os.chdir(mount / "a/d")
        os.rename(tree / "a/d", tree / "a/e")
        outlast_ttl()
        rig.slow.send("stall all")
        assert read_in(None, "unread") == b"unread"
        rig.slow.wait_for("stalled")
        os.rename(tree / "a/e", tree / "b/g")
        outlast_ttl()
        rig.slow.send("resume")
        rig.await_idle()
        assert outcome(os.getcwd) == str(mount / "a/d")
        assert os.path.samefile(mount / "b/g", ".")
        assert outcome(os.getcwd) == str(mount / "b/g")

    plant(rig, "tree")
    tree = rig.source / "tree"
    (rig.source / "mount").mkdir()
    mount = rig.mount(backing=tree, at=rig.slow / "mount", ttl=TTL, prefetch="off")
    rig.fork(run).result()


@each_backing
def test_a_folder_moved_out_of_the_backing_is_not_followed(rig, backing):
    rig.put("d/file", b"data")
    beyond = rig.new_path("beyond")
    with opened(view_of(rig, "mount", backing, ttl=TTL) / "d") as folder:
        os.rename(rig.source / "d", beyond)
        outlast_ttl()
        assert outcome(create_in, folder) in ("ENOENT", "ESTALE")
    assert os.listdir(beyond) == ["file"]


# The backing is mounted after the daemon has started

def mount_slowfs(rig, place, below):
    """Returns the folder that holds the new files, and a function that unmounts."""
    (rig.source / below).mkdir(exist_ok=True)
    return rig.source / below, rig.slowfs(at=place).vanish


def mount_tmpfs(rig, place, below):
    rig.tmpfs(at=place)
    outlast_ttl()  # the daemon has seen the mount before the folder in it exists
    (place / below).mkdir(exist_ok=True)
    return place / below, lambda: detach(place)


def bind_folder(rig, place, below):
    """The same filesystem, so that the device number tells nothing."""
    (rig.source / below).mkdir(exist_ok=True)
    rig.run("mount", "--bind", rig.source, place)
    return rig.source / below, lambda: detach(place)


@pytest.mark.parametrize("below", [".", "data"], ids=["on_it", "above_it"])
@pytest.mark.parametrize("mount_backing", [
    mount_slowfs, pytest.param(mount_tmpfs, marks=pytest.mark.root),
    pytest.param(bind_folder, marks=pytest.mark.root)])
def test_the_view_follows_a_backing_that_is_mounted_late(rig, mount_backing, below):
    place = rig.new_directory("place")
    (place / below).mkdir(exist_ok=True)
    (place / below / "both").write_bytes(b"covered")
    (place / below / "covered").touch()
    mount = rig.mount(backing=place / below, ttl=TTL)
    assert sorted(os.listdir(mount)) == ["both", "covered"]
    assert read_in_blocks(mount / "both") == b"covered" and not (mount / "file").exists()

    with opened(place / below) as covered:
        for data in (b"first!!", b"second!"):
            files, unmount = mount_backing(rig, place, below)
            for name in ("both", "file"):
                (files / name).write_bytes(data)
            outlast_ttl()
            if data == b"second!":  # the end of an outage is not bound by ttl
                wait_until(lambda: outcome(os.listdir, mount) != "ENOTCONN", "the backing's return")
            assert sorted(os.listdir(mount)) == ["both", "file"]
            assert read_in_blocks(mount / "both") == read_in_blocks(mount / "file") == data
            (mount / "new").write_bytes(data)
            assert (files / "new").read_bytes() == data
            (mount / "new").unlink()

            # From now on it is a backing like any other: never the bare mount point.
            unmount()
            outlast_ttl()
            assert isinstance(outcome(read_in_blocks, mount / "both"), str)
            assert isinstance(outcome((mount / "lost").write_bytes, b"lost"), str)
        assert sorted(os.listdir(covered)) == ["both", "covered"]
        assert read_in(covered, "both") == b"covered"


# A file is replaced outside, and then opened by its path

OLD = noise(3 * MIB, seed="old")
NEW = {"same_size": noise(3 * MIB, seed="new"), "longer": noise(3 * MIB + 5000, seed="new"),
       "shorter": noise(MIB + 1, seed="new")}


def list_long(path):
    for entry in os.scandir(path.parent):
        entry.stat()


EARLIER_USES = {
    "ls": list_long,
    "open": lambda path: read_at(path, 0),
    "head": lambda path: read_at(path, 100),
    "tail": lambda path: read_at(path, 100, len(OLD) - 100),
    "cat": read_in_blocks,
}


def write_anew(path, data):
    path.unlink()
    path.write_bytes(data)


def keep_backup(path, data):
    path.rename(path.with_name("backup"))
    path.write_bytes(data)


def replace_folder(path, data):
    shutil.rmtree(path.parent)
    path.parent.mkdir()
    path.write_bytes(data)


REPLACEMENTS = {
    **{f"rename_{size}": (replace_file, data) for size, data in NEW.items()},
    "write_anew": (write_anew, NEW["shorter"]),
    "keep_backup": (keep_backup, NEW["shorter"]),
    "replace_folder": (replace_folder, NEW["shorter"]),
    "remove": (lambda path, _: path.unlink(), "ENOENT"),
}


def read_mapped(path):
    """Goes by the size that fstat() gives. The kernel copies, so there is no SIGBUS."""
    with opened(path) as fd, mmap.mmap(fd, 0, access=mmap.ACCESS_COPY) as mapping:
        with open(os.memfd_create("copy"), "r+b", buffering=0) as copy:
            return os.pread(copy.fileno(), copy.write(mapping), 0)


def assert_opens_give_whole_files(rig, top, read):
    faults = []
    for use, use_it in EARLIER_USES.items():
        for replacement, (replace, new) in REPLACEMENTS.items():
            name = f"{use}-{replacement}/file"
            use_it(top / name)
            replace(rig.source / name, new)
            data = outcome(read, top / name)
            if data not in (OLD, new, "ENOENT"):
                faults.append(f"{replacement} after {use}: {contrast(data, OLD):.90}")
    assert not faults, "\n".join(faults)


@pytest.fixture
def old_files(rig):
    for use in EARLIER_USES:
        for replacement in REPLACEMENTS:
            rig.put(f"{use}-{replacement}/file", OLD)


@each_backing
@pytest.mark.parametrize("read", [read_in_blocks, read_mapped])
def test_on_the_bare_backing_an_open_by_path_gives_a_whole_file(rig, old_files, backing, read):
    assert_opens_give_whole_files(rig, view_of(rig, "bare", backing), read)


@pytest.mark.every_mode
@each_backing
@pytest.mark.parametrize("read, ttl", [(read_in_blocks, "5s"), (read_in_blocks, "1h"),
                                       (read_mapped, "1h")])
def test_an_open_by_path_gives_the_old_file_whole_or_the_new(rig, old_files, backing, read, ttl):
    assert_opens_give_whole_files(rig, view_of(rig, "mount", backing, ttl=ttl), read)


@pytest.mark.every_mode
@each_backing
@pytest.mark.parametrize("replaced", ["before_the_open", "after_the_open"])
def test_a_cached_file_stays_whole_for_its_reader_though_memory_runs_short(rig, backing, replaced):
    rig.put("file", OLD)
    other = rig.put("other", noise(7 * MIB))
    top = view_of(rig, "mount", backing, ttl="1h", size="8M")
    assert read_in_blocks(top / "file") == OLD
    if replaced == "before_the_open":
        replace_file(rig.source / "file", NEW["same_size"])
    with open(top / "file", "rb", buffering=0) as file:
        start = file.read(PAGE)
        if replaced == "after_the_open":
            replace_file(rig.source / "file", NEW["same_size"])
        for _ in range(5):
            with opened(top / "other", os.O_RDONLY | os.O_DIRECT) as fd:  # each pass is seen
                assert os.readv(fd, [mmap.mmap(-1, len(other))]) == len(other)
        data = start + file.readall()
    assert data in (OLD, NEW["same_size"]), contrast(data, OLD)


@pytest.mark.parametrize("errors", [[], ["EIO"]], ids=["slow", "failing"])
def test_a_file_that_is_replaced_again_and_again_never_opens_as_stale(rig, scale, errors):
    def replace():
        while time.monotonic() < end:
            if outcome((mount / "draft").write_bytes, b"text") == 4:
                outcome(os.rename, mount / "draft", mount / "file")
        return set()

    def read():
        return {outcome(read_in_blocks, mount / "file")
                for _ in iter(lambda: time.monotonic() < end, False)}

    rig.put("file", b"text")
    mount = rig.mount(ttl=TTL, write="around")
    rig.slow.send("lag lookup,open 5ms percent=50")
    for error in errors:
        rig.slow.send(f"fail open {error} percent=30")
    end = time.monotonic() + scale(3, 10)
    children = [rig.fork(work) for work in (replace, *8 * [read])]
    assert set().union(*(child.result() for child in children)) == {b"text", *errors}


@pytest.mark.parametrize("path", ["file", "link", "here/file"])
def test_readers_that_race_each_other_and_outside_replacements_never_get_estale(rig, scale, path):
    os.symlink("file", rig.source / "link")
    os.symlink(".", rig.source / "here")
    with reading_a_file_that_is_replaced(rig, rig.mount(backing=rig.source, ttl=0) / path):
        time.sleep(scale(1.5, 10))


def test_a_slow_second_try_of_an_open_keeps_the_file_that_it_found(rig):
    rig.put("file", OLD)
    mount = rig.mount(ttl="1h")
    os.stat(mount / "file")
    replace_file(rig.source / "file", NEW["same_size"])
    rig.slow.send("stall open skip=2")  # the kernel's two look-ups come first, and each opens
    reader = rig.fork(outcome, read_in_blocks, mount / "file")
    rig.slow.wait_for("stalled")
    time.sleep(1.5)  # longer than a file is kept for a retry that is idle
    replace_file(rig.source / "file", b"third")
    rig.slow.send("fail open ESTALE")
    rig.slow.send("resume")
    assert reader.result() == NEW["same_size"]


@pytest.mark.every_mode
def test_opening_and_reading_a_wholly_cached_file_costs_no_backing_call(rig):
    files = {name: rig.put(name, OLD[:size])
             for name, size in [("small", 100), ("page", PAGE), ("large", len(OLD))]}
    rig.age()
    mount = rig.mount(ttl="1h", env=Clock(rig, is_stopped=True).environment)
    for passes in (1, 5):
        rig.slow.send("reset")
        for _ in range(passes):
            assert {name: read_in_blocks(mount / name) for name in files} == files
        wait_until(lambda: rig.slow.count("open_files") == 0, "the backing's files to close")
    assert rig.slow.count("calls") == 0

"""Files that are replaced on real backings, often while held open. Each test also runs bare.

On these backings a replaced file can keep its inode number, and fstat of an old descriptor shows
the new file's size and times.
"""

import contextlib
import os
import time

import pytest

from harness.backings import LONG_AGO
from harness.files import KIB, MIB, PAGE, held_open, noise, opened, outcome, read_at
from harness.files import read_in_blocks, replace_file
from harness.waiting import TTL, wait_until

OLD, NEW = b"the old text", b"the new and longer text"

# These keep the old file for a descriptor that is open.
KEEPING = ["mergerfs", "sshfs-uncached"]

# By default rclone looks at the bucket again only after 5 minutes.
ATTENTIVE = ["--dir-cache-time=50ms", "--attr-timeout=50ms"]


def start(backings, kind, **files):
    backing = backings.start(kind, *(ATTENTIVE if kind.startswith("rclone") else []))
    for name, data in files.items():
        backing.far.write(name, data, LONG_AGO)
    return backing


def read_until_trusted(view, kind, top, files):
    """Where times are whole seconds, the daemon reads again what it loaded in the first 2 s."""
    for pause_s in (0, 2.1 if kind in ("s3fs", "sshfs-uncached") else 0, 0.4, 0.1):
        time.sleep(0 if view.is_bare else pause_s)
        assert {name: read_in_blocks(top / name) for name in files} == files


@pytest.mark.parametrize("kind", ["rclone", "rclone-writes", "rclone-writes-disguised", "s3fs",
                                  "mergerfs", "sshfs", "overlayfs"])
def test_a_held_file_that_is_overwritten_here_gives_a_new_open_the_new_text(backings, view, kind):
    ways = {"in_place": lambda path: path.write_bytes(NEW),
            "by_rename": lambda path: replace_file(path, NEW),
            "after_removal": lambda path: (path.unlink(), path.write_bytes(NEW))}
    backing = backings.start(kind)
    for name in ways:
        backing.far.write(name, OLD, LONG_AGO)
    top, seen = view(backing, write="around"), {}
    for name, overwrite in ways.items():
        with held_open(top / name) as held:
            assert os.read(held, 4) == OLD[:4]
            overwrite(top / name)
            seen[name] = outcome(read_in_blocks, top / name)
    assert seen == dict.fromkeys(ways, NEW)


@pytest.mark.every_mode
def test_a_held_file_in_a_write_cache_never_shows_the_old_text_again(backings, view):
    backing = backings.rclone_writes("--vfs-write-back=100ms")
    backing.far.write("file", OLD)
    path = view(backing, ttl=TTL) / "file"
    with held_open(path) as held:
        assert os.read(held, 100) == OLD
        path.write_bytes(NEW)
        assert path.read_bytes() == NEW
        wait_until(lambda: backing.far.read("file") == NEW, "the upload")
        view.outlast_ttl()
        assert path.read_bytes() == NEW
    assert path.read_bytes() == NEW


@pytest.mark.every_mode
@pytest.mark.parametrize("kind", [*KEEPING, "rclone", "overlayfs"])
def test_a_held_file_that_is_replaced_outside_gives_a_new_open_the_new_text(backings, view, kind):
    texts = {"longer": NEW, "shorter": b"new", "same_size": OLD.replace(b"old", b"new")}
    backing = start(backings, kind, **{name: OLD for name in texts})
    top = view(backing, ttl=TTL)
    with contextlib.ExitStack() as stack:
        for name, text in texts.items():
            assert os.read(stack.enter_context(held_open(top / name)), 100) == OLD
            backing.far.replace(name, text)
        view.outlast_ttl()
        assert {name: outcome(read_in_blocks, top / name) for name in texts} == texts
    assert {name: outcome(read_in_blocks, top / name) for name in texts} == texts


@pytest.mark.parametrize("kind", KEEPING)
def test_writes_to_a_file_that_was_replaced_outside_do_not_show_in_the_new_one(
        backings, view, kind):
    backing = start(backings, kind, file=OLD)
    path = view(backing, ttl=TTL) / "file"
    with opened(path, os.O_RDWR) as held:
        assert os.read(held, 100) == OLD
        backing.far.replace("file", NEW)
        view.outlast_ttl()
        assert path.read_bytes() == NEW
        os.pwrite(held, b"THE", 0)
        assert path.read_bytes() == NEW
        with opened(path, os.O_WRONLY | os.O_APPEND) as fd:
            os.write(fd, b"!")
    assert path.read_bytes() == backing.far.read("file") == NEW + b"!"


@pytest.mark.every_mode
@pytest.mark.parametrize("kind", KEEPING)
def test_a_reader_keeps_the_old_file_after_an_outside_replacement(backings, view, kind):
    old = noise(4 * MIB)
    news = {name: noise(size, name) for name, size in
            {"same_size": 4 * MIB, "longer": 5 * MIB, "shorter": 2 * MIB}.items()}
    backing = start(backings, kind, **{name: old for name in news})
    top = view(backing, ttl=TTL)
    with opened(top / "same_size") as a, opened(top / "longer") as b, opened(top / "shorter") as c:
        readers = dict(zip(news, (a, b, c)))
        for name, fd in readers.items():
            assert os.read(fd, PAGE) == old[:PAGE]
            backing.far.replace(name, news[name])
            assert os.pread(fd, PAGE, MIB) == old[MIB:MIB + PAGE], name
        view.outlast_ttl()
        for name, fd in readers.items():
            assert os.pread(fd, PAGE, len(old) - PAGE) == old[-PAGE:], name
    for name, new in news.items():
        assert read_in_blocks(top / name) == new, name


@pytest.mark.every_mode
@pytest.mark.parametrize("kind", KEEPING)
def test_an_old_and_a_new_reader_each_keep_to_their_own_file(backings, view, kind):
    old, new = noise(4 * MIB), noise(4 * MIB, "new")
    backing = start(backings, kind, file=old)
    path = view(backing, ttl=TTL) / "file"
    with opened(path) as first:
        assert os.read(first, PAGE) == old[:PAGE]
        backing.far.replace("file", new)
        view.outlast_ttl()
        assert read_at(path, PAGE) == new[:PAGE]
        assert os.pread(first, MIB, 3 * MIB) == old[3 * MIB:]
        assert read_in_blocks(path) == new


@pytest.mark.parametrize("kind", [*KEEPING, "sshfs", "overlayfs"])
def test_a_reader_that_began_in_the_cache_keeps_the_old_file(backings, view, kind):
    old = noise(4 * MIB)
    backing = start(backings, kind, file=old)
    path = view(backing, ttl="1h") / "file"
    read_at(path, PAGE)
    with opened(path) as fd:
        assert os.read(fd, PAGE) == old[:PAGE]
        backing.far.replace("file", noise(4 * MIB, "new"))
        assert os.pread(fd, PAGE, len(old) - PAGE) == old[-PAGE:]


@pytest.mark.parametrize("kind", [*KEEPING, "sshfs", "rclone", "s3fs", "overlayfs"])
def test_a_partly_cached_file_that_is_replaced_outside_is_read_whole(rig, backings, view, kind):
    old, new = noise(3 * MIB), noise(3 * MIB, "new")
    backing = start(backings, kind, file=old)
    path = view(backing, ttl="1h") / "file"
    assert read_at(path, 100) == old[:100]
    view.outlast_ttl()  # lets the backing hear of the close
    backing.far.replace("file", new)
    rig.settle()
    is_whole = read_in_blocks(path) in (old, new)
    assert is_whole


@pytest.mark.parametrize("kind", KEEPING)
def test_a_reader_sees_outside_changes_that_are_made_in_place(backings, view, kind):
    """By stat alone, these look just like a replacement."""
    backing = start(backings, kind, file=OLD)
    with opened(view(backing, ttl=TTL) / "file") as fd:
        assert os.read(fd, 100) == OLD
        backing.far.write("file", NEW)
        view.outlast_ttl()
        assert os.pread(fd, 100, 0) == NEW


@pytest.mark.parametrize("kind", ["s3fs", "rclone", "rclone-writes", *KEEPING])
def test_outside_changes_to_closed_files_show_within_ttl(backings, view, kind):
    """s3fs answers stat from a cache of its own, which only an open renews."""
    texts = {"longer": NEW, "shorter": b"new", "large": noise(300 * KIB), "was_empty": NEW}
    olds = {**dict.fromkeys(texts, OLD), "was_empty": b"", "removed": OLD}
    backing = start(backings, kind, **olds)
    top = view(backing, ttl=TTL)
    read_until_trusted(view, kind, top, olds)
    for name, text in texts.items():
        backing.far.replace(name, text)
    backing.far.remove("removed")
    view.outlast_ttl()
    assert [name for name in texts if outcome(read_in_blocks, top / name) != texts[name]] == []
    assert os.stat(top / "longer").st_size == len(NEW)
    assert outcome(read_in_blocks, top / "removed") != OLD


def test_an_object_on_s3fs_that_is_in_constant_use_is_renewed(backings, view):
    backing = start(backings, "s3fs", file=OLD)
    path = view(backing, ttl=TTL) / "file"
    read_until_trusted(view, "s3fs", path.parent, {"file": OLD})
    new = backing.far.replace("file", OLD.replace(b"old", b"new"))
    wait_until(lambda: path.read_bytes() == new, "the new text", seconds=5)


def test_an_object_on_s3fs_is_renewed_once_its_holder_has_closed(backings, view):
    """While it is open, s3fs gives the old bytes to every open, but with the new mtime."""
    backing = start(backings, "s3fs", file=OLD)
    path = view(backing, ttl=TTL) / "file"
    with opened(path) as held:
        assert os.read(held, 100) == OLD
        new = backing.far.replace("file", OLD.replace(b"old", b"new"))
        for _ in range(1 if view.is_bare else 5):  # until the new mtime is old enough to be trusted
            view.outlast_ttl()
            assert path.read_bytes() in (OLD, new)
    view.outlast_ttl()
    assert path.read_bytes() == new

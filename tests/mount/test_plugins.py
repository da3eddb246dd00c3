"""writer=: what a plug-in sees, in which order, what a refusal does, and the journal."""

import errno
import json
import mmap
import os
import random
import re
import resource
import shutil
import threading
from pathlib import Path

import pytest

from harness.files import (MIB, PAGE, assert_same_tree, differences, noise, opened, outcome,
                           read_in_blocks, snapshot, write_at)
from harness.probe import APPEND, MAPPED, Call, Kind, Probe, Set, replay
from harness.servers import is_mounted
from harness.system import PUNCH_HOLE, RENAME_EXCHANGE, fallocate, rename
from harness.waiting import PATIENCE_S, in_thread, results, wait_until

ROOT = Path(__file__).parents[2]


def plugin(rig, name):
    return rig.build.directory / f"bin/{name}.so"


@pytest.fixture
def probe(rig):
    with Probe(rig.new_path("probe")) as server:
        yield server


def probed_mount(rig, probe, **settings):
    return rig.mount(writer=plugin(rig, "probe"), writer_arg=probe.server_address, **settings)


def append(path, data):
    with opened(path, os.O_WRONLY | os.O_APPEND) as fd:
        os.write(fd, data)


def punch(path):
    with opened(path, os.O_WRONLY) as fd:
        fallocate(fd, PUNCH_HOLE, PAGE, PAGE)


def write_mapped(path, data=b"mapped"):
    with opened(path, os.O_RDWR) as fd, mmap.mmap(fd, PAGE) as mapping:
        mapping[:len(data)] = data
        os.fsync(fd)  # mapping.flush() would keep the probe's threads from running


def furnish(rig):
    for name in ("file", "other", "folder/inner"):
        rig.put(name, noise(4 * PAGE, len(name)))
    (rig.source / "empty").mkdir()
    os.setxattr(rig.source / "file", "user.old", b"old")


def every_change(top):
    """Each works on a furnished tree, alone or after those before it."""
    return [
        (Kind.WRITE, lambda: write_at(top / "file", noise(5000), 100)),
        (Kind.WRITE, lambda: append(top / "file", b"end")),
        (Kind.WRITE, lambda: write_mapped(top / "other")),
        (Kind.ALLOCATE, lambda: punch(top / "file")),
        (Kind.ATTRIBUTES, lambda: os.truncate(top / "other", 9000)),
        (Kind.ATTRIBUTES, lambda: (top / "folder/inner").write_bytes(b"")),
        (Kind.ATTRIBUTES, lambda: os.chmod(top / "folder", 0o750)),
        (Kind.ATTRIBUTES, lambda: os.chown(top / "file", os.getuid() or 5, os.getgid() or 6)),
        (Kind.ATTRIBUTES, lambda: os.utime(top / "file", ns=(1, 10**18 + 7))),
        (Kind.SET_XATTR, lambda: os.setxattr(top / "file", "user.new", b"a\0b")),
        (Kind.REMOVE_XATTR, lambda: os.removexattr(top / "file", "user.old")),
        (Kind.CREATE, lambda: os.close(os.open(top / "folder/new\n", os.O_CREAT, 0o666))),
        (Kind.CREATE, lambda: os.mkfifo(top / "fifo")),
        (Kind.MKDIR, lambda: os.mkdir(top / "folder/made")),
        (Kind.SYMLINK, lambda: os.symlink("../file", top / "folder/symlink")),
        (Kind.LINK, lambda: os.link(top / "file", top / "folder/link")),
        (Kind.RENAME, lambda: rename(top / "file", top / "other", RENAME_EXCHANGE)),
        (Kind.UNLINK, lambda: os.unlink(top / "folder/inner")),
        (Kind.RMDIR, lambda: os.rmdir(top / "empty")),
        (Kind.RENAME, lambda: os.rename(top / "folder", top / "moved")),
    ]


@pytest.mark.every_mode
@pytest.mark.usefixtures("shared_mappings")
def test_what_it_is_told_is_enough_to_keep_a_mirror(rig, probe):
    furnish(rig)
    mirror = Path(shutil.copytree(rig.source, rig.new_path("mirror")))
    mount = probed_mount(rig, probe, backing=rig.source)
    for kind, change in every_change(mount):
        before = len(probe.told(kind))
        change()
        assert len(probe.told(kind)) > before, kind
    mount.stop()

    replay(probe.told(), mirror)
    assert_same_tree(mirror, rig.source)
    assert os.stat(mirror / "other").st_mtime_ns == 10**18 + 7
    first, *changes, last = probe.heard
    assert (first.path, first.new_path) == (str(rig.source), str(mount.path))
    assert [op.call for op in changes] == [Call.BEFORE, Call.AFTER] * (len(changes) // 2)
    assert (first.call, last.call) == (Call.START, Call.STOP)
    assert [op.flags for op in probe.told(Kind.WRITE)] == [0, APPEND, MAPPED]


@pytest.mark.every_mode
@pytest.mark.usefixtures("shared_mappings")
def test_a_refused_change_fails_and_leaves_the_backing_and_the_cache_as_they_were(rig, probe):
    furnish(rig)
    original = snapshot(rig.source, times=True)
    mount = probed_mount(rig, probe, ttl="forever")
    assert not differences(snapshot(mount, times=True), original)
    fetched = rig.slow.count("read_bytes")
    probe.decide = lambda op: -errno.EDQUOT if op.call == Call.BEFORE else 0

    for kind, change in every_change(mount):
        assert outcome(change) == "EDQUOT", kind
    assert not differences(snapshot(rig.source, times=True), original)
    wait_until(lambda: not differences(snapshot(mount, times=True), original), "the old tree")
    assert (rig.slow.count("read_bytes"), probe.told()) == (fetched, [])
    mount.stop()


@pytest.mark.parametrize("answer, seen",
                         [(-errno.ENOSYS, "ENOTSUP"), (1, "EPERM"), (-600, "EPERM")])
def test_an_odd_refusal_does_not_confuse_the_kernel(rig, probe, answer, seen):
    rig.put("file", b"")
    mount = probed_mount(rig, probe, backing=rig.source)
    probe.decide = lambda op: answer
    assert outcome(os.setxattr, mount / "file", "user.a", b"") == seen
    probe.decide = lambda op: 0
    os.setxattr(mount / "file", "user.a", b"")


def test_it_is_told_of_failure_and_of_how_much_was_done(rig, probe):
    furnish(rig)
    mount = probed_mount(rig, probe)
    assert outcome(os.rmdir, mount / "folder") == "ENOTEMPTY"
    rig.slow.send("fail write ENOSPC times=1")
    assert outcome(write_at, mount / "file", b"data") == "ENOSPC"
    rig.slow.send("fail setattr EIO times=1")
    assert outcome(os.chmod, mount / "file", 0o600) == "EIO"
    resource.prlimit(mount.process.pid, resource.RLIMIT_FSIZE, (MIB, MIB))
    with opened(mount / "file", os.O_WRONLY) as fd:
        assert os.pwrite(fd, b"data", MIB - 3) == 3
    assert [(op.kind, -op.error, op.flags, op.data) for op in probe.told()] == [
        (Kind.RMDIR, errno.ENOTEMPTY, 0, b""), (Kind.WRITE, errno.ENOSPC, 0, b""),
        (Kind.ATTRIBUTES, errno.EIO, 0, b""), (Kind.WRITE, errno.EFBIG, 0, b"dat")]


def test_an_append_is_told_where_it_really_landed(rig, probe):
    rig.put("file", b"one")
    mount = probed_mount(rig, probe, backing=rig.source, ttl="forever")
    probe.decide = lambda op: op.call == Call.BEFORE and append(rig.source / "file", b"two")
    append(mount / "file", b"three")
    assert [op.offset for op in probe.heard[1:]] == [3, 6]
    assert rig.stored("file") == b"onetwothree"


def test_a_file_without_a_name_is_known_by_its_inode(rig, probe):
    mount = probed_mount(rig, probe, backing=rig.source)
    with opened(mount / "file", os.O_WRONLY | os.O_CREAT) as fd:
        os.unlink(mount / "file")
        os.ftruncate(fd, 5)
        inode = os.fstat(fd).st_ino
    os.chmod(mount, 0o700)
    _, removal, truncation, top = probe.told()
    assert (removal.inode, truncation.inode, truncation.path) == (inode, inode, "")
    assert (truncation.flags & Set.SIZE, truncation.size, top.path) == (Set.SIZE, 5, ".")


def test_reads_and_evictions_are_not_its_business(rig, probe):
    rig.put("file", noise(4 * MIB))
    mount = probed_mount(rig, probe, backing=rig.source, size="1M")
    read_in_blocks(mount / "file")
    assert mount.stat("evictions") + mount.stat("rejections") > 0
    assert [op.call for op in probe.heard] == [Call.START]


def test_a_hook_that_blocks_holds_up_only_what_must_follow_it(rig, probe):
    furnish(rig)
    mount = probed_mount(rig, probe, backing=rig.source, ttl="forever")
    data = read_in_blocks(mount / "folder/inner")
    go_on = threading.Event()
    probe.decide = lambda op: op.data == b"slow" and not go_on.wait(PATIENCE_S)
    with opened(mount / "folder/inner") as reader:
        writer = in_thread(write_at, mount / "folder/inner", b"slow")
        wait_until(lambda: probe.heard[-1].data == b"slow", "the write to reach the plug-in")
        write_at(mount / "other", b"quick")
        assert os.pread(reader, PAGE, PAGE) == data[PAGE:2 * PAGE]
        mover = in_thread(os.rename, mount / "folder", mount / "moved")
        rig.settle()
        assert (rig.source / "folder").exists()
        go_on.set()
        results([writer, mover])
    assert [op.path for op in probe.told()] == ["other", "folder/inner", "folder"]


def scribble(fd, seed, is_mapped):
    dice = random.Random(seed)
    with mmap.mmap(fd, 2 * PAGE) as mapping:
        for _ in range(40):
            at, data = dice.randrange(PAGE), dice.randbytes(dice.randrange(1, PAGE))
            if is_mapped:
                mapping[at:at + len(data)] = data
                mapping.flush()
            else:
                os.pwrite(fd, data, at)


def shuffle_names(top):
    for turn in range(20):
        os.rename(top / f"folder-{turn}", top / f"folder-{turn + 1}")
        folder = top / f"folder-{turn + 1}"
        rename(folder / "a", folder / "b", RENAME_EXCHANGE)


def test_racing_writers_and_renames_reach_it_in_the_backings_order(rig, probe):
    for name in "ab":
        rig.put(f"folder-0/{name}", bytes(2 * PAGE))
    os.link(rig.source / "folder-0/a", rig.source / "link")
    mirror = rig.new_path("mirror")
    rig.run("cp", "-a", rig.source, mirror)
    mount = probed_mount(rig, probe, backing=rig.source)

    def work(path, seed, is_mapped):
        with opened(mount / path, os.O_RDWR) as fd:
            return rig.fork(scribble, fd, seed, is_mapped)

    workers = [work(path, seed, is_mapped) for seed, (path, is_mapped) in enumerate([
        ("link", False), ("folder-0/a", False), ("folder-0/a", True), ("folder-0/b", True),
        ("folder-0/b", False)])]
    results([rig.fork(shuffle_names, mount.path), *workers])
    mount.stop()

    for inode in {op.inode for op in probe.told()}:
        calls = [op.call for op in probe.heard if op.inode == inode]
        assert calls == [Call.BEFORE, Call.AFTER] * (len(calls) // 2)
    replay(probe.told(), mirror)
    assert_same_tree(mirror, rig.source)


def test_a_plugin_that_cannot_serve_prevents_the_mount_and_says_why(rig):
    place, text = rig.new_directory("mount"), rig.new_path("text")
    text.write_text("not a library")
    for writer, words in [(rig.scratch / "missing.so", "No such file"), (text, str(text)),
                          (rig.build.directory / "src/cache/libcrema.so", "not a plug-in"),
                          (plugin(rig, "probe_of_the_future"), "version 99"),
                          (plugin(rig, "journal"), "writer_arg must name a file")]:
        result = rig.attempt(rig.build.cremafs, rig.source, place, "-o", f"writer={writer}")
        assert result.returncode == 1 and words in result.stderr
        assert not is_mounted(place)


@pytest.mark.unsanitized
def test_the_manuals_example_builds_and_does_what_it_says(rig):
    source = re.search(r"```c\n(.*?)```", (ROOT / "docs/plugins.md").read_text(), re.DOTALL)[1]
    (rig.scratch / "keep.c").write_text(source)
    rig.run("cc", "-std=c99", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-shared", "-fPIC",
            "-I", ROOT / "include", "-o", "keep.so", "keep.c")
    rig.put("archive/file", b"")
    rig.put("file", b"")
    mount = rig.mount(writer="keep.so")
    assert outcome(os.unlink, mount / "archive/file") == "EPERM"
    os.unlink(mount / "file")


def journalled_mount(rig):
    path = rig.new_path("journal")
    return rig.mount(backing=rig.source, writer=plugin(rig, "journal"), writer_arg=path), path


def entries(journal):
    return [json.loads(line) for line in journal.read_bytes().decode().split("\n")[:-1]]


def test_the_journal_has_a_line_of_text_for_each_change(rig):
    mount, journal = journalled_mount(rig)
    name = '"\\\n\x1b[2J\u009b\u2028 \u00e9\U0001f600' + os.fsdecode(b"\xff\xed\xa0\x80\xe6\x97")
    (mount / name).write_bytes(b"data")
    os.mkdir(mount / "folder")
    os.rename(mount / name, mount / "folder/file")
    outcome(os.rmdir, mount / "folder")
    made, written, _, moved, failed = entries(journal)
    assert not re.search("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028]", journal.read_bytes().decode())
    assert (made["kind"], os.fsencode(made["path"])) == ("create", os.fsencode(name))
    assert (written["kind"], written["offset"], written["size"]) == ("write", 0, 4)
    assert (moved["new_path"], moved["uid"]) == ("folder/file", os.getuid())
    assert (failed["kind"], failed["errno"]) == ("rmdir", errno.ENOTEMPTY)


def test_the_journal_escapes_each_byte_of_what_is_not_printable_utf8(rig):
    mount, journal = journalled_mount(rig)
    plain = "\u00a0\u2027\ud7ff\uffff\U0010ffff".encode()
    others = [b"\xc0\xaf", b"\xe0\x80\xaf", b"\xed\xbf\xbf", b"\xf4\x90\x80\x80",
              b"\xf8\x88\x80\x80\x80", "\u0085\u202e\u2066".encode(), b"\xf0\x9f\x98"]
    os.mkdir(mount / os.fsdecode(plain + b"".join(others)))
    escaped = b"".join(rb"\udc%02x" % byte for byte in b"".join(others))
    assert b'"path":"' + plain + escaped + b'"' in journal.read_bytes()


def test_changes_are_refused_while_the_journal_cannot_be_written_and_no_line_is_lost(rig):
    mount, journal = journalled_mount(rig)
    _, most = resource.prlimit(mount.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(mount.process.pid, resource.RLIMIT_FSIZE, (20, most))
    os.mkdir(mount / "first of all")
    assert outcome(os.mkdir, mount / "refused") == "EFBIG"
    resource.prlimit(mount.process.pid, resource.RLIMIT_FSIZE, (most, most))
    os.mkdir(mount / "last")
    assert [entry["path"] for entry in entries(journal)] == ["first of all", "last"]
    assert sorted(os.listdir(rig.source)) == ["first of all", "last"]

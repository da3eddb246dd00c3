"""Real programs, on a local backing and over a real sshfs."""

import os
import sqlite3
from contextlib import closing

import pytest

from harness.files import KIB, MIB, assert_same_tree, noise, write_at
from harness.waiting import results

pytestmark = pytest.mark.every_mode


@pytest.fixture(params=["local", "sshfs"])
def is_local(request):
    return request.param == "local"


@pytest.fixture
def mount(rig, is_local):
    return rig.mount(backing=rig.source if is_local else rig.sshfs(), size="2M")


def make_sample_tree(root, with_all_features):
    """sshfs has no hard links that it can show, no xattrs or ACLs, and only whole seconds."""
    for number in range(24):
        path = root / f"folder-{number % 3}" / f"file {number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(noise(number * number * KIB // 2, number))
        path.chmod([0o644, 0o755, 0o444][number % 3])
    (root / "empty").mkdir()
    if with_all_features:
        (root / "symlink").symlink_to("folder-0/file 3")
        os.link(root / "folder-1/file 4", root / "hard link")
        os.mkfifo(root / "fifo")
        os.setxattr(root / "folder-0/file 6", "user.note", b"kept")
        write_at(root / "folder-0/file 9", b"after a hole", 4 * MIB)
    for path in root.rglob("*"):
        os.utime(path, (10**9, 10**9), follow_symlinks=False)


@pytest.fixture
def sample(rig, is_local):
    root = rig.new_directory("sample")
    make_sample_tree(root, with_all_features=is_local)
    if is_local:
        rig.run("setfacl", "-m", "u:1234:r", root / "folder-1/file 7")
        rig.run("setfacl", "-d", "-m", "g:1234:rx", root / "folder-2")
    return root


def test_sqlite_in_wal_mode_with_several_processes_loses_no_transaction(rig, mount, scale):
    def connect(root):
        return closing(sqlite3.connect(root / "bank.db", timeout=60, isolation_level=None))

    def deposit(writer):
        with connect(mount) as database:
            for number in range(transactions):
                database.execute("BEGIN IMMEDIATE")
                database.execute("INSERT INTO entries VALUES (?)", [noise(3000, writer + number)])
                database.execute("UPDATE total SET count = count + 1")
                database.execute("COMMIT")
                assert database.execute(audit).fetchone()[0] == 0

    transactions = scale(15, 500)
    audit = "SELECT (SELECT count FROM total) - (SELECT count(*) FROM entries)"
    with connect(mount) as database:
        assert database.execute("PRAGMA journal_mode = WAL").fetchone() == ("wal",)
        database.executescript("CREATE TABLE entries (data); CREATE TABLE total (count);"
                               "INSERT INTO total VALUES (0)")
    results([rig.fork(deposit, 1000 * writer) for writer in range(4)], seconds=300)
    for root in (mount, rig.source):
        with connect(root) as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            assert database.execute("SELECT count FROM total").fetchone() == (4 * transactions,)


def test_git_clones_commits_collects_and_finds_no_fault(rig, mount):
    def git(place, *arguments):
        no_settings = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
        return rig.run("git", "-C", place, "-c", "user.name=test", "-c", "user.email=test@invalid",
                       *arguments, env=no_settings)

    origin, clone = rig.new_directory("origin"), mount / "clone"
    make_sample_tree(origin, with_all_features=False)
    git(origin, "init"), git(origin, "add", "."), git(origin, "commit", "-m", "first")

    git(mount.path, "clone", "--no-local", origin, "clone")
    (clone / "folder-0/file 3").write_bytes(b"changed")
    git(clone, "mv", "folder-1", "renamed")
    git(clone, "commit", "-am", "second")
    git(clone, "gc", "--prune=now")
    git(clone, "checkout", "HEAD~")
    assert git(clone, "status", "--porcelain") == ""
    assert (clone / "folder-0/file 3").read_bytes() == (origin / "folder-0/file 3").read_bytes()
    for place in (clone, rig.source / "clone"):
        assert git(place, "fsck", "--full", "--strict") == ""


MAKEFILE = """
program: main.o libparts.so
\tcc -o $@ main.o -L. -lparts -Wl,-rpath,$(CURDIR)
libparts.so: part0.o part1.o part2.o
\tcc -shared -o $@ $^
%.o: %.c
\tcc -fPIC -pipe -c $<
"""
MAIN = """
int part0(void), part1(void), part2(void);
int main(void) { return part0() + part1() + part2(); }
"""


def test_a_program_is_built_run_changed_and_rebuilt(rig, mount):
    def build_and_run():
        rig.run("make", "-j4", "-C", mount.path, env={"MAKEFLAGS": ""})
        return rig.attempt(mount / "program").returncode

    (mount / "Makefile").write_text(MAKEFILE)
    (mount / "main.c").write_text(MAIN)
    for number in range(3):
        (mount / f"part{number}.c").write_text(f"int part{number}(void) {{ return {number}; }}\n")
    assert build_and_run() == 3
    for path in mount.path.iterdir():  # so that the edit is newer even in whole seconds
        os.utime(path, (10**9, 10**9))
    (mount / "part1.c").write_text("int part1(void) { return 7; }\n")
    assert build_and_run() == 9


def test_rsync_makes_a_faithful_round_trip(rig, mount, sample, is_local):
    flags, back = "-aHAX" if is_local else "-a", rig.new_path("back")
    rig.run("rsync", flags, f"{sample}/", mount / "copy")
    assert rig.run("rsync", flags, "--checksum", "--itemize-changes", "--omit-dir-times",
                   f"{sample}/", mount / "copy") == ""
    rig.run("rsync", flags, f"{mount.path}/copy/", back)
    assert_same_tree(rig.source / "copy", sample, times=True)
    assert_same_tree(back, sample, times=True)


def test_tar_makes_a_faithful_round_trip(rig, mount, sample, is_local):
    def tar(*arguments):
        rig.run("tar", *(["--acls", "--xattrs", "--sparse"] if is_local else []), *arguments)

    back = rig.new_directory("back")
    (mount / "copy").mkdir()
    tar("-cf", mount / "in.tar", "-C", sample, ".")
    tar("-xpf", mount / "in.tar", "-C", mount / "copy")
    tar("-cf", mount / "out.tar", "-C", mount / "copy", ".")
    tar("-xpf", rig.source / "out.tar", "-C", back)
    assert_same_tree(back, sample, times=True)

"""The daemon acts as each caller, for that caller only, and over an export that squashes root."""

import os
import re
import time
from pathlib import Path

import pytest

from harness.files import MIB, assert_same_tree, noise, opened, outcome, read_in_blocks, write_at
from harness.users import MEMBER, OWNER, STRANGER, TEAM, acting_as, become, run_as
from harness.waiting import TTL, outlast_ttl, wait_until

pytestmark = pytest.mark.root


def threads_acting_as_users(mount):
    found = []
    for task in Path(f"/proc/{mount.process.pid}/task").iterdir():
        status = outcome((task / "status").read_text)
        ids = " ".join(re.findall(r"^(?:Uid|Gid|Groups):(.*)", status, re.MULTILINE)).split()
        if {str(OWNER), str(MEMBER), str(TEAM)}.intersection(ids):
            found.append((status.split()[1], ids))
    return found


@pytest.mark.every_engine
def test_no_thread_keeps_a_callers_credentials(rig):
    """A new thread inherits those of the thread that starts it, and large writes start some."""
    def work(user, path):
        become(user)
        with opened(path, os.O_RDWR | os.O_CREAT) as fd:
            for number in range(12):
                os.pwrite(fd, data, number * MIB)
                os.ftruncate(fd, number * MIB + 1)
        assert len(read_in_blocks(path)) == 11 * MIB + 1

    data = noise(MIB)
    rig.source.chmod(0o777)
    mount = rig.mount("allow_other", backing=rig.source, size="128M")
    for child in [rig.fork(work, (OWNER, MEMBER)[number % 2], mount / str(number))
                  for number in range(8)]:
        child.result()
    # An idle thread ends after 10 s, which would hide it from a longer wait.
    deadline = time.monotonic() + 3
    while (kept := threads_acting_as_users(mount)) and time.monotonic() < deadline:
        time.sleep(0.01)
    assert kept == []


# root_squash

COMMANDS = [
    "ls -l | tail -n +2", "cat old", "head -c 100 large", "cmp large large-too",
    "stat -c %a.%u old", "echo new >new", "echo more >>new", "echo over >old", "chmod 640 new",
    "touch new", "touch -d 2001-01-01 old", f"chgrp {TEAM} new", "truncate -s 3 new",
    "fallocate -l 9000 new", "flock new true", "flock -s old cat old", "mkdir -m 700 folder",
    "cp -a new folder/copy",
    "mv folder/copy folder/moved", "ln new folder/hard",
    "ln -s ../old folder/link", "readlink folder/link", "cat folder/link",
    "mkfifo fifo && rm fifo", "sed -i s/over/under/ old", "sync old folder",
    "find . -type f | sort", "df . >/dev/null",
    "tar cf - folder | (mkdir unpacked && tar xf - -C unpacked)",
    "sqlite3 db 'create table t(x); insert into t values (7); select * from t' && rm db",
    "git init -q repo && cd repo && cp ../old . && git add old && git ls-files",
    "rm -r repo unpacked",
]


def give(path, mode):
    for file in [path, *path.rglob("*")]:
        os.chown(file, OWNER, OWNER)
        file.chmod(mode if file.is_dir() else mode & 0o666)


@pytest.fixture
def squashed(rig):
    return rig.slowfs("allow_other", "root_squash")


def mount_over(rig, squashed, **settings):
    return rig.mount("allow_other", "local_permissions", backing=squashed, **settings)


@pytest.mark.every_mode
@pytest.mark.parametrize("mode", [0o700, 0o755], ids=["0700", "0755"])
def test_a_users_commands_work_in_their_folder_though_root_is_squashed(rig, squashed, mode):
    for home in ("bare", "mount"):
        for name, data in [("old", b"old\n"), ("large", 3 * MIB * b"x"),
                           ("large-too", 3 * MIB * b"x")]:
            rig.put(f"{home}/{name}", data)
            os.utime(rig.source / home / name, (0, 0))
        give(rig.source / home, mode)
    mount = mount_over(rig, squashed)

    def run(command, home):
        result = rig.attempt("sh", "-c", f'cd "$HOME" && {command}', env={"HOME": str(home)},
                             user=OWNER, group=OWNER, extra_groups=[TEAM])
        return result.returncode, result.stdout, result.stderr

    faults = []
    for command in COMMANDS:
        bare, seen = run(command, squashed / "bare"), run(command, mount / "mount")
        assert bare[0] == 0, (command, bare)
        faults += [f"{command}: {seen}"] if seen != bare else []
    assert not faults, "\n".join(faults)
    assert_same_tree(rig.source / "mount", rig.source / "bare")


@pytest.fixture
def home(rig):
    rig.put("home/file", b"old")
    rig.put("home/large", noise(8 * MIB))
    os.symlink("old", rig.source / "home/link")
    os.setxattr(rig.source / "home/file", "user.x", b"old")
    for name, mode in [("home", 0o700), ("home/file", 0o600), ("home/large", 0o600)]:
        os.chown(rig.source / name, OWNER, OWNER)
        (rig.source / name).chmod(mode)
    return rig.source / "home"


@pytest.mark.every_mode
def test_a_private_folder_is_refreshed_in_the_background(rig, squashed, home):
    """ttl is far off, so only a refresh can bring the changes."""
    def look():
        return (read_in_blocks(top / "file"), os.getxattr(top / "file", "user.x"),
                os.readlink(top / "link"), "made" in os.listdir(top))

    mount = mount_over(rig, squashed, ttl="1h", refresh_after="100ms")
    top = mount / "home"
    assert run_as(rig, OWNER, look) == (b"old", b"old", "old", False)
    write_at(home / "file", b"new")
    os.setxattr(home / "file", "user.x", b"new")
    os.symlink("new", home / "made"), os.link(home / "made", home / "next", follow_symlinks=False)
    os.rename(home / "next", home / "link")
    with acting_as(OWNER):
        wait_until(lambda: look() == (b"new", b"new", "new", True), "the changes to show")


@pytest.mark.every_mode
def test_a_private_file_that_is_held_open_shows_outside_changes(rig, squashed, home):
    mount = mount_over(rig, squashed, ttl=TTL)
    with acting_as(OWNER):
        assert read_in_blocks(mount / "home/file") == b"old"
        fd = os.open(mount / "home/file", os.O_RDONLY)
    with open(fd, "rb"):
        for data in (b"new", b"newer"):
            write_at(home / "file", data)
            outlast_ttl()
            with acting_as(OWNER):
                assert os.pread(fd, 100, 0) == data


@pytest.mark.every_engine
def test_a_private_file_is_read_ahead(rig, squashed, home):
    mount = mount_over(rig, squashed)
    with acting_as(OWNER), opened(mount / "home/large") as fd:
        start = b"".join(os.read(fd, MIB // 8) for _ in range(8))
        with acting_as(0):
            squashed.wait_for("read_bytes", 3 * MIB // 2)
        assert start + os.read(fd, 7 * MIB) == noise(8 * MIB)


@pytest.mark.every_mode
@pytest.mark.parametrize("first", [0, STRANGER], ids=["root", "stranger"])
def test_one_users_refusal_is_not_the_answer_for_another(rig, squashed, home, first):
    def look(user):
        with acting_as(user):
            return [outcome(read_in_blocks, top / "file"), outcome(os.readlink, top / "link"),
                    outcome(os.getxattr, top / "file", "user.x"), outcome(os.stat, top / "missing"),
                    outcome(lambda: sorted(os.listdir(top)))]

    top = mount_over(rig, squashed, ttl="1h", negative_ttl="1h") / "home"
    assert look(first) == 5 * ["EACCES"]
    assert look(OWNER) == [b"old", "old", b"old", "ENOENT", ["file", "large", "link"]]
    assert look(STRANGER) == look(MEMBER) == 5 * ["EACCES"]

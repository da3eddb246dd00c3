"""On NFS 4.2, work on small files costs at most 1.25 x the bare mount's calls, plus 50."""

import contextlib
import os
import time

import pytest

from harness.files import noise, opened, read_in_blocks
from harness.waiting import SLOWDOWN, wait_until

from .shares import Nfs

FOLDERS = 10
TTL_S = 5 * SLOWDOWN  # the default, stretched as the work is, or names would expire midway
GIT = ["git", "-c", "core.checkStat=minimal", "-c", "core.trustCtime=false",
       "-c", "user.name=test", "-c", "user.email="]


@pytest.fixture
def files(scale):
    return scale(200, 500)


def make_tree(top, files, folders=FOLDERS):
    for number in range(files):
        path = top / f"tree/{number % folders}/{number}.c"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(noise(2000 + number, number))
        os.utime(path, (1e9, 1e9))


def settled_calls(nfs):
    def is_quiet():
        before = nfs.calls()
        time.sleep(0.3)
        return nfs.calls() == before

    wait_until(is_quiet, "the calls to end")
    return nfs.calls()


@contextlib.contextmanager
def counting(nfs, counts):
    before = settled_calls(nfs)
    yield
    counts.append({name: count - before.get(name, 0) for name, count in settled_calls(nfs).items()
                   if count != before.get(name)})


def assert_few_more_calls(rig, prepare, work):
    """Each side has a new client, and so starts cold."""
    counts = []
    for is_bare in (True, False):
        nfs = Nfs(rig, "4.2")
        prepare(nfs.far.path)
        work(nfs.path if is_bare else rig.mount(backing=nfs, ttl=f"{TTL_S}s").path,
             lambda: counting(nfs, counts))
    bare, ours = (sum(side.values()) for side in counts)
    print(f"bare {bare} {counts[0]}, cremafs {ours} {counts[1]}")
    assert bare > 0 or work.__name__ == "stay_idle", "nothing was counted"
    assert ours <= 1.25 * bare + 50


def running(rig, *command):
    def work(top, counted):
        with counted():
            rig.run(*command, cwd=top)
    return work


@pytest.mark.parametrize("command", [["ls", "-lR"], ["grep", "-rc", ""]], ids=["ls", "grep"])
def test_reading_a_cold_tree(rig, files, command):
    assert_few_more_calls(rig, lambda far: make_tree(far, files), running(rig, *command))


def test_git_status(rig, files):
    def prepare(far):
        make_tree(far, files)
        for step in ("init -q", "add .", "commit -qm files"):
            rig.run(*GIT, *step.split(), cwd=far)

    assert_few_more_calls(rig, prepare, running(rig, *GIT, "status", "--porcelain"))


def test_unpacking(rig, files):
    make_tree(rig.source, files)
    rig.run("tar", "-cf", "tree.tar", "tree", cwd=rig.source)
    untar = running(rig, "tar", "-xf", rig.source / "tree.tar")
    assert_few_more_calls(rig, lambda far: None, untar)


@pytest.mark.parametrize("folders", [FOLDERS, 1])
def test_removing_a_tree(rig, files, folders):
    assert_few_more_calls(rig, lambda far: make_tree(far, files, folders),
                          running(rig, "rm", "-r", "tree"))


def test_a_log_written_line_by_line(rig):
    def write_log(top, counted):
        with counted(), opened(top / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND) as fd:
            for number in range(200):
                os.write(fd, b"line %03d\n" % number)
                time.sleep(0.02)
        assert read_in_blocks(top / "log") == b"".join(b"line %03d\n" % n for n in range(200))

    assert_few_more_calls(rig, lambda far: None, write_log)


def test_idle_open_files(rig):
    def prepare(far):
        for number in range(100):
            (far / str(number)).write_bytes(b"data")

    def stay_idle(top, counted):
        with contextlib.ExitStack() as stack:
            for number in range(100):
                os.read(stack.enter_context(opened(top / str(number))), 4)
            time.sleep(1.5)  # a file that was opened from memory gets its descriptor
            with counted():
                time.sleep(TTL_S * 0.7)  # open files are checked after half of it

    assert_few_more_calls(rig, prepare, stay_idle)

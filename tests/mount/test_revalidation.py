"""Names, attributes and pages are cached under `ttl`, and one stat then decides what stays."""

import os
import time

import pytest

from harness.files import MIB, PAGE, noise, opened, outcome, read_at, read_in_blocks
from harness.waiting import TTL, in_thread, outlast_ttl, results, wait_until

QUESTIONS = {
    "attributes": lambda root: os.stat(root / "folder/file").st_mode,
    "missing_name": lambda root: os.path.exists(root / "folder/missing"),
    "listing": lambda root: sorted(os.listdir(root / "folder")),
    "link_target": lambda root: os.readlink(root / "folder/link"),
}
each_question = pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)


@pytest.fixture(autouse=True)
def folder(rig):
    rig.put("folder/file", b"data")
    (rig.source / "folder/link").symlink_to("old")
    return rig.source / "folder"


def change_every_answer(folder):
    (folder / "file").chmod(0o600)
    (folder / "missing").touch()
    (folder / "link").unlink()
    (folder / "link").symlink_to("new")


@each_question
def test_an_answer_is_cached_within_ttl(rig, ask):
    mount = rig.mount(ttl="1h", negative_ttl="1h")
    first = ask(mount)
    assert rig.slow.count("calls") > 0
    rig.slow.send("reset")
    assert [ask(mount) for _ in range(20)] == 20 * [first]
    assert rig.slow.count("calls") == 0


def test_stat_after_read_is_answered_without_the_backing(rig):
    """A read makes the kernel ask for attributes again, whatever their timeout."""
    mount = rig.mount(ttl="1h")
    with opened(mount / "folder/file") as fd:
        os.pread(fd, 4, 0)
        rig.await_idle()  # the file's xattrs are fetched beside its first read
        rig.slow.send("reset")
        for _ in range(20):
            os.pread(fd, 4, 0)
            os.fstat(fd)
        assert rig.slow.count("calls") == 0


@pytest.mark.every_mode
def test_every_answer_follows_an_outside_change_after_ttl(rig, folder):
    def answers(root):
        return {name: ask(root) for name, ask in QUESTIONS.items()}

    mount = rig.mount(ttl=TTL)
    assert answers(mount) == answers(rig.source)
    change_every_answer(folder)
    outlast_ttl()
    assert answers(mount) == answers(rig.source)


@each_question
def test_the_daemons_and_the_kernels_caches_do_not_add_their_ttls(rig, folder, ask):
    """Questions all along make the kernel renew its copy just before the daemon's runs out."""
    mount = rig.mount(ttl="1s", negative_ttl="1s", refresh_after="1s")
    ask(mount)
    change_every_answer(folder)
    time.sleep(0.8)
    read_at(mount / "folder/file", 4)
    ask(mount)
    time.sleep(0.5)
    assert ask(mount) == ask(rig.source)


def test_a_missing_name_is_forgotten_after_negative_ttl(rig):
    mount = rig.mount(ttl="1h", negative_ttl=TTL)
    assert not (mount / "late").exists()
    rig.put("late", b"late")
    outlast_ttl()
    assert (mount / "late").read_bytes() == b"late"


def test_creating_a_name_that_is_cached_as_missing_respects_the_backing(rig):
    mount = rig.mount(ttl="1h", negative_ttl="1h")
    assert not (mount / "late").exists()
    rig.put("late", b"late")
    assert outcome(os.open, mount / "late", os.O_CREAT | os.O_EXCL) == "EEXIST"
    with opened(mount / "late", os.O_RDWR | os.O_CREAT) as fd:
        assert os.read(fd, 10) == b"late"


@pytest.mark.every_mode
def test_an_untouched_file_is_checked_but_not_fetched_again(rig):
    data = rig.put("file", noise(MIB))
    mount = rig.mount(ttl=TTL)
    read_in_blocks(mount / "file")
    rig.slow.send("reset")
    outlast_ttl()
    assert read_in_blocks(mount / "file") == data
    counts = rig.slow.counts()
    assert counts["read_bytes"] == 0
    assert counts["getattr"] + counts["lookup"] > 0


@pytest.mark.every_mode
def test_ttl_0_checks_at_every_open(rig):
    mount = rig.mount(ttl=0)
    for version in range(5):
        data = rig.put("file", noise(2 * PAGE, version))
        assert read_in_blocks(mount / "file") == data


def test_ttl_forever_never_checks(rig):
    mount = rig.mount(ttl="forever")
    assert read_in_blocks(mount / "folder/file") == b"data"
    rig.put("folder/file", b"DATA")
    outlast_ttl()
    assert read_in_blocks(mount / "folder/file") == b"data"


def test_a_use_after_refresh_after_revalidates_without_waiting(rig):
    mount = rig.mount(ttl="1h", refresh_after=TTL)
    with opened(mount / "folder/file") as fd:
        assert os.pread(fd, 4, 0) == b"data"
        rig.put("folder/file", b"DATA")
        rig.slow.send("stall getattr,lookup")
        outlast_ttl()
        assert results([in_thread(os.pread, fd, 4, 0)], seconds=10) == [b"data"]
        rig.slow.wait_for("stalled")
        rig.slow.send("heal")
        wait_until(lambda: os.pread(fd, 4, 0) == b"DATA", "the refresh to land")


def test_cold_lookups_in_one_directory_overlap(rig):
    names = [f"file-{number}" for number in range(16)]
    for name in names:
        rig.put(name, b"")
    mount = rig.mount()
    rig.slow.send("stall lookup")
    lookups = [in_thread(os.path.exists, mount / name) for name in names]
    rig.slow.wait_for("stalled", len(names))
    rig.slow.send("heal")
    assert all(results(lookups))

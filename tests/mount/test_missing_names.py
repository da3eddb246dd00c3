"""A name is missing only if the backing would say so now, to this user."""

import os
import time

import pytest

from harness.clock import Clock
from harness.files import outcome, read_in_blocks
from harness.servers import Sshfs
from harness.users import STRANGER, run_as
from harness.waiting import in_thread, results


def test_a_name_that_sshfs_does_not_list_yet_opens(backings, view):
    backing = backings.sshfs()
    backing.far.write("d/old", b"")
    top = view(backing)
    assert os.listdir(top / "d") == ["old"]
    backing.far.write("d/n", b"text")
    assert os.listdir(top / "d") == ["old"]
    assert read_in_blocks(top / "d/n") == b"text"


def test_a_listing_of_the_daemons_own_hides_no_name(rig):
    rig.put("d/old", b"")
    mount = rig.mount(backing=rig.sshfs())
    for number in range(12):
        assert outcome(os.stat, mount / f"d/missing-{number}") == "ENOENT"
        rig.await_idle()
    assert mount.stat("prefetch_listings") > 0
    rig.put("d/n", b"text")
    assert read_in_blocks(mount / "d/n") == b"text"


def test_a_name_made_outside_in_a_folder_that_we_have_just_made_opens(rig):
    mount = rig.mount()
    (mount / "d").mkdir()
    (mount / "d/first").touch()
    rig.put("d/n", b"text")
    assert read_in_blocks(mount / "d/n") == b"text"


@pytest.fixture
def caseless_sshfs(rig, backings):
    server = backings.rclone_caseless("--attr-timeout=0", "--vfs-cache-mode=writes")
    return Sshfs(rig, server.path, rig.new_directory("sshfs"), [])


@pytest.mark.parametrize("make", ["file", "folder"])
def test_a_name_that_is_made_in_another_case_exists_at_once(caseless_sshfs, view, make):
    top = view(caseless_sshfs)
    for number in range(20):
        os.listdir(top)
        assert not (top / f"NOTES{number}").exists()
        (top / f"notes{number}").mkdir() if make == "folder" else (top / f"notes{number}").touch()
        assert (top / f"NOTES{number}").exists()


@pytest.mark.every_mode
def test_a_write_shows_under_another_spelling(caseless_sshfs, view):
    top = view(caseless_sshfs, ttl="1h")
    for text in (b"a", b"b"):
        (top / "notes").write_bytes(text)
        assert read_in_blocks(top / "NOTES") == text


def test_a_name_that_is_never_listed_is_found_after_a_listing(backings, view):
    top = view(backings.mergerfs())
    assert os.listdir(top) == []
    assert outcome(os.stat, top / "missing") == "ENOENT"
    assert (top / ".mergerfs").is_file()


@pytest.mark.root
@pytest.mark.parametrize("order", [(STRANGER, 0), (0, STRANGER)], ids=["user_first", "root_first"])
def test_each_user_gets_their_own_listing(rig, backings, view, order):
    backing = backings.mergerfs("allow_other")
    backing.far.write("d/public", b"")
    closed, = (path / "d" for path in rig.scratch.glob("branch-*"))
    closed.mkdir(0o700)
    (closed / "private").write_bytes(b"text")
    top = view(backing, "allow_other", "local_permissions", ttl="1h", negative_ttl="1h")
    assert order[0] == 0 or run_as(rig, STRANGER, outcome, os.stat, top / "d/private") == "ENOENT"
    for user in 2 * order:
        assert sorted(run_as(rig, user, os.listdir, top / "d")) == (
            ["public"] if user else ["private", "public"])
    assert read_in_blocks(top / "d/private") == b"text"


# Searches

def search(mount, places):
    return next(place for place in places if (mount / place).exists())


@pytest.fixture
def mount(rig):
    return rig.mount(ttl="1h", negative_ttl="1h", env=Clock(rig, is_stopped=True).environment)


def assert_parallel(rig, mount, places):
    rig.await_idle()
    for folder in {os.path.dirname(place) for place in places}:
        rig.slow.send(f"stall lookup file={folder}")
    searching = in_thread(search, mount, places)
    rig.slow.wait_for("stalled", len(places) - 1)  # the last may have been looked up ahead
    rig.slow.send("heal")
    assert results([searching]) == [places[-1]]


def test_a_compilers_search_asks_every_folder_at_once(rig, mount):
    for folder in "abc":
        (rig.source / folder).mkdir()
    rig.put("d/one.h", b""), rig.put("d/two.h", b"")
    search(mount, [f"{folder}/one.h" for folder in "abcd"])
    assert_parallel(rig, mount, [f"{folder}/two.h" for folder in "abcd"])


def test_pythons_search_asks_for_every_name_at_once(rig, mount):
    names = ["__init__.cpython-311.so", "__init__.abi3.so", "__init__.so", "__init__.py"]
    rig.put("one/__init__.py", b""), rig.put("two/__init__.py", b"")
    os.stat(mount / "two")
    search(mount, [f"one/{name}" for name in names])
    assert_parallel(rig, mount, [f"two/{name}" for name in names])


def test_a_search_that_programs_no_longer_follow_stops_being_guessed(rig, mount):
    for folder in "abcd":
        (rig.source / folder).mkdir()
    assert not any((mount / f"{folder}/first").exists() for folder in "abcd")
    for number in range(200):
        assert not (mount / f"a/{number}").exists()
        time.sleep(0.001)
    assert 50 < mount.stat("prefetch_names") < 100

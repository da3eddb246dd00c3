"""Work by the folder: listings, attributes and small files that are fetched before they are due."""

import functools
import os
import random
import time

import pytest

from harness.clock import Clock
from harness.files import (KIB, MIB, make_empty_files, noise, opened, outcome, read_at,
                           read_in_blocks, replace_file, write_at)
from harness.system import checked, libc
from harness.waiting import in_thread, results, wait_until

SIZE = 12 * KIB


def put_files(rig, folder, count, size=SIZE):
    """Returns the names in the order of a listing."""
    for number in range(count):
        rig.put(f"{folder}/{number}", data_of(f"{folder}/{number}", size))
    rig.age()
    return [f"{folder}/{name}" for name in os.listdir(rig.source / folder)]


def data_of(name, size=SIZE):
    return (name.encode() * size)[:size]


def read_slowly(rig, mount, names, size=SIZE):
    """Each guess has ended before the next read, so the counts do not depend on timing."""
    for name in names:
        assert read_in_blocks(mount / name) == data_of(name, size)
        rig.await_idle()


@pytest.fixture
def clock(rig):
    """Guesses follow what a program did in the last seconds, so a slow machine would alter them."""
    return Clock(rig, is_stopped=True)


@pytest.fixture
def start(rig, clock):
    return functools.partial(rig.mount, env=clock.environment)


def outlast(clock, seconds):
    clock.advance(seconds)
    time.sleep(seconds + 0.05)  # the kernel's leases end on real time, at a tick


@pytest.fixture
def fetched(rig, start):
    """A mount on which files were fetched ahead, and the name of one that is still unread."""
    names = put_files(rig, "folder", 12)
    mount = start(ttl="1h")
    os.listdir(mount / "folder")
    read_slowly(rig, mount, names[:4])
    assert mount.stat("prefetch_files") == 9
    wait_until(lambda: rig.slow.count("open_files") == 0, "the fetched files to be closed")
    rig.await_idle()
    rig.slow.send("reset")
    return mount, names[-1]


# Names

def test_a_few_misses_have_a_folder_listed_and_its_names_looked_up(rig, start):
    names = sorted(put_files(rig, "folder", 12))
    mount = start(ttl="1h")
    for name in names[:5]:
        os.stat(mount / name)
        rig.await_idle()
    assert mount.stat("prefetch_listings") == 1
    rig.slow.send("reset")
    assert {os.stat(mount / name).st_size for name in names} == {SIZE}
    assert rig.slow.count("calls") == 0
    assert mount.stat("prefetch_used_names") == mount.stat("prefetch_names") >= 7
    assert mount.stat("prefetch_files") == 0


def test_expired_names_are_checked_by_the_folder_and_a_change_shows(rig, start, clock):
    names = sorted(put_files(rig, "folder", 40))
    mount = start(ttl="1s")
    for name in names:
        os.stat(mount / name)
    rig.put(names[-1], b"changed")
    outlast(clock, 1)
    misses = mount.stat("meta_misses")
    for name in names[:10]:
        os.stat(mount / name)
        rig.await_idle()
    assert [os.stat(mount / name).st_size for name in names[10:]] == [SIZE] * 29 + [7]
    assert mount.stat("meta_misses") - misses < 20


def test_a_walk_is_followed_into_folders_that_it_has_not_reached(rig, start):
    folders = [put_files(rig, f"top/{outer}/{inner}", 4) for outer in "abc" for inner in "xyz"]
    mount = start(ttl="1h")
    for names in folders[:4]:
        for name in sorted(names):
            os.stat(mount / name)
            rig.await_idle()
    rig.slow.send("reset")
    for name in folders[-1]:
        os.stat(mount / name)
    assert rig.slow.count("calls") == 0


def test_one_deep_path_sets_nothing_off(rig, start):
    for folder in ("a", "a/b", "a/b/c", "a/other", "a/b/other"):
        put_files(rig, folder, 5)
    mount = start(ttl="1h")
    read_slowly(rig, mount, ["a/b/c/0"])
    assert rig.slow.count("readdir") == 0 and rig.slow.count("open") == 1


def test_a_listing_that_no_program_asked_for_hides_no_new_name(rig, start):
    mount = start(ttl="1h", negative_ttl="1h")
    for number in range(12):
        rig.put(str(number), b"new")
        assert read_in_blocks(mount / str(number)) == b"new"
        rig.await_idle()
    assert mount.stat("prefetch_listings") > 0


# Files

@pytest.mark.every_mode
def test_a_prefetched_file_opens_and_reads_without_a_call_and_counts_as_a_miss(rig, fetched):
    mount, name = fetched
    before = mount.stats()
    assert before["resident_bytes"] == 4 * SIZE and before["readahead_bytes"] == 8 * SIZE
    assert read_in_blocks(mount / name) == data_of(name)
    after = mount.stats()
    assert rig.slow.count("calls") == 0
    assert (after["hits"], after["misses"]) == (before["hits"], before["misses"] + 3)
    assert after["prefetch_used_bytes"] == 2 * SIZE and after["resident_bytes"] == 5 * SIZE


@pytest.mark.parametrize("change", ["write", "truncate", "replace", "remove"])
def test_our_own_change_to_a_prefetched_file_shows(rig, fetched, change):
    mount, name = fetched
    path, old = mount / name, data_of(name)
    act, expected = {
        "write": (lambda: write_at(path, b"new", 5000), old[:5000] + b"new" + old[5003:]),
        "truncate": (lambda: os.truncate(path, 10), old[:10]),
        "replace": (lambda: replace_file(path, b"new"), b"new"),
        "remove": (path.unlink, "ENOENT")}[change]
    act()
    assert outcome(read_in_blocks, path) == expected
    assert change != "write" or mount.stat("prefetch_wasted_bytes") > 0


def test_an_outside_change_to_a_prefetched_file_shows_within_ttl(rig, start, clock):
    names = put_files(rig, "folder", 12)
    mount = start(ttl="1s")
    os.listdir(mount / "folder")
    read_slowly(rig, mount, names[:4])
    assert mount.stat("prefetch_files") == 9
    for name in names:
        rig.put(name, data_of(name)[::-1])
    outlast(clock, 1)
    assert all(read_in_blocks(mount / name) == data_of(name)[::-1] for name in names)


def test_a_prefetched_file_that_is_replaced_while_open_is_read_whole(rig, start, clock):
    names = put_files(rig, "folder", 12)
    mount = start(ttl="1h", kernel_cache="never")
    os.listdir(mount / "folder")
    read_slowly(rig, mount, names[:4])
    with opened(mount / names[-1]) as fd:
        head = os.read(fd, 100)
        replace_file(rig.source / names[-1], b"new")
        rig.slow.send("reset")
        clock.advance(1.5)
        rig.slow.wait_for("lookup")  # it is due for its descriptor, and finds the file gone
        rig.await_idle()
        assert head + os.read(fd, MIB) == data_of(names[-1])


@pytest.mark.parametrize("order", ["listed", "shuffled"])
def test_most_files_of_a_folder_are_there_before_their_reader(rig, start, order):
    names = put_files(rig, "folder", 100)
    if order == "shuffled":
        random.Random(1).shuffle(names)
    mount = start(ttl="1h")
    read_slowly(rig, mount, names)
    assert mount.stat("prefetch_used_bytes") >= 70 * SIZE
    assert rig.slow.count("read_bytes") == 100 * SIZE


def test_prefetched_files_evict_nothing(rig, start):
    hot = rig.put("hot", noise(4 * MIB))
    names = put_files(rig, "folder", 60)
    mount = start(size="4M", ttl="1h", kernel_cache="never")
    for _ in range(3):
        assert read_in_blocks(mount / "hot") == hot
    os.listdir(mount / "folder")
    before = mount.stats()
    read_slowly(rig, mount, names[:5])
    after = mount.stats()
    assert after["prefetch_files"] >= 20
    left = sum(after[key] - before[key] for key in ("evictions", "rejections"))
    assert left < 6 * SIZE // (4 * KIB), "more left than the five files that were read need"


@pytest.mark.unsanitized
def test_five_files_of_a_huge_folder_stay_cheap(rig, start, scale):
    names = make_empty_files(rig.source / "folder", scale(20_000, 100_000))
    chosen = [f"folder/{name}" for name in random.Random(1).sample(names, 5)]
    for name in chosen:
        (rig.source / name).unlink()
        rig.put(name, data_of(name))
    mount = start(ttl="1h")
    read_slowly(rig, mount, chosen)
    assert rig.slow.count("readdir") == 0 and rig.slow.count("open") == 5


@pytest.mark.unsanitized
def test_guessing_backs_off_while_it_is_wrong(rig, start):
    dice = random.Random(1)
    folders = [put_files(rig, f"{number}/folder", 100, 100) for number in range(24)]
    mount = start(ttl="1h")
    guessed = []
    for half in (folders[:12], folders[12:]):
        for names in half:
            read_slowly(rig, mount, dice.sample(names, 5), 100)
        guessed.append(mount.stat("prefetch_files") - sum(guessed))
    assert guessed[0] > 30 > guessed[1]


def test_files_of_which_only_the_start_is_read_are_not_fetched(rig, start):
    names = put_files(rig, "folder", 20, 200 * KIB)
    mount = start(ttl="1h", kernel_cache="never")
    os.listdir(mount / "folder")
    for name in names:
        assert read_at(mount / name, 100) == data_of(name, 100)
        rig.await_idle()
    assert rig.slow.count("read_bytes") == 20 * 4 * KIB


def test_guesses_that_hang_hold_up_no_request(rig, start):
    names = put_files(rig, "folder", 200)
    other = rig.put("other/file", noise(MIB))
    mount = start(ttl="1h")
    os.listdir(mount / "folder")
    for name in names[5:60]:
        rig.slow.send(f"stall open file={name}")
    for name in names[:5]:
        assert read_in_blocks(mount / name) == data_of(name)
    rig.slow.wait_for("stalled", 10)
    assert read_in_blocks(mount / "other/file") == other
    assert read_in_blocks(mount / names[-1]) == data_of(names[-1])


def test_a_removal_waits_for_the_guess_that_has_its_file_open(rig, start):
    """NFS and sshfs would leave it behind under a hidden name."""
    names = put_files(rig, "folder", 12)
    mount = start(ttl="1h")
    os.listdir(mount / "folder")
    rig.slow.send(f"stall read file={names[-1]}")
    for name in names[:6]:
        read_in_blocks(mount / name)
    rig.slow.wait_for("stalled")
    removal = in_thread(os.unlink, mount / names[-1])
    time.sleep(0.3)
    assert rig.slow.count("unlink") == 0
    rig.slow.send("heal")
    results([removal])


def test_only_what_a_program_reads_gets_a_new_atime(rig, start):
    names = put_files(rig, "folder", 40)
    rig.run("touch", "-a", "-d", "@1", *names, cwd=rig.source)
    mount = start(ttl="1h")
    os.listdir(mount / "folder")
    read_slowly(rig, mount, names[:5])
    assert mount.stat("prefetch_files") > 20
    rig.run(rig.build.cremactl, "warm", mount / "folder")
    moved = {name for name in names if (rig.source / name).stat().st_atime > 1}
    assert set(names[:2]) <= moved <= set(names[:5])


@pytest.mark.root
def test_files_of_another_owner_are_fetched_although_their_atime_must_move(rig, start):
    drop_capability, fowner = 24, 3
    names = put_files(rig, "folder", 12)
    mount = start(ttl="1h", prepare=lambda: checked(libc.prctl(drop_capability, fowner, 0, 0, 0)))
    rig.run("chown", "-R", "61001", rig.source / "folder")
    os.listdir(mount / "folder")
    read_slowly(rig, mount, names[:4])
    assert mount.stat("prefetch_files") == 9


def test_the_option_turns_every_guess_off(rig, start):
    names = put_files(rig, "a", 20) + put_files(rig, "b", 20) + put_files(rig, "c", 20)
    mount = start(prefetch="off", ttl="1h")
    os.listdir(mount / "a")
    read_slowly(rig, mount, names[:10] + names[20:30])
    assert rig.slow.count("opendir") == 1 and rig.slow.count("open") == 20
    assert mount.stat("prefetch_names") == 0

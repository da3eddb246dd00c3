"""rules=: each kind of rule at work in a mount, and reloading."""

import os
import random
import re
import signal
import threading
import time
from pathlib import Path

import pytest

from harness.files import MIB, PAGE, noise, opened, read_in_blocks, replace_file, write_at
from harness.manager import Manager
from harness.servers import is_mounted
from harness.waiting import TTL, in_thread, outlast_ttl, results, wait_until


def ruled_mount(rig, text, **settings):
    (rig.scratch / "rules").write_text(text)
    return rig.mount(rules="rules", **{"ttl": "forever", **settings})


def reload(mount, text=None):
    """Returns the line that was logged."""
    if text is not None:
        replace_file(mount.rig.scratch / "rules", text.encode())
    before = mount.log()
    mount.process.send_signal(signal.SIGHUP)
    wait_until(lambda: mount.log() != before, "the reload")
    return mount.log()[len(before):]


def fetched_by(rig, path):
    """Reads a file, and returns how many bytes that took from the backing."""
    before = rig.slow.count("read_bytes")
    assert read_in_blocks(path) == rig.stored(Path(*path.relative_to(rig.scratch).parts[1:]))
    return rig.slow.count("read_bytes") - before


def push_others_out(mount):
    """Makes more data popular than a cache of 2M can hold."""
    for _ in range(4):
        read_in_blocks(mount / "flood")


@pytest.mark.every_mode
@pytest.mark.parametrize("of_mount, of_rule", [("forever", TTL), (TTL, "forever")])
def test_a_path_has_its_own_ttl(rig, of_mount, of_rule):
    for folder in ("ruled", "plain"):
        rig.put(f"{folder}/file", b"old")
    mount = ruled_mount(rig, f"/ruled ttl={of_rule}", ttl=of_mount)

    def view(folder):
        return read_in_blocks(mount / folder / "file"), sorted(os.listdir(mount / folder))

    assert view("ruled") == view("plain") == (b"old", ["file"])
    rig.await_idle()  # a prefetch that is still running would see the changes
    for folder in ("ruled", "plain"):
        rig.put(f"{folder}/file", b"newer")
        rig.put(f"{folder}/more", b"")
    outlast_ttl()
    brief, lasting = ("ruled", "plain") if of_rule == TTL else ("plain", "ruled")
    assert view(brief) == (b"newer", ["file", "more"])
    assert view(lasting) == (b"old", ["file"])


@pytest.mark.every_mode
def test_a_rules_ttl_holds_for_open_files_and_missing_names(rig):
    rig.put("a.conf", b"old")
    mount = ruled_mount(rig, f"*.conf ttl={TTL}", negative_ttl="forever")
    with opened(mount / "a.conf") as fd:
        assert os.pread(fd, 3, 0) == b"old" and not (mount / "b.conf").exists()
        write_at(rig.source / "a.conf", b"new")
        rig.put("b.conf", b"")
        outlast_ttl()
        assert os.pread(fd, 3, 0) == b"new" and (mount / "b.conf").exists()


@pytest.mark.parametrize("setting", ["expire_after_write", "expire_after_access"])
def test_a_path_has_its_own_expiry_or_none(rig, setting):
    for name in ("ruled", "plain"):
        rig.put(name, noise(4 * PAGE))
    shorter = ruled_mount(rig, f"ruled {setting}=300ms", kernel_cache="never")
    longer = ruled_mount(rig, f"ruled {setting}=off", kernel_cache="never", **{setting: "300ms"})
    for mount in (shorter, longer):
        for name in ("ruled", "plain"):
            read_in_blocks(mount / name)
    for mount, kept, lost in [(shorter, "plain", "ruled"), (longer, "ruled", "plain")]:
        wait_until(lambda: mount.stat("expirations") >= 4, "the pages to expire")
        assert (fetched_by(rig, mount / kept), fetched_by(rig, mount / lost)) == (0, 4 * PAGE)


def test_use_puts_off_a_rules_expiry_after_access_but_not_after_write(rig):
    for name in ("access", "write"):
        rig.put(name, noise(PAGE))
    mount = ruled_mount(rig, "access expire_after_access=1s\nwrite expire_after_write=1s",
                        kernel_cache="never")
    fetched = {"access": 0, "write": 0}
    deadline = time.monotonic() + 15
    while fetched["write"] < 2 * PAGE and time.monotonic() < deadline:
        fetched = {name: fetched[name] + fetched_by(rig, mount / name) for name in fetched}
        time.sleep(0.02)
    assert fetched == {"access": PAGE, "write": 2 * PAGE}


def test_pinned_pages_outlast_popular_ones_and_expiry_but_not_a_change(rig):
    for name, size in [("pinned", MIB // 2), ("plain", MIB // 2), ("flood", 4 * MIB)]:
        rig.put(name, noise(size))
    mount = ruled_mount(rig, "pinned pin", size="2M", ttl=TTL, expire_after_write=TTL,
                        kernel_cache="never")
    assert fetched_by(rig, mount / "pinned") == fetched_by(rig, mount / "plain") == MIB // 2
    push_others_out(mount)
    wait_until(lambda: mount.stat("resident_bytes") <= MIB // 2, "the other pages to expire")
    assert (fetched_by(rig, mount / "pinned"), fetched_by(rig, mount / "plain")) == (0, MIB // 2)
    rig.put("pinned", noise(MIB // 2, seed=1))
    outlast_ttl()
    assert fetched_by(rig, mount / "pinned") == MIB // 2


def test_a_pin_rule_cannot_take_more_than_the_budget(rig):
    data = rig.put("big", noise(8 * MIB))
    mount = ruled_mount(rig, "/ pin", size="2M")
    assert read_in_blocks(mount / "big") == read_in_blocks(mount / "big") == data
    assert 0 < mount.stat("resident_bytes") <= 2 * MIB


@pytest.mark.every_mode
def test_nocache_keeps_no_page_that_was_read_or_written(rig):
    for name in ("logs/a", "logs/kept"):
        rig.put(name, noise(MIB))
    mount = ruled_mount(rig, "/logs nocache\n/logs/kept cache")
    assert [fetched_by(rig, mount / "logs/a") for _ in range(4)] == [MIB] * 4
    (mount / "logs/new").write_bytes(noise(MIB))
    assert mount.stat("resident_bytes") == 0
    assert [fetched_by(rig, mount / "logs/kept") for _ in range(2)] == [MIB, 0]


def test_a_renamed_file_comes_under_the_rules_of_its_new_path(rig):
    rig.put("cached/file", noise(PAGE))
    mount = ruled_mount(rig, "/bare nocache", kernel_cache="never")
    fetched_by(rig, mount / "cached/file")
    os.rename(mount / "cached", mount / "bare")
    fetched_by(rig, mount / "bare/file")
    assert fetched_by(rig, mount / "bare/file") == PAGE
    os.rename(mount / "bare/file", mount / "file")
    rig.settle()
    fetched_by(rig, mount / "file")
    assert fetched_by(rig, mount / "file") == 0


@pytest.mark.every_mode
def test_a_reload_reaches_what_is_already_cached(rig):
    rig.put("file", noise(PAGE))
    rig.put("folder/conf", b"old")
    mount = ruled_mount(rig, "")
    assert [fetched_by(rig, mount / "file") for _ in range(2)] == [PAGE, 0]
    assert read_in_blocks(mount / "folder/conf") == b"old"
    assert "rules in force: 2" in reload(mount, f"file nocache\nconf ttl={TTL}")
    rig.put("folder/conf", b"newer")
    outlast_ttl()
    assert os.stat(mount / "folder/conf").st_size == 5
    assert read_in_blocks(mount / "folder/conf") == b"newer"
    assert [fetched_by(rig, mount / "file") for _ in range(2)] == [PAGE, PAGE]


@pytest.mark.every_mode
def test_a_reload_reaches_open_files_listings_and_missing_names(rig):
    rig.put("folder/file", b"old")
    mount = ruled_mount(rig, "", negative_ttl="forever")
    with opened(mount / "folder/file") as fd:
        assert os.pread(fd, 3, 0) == b"old" and not (mount / "folder/new").exists()
        assert os.listdir(mount / "folder") == ["file"]
        reload(mount, f"/folder ttl={TTL}")
        write_at(rig.source / "folder/file", b"new")
        rig.put("folder/new", b"")
        outlast_ttl()
        assert os.pread(fd, 3, 0) == b"new"
        assert (mount / "folder/new").exists()
        assert sorted(os.listdir(mount / "folder")) == ["file", "new"]


def test_a_ttl_of_0_sees_a_file_replaced_or_removed_in_a_folder_that_is_never_checked(rig):
    rig.put("folder/live", b"one")
    mount = ruled_mount(rig, "live ttl=0")
    assert os.listdir(mount / "folder") == ["live"]
    for data in (b"two", b"six"):
        read_in_blocks(mount / "folder/live")
        replace_file(rig.source / "folder/live", data)
        assert read_in_blocks(mount / "folder/live") == data
    os.unlink(rig.source / "folder/live")
    assert not (mount / "folder/live").exists()


@pytest.mark.every_mode
def test_reloads_under_load_never_give_a_wrong_byte(rig):
    mount = ruled_mount(rig, "", backing=rig.source, size="1M")
    is_over = threading.Event()

    def work(seed):
        dice, path, data = random.Random(seed), mount / f"file-{seed}", bytearray(noise(64 * PAGE))
        path.write_bytes(data)
        while not is_over.is_set():
            at, patch = dice.randrange(60 * PAGE), dice.randbytes(dice.randrange(1, 3 * PAGE))
            data[at:at + len(patch)] = patch
            write_at(path, patch, at)
            assert all(read_in_blocks(path) == data for _ in range(3))

    workers = [in_thread(work, seed) for seed in range(4)]
    for rule in ["pin", "nocache", "ttl=0", "pin", "expire_after_write=1ms", "cache", "pin"]:
        reload(mount, f"file-[0-2] {rule}")
    is_over.set()
    results(workers)


def test_a_pin_ends_with_its_rule(rig):
    rig.put("file", noise(PAGE))
    mount = ruled_mount(rig, "file pin", expire_after_access=TTL, kernel_cache="never")
    read_in_blocks(mount / "file")
    reload(mount, "")
    wait_until(lambda: mount.stat("resident_bytes") == 0, "the page to expire")


def test_a_bad_or_missing_file_leaves_the_old_rules_in_force(rig):
    rig.put("file", noise(PAGE))
    mount = ruled_mount(rig, "file nocache")
    line = reload(mount, "\ufeff# new\r\nfile cache\r\nother TLL=1\r\n")
    assert f"{rig.scratch}/rules:3: unknown setting 'TLL'" in line and "old rules stay" in line
    os.unlink(rig.scratch / "rules")
    assert "No such file" in reload(mount)
    assert [fetched_by(rig, mount / "file") for _ in range(2)] == [PAGE, PAGE]


def test_a_rules_file_that_hangs_holds_up_nothing_and_is_overruled(rig):
    rig.put("file", noise(PAGE))
    rig.put("stuck", b"file nocache\nother pin")
    stuck, path = rig.slowfs(), rig.scratch / "rules"
    with Manager(rig) as manager:
        mount = ruled_mount(rig, "", env=manager.environment)
        path.unlink()
        path.symlink_to(stuck / "stuck")
        stuck.send("stall read")
        assert "slow to read" in reload(mount)
        assert [manager.hear().get("READY") for _ in range(3)] == ["1", None, "1"]
        assert "rules in force: 1" in reload(mount, "file cache")
    stuck.send("heal")
    wait_until(lambda: stuck.count("open_files") == 0, "the first reading to end")
    time.sleep(0.3)
    assert [fetched_by(rig, mount / "file") for _ in range(2)] == [PAGE, 0]


def test_a_bad_file_prevents_the_mount(rig):
    place, path = rig.new_directory("mount"), rig.scratch / "rules"
    path.write_text("\n*.{a,b} pin")
    os.mkfifo(rig.scratch / "fifo")
    for name, words in [("rules", "rules:2: in '*.{a,b}'"), ("fifo", "not a regular file"),
                        ("missing", "No such file")]:
        result = rig.attempt(rig.build.cremafs, rig.source, place, "-o", f"rules={name}")
        assert result.returncode == 1 and words in result.stderr and not is_mounted(place)


def test_check_rules_says_what_the_manual_shows(rig):
    manual = (Path(__file__).parents[2] / "docs/rules.md").read_text()
    text, session = re.findall(r"```\w*\n(.*?)```", manual, re.DOTALL)[:2]
    command, output = session.split("\n", 1)
    (rig.scratch / "my.rules").write_text(text)
    assert rig.run(rig.build.cremafs, *command.split()[2:]) == output
    assert rig.run(rig.build.cremafs, "--check-rules", "my.rules", "Shared Files/\x1b") == (
        "Shared Files/\\x1b: ttl=0 expire_after_access=10m\n")

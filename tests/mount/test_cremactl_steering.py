"""warm, pin, unpin, evict and resize, judged by what the backing is asked for."""

import os
import shutil
import signal
import subprocess

import pytest

from harness.files import MIB, PAGE, noise, opened, read_in_blocks, write_at
from harness.system import pages_in_kernel_cache
from harness.waiting import PATIENCE_S, TTL, outlast_ttl, wait_until

DATA = noise(2 * MIB + 100)
OTHER = noise(len(DATA), seed=1)
HELD_BYTES = 2 * MIB + PAGE
STRANGER = 61003


@pytest.fixture
def variant():
    return {"kernel_cache": "never"}


@pytest.fixture(autouse=True)
def file(rig):
    rig.put("folder/file", DATA)


def fetched_by_reading(rig, mount, expected=DATA):
    before = rig.slow.count("read_bytes")
    assert read_in_blocks(mount / "folder/file") == expected
    return rig.slow.count("read_bytes") - before


def fill_with_hot_pages(mount):
    for _ in range(5):
        read_in_blocks(mount / "hot")


@pytest.mark.every_engine
def test_warm_fetches_each_byte_once_and_counts_no_miss(rig, ctl):
    for number in range(30):
        rig.put(f"folder/{number % 3}/{number}", DATA[:number * 1000])
    total = len(DATA) + sum(range(30)) * 1000
    mount = rig.mount(ttl="1h")
    assert ctl("warm", mount).startswith("Warmed 31 files, 2.4 MiB, in ")
    assert ctl("warm", "--quiet", mount) == ""
    assert rig.slow.count("read_bytes") == ctl.held(mount) == total
    assert (mount.stat("hits"), mount.stat("misses")) == (0, 0)
    assert fetched_by_reading(rig, mount) == 0


def test_warm_gets_past_admission_in_a_cache_full_of_hot_pages(rig, ctl):
    rig.put("hot", noise(4 * MIB, seed=2))
    rig.put("read", OTHER)
    mount = rig.mount(size="4M", ttl="1h")
    fill_with_hot_pages(mount)
    read_in_blocks(mount / "read")
    assert ctl.held(mount / "read") < len(OTHER) / 4
    ctl("warm", mount / "folder")
    assert fetched_by_reading(rig, mount) == 0
    assert mount.stat("resident_bytes") <= 4 * MIB


@pytest.mark.parametrize("call, path", [("read", "large"), ("read", "many"), ("readdir", "many")])
def test_warm_has_many_calls_in_flight(rig, ctl, call, path):
    rig.put("large", bytes(6 * MIB))
    for number in range(6):
        rig.put(f"many/{number}/file", b"data")
    mount = rig.mount(ttl="1h")
    os.listdir(mount / "many")
    rig.slow.send(f"stall {call}")
    process = rig.start([ctl.program, "warm", "-q", mount / path])
    rig.slow.wait_for("stalled", 6)
    rig.slow.send("heal")
    assert process.wait(PATIENCE_S) == 0


def test_warm_warns_of_what_cannot_fit_and_says_what_stayed(rig, ctl):
    mount = rig.mount(size="1M", ttl="1h")
    result = ctl.attempt("warm", mount)
    assert result.returncode == 0
    assert f"2.0 MiB cannot fit in {mount.path}, which has room for 1.0 MiB" in result.stderr
    assert f"({ctl.held(mount) / len(DATA):.1%}) is in memory" in result.stdout
    assert MIB / 2 < mount.stat("resident_bytes") <= MIB


def test_warm_names_a_file_that_fails_once_and_loads_the_rest(rig, ctl):
    rig.put("good", OTHER)
    mount = rig.mount(ttl="1h")
    rig.slow.send("fail read EIO file=folder/file")
    assert ctl.refusal("warm", ".", cwd=mount) == "cremactl: ./folder/file: Input/output error\n"
    assert (ctl.held(mount / "folder"), ctl.held(mount / "good")) == (0, len(OTHER))


@pytest.mark.parametrize("command", ["warm", "pin"])
def test_a_file_that_keeps_changing_is_named_and_fails_nothing(rig, ctl, command):
    rig.put("log", OTHER)
    mount = rig.mount(ttl="0")
    rig.slow.send("latency open 200ms")
    process = rig.start([ctl.program, command, "."], cwd=mount, stderr=subprocess.PIPE, text=True)
    with open(rig.source / "log", "ab", buffering=0) as log:
        wait_until(lambda: log.write(b"line\n") and process.poll() is not None, "cremactl to end")
    assert process.stderr.read() == "cremactl: ./log: keeps changing, so it is not cached\n"
    assert process.returncode == 0
    assert fetched_by_reading(rig, mount) == 0


def test_a_pin_outlasts_hotter_pages_until_it_is_unpinned(rig, ctl):
    rig.put("hot", noise(4 * MIB, seed=2))
    mount = rig.mount(size="4M", ttl="1h")
    assert ctl("pin", mount / "folder").startswith("Pinned 1 file, 2.0 MiB")
    ctl("pin", mount / "folder/file")
    assert mount.stat("pinned_bytes") == HELD_BYTES
    fill_with_hot_pages(mount)
    assert ctl.attempt("warm", mount / "hot").returncode == 0
    assert mount.stat("resident_bytes") <= 4 * MIB
    assert fetched_by_reading(rig, mount) == 0

    assert ctl("unpin", mount) == "Unpinned 2.0 MiB.\n"
    assert mount.stat("pinned_bytes") == 0
    assert fetched_by_reading(rig, mount) == 0
    ctl("warm", mount / "hot")
    assert fetched_by_reading(rig, mount) > 0


@pytest.mark.parametrize("lifetime", ["expire_after_write", "expire_after_access"])
def test_a_pin_outlasts_expiry(rig, ctl, lifetime):
    rig.put("plain", OTHER)
    mount = rig.mount(ttl=TTL, **{lifetime: TTL})
    ctl("pin", mount / "folder")
    ctl("warm", mount / "plain")
    wait_until(lambda: ctl.held(mount / "plain") == 0, "the unpinned file to expire")
    assert fetched_by_reading(rig, mount) == 0
    ctl("unpin", mount / "folder")
    wait_until(lambda: mount.stat("resident_bytes") == 0, "expiry after the unpin")


@pytest.mark.unsanitized
def test_a_pin_outlasts_the_trimming_of_names(rig, ctl):
    mount = rig.mount(backing=rig.source, meta_size="1M", ttl="1h", negative_ttl="1h")
    ctl("pin", mount / "folder")
    for number in range(8000):
        assert not os.path.exists(mount / f"{number:0200}")
    assert mount.stat("meta_evictions") > 0
    assert ctl.held(mount / "folder", "pinned_bytes") == ctl.held(mount / "folder") == len(DATA)


def test_a_pin_does_not_outlast_a_changed_or_removed_file(rig, ctl):
    rig.put("removed", DATA)
    mount = rig.mount(ttl=TTL)
    ctl("pin", mount)
    rig.put("folder/file", OTHER)
    os.unlink(mount / "removed")
    outlast_ttl()
    assert fetched_by_reading(rig, mount, OTHER) == len(OTHER)
    wait_until(lambda: mount.stat("pinned_bytes") == 0, "the pins to end")


def test_a_write_to_a_pinned_file_is_read_back(rig, ctl):
    mount = rig.mount(ttl="1h")
    ctl("pin", mount)
    write_at(mount / "folder/file", b"new", PAGE - 1)
    write_at(mount / "folder/file", OTHER, len(DATA))
    assert read_in_blocks(mount / "folder/file") == rig.stored("folder/file")
    ctl("unpin", mount)
    assert mount.stat("pinned_bytes") == 0


def test_a_pin_over_the_budget_pins_and_evicts_nothing(rig, ctl):
    for name in ("more/a", "more/b"):
        rig.put(name, OTHER)
    mount = rig.mount(size="4M", ttl="1h")
    read_in_blocks(mount / "folder/file")
    errors = ctl.refusal("pin", mount / "more")
    assert "cannot pin 4.0 MiB: the budget of" in errors and "nothing was pinned" in errors
    assert "nothing was pinned" in ctl.refusal("pin", mount / "more/a", mount / "missing")
    assert (mount.stat("pinned_bytes"), mount.stat("resident_bytes")) == (0, HELD_BYTES)
    assert rig.slow.count("read_bytes") == len(DATA)


def test_a_pin_that_fails_takes_back_only_its_own(rig, ctl):
    rig.put("good", OTHER)
    rig.put("bad", OTHER)
    mount = rig.mount(ttl="1h")
    ctl("pin", mount / "folder")
    rig.slow.send("fail read EIO file=bad")
    assert "bad: Input/output error\ncremactl: nothing was pinned" in ctl.refusal("pin", mount)
    assert mount.stat("pinned_bytes") == HELD_BYTES
    assert ctl.held(mount / "folder", "pinned_bytes") == len(DATA)


def test_an_interrupted_pin_is_taken_back(rig, ctl):
    mount = rig.mount(ttl="1h")
    rig.slow.send("stall read")
    process = rig.start([ctl.program, "pin", mount], stderr=subprocess.PIPE, text=True)
    rig.slow.wait_for("stalled")
    process.terminate()
    rig.slow.send("heal")
    assert process.communicate(timeout=PATIENCE_S)[1] == "cremactl: nothing was pinned\n"
    assert process.returncode == -signal.SIGTERM
    assert mount.stat("pinned_bytes") == 0


@pytest.mark.every_mode
@pytest.mark.parametrize("path", ["folder/file", "folder", "."])
def test_evict_drops_data_and_metadata_from_the_kernel_too(rig, ctl, path):
    mount = rig.mount(ttl="forever")
    for _ in range(4):
        read_in_blocks(mount / "folder/file")
    os.listdir(mount / "folder")
    changed = rig.put("folder/file", OTHER + b"longer")
    rig.put("folder/new", b"")
    assert os.stat(mount / "folder/file").st_size == len(DATA)

    assert ctl("evict", mount / path) == "Evicted 2.0 MiB from memory.\n"
    assert mount.stat("resident_bytes") == 0
    assert os.stat(mount / "folder/file").st_size == len(changed)
    assert fetched_by_reading(rig, mount, changed) == len(changed)
    assert ("new" in os.listdir(mount / "folder")) == (path != "folder/file")


def test_evict_reaches_an_open_or_pinned_file_and_no_other(rig, ctl):
    rig.put("folder-too/file", OTHER)
    mount = rig.mount(ttl="1h", kernel_cache="always")
    ctl("pin", mount)
    with opened(mount / "folder/file") as fd:
        assert os.pread(fd, len(DATA), 0) == DATA and pages_in_kernel_cache(fd) > 0
        ctl("evict", mount / "folder")
        assert pages_in_kernel_cache(fd) == 0
        assert mount.stat("resident_bytes") == mount.stat("pinned_bytes") == HELD_BYTES
        assert os.pread(fd, len(DATA), 0) == DATA


def test_warm_status_and_evict_know_of_the_disk_tier(rig, ctl):
    settings = {"size": "1M", "ttl": "1h", **rig.disk_tier()}
    mount = rig.mount(**settings)
    assert "is in memory, and 2.0 MiB (100.0%) on disk" in ctl("warm", mount)
    mount.stop()

    mount = rig.mount(**settings)
    assert ctl("status", mount).split()[:4] == ["RESIDENT", "SIZE", "DISK", "FILE"]
    assert ctl.held(mount, "disk_bytes") == len(DATA)
    assert fetched_by_reading(rig, mount) == 0
    mount.stop()

    mount = rig.mount(**settings)
    assert ctl("evict", mount) == "Evicted 0 B from memory, and 2.0 MiB from disk.\n"
    assert fetched_by_reading(rig, mount) == len(DATA)


def test_warm_and_evict_know_of_the_shared_tier(rig, ctl):
    settings = {"ttl": "1h", **rig.shared_tier()}
    first, second = rig.mount(**settings), rig.mount(**settings)
    ctl("warm", first)
    wait_until(lambda: first.stat("shared_write_bytes") >= len(DATA), "the pages to be published")
    ctl("warm", second)
    assert rig.slow.count("read_bytes") == len(DATA)
    ctl("evict", second)
    assert fetched_by_reading(rig, second) == len(DATA)


def test_a_file_that_a_rule_keeps_uncached_is_left_out(rig, ctl):
    rig.put("log", OTHER)
    rules = rig.new_path("rules")
    rules.write_text("log nocache\n")
    mount = rig.mount(rules=rules)
    for command in ("warm", "pin"):
        result = ctl.attempt(command, mount)
        assert result.returncode == 0 and "left out 1 file that a rule keeps" in result.stderr
    assert rig.slow.count("read_bytes") == len(DATA)
    assert "log  (uncached by a rule)" in ctl("status", mount)


@pytest.mark.judges_memory
def test_resize_gives_memory_back_and_takes_more(rig, ctl):
    rig.put("large", bytes(48 * MIB))
    mount = rig.mount(backing=rig.source, size="4M", ttl="1h")
    assert ctl("resize", mount, "64 MiB") == "The budget is now 64.0 MiB; it was 4.0 MiB.\n"
    ctl("warm", mount / "large")
    assert (mount.stat("capacity_bytes"), mount.stat("resident_bytes")) == (64 * MIB, 48 * MIB)
    full_bytes = mount.memory_bytes("VmRSS")
    ctl("resize", mount, "8m")
    assert 4 * MIB < mount.stat("resident_bytes") <= 8 * MIB
    if not rig.build.sanitized:
        wait_until(lambda: mount.memory_bytes("VmRSS") < full_bytes - 32 * MIB, "RSS to fall")
    assert read_in_blocks(mount / "folder/file") == DATA


def test_resize_below_the_pins_is_refused(rig, ctl):
    mount = rig.mount(ttl="1h")
    ctl("pin", mount)
    assert "cannot resize to 1.0 MiB: 2.0 MiB is pinned" in ctl.refusal("resize", mount, "1M")
    assert mount.stat("capacity_bytes") == 64 * MIB
    assert fetched_by_reading(rig, mount) == 0


@pytest.mark.root
def test_another_user_may_look_but_not_steer_or_learn_names(rig, ctl):
    rig.put("private/secret-name", OTHER)
    rig.put("own", b"data")
    os.chown(rig.source / "own", STRANGER, STRANGER)
    (rig.source / "private").chmod(0o700)
    mount = rig.mount("allow_other", backing=rig.source, ttl="1h")
    ctl("pin", mount / "folder")
    read_in_blocks(mount / "private/secret-name")
    assert "secret-name" in ctl("top", "-i", "0.1", mount)
    before = mount.stats()

    # The build may lie in a folder that others cannot enter.
    ctl.program = shutil.copy(ctl.program, rig.scratch)
    stranger = {"user": STRANGER, "group": STRANGER, "extra_groups": []}
    for words in (["reset", mount], ["resize", mount, "8M"], ["warm", mount / "own"],
                  ["pin", mount / "own"], ["unpin", mount], ["evict", mount],
                  ["status", mount / "folder/file"]):
        assert "only root and the mount's owner" in ctl.refusal(*words, **stranger)
    for key in ("misses", "capacity_bytes", "resident_bytes", "pinned_bytes"):
        assert ctl.json("stats", mount, **stranger)[key] == before[key]
    assert ctl.json("status", mount / "own", **stranger)["size_bytes"] == 4
    assert ctl.json("advise", mount, **stranger)["requests"] > 0
    frame = ctl("top", "-i", "0.1", mount, **stranger)
    assert "only root and the mount's owner" in frame and "secret" not in frame
    assert "secret" not in str(ctl.attempt("status", mount, **stranger))

"""The disk tier through a mount. tests/tier has its format, admission and refusals in detail.

Under a sanitizer few of these run: those tests and the model reach the same code in less time.
"""

import os
import shutil
import time

import pytest

from harness.backings import LAST_YEAR
from harness.files import MIB, PAGE, noise, opened, read_at, read_in_blocks, replace_file, write_at
from harness.servers import Server
from harness.waiting import TTL, in_thread, outlast_ttl, results, wait_until

DATA = noise(4 * MIB + 100)
OTHER = noise(len(DATA), seed=1)


@pytest.fixture
def variant():
    return {"kernel_cache": "never"}


@pytest.fixture
def disk(rig):
    rig.put("file", DATA)
    return rig.disk_tier()


def fill(rig, disk, **settings):
    """Returns a mount that has read the file, most of which has left its memory."""
    mount = rig.mount(size="1M", **disk, **settings)
    assert read_in_blocks(mount / "file") == DATA
    assert mount.stat("disk_resident_bytes") > len(DATA) / 2
    return mount


def fetched_by(rig, path, expected):
    """Bytes that a read of the whole file took from the backing."""
    before = rig.slow.count("read_bytes")
    assert read_in_blocks(path) == expected
    return rig.slow.count("read_bytes") - before


@pytest.mark.every_engine
@pytest.mark.unsanitized
def test_a_restart_finds_a_file_four_times_the_memory(rig):
    data = rig.put("large", 16 * DATA[:4 * MIB])
    settings = {"size": "16M", **rig.disk_tier()}
    mount = rig.mount(**settings)
    assert read_in_blocks(mount / "large") == data
    mount.assert_within_memory_bound(16 * MIB)
    mount.stop()

    mount = rig.mount(**settings)
    assert fetched_by(rig, mount / "large", data) < len(data) / 10
    stats = mount.stats()
    assert stats["backing_read_bytes"] == rig.slow.count("read_bytes")
    assert stats["disk_read_bytes"] + stats["backing_read_bytes"] >= len(data)
    assert stats["disk_index_bytes"] < stats["disk_capacity_bytes"] / 100


@pytest.mark.parametrize("latency, write_latency, readers", [
    ("0ms", "0ms", 1), ("2ms", "0ms", 1), ("10ms", "0ms", 1),
    ("2ms", "10ms", 1), ("2ms", "10ms", 4)])
@pytest.mark.unsanitized
def test_cold_streams_reach_the_disk(rig, latency, write_latency, readers):
    data = DATA * (12 // readers)
    names = [f"stream-{number}" for number in range(readers)]
    for name in names:
        rig.put(name, data)
    slow_disk = rig.slowfs()
    slow_disk.send(f"latency write {write_latency}")
    backing = rig.slowfs(f"latency={latency}")
    settings = {"backing": backing, "size": "16M", "disk": slow_disk / "disk", "disk_size": "128M"}
    first = rig.mount(**settings)
    assert all(read == data for read in
               results([in_thread(read_in_blocks, first / name) for name in names]))
    first.assert_within_memory_bound(16 * MIB)
    first.stop()

    second = rig.mount(**settings)
    assert all(read_in_blocks(second / name) == data for name in names)
    assert backing.count("read_bytes") <= readers * len(data) / 10


@pytest.mark.parametrize("page_size", ["4K", "1M"])
def test_an_unmount_saves_memory_and_the_next_mount_waits_for_that(rig, disk, page_size):
    first = rig.mount(page_size=page_size, **disk)
    assert read_in_blocks(first / "file") == DATA
    rig.run("fusermount3", "-u", first)
    second = rig.mount(page_size=page_size, **disk)
    assert first.wait() == 0
    assert fetched_by(rig, second / "file", DATA) == 0


@pytest.mark.unsanitized
def test_pages_that_leave_memory_are_read_from_the_disk(rig, disk):
    mount = fill(rig, disk)
    assert fetched_by(rig, mount / "file", DATA) < len(DATA) / 10
    assert mount.stat("disk_hits") > len(DATA) / PAGE / 2


@pytest.mark.unsanitized
def test_a_file_changed_between_mounts_is_read_fresh(rig, disk):
    fill(rig, disk).stop()
    before = os.stat(rig.source / "file")
    write_at(rig.source / "file", OTHER)
    os.utime(rig.source / "file", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert read_in_blocks(rig.mount(**disk) / "file") == OTHER


@pytest.mark.unsanitized
def test_an_outside_change_reaches_past_the_disk(rig, disk):
    mount = fill(rig, disk, ttl=TTL)
    write_at(rig.source / "file", OTHER)
    outlast_ttl()
    assert read_in_blocks(mount / "file") == OTHER


@pytest.mark.parametrize("write", ["through", "around"])
@pytest.mark.unsanitized
def test_our_own_write_reaches_past_the_disk(rig, disk, write):
    mount = fill(rig, disk, write=write, ttl="1h")
    write_at(mount / "file", OTHER[:2 * MIB])
    expected = OTHER[:2 * MIB] + DATA[2 * MIB:]
    assert read_in_blocks(mount / "file") == expected
    mount.stop()
    assert read_in_blocks(rig.mount(**disk) / "file") == expected


def overwrite(path, data):
    write_at(path, data)


def truncate_and_write(path, data):
    path.write_bytes(data)


def unlink_and_write(path, data):
    path.unlink()
    path.write_bytes(data)


def move_away_and_write(path, data):
    path.rename(path.with_name("old"))
    path.write_bytes(data)


def rename_over(path, data):
    draft = path.with_name("draft")
    draft.write_bytes(data)
    os.utime(draft, (LAST_YEAR, LAST_YEAR))
    draft.rename(path)


@pytest.mark.parametrize("change", [overwrite, truncate_and_write, unlink_and_write,
                                    move_away_and_write, rename_over])
@pytest.mark.unsanitized
def test_a_version_that_we_bring_back_on_sshfs_has_its_new_bytes(rig, disk, change):
    os.utime(rig.source / "file", (LAST_YEAR, LAST_YEAR))
    backing = rig.sshfs("dir_cache=no")
    fill(rig, disk, backing=backing).stop()
    mount = rig.mount(backing=backing, **disk)
    change(mount / "file", OTHER)
    if change != rename_over:
        os.utime(mount / "file", (LAST_YEAR, LAST_YEAR))
    mount.stop()
    assert read_in_blocks(rig.mount(backing=backing, **disk) / "file") == OTHER


@pytest.mark.parametrize("change", ["edit", "replace", "unlink"])
def test_an_old_version_gives_up_its_room(rig, disk, change):
    mount = fill(rig, disk, ttl=TTL)
    if change == "unlink":
        (mount / "file").unlink()
    else:
        (write_at if change == "edit" else replace_file)(rig.source / "file", b"new")
        outlast_ttl()
        assert read_at(mount / "file", 3) == b"new"
    assert mount.stat("disk_resident_bytes") == 0


@pytest.mark.unsanitized
def test_pages_of_a_file_that_had_just_changed_are_not_kept(rig, disk):
    """sshfs has whole seconds, so a second change within one leaves the version as it was."""
    backing = rig.sshfs("dir_cache=no")
    mount = rig.mount(backing=backing, size="1M", **disk)
    now = int(time.time())
    os.utime(rig.source / "file", (now, now + 1))
    assert read_in_blocks(mount / "file") == DATA
    mount.stop()
    write_at(rig.source / "file", OTHER)
    os.utime(rig.source / "file", (now, now + 1))
    assert read_in_blocks(rig.mount(backing=backing, **disk) / "file") == OTHER


@pytest.mark.unsanitized
def test_expire_after_write_bounds_the_age_of_pages_on_the_disk(rig, disk):
    fill(rig, disk).stop()
    time.sleep(0.3)
    mount = rig.mount(expire_after_write="300ms", **disk)
    assert fetched_by(rig, mount / "file", DATA) >= len(DATA)


@pytest.mark.unsanitized
def test_a_killed_daemon_leaves_a_folder_that_the_next_can_use(rig, disk):
    mount = fill(rig, disk)
    wait_until(lambda: mount.stat("disk_write_bytes") >= 2 * MIB, "two segments")
    mount.vanish()
    assert fetched_by(rig, rig.mount(**disk) / "file", DATA) < len(DATA)


@pytest.mark.parametrize("name", ["cremafs.pages", "cremafs.index", "cremafs.label"])
@pytest.mark.unsanitized
def test_a_damaged_file_means_misses_and_one_log_line(rig, disk, name):
    fill(rig, disk).stop()
    path = disk["disk"] / name
    path.write_bytes(noise(path.stat().st_size, seed=2))
    mount = rig.mount(**disk)
    assert fetched_by(rig, mount / "file", DATA) >= len(DATA)
    assert mount.log().count("disk folder") == 1


def test_a_removed_folder_means_misses_and_one_log_line(rig, disk):
    mount = fill(rig, disk)
    shutil.rmtree(disk["disk"])
    wait_until(lambda: "were removed" in mount.log(), "the removal to be noticed")
    assert read_in_blocks(mount / "file") == DATA
    mount.stop()
    assert mount.log().count("disk folder") == 1


@pytest.mark.root
@pytest.mark.unsanitized
def test_a_full_disk_means_misses_and_one_log_line(rig, disk):
    disk["disk"] = rig.tmpfs("size=1500k")
    mount = rig.mount(size="1M", **disk)
    for _ in range(2):
        assert read_in_blocks(mount / "file") == DATA
    mount.stop()
    assert mount.log().count("disk folder") == 1
    assert "No space left" in mount.log()


@pytest.mark.unsanitized
def test_a_scan_neither_flushes_a_full_disk_nor_passes_its_size(rig, disk):
    scan = rig.put("scan", 8 * OTHER)
    disk["disk_size"] = "8M"
    mount = fill(rig, disk)
    for _ in range(2):
        assert read_in_blocks(mount / "file") == DATA
    assert read_in_blocks(mount / "scan") == scan
    assert fetched_by(rig, mount / "file", DATA) < len(DATA) / 4
    assert mount.stat("disk_write_bytes") < 12 * MIB
    mount.stop()
    assert int(rig.run("du", "-sB1", disk["disk"]).split()[0]) <= 8 * MIB


@pytest.mark.unsanitized
def test_a_page_is_not_served_from_the_disk_while_its_file_cannot_be_checked(rig, disk):
    fill(rig, disk).stop()
    mount = rig.mount(**disk)
    rig.slow.send("fail lookup,getattr EIO file=file")
    with pytest.raises(OSError):
        read_at(mount / "file", PAGE)
    assert mount.stat("disk_hits") == 0


def test_a_file_replaced_under_an_open_descriptor_is_never_mixed_with_its_successor(rig, disk):
    mount = fill(rig, disk, ttl=TTL)
    with opened(mount / "file") as fd:
        assert os.pread(fd, 2 * MIB, 0) == DATA[:2 * MIB]
        (mount / "new").write_bytes(OTHER)
        os.rename(mount / "new", mount / "file")
        outlast_ttl()
        assert read_in_blocks(mount / "file") == OTHER
        assert os.pread(fd, len(DATA), 0) == DATA


@pytest.mark.unsanitized
def test_a_folder_that_cannot_be_used_is_refused_in_one_line(rig, disk):
    def refusal(backing):
        options = ",".join(f"{name}={value}" for name, value in disk.items())
        result = rig.attempt(rig.build.cremafs, backing, rig.new_directory("mount"), "-o", options)
        assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
        return result.stderr

    mount = fill(rig, disk)
    assert "another daemon" in refusal(rig.slow)
    mount.stop()
    assert "another backing" in refusal(rig.new_directory("other"))
    (disk["disk"] / "thesis").touch()
    assert "not ours" in refusal(rig.slow)
    (disk["disk"] / "thesis").unlink()
    assert fetched_by(rig, rig.mount(**disk) / "file", DATA) < len(DATA) / 10


@pytest.mark.parametrize("client", ["subtype=mountpoint-s3", "subtype=geesefs"])
def test_the_tier_stays_warm_where_inode_numbers_come_from_a_counter(rig, client):
    data, tier = rig.put("file", noise(MIB)), rig.disk_tier()
    rig.slow = rig.slowfs(client)
    for fetched in (MIB, 0):
        mount = rig.mount(**tier)
        assert read_in_blocks(mount / "file") == data
        assert rig.slow.count("read_bytes") == fetched
        mount.stop()
        rig.slow.send("shift")


def test_the_tier_stays_warm_where_libfuse_numbers_the_files(rig, backings):
    backing, tier = backings.mergerfs(), rig.disk_tier()
    files = {name: backing.far.write(name, noise(MIB, name)) for name in "ab"}
    for names, fetched in [("ab", 2 * MIB), ("ba", 0)]:
        mount = rig.mount(backing=backing, **tier)
        assert all(read_in_blocks(mount / name) == files[name] for name in names)
        assert mount.stat("backing_read_bytes") == fetched
        mount.stop()
        backing.vanish()
        backing = Server(rig, backing.process.args, backing.path)


@pytest.mark.root
def test_a_disk_that_has_no_direct_reads_gives_its_pages_back(rig):
    rig.put("file", DATA)
    ramfs = rig.new_directory("ramfs")
    rig.run("mount", "-t", "ramfs", "ramfs", ramfs)
    mount = fill(rig, {"disk": ramfs / "tier", "disk_size": "64M"})
    wait_until(lambda: mount.stat("disk_write_bytes") > len(DATA) / 2, "the disk to be written")
    assert fetched_by(rig, mount / "file", DATA) < len(DATA) / 2

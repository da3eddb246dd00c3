"""FAT, and a filesystem of a type that cremafs does not know."""

import os

import pytest

from harness.files import MIB, noise, opened, read_in_blocks
from harness.waiting import TTL, outlast_ttl

from .caches import drop_caches

DATA = noise(MIB)
LONG_AGO = 1_600_000_000


def new_filesystem(rig, kind):
    image, path = rig.new_path("image"), rig.new_directory(kind)
    image.write_bytes(bytes(8 * MIB))
    rig.run(f"mkfs.{kind}", image)
    rig.run("mount", "-o", "loop", "-t", kind, image, path)
    return path


def put(path, data):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(data)
    os.utime(path, (LONG_AGO, LONG_AGO))


@pytest.mark.parametrize("ttl", [TTL, "forever"])
def test_files_and_folders_on_fat_outlast_their_inode_numbers(rig, ttl):
    fat = new_filesystem(rig, "vfat")
    put(fat / "folder/file", DATA)
    mount = rig.mount(backing=fat, ttl=ttl)
    with opened(mount / "folder") as folder, opened(mount / "folder/file", os.O_PATH) as path:
        assert read_in_blocks(mount / "folder/file") == DATA
        number, shown = os.stat(fat / "folder/file").st_ino, os.fstat(path).st_ino
        outlast_ttl()
        drop_caches()
        assert os.stat(fat / "folder/file").st_ino != number
        with opened(f"/proc/self/fd/{path}") as fd:
            outlast_ttl()
            drop_caches()
            assert os.pread(fd, MIB, 0) == DATA and os.fstat(fd).st_ino == shown
        os.mkdir("made", dir_fd=folder)
        assert sorted(os.listdir(folder)) == ["file", "made"]


def test_a_file_on_fat_that_is_replaced_by_one_of_its_size_and_time_shows(rig):
    fat = new_filesystem(rig, "vfat")
    put(fat / "folder/file", DATA)
    mount = rig.mount(backing=fat, ttl=TTL)
    with opened(mount / "folder/file") as fd:
        assert os.pread(fd, MIB, 0) == DATA
        put(fat / "folder/new", DATA[::-1])
        os.rename(fat / "folder/new", fat / "folder/file")
        outlast_ttl()
        assert read_in_blocks(mount / "folder/file") == DATA[::-1]
        assert os.pread(fd, MIB, 0) == DATA


def test_an_unknown_type_is_not_taken_for_a_local_disk(rig):
    minix = new_filesystem(rig, "minix")
    result = rig.attempt(rig.build.cremafs, minix, rig.new_directory("mount"), "-o", "allow_other")
    assert result.returncode != 0 and "local_permissions" in result.stderr
    mount = rig.mount(backing=minix)
    (mount / "file").write_bytes(DATA)
    assert read_in_blocks(mount / "file") == read_in_blocks(minix / "file") == DATA

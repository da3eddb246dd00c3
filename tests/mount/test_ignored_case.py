"""rclone --vfs-case-insensitive: a change by one spelling shows under all. Each also runs bare."""

import os
import time

import pytest

from harness.backings import PAST_KERNEL_CACHE_S
from harness.files import outcome, read_in_blocks, replace_file

OLD, NEW = b"the old text", b"the new and longer text"


@pytest.fixture
def top(backings, view):
    """Without --attr-timeout=0, the bare mount too would be wrong for a second."""
    backing = backings.rclone_caseless("--attr-timeout=0")
    backing.far.write("README", OLD), backing.far.write("Folder/File", OLD)
    top = view(backing, ttl="1h", negative_ttl="1h")
    assert read_in_blocks(top / "README") == read_in_blocks(top / "Folder/File") == OLD
    assert sorted(os.listdir(top)) == ["Folder", "README"]
    assert os.listdir(top / "Folder") == ["File"]
    return top


def test_a_removal_shows_though_the_kernel_keeps_the_backings_names(backings, view):
    backing = backings.rclone_caseless()
    backing.far.write("README", OLD)
    top = view(backing, ttl="1h")
    assert read_in_blocks(top / "README") == OLD
    os.unlink(top / "readme")
    assert outcome(read_in_blocks, top / "README") in ("ENOENT", "EIO")
    time.sleep(PAST_KERNEL_CACHE_S)
    assert outcome(read_in_blocks, top / "README") == "ENOENT"


@pytest.mark.every_mode
def test_a_removal_shows(top):
    os.unlink(top / "readme")
    assert outcome(read_in_blocks, top / "README") == outcome(os.stat, top / "README") == "ENOENT"
    assert os.listdir(top) == ["Folder"]


@pytest.mark.every_mode
def test_an_overwrite_shows(top):
    (top / "readme").write_bytes(NEW)
    assert read_in_blocks(top / "README") == NEW
    assert sorted(os.listdir(top)) == ["Folder", "README"]


def test_a_rename_shows(top):
    assert read_in_blocks(top / "readme") == OLD
    os.rename(top / "README", top / "Other")
    assert outcome(read_in_blocks, top / "readme") == "ENOENT"
    assert read_in_blocks(top / "OTHER") == OLD
    assert sorted(os.listdir(top)) == ["Folder", "Other"]


def test_a_replacement_shows_under_a_third_spelling(top):
    assert read_in_blocks(top / "ReadMe") == OLD
    replace_file(top / "README", NEW)
    assert read_in_blocks(top / "ReadMe") == NEW


def test_a_new_file_and_a_new_folder_show_where_they_were_missing(top):
    assert outcome(os.stat, top / "NEW") == outcome(os.stat, top / "MADE") == "ENOENT"
    (top / "new").write_bytes(NEW)
    (top / "made").mkdir()
    assert read_in_blocks(top / "NEW") == NEW
    assert os.listdir(top / "MADE") == []
    assert outcome(os.mkdir, top / "Made") == "EEXIST"


def test_changes_in_a_folder_show_under_its_other_spelling(top):
    (top / "folder/new").write_bytes(NEW)
    os.unlink(top / "FOLDER/file")
    assert os.listdir(top / "Folder") == ["new"]
    assert outcome(read_in_blocks, top / "Folder/File") == "ENOENT"
    os.unlink(top / "Folder/NEW")
    os.rmdir(top / "folder")
    assert outcome(os.listdir, top / "Folder") == "ENOENT"


def test_the_rename_of_a_folder_shows(top):
    assert read_in_blocks(top / "folder/file") == OLD
    os.rename(top / "Folder", top / "Other")
    assert outcome(read_in_blocks, top / "folder/file") == "ENOENT"
    assert read_in_blocks(top / "other/file") == OLD


def test_case_is_ignored_beyond_ascii(top):
    (top / "ÉTÉ").write_bytes(OLD)
    assert read_in_blocks(top / "été") == OLD
    os.unlink(top / "ÉTÉ")
    assert outcome(read_in_blocks, top / "été") == "ENOENT"

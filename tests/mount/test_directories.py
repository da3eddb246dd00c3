"""Large listings, moving about in them, odd names, and a real .crema in the backing."""

import os
from itertools import islice

import pytest

from harness.files import assert_same_tree, make_empty_files, opened, outcome
from harness.system import Listing
from harness.waiting import TTL, outlast_ttl

pytestmark = pytest.mark.every_mode

DOTS = [".", ".."]


def test_a_huge_directory_is_listed_whole_each_time(rig, scale):
    names = make_empty_files(rig.source, scale(20_000, 200_000))
    mount = rig.mount(backing=rig.source)
    for _ in range(2):
        assert sorted(os.listdir(mount)) == names


def test_rewinddir_shows_what_has_changed(rig):
    rig.put("old", b"")
    mount = rig.mount(ttl=TTL)
    with Listing(mount) as listing:
        assert sorted(listing) == DOTS + ["old"]
        os.rename(mount / "old", mount / "ours")
        listing.rewind()
        assert sorted(listing) == DOTS + ["ours"]
        rig.put("theirs", b"")
        outlast_ttl()
        listing.rewind()
        assert sorted(listing) == DOTS + ["ours", "theirs"]


@pytest.mark.parametrize("is_replaced", [True, False], ids=["replaced", "removed"])
def test_a_folder_that_went_outside_is_not_listed_as_stale(rig, is_replaced):
    rig.put("folder/old", b"")
    mount = rig.mount(ttl="1h")
    os.stat(mount / "folder")
    os.rename(rig.source / "folder", rig.new_directory("away") / "folder")
    if is_replaced:
        rig.put("folder/new", b"")
    assert outcome(os.listdir, mount / "folder") == (["new"] if is_replaced else "ENOENT")


def test_seekdir_returns_to_the_same_place_though_the_directory_changed(rig):
    names = make_empty_files(rig.source, 3000)
    mount = rig.mount(backing=rig.source)
    with Listing(mount) as listing:
        seen = list(islice(listing, 1000))
        position = listing.tell()
        rest = list(listing)
        assert sorted(seen + rest) == DOTS + names
        for name in sorted(seen)[-100:]:
            os.unlink(mount / name)
        listing.seek(position)
        assert list(listing) == rest


def test_deleting_while_listing_skips_no_name(rig):
    make_empty_files(rig.source / "folder", 3000)
    mount = rig.mount(backing=rig.source, ttl="20ms")
    with os.scandir(mount / "folder") as entries:
        for entry in entries:
            os.unlink(entry.path)
    os.rmdir(mount / "folder")
    assert os.listdir(rig.source) == []


def test_any_name_that_the_backing_takes_works(rig):
    names = [os.fsdecode(name) for name in (b"n" * 255, b"two\nlines", b"\xff\xfe not UTF-8", b" ",
                                            b"-", b"...", b"back\\slash", b".cremafs")]
    mount = rig.mount(ttl="forever")
    for name in names:
        (mount / name).mkdir()
        (mount / name / name).write_bytes(os.fsencode(name))
        assert rig.stored(f"{name}/{name}") == os.fsencode(name)
    assert sorted(os.listdir(mount)) == sorted(names)
    assert_same_tree(rig.mount(), rig.source)


def test_a_real_crema_is_hidden_at_the_top_and_ordinary_below(rig):
    rig.put(".crema/stats", b"real")
    rig.put(".crema/private", b"real")
    rig.put("folder/.crema/stats", b"deeper")
    (rig.source / "empty").mkdir()
    mount = rig.mount()
    assert sorted(os.listdir(mount)) == ["empty", "folder"]
    assert b"hits" in (mount / ".crema/stats").read_bytes()
    assert not (mount / ".crema/private").exists()
    assert (mount / "folder/.crema/stats").read_bytes() == b"deeper"

    for change in [lambda: os.rename(mount / "empty", mount / ".crema"),
                   lambda: os.rename(mount / ".crema", mount / "moved"),
                   lambda: os.unlink(mount / ".crema/stats"),
                   lambda: os.utime(mount / ".crema", (1, 1))]:
        assert outcome(change) is not None
    assert rig.stored(".crema/stats") == rig.stored(".crema/private") == b"real"
    assert os.stat(rig.source / ".crema").st_mtime > 1


@pytest.mark.parametrize("removals", [1, 3])
def test_stat_shows_a_folders_own_times_between_removals(rig, removals):
    """The kernel's check of the mode before a removal is answered with the old ones."""
    names = make_empty_files(rig.source / "folder", 30)
    with opened(rig.mount(ttl="1h") / "folder") as fd:
        for count, name in enumerate(names, 1):
            os.unlink(name, dir_fd=fd)
            if count % removals == 0:
                with pytest.raises(FileNotFoundError):
                    os.unlink(name, dir_fd=fd)
                shown, stored = os.fstat(fd), os.stat(rig.source / "folder")
                assert (shown.st_mtime_ns, shown.st_ctime_ns) == (stored.st_mtime_ns,
                                                                  stored.st_ctime_ns)

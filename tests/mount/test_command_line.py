"""Options, and the one line that says why a mount was refused."""

import os

import pytest

from harness.files import GIB, MIB, noise, read_in_blocks
from harness.servers import is_mounted
from harness.system import forbid_io_uring, io_uring_is_allowed


@pytest.fixture
def place(rig):
    return rig.new_directory("mount")


def refusal(rig, *arguments, status=1, before=(), **options):
    """Runs cremafs, which must fail with one line, and returns that line."""
    result = rig.attempt(*before, rig.build.cremafs, *arguments, **options)
    assert result.returncode == status
    assert result.stderr.startswith("cremafs: ")
    assert len(result.stderr.splitlines()) == 1
    return result.stderr


@pytest.mark.parametrize("option", [
    "no_such_option", "size", "size=", "size=lots", "size=-1", "size=100K", "size=12Q", "size=200%",
    "size=99999999999999999999", "size=17000000T", "meta_size=x", "page_size=3000", "page_size=2M",
    "page_size=0", "ttl=soon", "ttl=-1s", "ttl=5y", "ttl=nan", "negative_ttl=x", "refresh_after=x",
    "expire_after_write=x", "expire_after_access=x", "readahead=x", "kernel_cache=maybe",
    "write=back", "io=magic"])
def test_a_bad_option_is_named(rig, place, option):
    assert option.split("=")[0] in refusal(rig, rig.source, place, "-o", option, status=2)
    assert not is_mounted(place)


def test_a_trace_file_that_cannot_be_made_is_named(rig, place):
    trace = f"{rig.scratch}/no, such/file"
    assert trace in refusal(rig, rig.source, place, "-o", "trace=" + trace.replace(",", "\\,"))


@pytest.mark.parametrize("foreground", [[], ["-f"]], ids=["background", "foreground"])
def test_a_missing_directory_is_named(rig, place, foreground):
    missing, file = rig.scratch / "missing", rig.source / "file"
    file.touch()
    for bad in (missing, file):
        assert str(bad) in refusal(rig, bad, place, *foreground)
        assert str(bad) in refusal(rig, rig.source, bad, *foreground)


def test_a_name_with_a_newline_still_makes_one_line(rig, place):
    assert "second" in refusal(rig, rig.scratch / "first\nsecond", place)


@pytest.mark.parametrize("count", [0, 1, 3])
def test_the_wrong_number_of_directories_is_refused(rig, count):
    result = rig.attempt(rig.build.cremafs, *[rig.new_directory("any") for _ in range(count)])
    assert result.returncode == 2
    assert "BACKING" in result.stderr or "--help" in result.stderr


def test_help_and_version_go_to_standard_output(rig):
    assert "BACKING MOUNTPOINT" in rig.run(rig.build.cremafs, "--help")
    assert rig.run(rig.build.cremafs, "--version").startswith("cremafs ")


def test_a_dead_mount_in_the_way_is_named_with_the_remedy(rig):
    dead = rig.mount()
    dead.kill()
    line = refusal(rig, rig.source, dead.path)
    assert str(dead.path) in line
    assert "umount" in line or "fusermount3 -u" in line


@pytest.mark.root
def test_a_missing_fuse_device_is_named_with_the_remedy(rig, place):
    without_devices = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev && "$@"', "sh"]
    line = refusal(rig, rig.source, place, before=without_devices)
    assert "/dev/fuse" in line
    assert "modprobe" in line or "--device" in line


def test_require_mount_refuses_a_plain_directory(rig, place):
    if os.stat(rig.source).st_dev == os.stat("/").st_dev:
        assert "require_mount" in refusal(rig, rig.source, place, "-o", "require_mount")
    assert os.listdir(rig.mount("require_mount")) == []


@pytest.mark.root
def test_allow_other_on_a_fuse_backing_needs_the_opt_in(rig, place):
    assert "local_permissions" in refusal(rig, rig.slow.path, place, "-o", "allow_other")
    assert os.listdir(rig.mount("allow_other", "local_permissions")) == []


@pytest.mark.parametrize("size, expected", [("1M", MIB), ("1048576", MIB), ("2048k", 2 * MIB),
                                            ("3MB", 3 * MIB), ("4mib", 4 * MIB), ("1GiB", GIB),
                                            ("1.5M", 3 * MIB // 2)])
def test_sizes_are_powers_of_1024(rig, size, expected):
    assert rig.mount(size=size, backing=rig.source).stat("capacity_bytes") == expected


def test_a_size_can_be_a_share_of_memory(rig):
    tenth, fifth = (rig.mount(size=size).stat("capacity_bytes") for size in ("10%", "20%"))
    assert fifth == pytest.approx(2 * tenth, abs=MIB)
    assert tenth <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 10


@pytest.mark.unsanitized
def test_the_budget_is_taken_only_as_it_fills(rig):
    rig.mount(size="4G").assert_within_memory_bound(size=0)


def test_the_options_of_fstab_lines_are_accepted(rig):
    mount = rig.mount("rw", "noatime", "nosuid", "nodev", "noexec", "nofail", "_netdev",
                      "x-systemd.automount", "kernel_cache", fsname="sample", ttl="2m")
    assert os.statvfs(mount).f_flag & os.ST_NOEXEC


@pytest.mark.root
@pytest.mark.parametrize("option", ["sync", "dirsync", "allow_root", "auto_unmount", "debug",
                                    "subtype=sample", "max_read=64K", "defaults,relatime"])
def test_a_generic_option_leaves_the_mount_working(rig, option):
    mount = rig.mount(option, backing=rig.source)
    (mount / "file").write_bytes(noise(MIB))
    assert read_in_blocks(mount / "file", MIB) == rig.stored("file") == noise(MIB)


def test_directories_may_have_awkward_names(rig):
    rig.put("a, b=c\\d/file", b"data")
    mount = rig.mount(backing=rig.source / "a, b=c\\d", at=rig.new_directory("with space,"))
    assert (mount / "file").read_bytes() == b"data"


def test_io_uring_is_the_default_where_it_is_allowed(rig):
    mount = rig.mount()
    assert mount.stat("io_engine") == ("io_uring" if io_uring_is_allowed() else "threads")


@pytest.mark.root  # a seccomp filter takes the setuid bit from fusermount3
def test_threads_take_over_with_one_log_line_where_io_uring_is_forbidden(rig):
    data = rig.put("file", noise(4 * MIB))
    mount = rig.mount(prepare=forbid_io_uring)
    assert read_in_blocks(mount / "file") == data
    assert mount.stat("io_engine") == "threads"
    line, = [line for line in mount.log().splitlines() if "io_uring" in line]
    assert line.startswith("cremafs: ") and "thread" in line


def test_demanding_a_forbidden_io_uring_is_refused(rig, place):
    line = refusal(rig, rig.source, place, "-o", "io=uring", preexec_fn=forbid_io_uring)
    assert "io_uring" in line and "io=" in line
    assert not is_mounted(place)

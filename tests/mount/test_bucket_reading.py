"""Reading through clients that stream: what it costs, and files of unknown length.

rclone reads a handle through one HTTP request, and starts another at each seek. A disguised rclone
has another subtype, and stands for a client that the daemon does not know.
"""

import functools
import os

import pytest

from harness.backings import LONG_AGO
from harness.files import KIB, MIB, noise, opened, read_at, read_in_blocks
from harness.waiting import TTL

MOST_TRAFFIC = 1.3
# On a busy machine rclone takes the kernel's read-ahead out of order, and seeks, also when bare.
NO_ASYNC_READS = "--async-read=false"


@functools.cache
def sample(mebibytes):
    return noise(mebibytes * MIB)


class Download:
    """An object in a new bucket, and the traffic since, as a multiple of its size."""

    def __init__(self, backing, mebibytes):
        self.far = backing.far
        self.data = self.far.write("file", sample(mebibytes), LONG_AGO)
        self.before = self.far.traffic_bytes()

    def traffic(self):
        return (self.far.traffic_bytes() - self.before) / len(self.data)


@pytest.mark.every_engine
@pytest.mark.parametrize("kind", ["rclone", "rclone-disguised"])
def test_an_object_read_in_order_is_downloaded_once(backings, view, kind):
    """With rclone's defaults, so by the median of three: see NO_ASYNC_READS."""
    def traffic():
        backing = backings.start(kind)
        download = Download(backing, 64)
        assert read_in_blocks(view(backing, size="256M") / "file") == download.data
        return download.traffic()

    first, second = traffic(), traffic()
    are_alike = (first <= MOST_TRAFFIC) == (second <= MOST_TRAFFIC)
    assert (first if are_alike else traffic()) <= MOST_TRAFFIC


@pytest.mark.parametrize("kind, block, settings", [
    pytest.param("rclone", 5000, {}, id="small-blocks"),
    pytest.param("rclone", 4 * MIB, {}, id="large-blocks"),
    pytest.param("rclone", 128 * KIB, {"size": "4M"}, id="small-cache"),
    pytest.param("rclone", 128 * KIB, {"kernel_cache": "always"}, id="kernel-cache"),
    pytest.param("rclone", 128 * KIB, {"kernel_cache": "always", "readahead": 0},
                 id="kernel-readahead-alone"),
    pytest.param("rclone", 128 * KIB, {"ttl": 0}, id="constant-checks"),
    pytest.param("rclone-writes", 128 * KIB, {}, id="write-cache"),
    pytest.param("s3fs", 128 * KIB, {"ttl": 0}, id="s3fs"),
])
def test_other_readers_in_order_download_it_once(rig, backings, kind, block, settings):
    backing = backings.start(kind, *([] if kind == "s3fs" else [NO_ASYNC_READS]))
    download = Download(backing, 24)
    assert read_in_blocks(rig.mount(backing=backing, **settings) / "file", block) == download.data
    assert download.traffic() <= MOST_TRAFFIC


def test_two_readers_of_one_object_do_not_make_each_other_seek(backings, view):
    backing = backings.rclone(NO_ASYNC_READS)
    download, half, block = Download(backing, 32), 16 * MIB, 128 * KIB
    path = view(backing) / "file"
    with opened(path) as first, opened(path) as second:
        for offset in range(0, half, block):
            for fd, start in ((first, offset), (second, half + offset)):
                assert os.pread(fd, block, start) == download.data[start:start + block]
    # The first reader's stream runs on into the second half, by as much as the buffers hold.
    assert download.traffic() <= 0.5 + MOST_TRAFFIC


def test_cached_pieces_do_not_make_a_reader_in_order_seek(backings, view):
    backing = backings.rclone(NO_ASYNC_READS)
    download = Download(backing, 24)
    path = view(backing) / "file"
    for offset in range(MIB, 24 * MIB, 3 * MIB):
        read_at(path, 4 * KIB, offset)
    view.outlast_ttl()  # for the streams of those reads to end
    earlier = download.traffic()
    assert read_in_blocks(path) == download.data
    assert download.traffic() - earlier <= MOST_TRAFFIC


def test_the_headers_of_three_objects_cost_no_download_of_their_siblings(rig, backings):
    backing = backings.start("s3fs")
    for number in range(12):
        backing.far.write(f"{number}.dat", sample(2), LONG_AGO)
    mount = rig.mount(backing=backing, ttl="1h")
    before = backing.far.traffic_bytes()
    for name in sorted(os.listdir(mount))[:3]:
        assert read_at(mount / name, KIB) == sample(2)[:KIB]
        rig.await_idle()
    assert backing.far.traffic_bytes() - before <= MOST_TRAFFIC * 3 * 2 * MIB


def test_checking_an_unchanged_object_on_s3fs_does_not_download_it(rig, backings):
    backing = backings.s3fs()
    download = Download(backing, 4)
    mount = rig.mount(backing=backing, ttl=0)
    for _ in range(10):
        assert read_in_blocks(mount / "file") == download.data
    assert download.traffic() <= MOST_TRAFFIC


PAGE_OF_UNKNOWN_LENGTH = noise(300_001)


@pytest.mark.every_mode
@pytest.mark.parametrize("kind", ["rclone-http", "rclone-http-disguised"])
def test_a_file_of_unknown_length_gives_its_bytes(rig, backings, view, kind):
    backing = backings.start(kind)
    data = backing.far.write("file", PAGE_OF_UNKNOWN_LENGTH)
    backing.far.write("short", b"text"), backing.far.write("empty", b"")
    top = view(backing)
    assert os.stat(backing / "file").st_size == 0
    for block in (128 * KIB, 128 * KIB, 1000, MIB):
        assert read_in_blocks(top / "file", block) == data
    assert rig.run("cat", top / "short", top / "empty", top / "short") == "texttext"
    rig.run("cp", top / "file", "copy")
    assert (rig.scratch / "copy").read_bytes() == data


@pytest.mark.every_mode
def test_readers_of_a_file_of_unknown_length_each_get_all_of_it(backings, view):
    """The stream ignores offsets, so readers that shared it would get each other's bytes."""
    backing = backings.rclone_http()
    data = backing.far.write("file", PAGE_OF_UNKNOWN_LENGTH)
    path = view(backing, ttl=TTL) / "file"
    with open(path, "rb", 0) as first, open(path, "rb", 0) as second:
        starts = [first.read(5000), second.read(700)]
        view.outlast_ttl()
        assert starts[0] + first.read() == starts[1] + second.read() == data


def test_a_file_of_unknown_length_that_changes_is_read_anew(backings, view):
    backing = backings.rclone_http()
    old = backing.far.write("file", b"the old text")
    path = view(backing, ttl=TTL) / "file"
    assert path.read_bytes() == old
    new = backing.far.write("file", b"the new and longer text")
    view.outlast_ttl()
    assert path.read_bytes() == new

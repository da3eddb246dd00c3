"""Many files are held open. Those that nobody uses cost little, and still show outside changes."""

import mmap
import os
import time

import pytest

from harness.clock import Clock
from harness.files import PAGE, read_in_blocks, write_at
from harness.system import allow_open_files, pages_in_kernel_cache, read_asynchronously
from harness.waiting import wait_until

pytestmark = pytest.mark.every_mode

FILES = 400
STATS_PER_SECOND = 120  # slowfs gets up to two for a check


class Holder:
    def __init__(self, rig):
        allow_open_files(4096)
        for number in range(FILES):
            rig.put(str(number), b"old".ljust(PAGE))
        self.clock = Clock(rig)
        self.mount = rig.mount(env=self.clock.environment, ttl="1s")
        self.fds = []
        for number in range(FILES):
            for _ in range(3):  # so that the kernel gets a copy
                read_in_blocks(self.mount / str(number))
            self.fds.append(os.open(self.mount / str(number), os.O_RDONLY))
            os.pread(self.fds[-1], PAGE, 0)


@pytest.fixture
def holder(rig):
    holder = Holder(rig)
    yield holder
    for fd in holder.fds:
        os.close(fd)


def are_checks_few(rig):
    before, started = rig.slow.count("getattr"), time.monotonic()
    time.sleep(1)  # in which each watched file is checked twice
    stats = rig.slow.count("getattr") - before
    return stats <= STATS_PER_SECOND * (time.monotonic() - started + 0.2)


def test_idle_files_are_checked_at_a_bounded_rate_and_at_their_next_read(rig, holder):
    wait_until(lambda: are_checks_few(rig), "the files to become idle")
    for number in range(FILES):
        write_at(rig.source / str(number), b"new")
    holder.clock.advance(1)
    assert {os.pread(fd, 3, 0) for fd in holder.fds} == {b"new"}


def test_a_mapping_of_an_idle_file_shows_each_change_within_ttl(rig, shared_mappings, holder):
    with mmap.mmap(holder.fds[0], PAGE, prot=mmap.PROT_READ) as mapping:
        assert mapping[:3] == b"old"
        wait_until(lambda: pages_in_kernel_cache(holder.fds[0]) == 0, "the file to become idle")
        for text in (b"one", b"two", b"six"):
            write_at(rig.source / "0", text)
            time.sleep(0.05)
            holder.clock.advance(1)
            # Much sooner than its turn would come among the idle files.
            wait_until(lambda: mapping[:3] == text, "the change", 2)


def test_an_idle_file_that_grows_is_found_in_its_turn(rig, holder):
    wait_until(lambda: are_checks_few(rig), "the files to become idle")
    write_at(rig.source / "0", b"more", PAGE)
    wait_until(lambda: read_asynchronously(holder.fds[0], 4, PAGE) == b"more", "the growth")

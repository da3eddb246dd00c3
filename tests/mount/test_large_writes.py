"""After a large write, its thread reads the next request itself. Nothing else may suffer for it."""

import contextlib
import os
import random
import threading
from pathlib import Path

import pytest

from harness.files import KIB, MIB, PAGE, noise, opened, outcome, read_in_blocks
from harness.waiting import PATIENCE_S, SLOWDOWN, in_thread, results, wait_until

LARGE = 256 * KIB
CREATE = os.O_RDWR | os.O_CREAT


def epolls(mount):
    """The request loop has one, and so has each thread that waits for writes or runs them."""
    links = [outcome(os.readlink, fd) for fd in Path(f"/proc/{mount.process.pid}/fd").iterdir()]
    return links.count("anon_inode:[eventpoll]")


@contextlib.contextmanager
def streams(mount, count, size=LARGE):
    """Each writer overwrites a file of its own. The list gets what each of them wrote last."""
    def write(number):
        pool = noise(size + 100, number)
        with opened(mount / f"stream-{number}", CREATE) as fd:
            turn = 0
            while not turn or not stop.is_set():
                turn += 1
                data = pool[turn % 100:][:size]
                assert os.pwrite(fd, data, 0) == size
        return data

    stop, last = threading.Event(), []
    writers = [in_thread(write, number) for number in range(count)]
    try:
        yield last
    finally:
        stop.set()
    last += results(writers)


def assert_kept(rig, mount, last):
    for number, data in enumerate(last):
        assert rig.stored(f"stream-{number}") == data
        assert read_in_blocks(mount / f"stream-{number}") == data


def test_threads_stay_for_a_stream_of_writes_and_leave_after_it(rig):
    mount = rig.mount()
    mount.stats()
    if epolls(mount) == 0:
        pytest.skip("before Linux 6.6 every write is handed over")
    rig.slow.send("latency write 2ms")
    with streams(mount, 4) as last:
        wait_until(lambda: epolls(mount) > 4, "a thread for each stream")
    wait_until(lambda: epolls(mount) == 1, "the threads to leave")
    assert_kept(rig, mount, last)


@pytest.mark.parametrize("early", [False, True], ids=["afterwards", "as they stall"])
@pytest.mark.parametrize("writers", [2, 40], ids=["few", "more than threads and buffers"])
def test_reads_are_answered_while_streams_hang(rig, writers, early):
    def read_hot():
        return {os.pread(hot, len(data), 0) for _ in range(20)}

    data = rig.put("hot", noise(8 * PAGE))
    mount = rig.mount(ttl="1h", kernel_cache="never")
    rig.slow.send("latency write 2ms")
    with opened(mount / "hot") as hot, streams(mount, writers) as last:
        read_hot()
        for _ in range(3):
            rig.slow.wait_for("write", rig.slow.count("write") + 3 * writers)
            rig.slow.send("stall write")
            if not early:
                rig.slow.wait_for("stalled", writers)
            assert in_thread(read_hot).result(PATIENCE_S) == {data}
            rig.slow.send("heal")
    assert_kept(rig, mount, last)


@pytest.mark.every_mode
def test_whatever_follows_a_large_write_sees_it(rig):
    def write(size, offset):
        data = dice.randbytes(size)
        assert os.pwrite(fd, data, offset) == size
        expected.extend(bytes(max(0, offset - len(expected))))
        expected[offset:offset + size] = data

    def truncate():
        del expected[dice.randrange(len(expected)):]
        os.ftruncate(fd, len(expected))

    def compare(got, wanted):
        assert got == wanted

    dice, expected = random.Random(1), bytearray()
    followers = [lambda: write(dice.randrange(1, 3 * PAGE), dice.randrange(MIB)),
                 lambda: write(MIB + 1, dice.randrange(MIB)),
                 truncate,
                 lambda: os.fsync(fd),
                 lambda: compare(os.fstat(fd).st_size, len(expected)),
                 lambda: compare(os.pread(fd, 4 * MIB, 0), expected),
                 lambda: compare(read_in_blocks(mount / "file"), expected)]
    mount = rig.mount(ttl="1h")
    with opened(mount / "file", CREATE) as fd:
        for follow in 6 * followers:
            write(dice.randrange(LARGE, MIB), dice.choice([0, PAGE, dice.randrange(MIB)]))
            follow()
            assert rig.stored("file") == expected
    assert read_in_blocks(mount / "file") == expected


def test_an_error_within_a_stream_reaches_its_writer_and_changes_nothing(rig):
    old, new = noise(LARGE, 1), noise(LARGE, 2)
    mount = rig.mount(ttl="1h")
    with opened(mount / "file", CREATE) as fd:
        os.pwrite(fd, old, 0)
        rig.slow.send("fail write ENOSPC")
        assert [outcome(os.pwrite, fd, new, 0) for _ in range(10)] == 10 * ["ENOSPC"]
        assert os.pread(fd, LARGE, 0) == rig.stored("file") == old


def test_sigterm_ends_the_daemon_while_a_stream_hangs(rig):
    def write_until_refused():
        fd = os.open(mount / "file", CREATE)
        while outcome(os.pwrite, fd, data, 0) == LARGE:
            pass
        outcome(os.close, fd)

    data = noise(LARGE)
    mount = rig.mount()
    writer = in_thread(write_until_refused)
    rig.slow.wait_for("write", 20)
    rig.slow.send("stall write")
    rig.slow.wait_for("stalled")
    mount.process.terminate()
    writer.result(PATIENCE_S)
    rig.slow.send("heal")
    assert mount.wait() == 0


@pytest.mark.unsanitized
def test_the_buffers_of_a_burst_are_given_back_while_one_stream_goes_on(rig):
    mount = rig.mount(size="1M", write="around")
    rig.slow.send("latency write 5ms")
    with streams(mount, 1, MIB):
        rig.slow.wait_for("write", 20)
        one_stream_bytes = mount.memory_bytes("RssAnon")
        # Or a write would end before the next stream has sent its own.
        rig.slow.send(f"latency write {400 * SLOWDOWN}ms")
        with streams(mount, 30, MIB):
            wait_until(lambda: mount.memory_bytes("RssAnon") > one_stream_bytes + 24 * MIB,
                       "the burst to take memory")
        wait_until(lambda: mount.memory_bytes("RssAnon") < one_stream_bytes + 14 * MIB,
                   "the memory to go back")

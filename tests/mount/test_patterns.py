"""Read-ahead: what it learns, what it spends, and what it counts. No speed is asserted."""

import functools
import os
import random
import time

import pytest

from harness.clock import Clock
from harness.files import (
    KIB, MIB, PAGE, noise, opened, read_at, read_in_blocks, replace_file, write_at)
from harness.waiting import in_thread, results, wait_until

SIZE = 16 * MIB
data_of = functools.cache(noise)


@pytest.fixture
def clock(rig):
    """On a stopped clock the link seems the same on any machine, and nothing expires."""
    return Clock(rig, is_stopped=True)


@pytest.fixture
def start(rig, clock):
    return functools.partial(rig.mount, env=clock.environment, ttl="1h", kernel_cache="never")


def read_all(fd, data, reads):
    for offset, size in reads:
        assert os.pread(fd, size, offset) == data[offset:offset + size]


def cut_link(rig):
    """From now on, only what was fetched ahead can be read."""
    rig.await_idle()
    rig.slow.send("fail read EIO")


def walk(start, stride, size):
    return [[(start + step * stride, size)] for step in range(40)]


def records(start, stride):
    return [[(start + step * stride + at, 8 * KIB) for at in range(0, 32 * KIB, 8 * KIB)]
            for step in range(40)]


def in_turn(*walks):
    return [sum(steps, []) for steps in zip(*walks)]


WALKS = {
    "forward": walk(77, 5000, 5000),
    "backward": walk(SIZE - 5000, -5000, 5000),
    "stride": walk(77, 300_001, 400),
    "stride-backward": walk(SIZE - 400, -300_001, 400),
    "records": records(PAGE, 300 * KIB),
    "two-columns": in_turn(walk(0, 300 * KIB, 400), walk(100 * KIB, 300 * KIB, 400)),
    "three-kinds": in_turn(walk(0, 8 * KIB, 8 * KIB), walk(SIZE // 2, 100_000, 400),
                           walk(SIZE // 2 - MIB, -8 * KIB, 8 * KIB)),
}


@pytest.mark.every_engine
@pytest.mark.parametrize("steps", WALKS.values(), ids=WALKS)
def test_a_regular_reader_finds_its_next_reads_fetched(rig, start, steps):
    data = rig.put("file", data_of(SIZE))
    with opened(start() / "file") as fd:
        read_all(fd, data, sum(steps[:-3], []))
        cut_link(rig)
        read_all(fd, data, sum(steps[-3:], []))
    assert rig.slow.count("read_bytes") <= 4 * MIB


def test_a_write_shows_in_a_step_that_was_fetched_ahead(rig, start):
    data, steps = bytearray(rig.put("file", data_of(SIZE))), sum(WALKS["stride-backward"], [])
    mount = start()
    with opened(mount / "file") as fd:
        for offset, size in steps:
            data[offset:offset + 3] = b"new"
            write_at(mount / "file", b"new", offset)
            read_all(fd, data, [(offset, size)])
    assert mount.stat("readahead_wasted_bytes") > 0


def test_a_page_that_waits_for_the_rest_of_its_run_is_pinned_with_it(rig):
    data = rig.put("file", data_of(MIB))
    rig.age()
    rules = rig.new_path("rules")
    rules.write_text("file pin")
    mount = rig.mount(rules=rules, env={"CREMAFS_CHECK_INVARIANTS": "1"})
    with opened(mount / "file") as fd:
        for offset in range(0, MIB // 2 + 3 * PAGE, PAGE):
            read_all(fd, data, 2 * [(offset, PAGE)])
        time.sleep(0.3)  # for a tick, which checks the invariants
        read_all(fd, data, [(0, MIB)])
    assert mount.stat("resident_bytes") == mount.stat("pinned_bytes") == MIB
    assert rig.slow.count("read_bytes") == MIB


def put_sparse(rig, name, size):
    (rig.source / name).parent.mkdir(exist_ok=True)
    (rig.source / name).touch()
    os.truncate(rig.source / name, size)


def read_head(rig, path, size):
    with opened(path) as fd:
        for _ in range(0, size, 8 * KIB):
            assert os.read(fd, 8 * KIB) == bytes(8 * KIB)
        rig.await_idle()
    wait_until(lambda: rig.slow.count("open_files") == 0, "the close")
    rig.await_idle()


def test_guesses_stop_where_the_reads_of_similar_files_did(rig, start):
    names = [f"folder/{number}.{kind}" for kind in ("csv", "log") for number in range(6)]
    for name in names:
        put_sparse(rig, name, 8 * MIB)
    mount, fetched = start(), []
    for name in names:
        read_head(rig, mount / name, MIB)
        fetched.append(rig.slow.count("read_bytes") - sum(fetched))
    assert MIB < fetched[0] <= 3.25 * MIB and MIB < fetched[6] <= 3.25 * MIB
    assert fetched[1:6] == fetched[7:] == 5 * [MIB]


def test_every_fetched_byte_is_counted_as_read_or_unused_and_then_as_wasted(rig, start, clock):
    put_sparse(rig, "file", 8 * MIB)
    mount = start()
    read_head(rig, mount / "file", MIB)
    surplus = rig.slow.count("read_bytes") - MIB
    assert mount.stat("readahead_unused_bytes") == surplus > 0
    assert mount.stat("readahead_wasted_bytes") == 0
    clock.advance(60)
    wait_until(lambda: mount.stat("readahead_unused_bytes") == 0, "the guesses to be dropped")
    assert mount.stat("readahead_wasted_bytes") == surplus


@pytest.fixture
def queued(rig, start):
    """A reader hangs after a long run of hits, which has earned it far more guesses than the link
    is known to carry. Gives its mount, its descriptor and its read."""
    put_sparse(rig, "file", 2 * SIZE)
    rig.put("other", data_of(MIB))
    mount = start()
    for offset in range(128 * KIB, SIZE, 128 * KIB):
        write_at(mount / "file", bytes(128 * KIB), offset)
    with opened(mount / "file") as fd:
        for offset in range(0, SIZE, 128 * KIB):
            os.pread(fd, 128 * KIB, offset)
        rig.await_idle()
        rig.slow.send("reset")
        rig.slow.send("stall read file=file")
        reader = in_thread(os.pread, fd, 64 * KIB, SIZE)
        wait_until(lambda: mount.stat("readahead_bytes") >= 3 * MIB, "the guesses to be made")
        yield mount, fd, reader
        rig.slow.send("heal")


def test_guesses_wait_for_the_link_and_a_programs_read_does_not(rig, queued):
    mount, _, reader = queued
    assert read_at(mount / "other", PAGE) == data_of(MIB)[:PAGE]
    assert rig.slow.count("stalled") <= 4
    rig.slow.send("heal")
    assert reader.result() == bytes(64 * KIB)
    rig.slow.wait_for("read_bytes", 3 * MIB)


def test_guesses_are_not_sent_after_a_seek(rig, queued):
    mount, fd, reader = queued
    assert os.pread(fd, PAGE, MIB) == bytes(PAGE)
    rig.slow.send("heal")
    reader.result()
    rig.await_idle()
    assert rig.slow.count("read_bytes") <= 512 * KIB
    assert mount.stat("readahead_wasted_bytes") == 0


def test_a_file_that_hangs_does_not_keep_the_guesses_of_others_waiting(rig, queued, clock):
    clock.advance(1)
    with opened(queued[0] / "other") as fd:
        read_all(fd, data_of(MIB), [(at, 16 * KIB) for at in range(0, 64 * KIB, 16 * KIB)])
        rig.slow.wait_for("read_bytes", 256 * KIB)


PLACES = {
    "header": lambda size: [(0, 100)],
    "tail": lambda size: [(size - 1 - (size - 1) % 8192, 8192)],
    "magic-and-index": lambda size: [(0, 4), (size - 8, 8), (size - 20_000, 20_000 - 8)],
    "middle": lambda size: [(400_000, 1000)],
}


def put_siblings(rig, count):
    """In another order than the listing's."""
    dice = random.Random(1)
    files = {f"folder/{number}.dat": dice.randbytes(dice.randrange(600 * KIB, 800 * KIB))
             for number in range(count)}
    for name, data in files.items():
        rig.put(name, data)
    rig.age()
    return list(files.items())


def read_places(rig, mount, files, places):
    for name, data in files:
        with opened(mount / name) as fd:
            read_all(fd, data, places(len(data)))
        rig.await_idle()


@pytest.mark.parametrize("places", PLACES.values(), ids=PLACES)
def test_the_same_places_are_fetched_of_a_files_siblings(rig, start, places):
    files, mount = put_siblings(rig, 12), start()
    os.listdir(mount / "folder")
    read_places(rig, mount, files[:3], places)
    cut_link(rig)
    read_places(rig, mount, files[3:], places)
    assert rig.slow.count("read_bytes") <= len(files) * 32 * KIB


def test_a_second_pass_over_the_siblings_may_be_for_other_places(rig, start):
    files, mount = put_siblings(rig, 12), start()
    os.listdir(mount / "folder")
    read_places(rig, mount, files, PLACES["header"])
    read_places(rig, mount, files[:3], PLACES["tail"])
    cut_link(rig)
    read_places(rig, mount, files[3:], PLACES["tail"])


def test_an_outside_change_shows_in_a_place_that_was_fetched_ahead(rig, start, clock):
    files, mount = put_siblings(rig, 6), start()
    os.listdir(mount / "folder")
    read_places(rig, mount, files[:3], PLACES["header"])
    assert mount.stat("prefetch_files") == 3
    clock.advance(1)
    wait_until(lambda: rig.slow.count("open_files") == 0, "the early opens to end")
    changed = [(name, rig.put(name, data[::-1])) for name, data in files[3:]]
    read_places(rig, mount, changed, PLACES["header"])


@pytest.fixture
def opened_early(rig, start, request):
    """A mount, and three files that it holds open for a program that has read their siblings."""
    files, mount = put_siblings(rig, 6), start(*getattr(request, "param", []))
    os.listdir(mount / "folder")
    read_places(rig, mount, files[:3], PLACES["header"])
    wait_until(lambda: rig.slow.count("open_files") == 3, "three early opens")
    return mount, files[3:]


def test_a_program_takes_over_the_opens_that_were_made_ahead(rig, opened_early):
    mount, files = opened_early
    assert all((mount / name).read_bytes() == data for name, data in files)
    assert rig.slow.count("open") == 6
    wait_until(lambda: rig.slow.count("open_files") == 0, "the closes")


@pytest.mark.root
@pytest.mark.parametrize("opened_early", [["allow_other", "local_permissions"]], indirect=True)
def test_another_user_makes_an_open_of_their_own(rig, opened_early):
    mount, [(name, data), *_] = opened_early

    def read():
        os.setresuid(1234, 1234, 1234)
        return read_at(mount / name, 100)

    assert rig.fork(read).result() == data[:100]
    assert rig.slow.count("open") == 7


@pytest.mark.parametrize("change, still_open", [
    (lambda path: path.unlink(), 2), (lambda path: path.write_bytes(b"new"), 2),
    (lambda path: path.parent.rename(path.parent.with_name("moved")), 0)],
    ids=["unlink", "write", "rename-folder"])
def test_an_early_open_ends_before_a_change(rig, opened_early, change, still_open):
    mount, [(name, _), *_] = opened_early
    change(mount / name)
    wait_until(lambda: rig.slow.count("open_files") == still_open, "the close")
    assert not list(rig.source.glob("*/.*"))


def test_an_early_open_gives_a_replaced_file_whole_until_it_is_evicted(rig, ctl, opened_early):
    mount, [(kept, old), (evicted, _), _] = opened_early
    for name in (kept, evicted):
        replace_file(rig.source / name, noise(MIB))
    ctl("evict", mount / evicted)
    assert (mount / kept).read_bytes() == old
    assert (mount / evicted).read_bytes() == noise(MIB)


def test_a_restart_closes_the_early_opens(rig, opened_early):
    mount, files = opened_early
    mount.restart()
    wait_until(lambda: rig.slow.count("open_files") == 0, "the closes")
    assert all((mount / name).read_bytes() == data for name, data in files)


def test_no_sibling_is_opened_with_prefetch_off(rig, start):
    files, mount = put_siblings(rig, 6), start(prefetch="off")
    os.listdir(mount / "folder")
    read_places(rig, mount, files[:4], PLACES["header"])
    assert rig.slow.count("open") == 4


@pytest.mark.parametrize("pictures, label_name", [(100, "{}.txt"), (1000, "{}.txt"),
                                                  (100, "label-{}.jpg")])
def test_labels_are_fetched_ahead_and_the_pictures_beside_them_are_not(rig, start, pictures,
                                                                       label_name):
    for number in range(pictures):
        put_sparse(rig, f"folder/{number}.jpg", 300 * KIB)
    labels = [(name, rig.put(name, noise(200, number))) for number in range(100)
              for name in ["folder/" + label_name.format(number)]]
    rig.age()
    mount = start()
    os.listdir(mount / "folder")
    read_places(rig, mount, labels, lambda size: [(0, size)])
    assert rig.slow.count("read_bytes") <= 3 * MIB
    assert mount.stat("prefetch_used_bytes") >= 20 * PAGE


@pytest.mark.unsanitized
@pytest.mark.parametrize("readers", [1, 4])
def test_what_stays_of_large_files_is_long_runs(rig, start, readers):
    def read_files(names):
        for name in names:
            assert read_in_blocks(mount / name) == bytes(4 * MIB)

    names, dice = [str(number) for number in range(24)], random.Random(1)
    for name in names:
        put_sparse(rig, name, 4 * MIB)
    mount = start(size="64M")
    for _ in range(4):
        rig.slow.send("reset")
        order = iter(dice.sample(names, len(names)))
        results([in_thread(read_files, order) for _ in range(readers)])
    assert rig.slow.count("read_bytes") / rig.slow.count("read") >= 128 * KIB

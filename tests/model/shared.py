"""Writers and readers who race on the same files.

Every piece of data has numbered versions and one writer. A read may show any version from the
newest that was due when it began to the newest that had been begun when it ended. A version is
due once its write through the mount has returned, or `ttl` after its write from outside.
"""

import collections
import errno
import os
import random
import time

from harness.files import KIB, MIB, PAGE, noise, opened, outcome, read_in_blocks
from harness.waiting import PAST_TTL_S

POOL = noise(MIB, seed="pool")


def content(size, *identity):
    start = hash(identity) % (len(POOL) - size)
    return POOL[start:start + size]


class Versions:
    def __init__(self, delay_s):
        self.delay_s = delay_s
        self.begun = 0
        self.due = collections.deque([(0.0, 0)], maxlen=1000)  # pairs of time and version

    def begin(self):
        self.begun += 1
        return self.begun

    def acknowledge(self):
        self.due.append((time.monotonic() + self.delay_s, self.begun))

    def allowed(self, read_started, weather):
        if self.delay_s:
            read_started = weather.before_pauses(read_started)
        due = reversed(self.due.copy())
        oldest = next((version for moment, version in due if moment <= read_started), 0)
        return range(oldest, self.begun + 1)


class Worker:
    """Repeats `action(worker)`, which returns whether it got far enough to check something."""

    def __init__(self, weather, seed, action, pause_s):
        self.weather = weather
        self.dice = random.Random(seed)
        self.action = action
        self.pause_s = pause_s
        self.descriptors = {}
        self.tally = collections.Counter()

    def step(self):
        time.sleep(self.dice.uniform(0, self.pause_s))
        self.started = time.monotonic()
        try:
            if self.action(self):
                self.tally[self.action.__qualname__] += 1
        except OSError as error:
            if not self.weather.explains(errno.errorcode[error.errno], self.started):
                where = self.action.__self__.read_from
                raise AssertionError(f"unexplained error in {where}") from error

    def in_storm(self):
        return self.weather.was_stormy_since(self.started)

    def descriptor(self, path, flags):
        """Mostly one that has long been open, sometimes a fresh one."""
        if path in self.descriptors and self.dice.random() < 0.05:
            os.close(self.descriptors.pop(path))
        if path not in self.descriptors:
            self.descriptors[path] = os.open(path, flags)
        return self.descriptors[path]

    def write_fully(self, fd, data, offset):
        written = os.pwrite(fd, data, offset)
        assert written == len(data) or self.in_storm(), f"wrote {written} of {len(data)} bytes"
        return written == len(data)

    def close(self):
        while self.descriptors:
            outcome(os.close, self.descriptors.popitem()[1])


class Subject:
    """What a few workers share. It is read in the mount, and written there or in the source."""

    def __init__(self, read_from, write_to):
        self.read_from = read_from
        self.is_outside = read_from != write_to
        self.delay_s = PAST_TTL_S if self.is_outside else 0


class Records(Subject):
    """A file with two names, made of records that straddle pages and are rewritten in place."""

    SIZE = 3000
    COUNT = 64

    def __init__(self, read_from, write_to):
        super().__init__(read_from, write_to)
        self.read_paths = [read_from / "records", read_from / "records-link"]
        self.write_paths = [write_to / "records", write_to / "records-link"]
        self.versions = [Versions(self.delay_s) for _ in range(self.COUNT)]
        self.write_paths[0].write_bytes(b"".join(self.record(n, 0) for n in range(self.COUNT)))
        os.link(*self.write_paths)

    def record(self, number, version):
        return content(self.SIZE, number, version)

    def write_even(self, worker):
        return self.write(worker, worker.dice.randrange(0, self.COUNT, 2))

    def write_odd(self, worker):
        return self.write(worker, worker.dice.randrange(1, self.COUNT, 2))

    def write(self, worker, number):
        fd = worker.descriptor(worker.dice.choice(self.write_paths), os.O_WRONLY)
        data = self.record(number, self.versions[number].begin())
        done = worker.write_fully(fd, data, number * self.SIZE)
        if done:
            self.versions[number].acknowledge()
        return done

    def read(self, worker):
        fd = worker.descriptor(worker.dice.choice(self.read_paths), os.O_RDONLY)
        first = worker.dice.randrange(self.COUNT)
        count = min(worker.dice.choice([1, 3, 20]), self.COUNT - first)
        started = time.monotonic()
        data = os.pread(fd, count * self.SIZE, first * self.SIZE)
        assert len(data) == count * self.SIZE or worker.in_storm(), "a read of records was short"
        for index in range(len(data) // self.SIZE):
            self.check(first + index, data[index * self.SIZE:][:self.SIZE], started, worker)
        return True

    def check(self, number, data, started, worker):
        """A read that overlaps a write may show a part of it."""
        allowed = self.versions[number].allowed(started, worker.weather)
        candidates = [self.record(number, version) for version in allowed]
        if data in candidates or all(byte in others for byte, *others in zip(data, *candidates)):
            return
        seen = [v for v in range(allowed.stop) if self.record(number, v)[:16] == data[:16]]
        raise AssertionError(f"record {number} of {self.read_paths[0]} starts as version {seen}; "
                             f"only {list(allowed)} may show")


class Log(Subject):
    """A file that only grows, so that its last page and its size keep changing."""

    def __init__(self, read_from, write_to):
        super().__init__(read_from, write_to)
        self.read_path, self.write_path = read_from / "log", write_to / "log"
        self.write_path.write_bytes(b"")
        self.lengths = Versions(self.delay_s)  # a version is a length
        self.written = 0

    def append(self, worker):
        fd = worker.descriptor(self.write_path, os.O_WRONLY)
        end = min(max(self.lengths.begun, self.written + worker.dice.randint(1, 300)), len(POOL))
        self.lengths.begun = end
        done = worker.write_fully(fd, POOL[self.written:end], self.written)
        if done:
            self.written = end
            self.lengths.acknowledge()
        return done

    def follow(self, worker):
        fd = worker.descriptor(self.read_path, os.O_RDONLY)
        started = time.monotonic()
        due = self.lengths.allowed(started, worker.weather).start
        offset = max(0, due - worker.dice.randrange(8 * KIB))
        data = os.pread(fd, 256 * KIB, offset)
        size = os.fstat(fd).st_size
        allowed = self.lengths.allowed(started, worker.weather)
        assert data == POOL[offset:offset + len(data)], f"{self.read_path} is wrong past {offset}"
        assert size in allowed, f"{self.read_path} has size {size}, outside {allowed}"
        assert offset + len(data) in allowed or worker.in_storm(), (
            f"{self.read_path} ends at {offset + len(data)}, outside {allowed}")
        return True


class Edition(Subject):
    """A file that is replaced by rename, and must never show a mix of two editions."""

    SIZE = 40 * KIB

    def __init__(self, read_from, write_to):
        super().__init__(read_from, write_to)
        self.read_path, self.write_path = read_from / "edition", write_to / "edition"
        self.versions = Versions(self.delay_s)
        self.write_path.write_bytes(content(self.SIZE, 0))

    def replace(self, worker):
        draft = self.write_path.with_name("draft")
        with opened(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as fd:
            if not worker.write_fully(fd, content(self.SIZE, self.versions.begin()), 0):
                return False
        draft.rename(self.write_path)
        self.versions.acknowledge()
        return True

    def read(self, worker):
        data = read_in_blocks(self.read_path, 12 * KIB)
        allowed = self.versions.allowed(worker.started, worker.weather)
        assert any(data == content(self.SIZE, version) for version in allowed), (
            f"{self.read_path} has pages of the editions {self.origins(data)}; "
            f"only one of {list(allowed)} may show")
        return True

    def origins(self, data):
        editions = [content(self.SIZE, version) for version in range(self.versions.begun + 1)]
        return [next((number for number, edition in enumerate(editions)
                      if edition[at:at + PAGE] == data[at:at + PAGE]), None)
                for at in range(0, len(data), PAGE)]


class Crowd(Subject):
    """Names that are missing, and so many that a small meta_size must keep evicting."""

    def look_up(self, worker):
        for _ in range(50):
            result = outcome(os.stat, self.read_from / worker.dice.randbytes(120).hex())
            assert result == "ENOENT" or worker.weather.explains(result, worker.started), result
        return True


def shared_workers(rig, mount, weather, seed):
    """One set of files is written through the mount, and another from outside."""
    actions = [(Crowd(mount, mount).look_up, 0.01)]
    for name, writers_root, pause_s in [("inside", mount, 0.004), ("outside", rig.source, 0.1)]:
        (writers_root / name).mkdir()
        places = (mount / name, writers_root / name)
        records, log, edition = Records(*places), Log(*places), Edition(*places)
        actions += [(action, pause_s) for action in (records.write_even, records.write_odd)]
        actions += [(action, 5 * pause_s) for action in (log.append, edition.replace)]
        actions += [(action, 0.004) for action in (records.read, records.read)]
        actions += [(action, 0.02) for action in (log.follow, edition.read)]
    time.sleep(PAST_TTL_S)
    return [Worker(weather, f"{seed} {number}", *action) for number, action in enumerate(actions)]

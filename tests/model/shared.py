"""Writers and readers who race on the same files.

Every piece of data has numbered versions and one writer. A read may show any version from the
newest that was due when it began to the newest that had been begun when it ended. A version is
due once its write through the mount has returned, or `ttl` after its write from outside.
"""

import collections
import errno
import fcntl
import os
import random
import time

from harness.files import KIB, MIB, PAGE, noise, opened, outcome, read_in_blocks
from harness.rig import LONG_AGO_NS
from harness.system import SharedMapping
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
            held = self.descriptors.popitem()[1]
            outcome(held.close) if isinstance(held, SharedMapping) else outcome(os.close, held)


class Subject:
    """What a few workers share. It is read in the mount, and written there or in the source."""

    def __init__(self, read_from, write_to):
        self.read_from = read_from
        self.is_outside = read_from != write_to
        self.delay_s = PAST_TTL_S if self.is_outside else 0

    def disturb(self, worker):
        """Both make the kernel drop its copy of the file, and neither may change what is read."""
        with opened(self.read_path) as fd:
            if worker.dice.random() < 0.5:
                os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
            else:
                result = outcome(fcntl.flock, fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
                is_lost = result == "EAGAIN" and worker.weather.crash_count > 0
                is_explained = is_lost or worker.weather.explains(result, worker.started)
                assert not result or is_explained, f"flock of {self.read_path} gave {result}"
        return True


class Records(Subject):
    """A file with two names, made of records that straddle pages and are rewritten in place."""

    SIZE = 3000
    COUNT = 64

    def __init__(self, read_from, write_to):
        super().__init__(read_from, write_to)
        self.read_paths = [read_from / "records", read_from / "records-link"]
        self.write_paths = [write_to / "records", write_to / "records-link"]
        self.read_path = self.read_paths[0]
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


class Mapped(Records):
    """Small records, of which the even ones are written and the odd ones stored through a mapping.

    The kernel does the copying, since a page fault in Python would hold up all other threads.
    """

    SIZE = 300
    COUNT = 24

    def __init__(self, folder):
        folder.mkdir()
        super().__init__(folder, folder)
        self.mapping = None

    def descriptor(self, worker, flags):
        """It stays open, since a close would report the errors of a storm long past."""
        if self.read_path not in worker.descriptors:
            worker.descriptors[self.read_path] = os.open(self.read_path, flags)
        return worker.descriptors[self.read_path]

    def write_even(self, worker):
        number = worker.dice.randrange(0, self.COUNT, 2)
        data = self.record(number, self.versions[number].begin())
        done = worker.write_fully(self.descriptor(worker, os.O_WRONLY), data, number * self.SIZE)
        if done:
            self.versions[number].acknowledge()
        return done

    def store_odd(self, worker):
        fd, number = self.descriptor(worker, os.O_RDWR), worker.dice.randrange(1, self.COUNT, 2)
        if not self.mapping:
            self.mapping = worker.descriptors["mapping"] = SharedMapping(fd, self.COUNT * self.SIZE)
        data = self.record(number, self.versions[number].begin())
        is_stored = self.mapping.store(number * self.SIZE, data)
        assert is_stored or worker.in_storm(), "a page of the mapping could not be read"
        time.sleep(worker.dice.uniform(0, 0.002))
        os.fsync(fd)
        if is_stored and not worker.in_storm():
            self.versions[number].acknowledge()
        return is_stored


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
        if self.is_outside and worker.dice.random() < 0.7:  # so that opens of it are deferred
            os.utime(draft, ns=2 * (LONG_AGO_NS + self.versions.begun,))
        draft.rename(self.write_path)
        self.versions.acknowledge()
        return True

    def change_mode(self, worker):
        os.chmod(self.write_path, worker.dice.choice([0o644, 0o600, 0o444]))
        return True

    def read(self, worker):
        return self.check(read_in_blocks(self.read_path, 12 * KIB), worker)

    def read_slowly(self, worker):
        with opened(self.read_path) as fd:
            data = os.read(fd, 12 * KIB)
            time.sleep(worker.dice.uniform(0, 1.5 * PAST_TTL_S))
            return self.check(data + b"".join(iter(lambda: os.read(fd, 12 * KIB), b"")), worker)

    def check(self, data, worker):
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
        actions += [(subject.disturb, 0.2) for subject in (records, log, edition)]
    mapped = Mapped(mount / "mapped")
    actions += [(action, 0.004) for action in (mapped.write_even, mapped.store_odd, mapped.read)]
    actions += [(mapped.disturb, 0.1)]
    for name in ("hot1", "hot2"):  # replaced seldom enough to be lent to the kernel
        (rig.source / name).mkdir()
        edition = Edition(mount / name, rig.source / name)
        actions += [(edition.replace, 0.8), (edition.change_mode, 1), (edition.read, 0.01),
                    (edition.read_slowly, 0.01), (edition.disturb, 0.2)]
    time.sleep(PAST_TTL_S)
    return [Worker(weather, f"{seed} {number}", *action) for number, action in enumerate(actions)]

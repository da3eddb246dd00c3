"""Files that are read far more often than they change, and together outgrow memory and the disk.

Most of their pages therefore come from a lower tier, and each change must reach past it. A
second mount reads them as another host would, so that memcached has pages that the disk lacks.
"""

import copy
import os
import time

from harness.files import KIB, opened
from harness.waiting import PAST_TTL_S, SLOWDOWN

from .shared import Subject, Versions, Worker, content

BOOKS = 6
CHAPTERS = 8
CHAPTER_BYTES = 70 * KIB + 1


class Shelf(Subject):
    """Books whose chapters are rewritten in place, one at a time."""

    def __init__(self, read_from, write_to):
        super().__init__(read_from, write_to)
        self.write_to = write_to
        self.versions = {(book, chapter): Versions(self.delay_s)
                         for book in range(BOOKS) for chapter in range(CHAPTERS)}
        for book in range(BOOKS):
            (write_to / str(book)).write_bytes(
                b"".join(self.text(book, chapter, 0) for chapter in range(CHAPTERS)))

    def seen_from(self, read_from):
        shelf = copy.copy(self)
        shelf.read_from = read_from
        return shelf

    def text(self, book, chapter, version):
        return content(CHAPTER_BYTES, book, chapter, version, self.is_outside)

    def rewrite(self, worker):
        (book, chapter), versions = worker.dice.choice(list(self.versions.items()))
        with opened(self.write_to / str(book), os.O_WRONLY) as fd:
            text = self.text(book, chapter, versions.begin())
            done = worker.write_fully(fd, text, chapter * CHAPTER_BYTES)
        if done:
            versions.acknowledge()
        return done

    def read(self, worker):
        (book, chapter), versions = worker.dice.choice(list(self.versions.items()))
        with opened(self.read_from / str(book)) as fd:
            data = os.pread(fd, CHAPTER_BYTES, chapter * CHAPTER_BYTES)
        assert len(data) == CHAPTER_BYTES or worker.in_storm(), "a read of a chapter was short"
        allowed = versions.allowed(worker.started, worker.weather)
        texts = [self.text(book, chapter, version)[:len(data)] for version in allowed]
        # A read that overlaps a write may show a part of it.
        assert data in texts or all(byte in others for byte, *others in zip(data, *texts)), (
            f"chapter {chapter} of {self.read_from / str(book)} is none of {list(allowed)}")
        return True


def shelf_workers(rig, mount, neighbour, weather, seed):
    actions = []
    for name, writers_root in [("shelf-inside", mount), ("shelf-outside", rig.source)]:
        (writers_root / name).mkdir()
        shelf = Shelf(mount / name, writers_root / name)
        # Where reads are slow, so must changes be, or no page would be read twice.
        actions += [(shelf.rewrite, 0.5 * SLOWDOWN), (shelf.read, 0.004)]
    actions += [(shelf.seen_from(neighbour / name).read, 0.008)]  # the one written outside
    time.sleep(PAST_TTL_S)
    return [Worker(weather, f"{seed} shelf {number}", *action)
            for number, action in enumerate(actions)]

"""Readers that race with the replacement of their file."""

import contextlib
import time

from .files import outcome, read_in_blocks, replace_file

READERS = 8


@contextlib.contextmanager
def reading_a_file_that_is_replaced(rig, path):
    """`path` must lead to "file" of the source. Asserts that every open and read succeeds."""
    def replace():
        while not stop.exists():
            replace_file(rig.source / "file", b"text")
            time.sleep(0.001)
        return set()

    def read():
        return {outcome(read_in_blocks, path) for _ in iter(stop.exists, True)}

    rig.put("file", b"text")
    stop = rig.new_path("stop")
    children = [rig.fork(work) for work in (replace, *READERS * [read])]
    try:
        yield
    finally:
        stop.touch()
    assert set().union(*(child.result() for child in children)) == {b"text"}

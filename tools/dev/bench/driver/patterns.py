"""The rows in which programs read parts of cold files, over a real sshfs on a thin link."""

import os
import random
import sys
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from . import programs
from .processes import Command
from .programs import LONG_AGO_S, Link
from .stage import Entrant, Sample
from .units import KIB, MIB

THIN, WIDE = Link(20, 5_000_000), Link(20, 50_000_000)
TABLES, TABLE_LINES, LINE_BYTES, HEAD_LINES = 20, 80_000, 100, 10_000
MEMBERS, MEMBER_BYTES, READ_MEMBERS = 1000, 110 * KIB, 60
LOG_LINES = 4 * MIB // LINE_BYTES
ARRAY_ROWS, ROW_BYTES, CELL_BYTES = 256, MIB, 400
LABELS, LABEL_BYTES, PICTURE_BYTES = 400, 200, 300 * KIB


def write_lines(path: Path, count: int, line_bytes: int = LINE_BYTES) -> None:
    path.write_text("".join(f"{number},".ljust(line_bytes - 1, "x") + "\n"
                            for number in range(count)))


def write_sparse(path: Path, size_bytes: int) -> None:
    path.touch()
    os.truncate(path, size_bytes)


def make_tables(folder: Path) -> None:
    """No two are of one size, so their ends lie at different offsets."""
    chance = random.Random(1)
    for number in range(TABLES):
        write_lines(folder / f"{number}.csv", TABLE_LINES + chance.randrange(1000))


def make_archive(folder: Path) -> None:
    chance = random.Random(1)
    with zipfile.ZipFile(folder / "pictures.zip", "w") as archive:
        for number in range(MEMBERS):
            archive.writestr(f"{number}.jpg", bytes(round(MEMBER_BYTES * chance.uniform(0.8, 1.2))))


def make_log(folder: Path) -> None:
    write_lines(folder / "log", LOG_LINES)


def make_array(folder: Path) -> None:
    write_sparse(folder / "array", ARRAY_ROWS * ROW_BYTES)


def make_labels(folder: Path, pictures: int = LABELS) -> None:
    for number in range(pictures):
        write_sparse(folder / f"{number}.jpg", PICTURE_BYTES)
        if number % (pictures // LABELS) == 0:
            write_lines(folder / f"{number}.txt", 1, LABEL_BYTES)


def make_sparse_labels(folder: Path) -> None:
    make_labels(folder, 10 * LABELS)


@dataclass(frozen=True)
class Work:
    make: Callable[[Path], None]
    command: Command  # runs in the folder that `make` filled
    printed_lines: int
    link: Link = WIDE


def shell(script: str) -> Command:
    return ["sh", "-c", script]


def python(script: str) -> Command:
    return [sys.executable, "-Ic", script]


HEAD = Work(make_tables, shell(f"head -qn {HEAD_LINES} *.csv"), TABLES * HEAD_LINES, THIN)
ZIP = Work(make_archive, python(f"""
import random, zipfile
archive = zipfile.ZipFile("pictures.zip")
for name in random.Random(1).sample(archive.namelist(), {READ_MEMBERS}):
    print(len(archive.read(name)))"""), READ_MEMBERS, THIN)
TAC = Work(make_log, ["tac", "log"], LOG_LINES)
COLUMN = Work(make_array, python(f"""
import os
fd = os.open("array", os.O_RDONLY)
for row in range({ARRAY_ROWS}):
    print(len(os.pread(fd, {CELL_BYTES}, row * {ROW_BYTES})))"""), ARRAY_ROWS)
TAIL = Work(make_tables, shell("tail -qn 5 *.csv"), TABLES * 5)
LABELS_ONLY = Work(make_labels, shell("cat *.txt"), LABELS)
SPARSE_LABELS_ONLY = Work(make_sparse_labels, shell("cat *.txt"), LABELS)


def run(entrant: Entrant, work: Work) -> Sample:
    name = work.make.__name__.removeprefix("make_")
    folder = entrant.settings.data.folder / name
    if not folder.exists():
        folder.mkdir()
        work.make(folder)
        # As in real data, the files are of different ages, and the folder is as old as the last.
        for age_s, path in enumerate([folder, *folder.iterdir()]):
            os.utime(path, 2 * (LONG_AGO_S - age_s,))
    with programs.mount(entrant, work.link) as stage:
        return stage.measure(lambda: programs.timed(stage, ["env", "-C", name, *work.command], 1,
                                                    work.printed_lines))

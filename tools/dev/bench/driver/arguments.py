"""The command line."""

import argparse
import fnmatch
import math
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from .contenders import CREMAFS_NEVER, SERVERS
from .rows import STANDARD_ROWS, Row, limit_rows, scale_rows, trace_row
from .trace import read_trace

YARDSTICK = "yardstick"


def number_between(least: float, most: float, kind: type = float) -> Callable[[str], float]:
    def parse(word: str) -> float:
        try:
            value: float = kind(word)
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            noun = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"expected {noun} from {least:g} to {most:g}")
        return value
    return parse


def size(word: str) -> str:
    if not re.fullmatch(r"[0-9]+[KMGT]?", word, re.IGNORECASE):
        raise argparse.ArgumentTypeError("expected a size such as 8000K or 64M")
    return word


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tools/dev/bench/run.sh", formatter_class=argparse.RawDescriptionHelpFormatter,
        description="Measures cremafs and its peers on a slow directory. See docs/benchmark.md.",
        epilog="\n".join(["rows:", *(f"  {row.name:<23}{row.title}" for row in STANDARD_ROWS),
                          "", "contenders:", f"  {', '.join(SERVERS)}"]))
    add = parser.add_argument
    add("--rows", metavar="LIST", help="names or patterns, such as tar-cold,'hot-*' (default: all)")
    add("--contenders", metavar="LIST",
        help=f"names; `{YARDSTICK}` is each row's own (default: all but {CREMAFS_NEVER})")
    add("--repeats", type=number_between(1, 1000, int), default=3, metavar="N",
        help="samples to take the median of (default: 3)")
    add("--seconds", type=number_between(0.05, 3600), default=1.0, metavar="S",
        help="length of a sample in the fio rows and the idle row (default: 1)")
    add("--time-limit", type=number_between(0.05, 86400), metavar="S",
        help="for one sample with its mounting and warming (default: 60 more than --seconds)")
    add("--cremafs", type=Path, metavar="FILE", help="the daemon (default: the build's)")
    add("-o", "--options", action="append", default=[], metavar="LIST",
        help="more cremafs options, which override a row's")
    add("--scale", type=number_between(0.1, 100), nargs="?", const=10.0, metavar="GIB",
        help="run the scale-* rows, with a cache of 10 GiB or of this size")
    add("--memory-limit", choices=("6.1", "6.12"), nargs="?", const="6.1", metavar="KERNEL",
        help="run the limit-* rows in the emulated guest, on Linux 6.1 or on 6.12")
    add("--trace", type=Path, metavar="FILE",
        help="run the row trace: up to 20 million decimal page numbers, one a line, plain or xz")
    add("--trace-size", type=size, metavar="SIZE", help="the cache's size in that row")
    add("--output", type=Path, metavar="DIR",
        help="for results.md, results.json and results.svg (default: bench in the build)")
    add("--scratch", type=Path, default=Path("/dev/shm"), metavar="DIR",
        help="a tmpfs with 3 GiB free (default: /dev/shm)")
    add("--disk", type=Path, default=Path("/var/tmp"), metavar="DIR",
        help="for the disk-* rows: a folder on a local disk with 2 GiB free (default: /var/tmp)")
    add("--build-dir", type=Path, required=True, help=argparse.SUPPRESS)
    return parser


def select(patterns: str, names: Iterable[str], kind: str) -> set[str]:
    known = list(names)
    chosen: set[str] = set()
    for pattern in patterns.split(","):
        if not (matches := fnmatch.filter(known, pattern)):
            raise ValueError(f"no {kind} is named {pattern!r}; there are {', '.join(known)}")
        chosen.update(matches)
    return chosen


def chosen_rows(arguments: argparse.Namespace) -> list[Row]:
    """--scale, --memory-limit and --trace replace the standard rows, unless --rows is given."""
    extra = scale_rows(arguments.scale) if arguments.scale else []
    extra += limit_rows(arguments.memory_limit) if arguments.memory_limit else []
    if (arguments.trace is None) != (arguments.trace_size is None):
        raise ValueError("--trace and --trace-size go together")
    if arguments.trace:
        try:
            extra.append(trace_row(read_trace(arguments.trace), arguments.trace_size))
        except ValueError as error:
            raise ValueError(f"{str(arguments.trace)!r}: {error}") from None
    if arguments.rows is None:
        return extra or list(STANDARD_ROWS)
    rows = [*STANDARD_ROWS, *extra]
    names = select(arguments.rows, (row.name for row in rows), "row")
    return [row for row in rows if row.name in names]


def programme(arguments: argparse.Namespace) -> list[tuple[Row, list[str]]]:
    """The rows to run, each with its contenders. Raises ValueError with the cause."""
    names = (set(SERVERS) - {CREMAFS_NEVER} if arguments.contenders is None
             else select(arguments.contenders, [*SERVERS, YARDSTICK], "contender"))
    entries = []
    for row in chosen_rows(arguments):
        yardsticks = {target.yardstick for target in row.targets if YARDSTICK in names}
        if entrants := [name for name in row.contenders if name in names | yardsticks]:
            entries.append((row, entrants))
    if not entries:
        raise ValueError("none of these contenders takes part in these rows")
    return entries

"""Checks what a run needs, runs the rows, and writes the reports."""

import argparse
import os
import shlex
import shutil
import signal
import sys
from pathlib import Path

from .arguments import make_parser, programme
from .chart import as_svg
from .contenders import CREMAFS, PEERS, Programs
from .data import Data
from .machine import describe_machine
from .report import Report, as_json, as_markdown
from .results import run_row
from .rows import Row
from .scratch import scratch_folder
from .stage import Settings

MAX_SCRATCH_BYTES = 60  # what is left of a socket's address


def check_needs(programs: list[str | Path], scratch: Path, disk: Path) -> None:
    for program in programs:
        if not shutil.which(program):
            raise OSError(f"cannot find the program {str(program)!r}")
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        raise OSError("cannot open /dev/fuse")
    for flag, folder in (("--scratch", scratch), ("--disk", disk)):
        path = os.fsencode(folder.resolve())
        if len(path) > MAX_SCRATCH_BYTES or set(path) & set(b",:=\\*?["):
            raise OSError(f"{flag} needs a path of at most {MAX_SCRATCH_BYTES} bytes, "
                          "with none of , : = \\ * ? [")


def run(arguments: argparse.Namespace, entries: list[tuple[Row, list[str]]], command: str) -> int:
    binaries = arguments.build_dir.resolve() / "bin"
    programs = Programs((arguments.cremafs or binaries / "cremafs").resolve(), binaries / "slowfs",
                        binaries / "nullfs", binaries / "cremactl")
    versioned: dict[str, str | Path] = {CREMAFS: programs.cremafs, "fio": "fio"}
    versioned |= {name: name for _, names in entries for name in names if name in PEERS}
    if any(row.name.startswith("shared-") for row, _ in entries):
        versioned["memcached"] = "memcached"
    if any(row.name.startswith("sshfs-") for row, _ in entries):
        versioned |= {"sshfs": "sshfs", "git": "git"}
    uses_disk = any(row.name.startswith("disk-") for row, _ in entries)
    disk = arguments.disk if uses_disk else arguments.scratch
    check_needs([*versioned.values(), programs.slowfs, programs.nullfs, "fusermount3", "setpriv"],
                arguments.scratch, disk)
    output = arguments.output or arguments.build_dir / "bench"
    output.mkdir(parents=True, exist_ok=True)

    report = Report(command, describe_machine(versioned), [])
    with scratch_folder(arguments.scratch) as scratch, scratch_folder(disk) as disk_scratch:
        settings = Settings(programs, tuple(arguments.options), arguments.seconds, scratch,
                            disk_scratch, Data(scratch / "source"))
        for row, names in entries:
            report.results.append(
                run_row(row, names, settings, arguments.repeats, arguments.time_limit))
            # After each row, so that an interrupted run keeps what it has.
            for suffix, render in (("md", as_markdown), ("json", as_json), ("svg", as_svg)):
                (output / f"results.{suffix}").write_text(render(report), "utf-8", "replace")
    sys.stdout.buffer.write((output / "results.md").read_bytes())
    print(f"The reports are in {output}", file=sys.stderr)
    return any(outcome.failure for result in report.results for outcome in result.outcomes.values())


def main() -> int:
    parser = make_parser()
    arguments = parser.parse_args()
    try:
        entries = programme(arguments)
    except ValueError as error:
        parser.error(str(error))
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    typed = sys.argv[3:] if sys.argv[1] == "--build-dir" else sys.argv[1:]  # run.sh adds that one
    try:
        return run(arguments, entries, shlex.join([parser.prog, *typed]))
    except OSError as error:
        sys.exit(f"{parser.prog}: {error}")


if __name__ == "__main__":
    sys.exit(main())

#!/usr/bin/env python3
"""Runs cremasim on a folder of traces and prints a Markdown table beside reference figures.

The reference is tab-separated, with a header. It needs the columns trace, pages, lru, caffeine and
opt, in percent; any further column but `requests` is another policy. Trace NAME is the folder's
file NAME or NAME.*. The exit status is 1 if cremasim's lru or opt differs from the reference.
"""

import argparse
import csv
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from statistics import mean

REQUIRED_COLUMNS = ("trace", "pages", "lru", "caffeine", "opt")
ROUNDING = 0.0051  # the reference has two decimals


@dataclass
class Cell:
    trace: str
    pages: int
    reference: dict[str, float]
    crema: list[float]  # by seed

    def figures(self) -> list[float]:
        lru, caffeine, opt = (self.reference[name] for name in ("lru", "caffeine", "opt"))
        best = max(percent for name, percent in self.reference.items() if name != "opt")
        return [lru, caffeine, best, mean(self.crema), opt, mean(self.crema) - caffeine]


def read_reference(path: Path) -> list[Cell]:
    cells = []
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = csv.DictReader(file, delimiter="\t")
        if missing := [name for name in REQUIRED_COLUMNS if name not in (rows.fieldnames or [])]:
            sys.exit(f"{path} lacks the tab-separated columns {', '.join(missing)}")
        for row in rows:
            trace, pages = row.pop("trace"), row.pop("pages")
            row.pop("requests", None)
            try:
                cells.append(Cell(trace, int(pages), {k: float(v) for k, v in row.items()}, []))
            except (TypeError, ValueError):
                sys.exit(f"{path}: line {rows.line_num}: expected a number in each column")
    return cells or sys.exit(f"{path} has no rows")


def find_trace(folder: Path, name: str) -> Path:
    paths = [path for path in folder.iterdir() if f"{path.name}.".startswith(f"{name}.")]
    if len(paths) != 1:
        sys.exit(f"{folder} holds {len(paths)} files for the trace {name}, not one")
    return paths[0]


def measure(cremasim: str, trace: Path, cells: list[Cell], seeds: int) -> list[str]:
    """Fills in the cells of one trace, and returns its disagreements with the reference."""
    faults = []
    for seed in range(1, seeds + 1):
        command = [cremasim, "--json", f"--seed={seed}", "--policy=crema"]
        command += ["--policy=lru,opt"] if seed == 1 else []
        command += [f"--pages={cell.pages}" for cell in cells] + ["--", str(trace)]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        for index, run in enumerate(json.loads(output)):
            cell, percent = cells[index % len(cells)], 100 * run["hit_ratio"]
            if run["policy"] == "crema":
                cell.crema.append(percent)
            elif abs(percent - (expected := cell.reference[run["policy"]])) > ROUNDING:
                faults.append(f"{cell.trace} at {cell.pages} pages: {run['policy']} gives "
                              f"{percent:.2f}, the reference {expected:.2f}")
    return faults


def print_row(label: str, pages: object, cells: list[Cell]) -> None:
    *ratios, lead = (mean(column) for column in zip(*(cell.figures() for cell in cells)))
    columns = [label, str(pages), *(f"{ratio:.2f}" for ratio in ratios), f"{lead:+.2f}"]
    print(f"| {' | '.join(columns)} |")


def print_table(cells: list[Cell], held_out: list[str]) -> None:
    print("| Trace | Pages | LRU | Caffeine | Best rival | crema | Optimum | crema - Caffeine |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for cell in cells:
        print_row(cell.trace + " †" * (cell.trace in held_out), cell.pages, [cell])
    print_row(f"**Mean of {len(cells)}**", "", cells)
    if held := [cell for cell in cells if cell.trace in held_out]:
        print_row(f"**Mean of {len(held)} †**", "", held)

    means = [mean(seed) for seed in zip(*(cell.crema for cell in cells))]
    lead, trace, pages = min((min(cell.crema) - cell.reference["caffeine"], cell.trace, cell.pages)
                             for cell in cells)
    print(f"\nBy seed, the mean runs from {min(means):.2f} to {max(means):.2f}.")
    print(f"The worst single run is {lead:+.2f} against Caffeine: {trace} at {pages} pages.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("reference", type=Path)
    parser.add_argument("--cremasim", default="cremasim", help="the program to run")
    parser.add_argument("--seeds", type=int, default=5, help="how many to average (default: 5)")
    parser.add_argument("--held-out", default="", metavar="NAME,...", help="also report apart")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be 1 or more")

    faults = []
    try:
        cells = read_reference(arguments.reference)
        for name in dict.fromkeys(cell.trace for cell in cells):
            faults += measure(arguments.cremasim, find_trace(arguments.folder, name),
                              [cell for cell in cells if cell.trace == name], arguments.seeds)
    except (OSError, UnicodeError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))
    print_table(cells, arguments.held_out.split(","))
    if faults:
        sys.exit("\n".join(faults))


if __name__ == "__main__":
    main()

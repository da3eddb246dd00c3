"""The results as Markdown and as JSON."""

import json
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass

from .results import Outcome, Result, Verdict
from .rows import LABELS, Row
from .units import MIB


@dataclass(frozen=True)
class Report:
    command: str
    machine: dict[str, str]
    results: list[Result]

    def machine_line(self) -> str:
        return ", ".join(f"{name}: {value}" for name, value in self.machine.items())


def number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 or value == int(value) else f"{value:.2f}"


def measured(verdict: Verdict) -> str:
    target = verdict.target
    if verdict.value is None:
        return ""
    unit = f"x {target.yardstick}" if target.yardstick else LABELS[target.figure]
    if target.slack:
        unit = f"x ({target.yardstick} + {number(target.slack)} {LABELS[target.figure]})"
    return f"{number(verdict.value)} {unit}"


def wanted(verdict: Verdict) -> str:
    return f"{'≤' if verdict.target.is_ceiling else '≥'} {verdict.target.bound:g}"


def as_text(words: str) -> str:
    return re.sub(r"[\\`*<>\[\]|&]", r"\\\g<0>", " ".join(words.split()))


def table(headings: list[str], alignment: str, lines: Iterable[list[str]]) -> list[str]:
    rule = ["--:" if side == "r" else "---" for side in alignment]
    return [f"| {' | '.join(cells)} |" for cells in (headings, rule, *lines)] + [""]


def figure_cells(row: Row, outcome: Outcome) -> list[str]:
    if outcome.failure:
        return [""] * 7 + [f"failed: {as_text(outcome.failure)}"]
    medians = outcome.medians()
    rate, rates = medians.get(row.rate), [sample.get(row.rate, 0) for sample in outcome.samples]
    unit = "/s" if row.rate == "per_second" else f" {LABELS[row.rate]}"
    return [number(rate) + unit if rate else "",
            f"{(max(rates) - min(rates)) / rate:.0%}" if rate and len(rates) > 1 else "",
            str(len(rates)), number(medians.get("p99_us")), number(medians.get("cpu_percent")),
            number(medians.get("backing_calls")), number(medians["backing_bytes"] / MIB),
            "; ".join(f"{number(medians[key])} {LABELS[key]}" for key in row.details)]


def as_markdown(report: Report) -> str:
    figures = [[result.row.name, name, *figure_cells(result.row, outcome)]
               for result in report.results for name, outcome in result.outcomes.items()]
    targets = [[result.row.name, result.row.title, measured(verdict), wanted(verdict),
                verdict.word()] for result in report.results for verdict in result.verdicts()]
    lines = [f"    {line}" for line in report.command.splitlines()]
    lines += ["", as_text(report.machine_line()), ""]
    lines += table(["Row", "Contender", "Rate", "Spread", "Samples", "p99, µs", "Server CPU, %",
                    "Backing calls", "Backing MiB", "Notes"], "llrrrrrrrl", figures)
    if targets:
        lines += table(["Row", "Work", "cremafs", "Target", "Verdict"], "llrrl", targets)
    return "\n".join(lines)


def as_json(report: Report) -> str:
    rows = [{
        "name": result.row.name,
        "title": result.row.title,
        "contenders": {name: {"median": outcome.medians(), **asdict(outcome)}
                       for name, outcome in result.outcomes.items()},
        "targets": [{**asdict(verdict.target), "value": verdict.value, "verdict": verdict.word()}
                    for verdict in result.verdicts()],
    } for result in report.results]
    return json.dumps({"command": report.command, "machine": report.machine, "rows": rows},
                      indent=1) + "\n"

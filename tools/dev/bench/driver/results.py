"""Runs a row with its contenders taking turns, and judges the medians."""

import contextlib
import sys
import time
from dataclasses import dataclass, field
from statistics import median

from .contenders import CREMAFS
from .processes import Deadline, Failure
from .rows import Row, Target
from .stage import Entrant, Sample, Settings


@dataclass
class Outcome:
    """Of one contender in one row. After a failure its samples count for nothing."""

    samples: list[Sample] = field(default_factory=list)
    failure: str | None = None

    def medians(self) -> Sample:
        if self.failure:
            return {}
        return {key: median(sample[key] for sample in self.samples) for key in self.samples[0]}


@dataclass(frozen=True)
class Verdict:
    target: Target
    value: float | None

    def word(self) -> str:
        if self.value is None:
            return "not measured"
        bound = self.target.bound
        is_met = self.value <= bound if self.target.is_ceiling else self.value >= bound
        return "met" if is_met else "missed"


@dataclass(frozen=True)
class Result:
    row: Row
    outcomes: dict[str, Outcome]

    def figure(self, contender: str, key: str) -> float | None:
        return self.outcomes[contender].medians().get(key) if contender in self.outcomes else None

    def judge(self, target: Target) -> Verdict:
        ours = self.figure(CREMAFS, target.figure)
        divisor = self.figure(target.yardstick, target.figure) if target.yardstick else 1
        return Verdict(target, ours / (divisor + target.slack)
                       if ours is not None and divisor else None)

    def verdicts(self) -> list[Verdict]:
        return [self.judge(target) for target in self.row.targets]


def run_row(row: Row, names: list[str], settings: Settings, repeats: int,
            time_limit_s: float | None) -> Result:
    deadline = Deadline(time_limit_s or row.time_limit_s + settings.seconds)
    outcomes = {name: Outcome() for name in names}
    with contextlib.ExitStack() as stack:
        runs = {name: stack.enter_context(contextlib.closing(
            row.workload(Entrant(name, settings, deadline)))) for name in names}
        for repeat in range(repeats):
            # Each round starts one further on, so that nobody always follows the same rival.
            first = repeat % len(names)
            for name in names[first:] + names[:first]:
                outcome = outcomes[name]
                is_wanted = repeat == 0 or row.repeats_peers or name in row.judged()
                if outcome.failure or not is_wanted:
                    continue
                started = time.monotonic()
                deadline.restart()
                try:
                    outcome.samples.append(next(runs[name]))
                except Failure as failure:
                    outcome.failure = str(failure)
                print(f"{row.name}: {name}, round {repeat + 1}:",
                      outcome.failure or f"took {time.monotonic() - started:.1f} s",
                      file=sys.stderr)
    return Result(row, outcomes)

"""Runs cremasim, and makes the traces that its tests share."""

import json
import random
import subprocess

PAGE = 4096


class Simulator:
    def __init__(self, build_dir):
        self.programs = build_dir / "bin"
        self.path = self.programs / "cremasim"

    def run(self, *arguments, trace=b"", **streams):
        data = trace.encode() if isinstance(trace, str) else trace
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
        return subprocess.run([self.path, *arguments], input=data, timeout=60, **streams)

    def output(self, *arguments, trace=b""):
        done = self.run(*arguments, trace=trace)
        assert (done.returncode, done.stderr) == (0, b"")
        return done.stdout.decode()

    def results(self, trace, *arguments, policy="crema,lru,opt", pages="8,40", path="-"):
        return json.loads(self.output("--json", "--policy", policy, "--pages", pages, *arguments,
                                      path, trace=trace))

    def hits(self, trace, policy, pages, *arguments):
        [result] = self.results(trace, *arguments, policy=policy, pages=str(pages))
        return result["hits"]

    def fault(self, *arguments, trace=b"", status=1):
        done = self.run(*arguments, trace=trace)
        assert (done.returncode, done.stdout) == (status, b"")
        [line] = done.stderr.decode().splitlines()
        return line


def as_text(lines):
    return "".join(f"{line}\n" for line in lines)


def mixed_keys(seed, count):
    """Skewed keys, a loop and a scan, numbered in the order of their first use."""
    rng = random.Random(seed)
    numbers = {}
    keys = (rng.choice([int(2000 ** rng.random()), -1 - i // 3 % 300, 10000 + i])
            for i in range(count))
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def spell(reads):
    """Gives (file, first page, page count) reads in each format."""
    fio = [f"/data/file #{file} read {first * PAGE} {count * PAGE}" for file, first, count in reads]
    return {
        "keys": as_text(file * 1000 + first + i for file, first, count in reads
                        for i in range(count)),
        "arc": as_text(f"{file * 1000 + first} {count} 0 {number}"
                       for number, (file, first, count) in enumerate(reads)),
        "fio2": as_text(["fio version 2 iolog", "/data/other add", "/data/other open", *fio]),
        "fio3": as_text(["fio version 3 iolog", *(f"{i} {line}" for i, line in enumerate(fio))]),
        "cremafs": as_text([f"# cremafs trace 1 page_size={PAGE}",
                            *(f"{2**64 - 1 - file} {first} {n}" for file, first, n in reads)]),
    }


_rng = random.Random(1)
SAMPLES = spell([(_rng.randrange(3), _rng.randrange(30), _rng.randint(1, 4)) for _ in range(300)])

"""Each policy against a second source of its hits."""

import subprocess
import sys
from pathlib import Path

import pytest
from cremasim.simulator import as_text, mixed_keys

COMPARE = Path(__file__).parents[2] / "tools/dev/compare_policies.py"


def lru_hits(keys, pages):
    queue, hits = {}, 0
    for key in keys:
        hits += queue.pop(key, 0)
        queue[key] = 1
        if len(queue) > pages:
            del queue[next(iter(queue))]
    return hits


def opt_hits(keys, pages):
    next_use, hits = {}, 0
    padded = keys + sorted(set(keys))  # so that every key has a next use
    for position, key in enumerate(keys):
        if key in next_use:
            hits += 1
        elif len(next_use) == pages:
            del next_use[max(next_use, key=next_use.get)]
        next_use[key] = padded.index(key, position + 1)
    return hits


@pytest.mark.parametrize("pages", [1, 2, 17, 400, 2**64 - 1])
def test_lru_and_opt_match_their_definitions_and_nothing_beats_opt(sim, pages):
    keys = mixed_keys(pages, 3000)
    crema, lru, opt = (result["hits"] for result in sim.results(as_text(keys), pages=str(pages)))
    assert (lru, opt) == (lru_hits(keys, pages), opt_hits(keys, pages))
    assert crema <= opt


@pytest.mark.parametrize("pages, seed", [(1, 1), (50, 2), (400, 3)])
def test_crema_gives_the_very_hits_of_the_public_api(sim, pages, seed):
    trace = as_text(mixed_keys(seed, 30000))
    api = subprocess.run([sim.programs / "replay_api", str(pages), str(seed)], input=trace,
                         capture_output=True, text=True, check=True)
    assert sim.hits(trace, "crema", pages, f"--seed={seed}") == int(api.stdout) > 0


def test_the_seed_changes_the_hash_and_a_run_repeats(sim):
    trace = as_text(mixed_keys(1, 30000))
    hits = [sim.hits(trace, "crema", 200, f"--seed={seed}") for seed in (1, 1, 2, 3, 4)]
    assert hits[0] == hits[1] and len(set(hits)) > 1


def test_a_fixed_window_misses_the_recency_that_crema_finds(sim):
    keys = [key for i in range(20000) for key in (i + 100, i)]
    hits = {policy: sim.hits(as_text(keys), policy, 1000)
            for policy in ("crema", "wtinylfu", "wtinylfu:30", "wtinylfu:100")}
    assert hits["wtinylfu:100"] == lru_hits(keys, 1000) == hits["wtinylfu:30"]
    assert hits["crema"] > 0.9 * hits["wtinylfu:30"] > 4 * hits["wtinylfu"]


def test_compare_tabulates_and_fails_if_the_reference_disagrees(sim, tmp_path):
    keys = mixed_keys(1, 2000)
    (tmp_path / "mix.keys").write_text(as_text(keys))
    lru, opt = lru_hits(keys, 50) / 20, opt_hits(keys, 50) / 20
    crema = sim.hits(as_text(keys), "crema", 50) / 20

    def compare(reference_lru):
        (tmp_path / "reference.tsv").write_text(
            "trace\tpages\trequests\tlru\tarc\tcaffeine\topt\n"
            f"mix\t50\t2000\t{reference_lru}\t99\t10\t{opt}\n")
        return subprocess.run([sys.executable, COMPARE, "--cremasim", sim.path, "--seeds=1",
                               tmp_path, tmp_path / "reference.tsv"], capture_output=True,
                              text=True)

    agreeing = compare(lru)
    assert agreeing.returncode == 0
    assert (f"| mix | 50 | {lru:.2f} | 10.00 | 99.00 | {crema:.2f} | {opt:.2f} | "
            f"{crema - 10:+.2f} |") in agreeing.stdout
    disagreeing = compare(lru + 0.02)
    assert disagreeing.returncode == 1
    assert "mix at 50 pages: lru gives" in disagreeing.stderr

"""One script of ordinary programs, run on a bare backing and through a mount of it.

compare() serves any backing. The bare run is the judge: a step that fails there is not compared.
"""

import os
import re
import sys
import time
from pathlib import Path

from .files import KIB, contrast, noise, outcome
from .waiting import PATIENCE_S

SCRIPT = Path(__file__).with_name("ordinary_programs.sh")

# Names and times are fixed, so that both runs make the same commits.
ENVIRONMENT = {
    "LC_ALL": "C", "TZ": "UTC", "PYTHON": sys.executable,
    "GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1", "GIT_TEMPLATE_DIR": "",
    **{f"GIT_{role}_{key}": value for role in ("AUTHOR", "COMMITTER") for key, value in
       {"NAME": "test", "EMAIL": "test@invalid", "DATE": "1000000000 +0000"}.items()},
}


def step_names():
    lines = SCRIPT.read_text().splitlines()
    return [line[len("step_"):line.index("(")] for line in lines if line.startswith("step_")]


def make_inputs(rig):
    """A small tree, the same as an archive and as a repository, and two larger files."""
    root = rig.new_directory("inputs")
    for number in range(6):
        path = root / "tree" / f"folder-{number % 2}" / f"file {number}"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(noise(number ** 3 * KIB + number, number))
        path.chmod([0o644, 0o755, 0o444][number % 3])
    for path in root.rglob("*"):
        os.utime(path, (10**9, 10**9))
    (root / "large").write_bytes(noise(1500 * KIB + 1, "large"))
    (root / "other").write_bytes(noise(300 * KIB + 1, "other"))
    rig.run("sh", "-ec", "tar -cf tree.tar tree; cp -r tree origin; cd origin; "
            "git init -q -b main; git add .; git commit -qm first", cwd=root, env=ENVIRONMENT)
    return root


def is_comparable(name):
    """Git's index holds inode numbers and times, and its packs depend on the timing of threads.
    sshfs now and then leaves a hidden name behind, even when it is used bare."""
    return not re.search(r"\.git/index$|/objects/pack/|\.fuse_hidden", name)


def stored(far, folder):
    return {name: outcome(far.read, f"{folder}/{name}")
            for name in far.names(folder) if is_comparable(name)}


def far_differences(far, bare_folder, cached_folder):
    expected, actual = stored(far, bare_folder), stored(far, cached_folder)
    return [f"on the far side, {name} {contrast(actual.get(name), expected.get(name))}"
            for name in sorted(expected.keys() | actual.keys())
            if actual.get(name) != expected.get(name)]


def compare(rig, bare, cached, far, steps=None, **popen_options):
    """Runs the steps, by default all, in new folders of `bare` and of `cached`.

    Both are views of one directory, which `far` (a backings.Folder or an s3.Bucket) reads on the
    server. `popen_options` may name a user. Asserts that each step that works bare prints the same
    through the mount, and leaves the same bytes on the server. Returns the names of those steps.
    """
    def run(top, side, step):
        return rig.attempt("sh", SCRIPT, step, Path(top, f"{side}-{step}"), inputs,
                           env=ENVIRONMENT, **popen_options)

    inputs, compared, problems = make_inputs(rig), [], {}
    for step in steps or step_names():
        expected = run(bare, "bare", step)
        if expected.returncode != 0:
            print(f"{step} fails on the bare backing: {expected.stderr[-300:]}")
            continue
        compared.append(step)
        actual = run(cached, "cached", step)
        if actual.returncode != 0:
            problems[step] = [f"exits with {actual.returncode}: {actual.stderr[-300:]}"]
        # A client may race with itself, as s3fs does with a chmod that follows a close.
        elif actual.stdout != expected.stdout and all(
                actual.stdout != run(bare, f"again{n}", step).stdout for n in range(2)):
            problems[step] = [f"prints {actual.stdout[-600:]!r}, not {expected.stdout[-600:]!r}"]

    # Some clients upload, or remove a hidden file, only after close() has returned.
    deadline = time.monotonic() + PATIENCE_S
    for step in compared:
        while step not in problems:
            found = far_differences(far, f"bare-{step}", f"cached-{step}")
            if not found:
                break
            if time.monotonic() > deadline:
                problems[step] = found[:5]
            time.sleep(0.2)

    assert not problems, "\n".join(
        f"{step}: {problem}" for step, found in problems.items() for problem in found)
    return compared

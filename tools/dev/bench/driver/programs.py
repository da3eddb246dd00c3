"""The rows in which real programs work on many small files, over a real sshfs."""

import contextlib
import os
import random
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from . import clients, relay
from .contenders import CREMAFS, RCLONE
from .processes import Command, Failure
from .stage import Entrant, Sample, Stage
from .units import KIB

PAUSE_S = 25  # past every time-out: sshfs's 20 s are the longest
PAST_NEGATIVE_TTL_S = 1.5
TREE_FILES, TREE_FOLDERS = 760, 40
ARCHIVE_FILES, ARCHIVE_FOLDERS = 80, 6
SAMPLE_FILES, SAMPLE_BYTES, SAMPLE_READERS = 1000, 110 * KIB, 4
HEADER_FOLDERS, HEADERS, PACKAGES = 6, 120, 40
LONG_AGO_S = 1_600_000_000

# Or git would read every file again, since sshfs has other inode numbers and no ctime.
GIT = ["git", "-c", "core.checkStat=minimal", "-c", "core.trustCtime=false"]


@dataclass(frozen=True)
class Link:
    round_trip_ms: float = 10
    bytes_per_second: float = float("inf")


class SshfsStage(Stage):
    """Its counts are of SFTP, and its delay never changes."""

    def set_latency(self, latency: str) -> None:
        pass

    def counts(self) -> dict[str, int]:
        requests, moved_bytes = struct.unpack("QQ", (self.folder / "counts").read_bytes())
        return {"calls": requests, "read_bytes": moved_bytes, "write_bytes": 0, "in_flight": 0}


@contextlib.contextmanager
def mount(entrant: Entrant, link: Link = Link()) -> Iterator[Stage]:
    """Everything is at its defaults, but that rclone has its cache turned on."""
    settings = entrant.settings
    folder = Path(tempfile.mkdtemp(dir=settings.scratch))
    backing, view = folder / "sshfs", folder / "mount"
    servers: dict[str, Command] = {
        CREMAFS: [settings.programs.cremafs, backing, view, "-f",
                  *(f"-o{options}" for options in settings.cremafs_options)],
        RCLONE: ["rclone", "mount", backing, view, "--config", folder / "rclone.conf",
                 "--vfs-cache-mode", "full", "--cache-dir", folder / "cache"]}
    (folder / "counts").write_bytes(bytes(16))
    (folder / "relay.py").symlink_to(relay.__file__)  # sshfs would split a path at its spaces
    ssh = (f"{sys.executable} -I {folder}/relay.py {link.round_trip_ms} {link.bytes_per_second}"
           f" {folder}/counts")
    with contextlib.closing(SshfsStage(folder, entrant.deadline)) as stage:
        stage.serve("sshfs", ["sshfs", f"relay:{settings.data.folder}", backing, "-f",
                              "-o", f"ssh_command={ssh}"], backing)
        if entrant.name in servers:
            stage.serve(entrant.name, servers[entrant.name], view)
        yield stage


def make_tree(top: Path, files: int, folders: int) -> None:
    """As in source trees, both the files and the folders are of very different sizes."""
    chance = random.Random(1)
    places = [top]
    for number in range(folders - 1):
        places.append(chance.choice(places[:1 + number // 3]) / f"{chance.getrandbits(24):x}")
    for place in places:
        place.mkdir(parents=True)
    weights = [chance.lognormvariate(0, 1) for _ in places]
    for place in places + chance.choices(places, weights, k=files - folders):
        path = place / f"{chance.getrandbits(40):x}.c"
        path.write_text(chance.randbytes(int(chance.lognormvariate(7.6, 1))).hex("\n", 32))
        os.utime(path, (LONG_AGO_S, LONG_AGO_S))


def provide_repository(source: Path) -> None:
    if (source / "tree").exists():
        return
    make_tree(source / "tree", TREE_FILES, TREE_FOLDERS)
    for step in ("init -q", "add .", "commit -qm files", "gc -q"):
        subprocess.run([*GIT, "-c", "user.name=bench", "-c", "user.email=", *step.split()],
                       cwd=source / "tree", check=True)


def timed(stage: Stage, command: Command, files: int, expected_lines: int = 0) -> Sample:
    started = time.perf_counter()
    lines = stage.run("program", command).splitlines()
    seconds = time.perf_counter() - started
    if len(lines) != expected_lines:
        raise Failure(f"{command[0]} printed {len(lines)} lines, not {expected_lines}")
    return {"seconds": seconds, "operations": files}


def git_status(stage: Stage) -> Sample:
    return timed(stage, [*GIT, "-C", "tree", "status", "--porcelain"], TREE_FILES)


def grep(stage: Stage) -> Sample:
    return timed(stage, ["grep", "-rc", "--exclude-dir=.git", "needle\\|cafe", "tree"], TREE_FILES,
                 expected_lines=TREE_FILES)


def on_tree(entrant: Entrant, program: Callable[[Stage], Sample], is_later: bool) -> Sample:
    provide_repository(entrant.settings.data.folder)
    with mount(entrant) as stage:
        if is_later:
            program(stage)
            time.sleep(PAUSE_S)
        return stage.measure(lambda: program(stage))


def provide_searched_files(source: Path) -> None:
    chance = random.Random(1)
    texts = {f"include/{chance.randrange(HEADER_FOLDERS)}/{number}.h": f"int v{number};\n"
             for number in range(HEADERS)}
    texts["main.c"] = "".join(f"#include <{number}.h>\n" for number in range(HEADERS))
    texts |= {f"python/p{number}/__init__.py": f"v = {number}\n" for number in range(PACKAGES)}
    for name, text in texts.items():
        path = source / "searched" / name
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
            os.utime(path, (LONG_AGO_S, LONG_AGO_S))


def compile_headers(stage: Stage) -> Sample:
    folders = [f"-Isearched/include/{number}" for number in range(HEADER_FOLDERS)]
    return timed(stage, ["cc", "-fsyntax-only", *folders, "searched/main.c"], HEADERS)


def import_packages(stage: Stage) -> Sample:
    imports = "; ".join(f"import p{number}" for number in range(PACKAGES))
    script = f"import sys; sys.path.append('searched/python'); {imports}"
    return timed(stage, [sys.executable, "-IB", "-c", script], PACKAGES)


def searching(entrant: Entrant, program: Callable[[Stage], Sample]) -> Sample:
    """The second run, once what was missing in the first has expired."""
    provide_searched_files(entrant.settings.data.folder)
    with mount(entrant) as stage:
        program(stage)
        time.sleep(PAST_NEGATIVE_TTL_S)
        return stage.measure(lambda: program(stage))


def shuffled(entrant: Entrant) -> Sample:
    names = [f"samples/{number}" for number in range(SAMPLE_FILES)]
    entrant.settings.data.provide(names, SAMPLE_BYTES)
    steps = [("list", "samples", SAMPLE_FILES)]
    steps += [("file", name, SAMPLE_BYTES) for name in random.Random(1).sample(names, len(names))]
    with mount(entrant) as stage:
        return stage.measure(lambda: clients.read(stage, steps, SAMPLE_READERS))


def untar(entrant: Entrant) -> Sample:
    scratch = entrant.settings.scratch
    if not (scratch / "unpacked").exists():
        make_tree(scratch / "unpacked", ARCHIVE_FILES, ARCHIVE_FOLDERS)
        subprocess.run(["tar", "-cf", "archive.tar", "unpacked"], cwd=scratch, check=True)
    command = ["sh", "-c", 'tar -xf "$0" && rm -r unpacked', f"{scratch}/archive.tar"]
    with mount(entrant) as stage:
        return stage.measure(lambda: timed(stage, command, ARCHIVE_FILES))

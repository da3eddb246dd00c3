"""A stage is one contender, freshly mounted on a slowfs of its own, with meters on both."""

import contextlib
import json
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from .contenders import AMPLE_SIZE, SERVERS, Plan, Programs
from .data import Data
from .processes import Child, Command, Deadline, Failure
from .scratch import clear_away, mounts_under

# Figures by name. A client reports `seconds` and `operations`, and what else it knows.
Sample = dict[str, float]

LATENCY = "2ms"
QUIET_S = 0.02
PATIENCE_S = 1.0


@dataclass(frozen=True)
class Settings:
    programs: Programs
    cremafs_options: tuple[str, ...]
    seconds: float
    scratch: Path
    disk_scratch: Path
    data: Data


class Stage:
    def __init__(self, folder: Path, deadline: Deadline) -> None:
        self.folder = folder
        self.deadline = deadline
        self.children: list[Child] = []
        self.path = folder / "slow"  # where clients work
        self.memcached: Child | None = None

    def start(self, name: str, command: Command, output: int | None = None) -> Child:
        self.children.append(Child(name, command, self.folder / f"{name}.log", output))
        return self.children[-1]

    def serve(self, name: str, command: Command, path: Path) -> None:
        """The newest server is the one that is measured."""
        def is_mounted() -> bool:
            self.server.check_running()
            return bool(mounts_under(path))

        path.mkdir(exist_ok=True)
        self.path, self.command = path, command
        self.server = self.start(name, command)
        self.deadline.wait_until(is_mounted)
        self.run("stat", ["stat", "."])  # returns once the server answers

    def restart(self, while_stopped: Callable[[], None]) -> None:
        """Stops the newest server cleanly, and starts it again."""
        self.server.ask_to_end(self.deadline.left_s())
        self.deadline.wait_until(lambda: not mounts_under(self.path))
        while_stopped()
        self.serve(self.server.name, self.command, self.path)

    def run(self, name: str, command: Command) -> bytes:
        """Runs a client in the mount, and returns its output."""
        client = self.start(name, ["env", "-C", self.path, *command], subprocess.PIPE)
        return client.output(self.deadline)

    def tell_slowfs(self, command: str) -> list[str]:
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(self.deadline.left_s())
                connection.connect(str(self.folder / "control"))
                connection.sendall(f"{command}\n".encode())
                with connection.makefile() as answer:
                    *lines, status = answer.read().splitlines() or ["no answer"]
        except OSError as error:
            raise Failure(f"slowfs: {command}: {error}") from None
        if status != "ok":
            raise Failure(f"slowfs: {command}: {status}")
        return lines

    def set_latency(self, latency: str) -> None:
        self.tell_slowfs(f"latency all {latency}")

    def counts(self) -> dict[str, int]:
        return {name: int(value) for name, value in map(str.split, self.tell_slowfs("counts"))}

    def settled_counts(self) -> dict[str, int]:
        """Lets late calls end, such as read-ahead, but does not wait for an endless download."""
        counts = self.counts()
        for _ in range(round(PATIENCE_S / QUIET_S)):
            time.sleep(QUIET_S)
            before, counts = counts, self.counts()
            if counts == before and not counts["in_flight"]:
                break
        return counts

    def stat(self, key: str) -> float:
        return float(json.loads(self.run("cat", ["cat", ".crema/stats.json"]))[key])

    def measure(self, client: Callable[[], Sample], latency: str = LATENCY) -> Sample:
        """Only here is the backing slow: mounting and warming up need not take long."""
        before = self.settled_counts()
        self.set_latency(latency)
        cpu_before_s = self.server.cpu_s()
        memcached_before_s = self.memcached.cpu_s() if self.memcached else 0
        sample = client()
        if self.memcached:
            memcached_s = self.memcached.cpu_s() - memcached_before_s
            sample["memcached_us_a_read"] = 1e6 * memcached_s / sample["operations"]
        cpu_s = self.server.cpu_s() - cpu_before_s
        self.set_latency("0")
        moved = {name: count - before[name] for name, count in self.settled_counts().items()}
        return sample | {
            "per_second": sample["operations"] / sample["seconds"],
            "cpu_percent": 100 * cpu_s / sample["seconds"],
            "backing_calls": moved["calls"],
            "backing_bytes": moved["read_bytes"] + moved["write_bytes"],
        }

    def close(self) -> None:
        """A client that hangs in a mount is freed only by its server's death: kill, then wait."""
        for child in reversed(self.children):
            child.ask_to_end(PATIENCE_S)
        for child in self.children:
            child.process.kill()
        for child in self.children:
            child.process.wait()
        clear_away(self.folder)


@dataclass(frozen=True)
class Entrant:
    """One contender in one row."""

    name: str
    settings: Settings
    deadline: Deadline

    @contextlib.contextmanager
    def mount(self, *cremafs_options: str, size: str = AMPLE_SIZE, cache: Path | None = None,
              prepare: Callable[[Stage], tuple[str, ...]] | None = None) -> Iterator[Stage]:
        """`prepare` runs before the servers start, and returns more options."""
        settings = self.settings
        folder = Path(tempfile.mkdtemp(dir=settings.scratch))
        with contextlib.closing(Stage(folder, self.deadline)) as stage:
            cremafs_options += (prepare(stage) if prepare else ()) + settings.cremafs_options
            plan = Plan(settings.programs, settings.data.folder, folder / "slow", folder / "mount",
                        folder, cache or folder / "cache", size, cremafs_options)
            stage.serve("slowfs", [plan.programs.slowfs, plan.source, plan.backing, "-f",
                                   "-o", f"control={folder / 'control'}"], plan.backing)
            if server := SERVERS[self.name]:
                stage.serve(self.name, server(plan), plan.mount)
            yield stage

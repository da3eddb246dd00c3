"""One test's scratch directory, servers and processes, all gone when it ends.

The usual stack is:  rig.source  <-  rig.slow (slowfs)  <-  rig.mount() (cremafs)
A test changes `source` to act from outside, asks `slow` what was fetched, and uses the mount.
"""

import functools
import itertools
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from .reclaim import Refaults
from .servers import Cremafs, Memcached, Slowfs, Sshfs
from .threads import are_idle
from .waiting import PATIENCE_S, SLOWDOWN, Child, wait_until
from .watchdog import Watchdog

# Pages of a file that changed less than a clock tick ago are not trusted, and are read again.
SETTLE_S = 0.06

LONG_AGO_NS = 10**18 + 1  # not in whole seconds, which would make the pages racy for longer

SANITIZER_REPORT = re.compile(r"Sanitizer|runtime error:")


class Build:
    def __init__(self, directory):
        self.directory = directory.resolve()
        self.cremafs = self.directory / "bin/cremafs"
        self.slowfs = self.directory / "bin/slowfs"
        self.cremasim = self.directory / "bin/cremasim"
        self.cremactl = self.directory / "bin/cremactl"
        cache = self.directory / "CMakeCache.txt"
        text = cache.read_text() if cache.exists() else ""
        settings = dict(re.findall(r"\n(CREMA_\w+):\w+=(.*)", text))
        self.features = settings.get("CREMA_FEATURES", "")
        self.sanitizers = settings.get("CREMA_SANITIZE", "")
        self.sanitized = bool(self.sanitizers)

    def require(self, feature):
        if feature not in self.features.split():
            pytest.skip(f"the build lacks the feature {feature}")


class Rig:
    def __init__(self, build, variant, time_limit_s):
        self.build = build
        self.variant = variant
        self.time_limit_s = time_limit_s * SLOWDOWN
        self.servers = []
        self.processes = []
        self.numbers = itertools.count(1)
        self.scratch = Path(tempfile.mkdtemp(prefix="cremafs-test-")).resolve()
        self.scratch.chmod(0o755)
        self.source = self.new_directory("source")
        self.refaults = Refaults()
        self.watchdog = Watchdog(self.time_limit_s, self.scratch)

    def __enter__(self):
        self.old_umask = os.umask(0o022)
        return self

    def __exit__(self, *_):
        os.umask(self.old_umask)
        problems = self._finish_servers()
        if not self.watchdog.finish():
            problems = [f"the test ran past its limit of {self.time_limit_s} s"]
        for process in self.processes:
            process.wait(PATIENCE_S)
        for path in sorted(self.scratch.glob("log-*")):
            text = path.read_text(errors="replace")
            print(text, end="", file=sys.stderr)
            if SANITIZER_REPORT.search(text):
                problems.append("a sanitizer made a report")
        subprocess.run(["rm", "-rf", "--one-file-system", self.scratch], check=False)
        assert not problems, "; ".join(problems)

    def _finish_servers(self):
        problems = []
        running = [server for server in self.servers if not server.finished]
        steps = [functools.partial(server.send, "heal") for server in running
                 if isinstance(server, Slowfs)]
        for step in steps + [server.finish for server in reversed(running)]:
            try:
                step()
            except Exception as error:
                problems.append(str(error))
        return problems

    # Files

    def new_path(self, purpose):
        return self.scratch / f"{purpose}-{next(self.numbers)}"

    def new_directory(self, purpose):
        path = self.new_path(purpose)
        path.mkdir()
        return path

    def put(self, name, data):
        """Writes a file in the source, behind the mount's back. Returns the data."""
        path = self.source / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        return data

    def age(self):
        """Makes the source's files look long unchanged, so that their opens can be deferred."""
        for path in self.source.rglob("*"):
            if path.is_file() and not path.is_symlink():
                os.utime(path, ns=(LONG_AGO_NS, LONG_AGO_NS))

    def stored(self, name):
        """What a file in the source holds."""
        return (self.source / name).read_bytes()

    def settle(self):
        time.sleep(SETTLE_S)

    # Processes

    def watch(self, pid):
        """Has the process killed at the end of the test, if it lives that long."""
        self.watchdog.watch(pid)

    def await_idle(self):
        """Until the servers have ended what they do in the background. Silence at the backing
        would not show that: on a busy machine a thread can wait long for a core."""
        pids = [server.process.pid for server in self.servers if not server.finished]
        wait_until(lambda: are_idle(pids) and self.slow.count("in_flight") == 0,
                   "the servers to be idle")

    def environment(self):
        """Sends sanitizer reports to files, since a daemon in the background has no stderr."""
        environment = dict(os.environ)
        for name in ("ASAN_OPTIONS", "UBSAN_OPTIONS", "TSAN_OPTIONS"):
            environment[name] = f"{environment.get(name, '')}:log_path={self.scratch}/log-{name}"
        environment["ASAN_OPTIONS"] += ":verify_asan_link_order=0"  # tests preload libraries
        return environment

    def seeded(self, seed=1):
        """For a daemon's `env`. Which keys collide in its sketches is otherwise left to chance."""
        return {"LD_PRELOAD": str(self.build.directory / "tests/preload/fixed_seed.so"),
                "RANDOM_SEED": str(seed)}

    def start(self, command, env=None, **options):
        require_program(command[0])
        options = {"stdin": subprocess.DEVNULL, "cwd": self.scratch, **options}
        process = subprocess.Popen(command, env={**self.environment(), **(env or {})}, **options)
        self.watch(process.pid)
        self.processes.append(process)
        return process

    def attempt(self, *command, **options):
        """Runs a program to its end, whatever its exit status."""
        process = self.start(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
                             errors="replace", **options)
        output, errors = process.communicate()
        assert not SANITIZER_REPORT.search(errors), errors
        return subprocess.CompletedProcess(command, process.returncode, output, errors)

    def run(self, *command, **options):
        """Runs a program that must succeed, and returns its output."""
        result = self.attempt(*command, **options)
        assert result.returncode == 0, f"{command}:\n{result.stdout[-2000:]}{result.stderr[-2000:]}"
        return result.stdout

    def fork(self, function, *arguments):
        child = Child(function, *arguments)
        self.watch(child.pid)
        return child

    # Lower tiers. Both return options for mount().

    def disk_tier(self, size="128M"):
        return {"disk": self.new_path("disk"), "disk_size": size}

    def shared_tier(self, *servers):
        key = self.new_path("key")
        key.touch(0o600)
        key.write_bytes(os.urandom(32))
        addresses = [server.address for server in servers or [self.memcached()]]
        return {"shared": "+".join(addresses), "shared_key": key}

    def memcached(self, **options):
        self.build.require("memcached")
        return Memcached(self, **options)

    # Mounts

    @functools.cached_property
    def slow(self):
        return self.slowfs()

    def slowfs(self, *options, at=None, source=None):
        return Slowfs(self, source or self.source, at or self.new_directory("slow"), options)

    def sshfs(self, *options, at=None, prepare=None):
        """`prepare` runs in the server's process."""
        if not Sshfs.SFTP_SERVER.exists():
            pytest.skip(f"{Sshfs.SFTP_SERVER} is not installed")
        return Sshfs(self, self.source, at or self.new_directory("sshfs"), options, prepare)

    def tmpfs(self, options="defaults", at=None):
        path = at or self.new_directory("tmpfs")
        self.run("mount", "-t", "tmpfs", "-o", options, "tmpfs", path)
        return path

    def mount(self, *flags, backing=None, at=None, prepare=None, env=None, program=None,
              **settings):
        """Mounts cremafs with `-o flag,setting=value`, by default on `slow`, whose counts then
        start from zero. `prepare` runs in the daemon's process before the daemon does."""
        settings = {"size": "64M", **self.variant, **settings}
        options = [*flags, *(f"{name}={value}" for name, value in settings.items())]
        backing = backing or self.slow
        path = at or self.new_directory("mount")
        self.settle()
        command = [program or self.build.cremafs, backing, path, "-f", "-o", ",".join(options)]
        mount = Cremafs(self, command, path, preexec_fn=prepare, env=env)
        if isinstance(backing, Slowfs):
            backing.send("reset")
        return mount


def require_program(program):
    """A missing outside program skips the test. One of the build's own is a failure."""
    if isinstance(program, str) and not shutil.which(program):
        pytest.skip(f"{program} is not installed")

"""The servers that tests run, each a child process in the foreground."""

import json
import os
import re
import signal
import socket
import subprocess
from pathlib import Path

from .files import KIB, MIB, outcome
from .waiting import PATIENCE_S, wait_until
from .watchdog import detach, mount_points


def is_mounted(path):
    return str(path) in mount_points()


def memory_of(pid, name):
    """A line of the process's status in bytes; 0 once it has ended."""
    status = outcome(Path(f"/proc/{pid}/status").read_text)
    line = re.search(rf"^{name}:\s*(\d+) kB", status, re.MULTILINE)
    return int(line[1]) * KIB if line else 0


def has_ended(pid):
    return memory_of(pid, "VmRSS") == 0


def has_called_exec(pid):
    forked_without_exec = 0x40
    fields = outcome(Path(f"/proc/{pid}/stat").read_text).rpartition(")")[2].split()
    return len(fields) > 6 and not int(fields[6]) & forked_without_exec


def children_of(pid):
    return [int(name) for name in os.listdir("/proc") if name.isdigit() and
            f"\nPPid:\t{pid}\n" in outcome(Path(f"/proc/{name}/status").read_text)]


class Server:
    """`server / "name"` is a path in its mount."""

    def __init__(self, rig, command, path, **popen_options):
        self.rig = rig
        self.path = path
        self.log_path = rig.new_path("log")
        self.finished = False
        before = mount_points().get(str(path))
        with open(self.log_path, "wb") as log:
            popen_options = {"stdout": log, "stderr": log, **popen_options}
            self.process = rig.start(command, **popen_options)
        rig.servers.append(self)
        wait_until(lambda: mount_points().get(str(path)) != before or not self.is_running(),
                   f"the mount at {path}")
        assert self.is_running(), f"{command} ended at once:\n{self.log()}"
        os.stat(path)  # returns once the server answers

    def __truediv__(self, name):
        return self.path / name

    def __fspath__(self):
        return str(self.path)

    def is_running(self):
        return self.process.poll() is None

    def log(self):
        return self.log_path.read_text(errors="replace")

    def wait(self, seconds=PATIENCE_S):
        self.finished = True
        return self.process.wait(seconds)

    def kill(self):
        """Leaves a dead mount behind."""
        self.process.kill()
        self.wait()

    def vanish(self):
        """Goes away as a lost server does, and leaves the bare mount point."""
        self.kill()
        detach(self.path)

    def finish(self):
        self.vanish()


class Slowfs(Server):
    """tools/dev/slowfs. `slowfs --help` lists the commands for send()."""

    def __init__(self, rig, source, path, options):
        self.socket_path = rig.new_path("control")
        options = ",".join([f"control={self.socket_path}", *options])
        super().__init__(rig, [rig.build.slowfs, source, path, "-f", "-o", options], path)

    def send(self, command):
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(self.socket_path))
            connection.sendall(command.encode() + b"\n")
            with connection.makefile() as answer:
                *lines, status = answer.read().splitlines()
        assert status == "ok", f"slowfs: {command}: {status}"
        return lines

    def counts(self):
        return {name: int(value) for name, value in map(str.split, self.send("counts"))}

    def count(self, name):
        return self.counts()[name]

    def wait_for(self, name, least=1):
        wait_until(lambda: self.count(name) >= least, f"slowfs's {name} to reach {least}")


class Sshfs(Server):
    """A real sshfs, talking to sftp-server over a socket pair."""

    SFTP_SERVER = Path("/usr/lib/openssh/sftp-server")

    def __init__(self, rig, source, path, options, prepare=None):
        ours, theirs = socket.socketpair()
        with ours, theirs:
            rig.start([self.SFTP_SERVER], stdin=theirs, stdout=theirs, preexec_fn=prepare)
            command = ["sshfs", f":{source}", path, "-f", "-o", ",".join(["passive", *options])]
            super().__init__(rig, command, path, stdin=ours, stdout=ours)


class Memcached:
    """A real memcached on loopback, on a port of the kernel's choice unless it is given one."""

    def __init__(self, rig, port=-1):
        port_path = rig.new_path("port")
        self.process = rig.start(
            ["memcached", "-l", "127.0.0.1", "-p", str(port), "-m", "256", "-t", "1", "-u", "root"],
            env={"MEMCACHED_PORT_FILENAME": str(port_path)})
        wait_until(port_path.exists, "memcached to listen")
        self.port = int(port_path.read_text().split()[-1])
        self.address = f"127.0.0.1:{self.port}"

    def ask(self, command):
        with socket.create_connection(("127.0.0.1", self.port), PATIENCE_S) as connection:
            connection.sendall(command.encode() + b"\r\nquit\r\n")
            with connection.makefile() as answer:
                return answer.read()

    def items(self):
        return int(re.search(r"STAT curr_items (\d+)", self.ask("stats"))[1])

    def kill(self):
        self.process.kill()
        self.process.wait(PATIENCE_S)


class Cremafs(Server):
    def stats(self):
        return json.loads((self / ".crema/stats.json").read_text())

    def stat(self, name):
        return self.stats()[name]

    def memory_bytes(self, name):
        return memory_of(self.process.pid, name)

    def restart(self, *options, **popen_options):
        """Returns the new daemon's pid."""
        self.rig.run(self.rig.build.cremactl, "restart", self.path, "-o", ",".join(options),
                     **popen_options)
        return self.stat("daemon_pid")

    def crash(self, signal_number=signal.SIGKILL):
        """Kills a daemon that has `respawn`. Returns the pid of the next one."""
        pid = self.stat("daemon_pid")
        os.kill(pid, signal_number)
        wait_until(lambda: outcome(self.stat, "daemon_pid") not in (pid, "ECONNABORTED", "EIO"),
                   "a new daemon")
        return self.stat("daemon_pid")

    def is_dead(self):
        """A call that meets the connection as it is being closed is cut off instead."""
        return (outcome(os.listdir, self) in ("ECONNABORTED", "ENOTCONN") and
                outcome(os.listdir, self) == "ENOTCONN" and is_mounted(self.path))

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def assert_within_memory_bound(self, size, meta_size=32 * MIB):
        """The documented bound on peak RSS. Sanitizers spend far more, so it cannot bind them."""
        if not self.rig.build.sanitized:
            peak_mib = self.memory_bytes("VmHWM") / MIB
            assert peak_mib < (1.05 * size + meta_size) / MIB + 32

    def stop(self, signal_number=signal.SIGTERM, seconds=PATIENCE_S):
        assert self.is_running(), f"cremafs died with {self.wait()}"
        self.process.send_signal(signal_number)
        try:
            status = self.wait(seconds)
        except subprocess.TimeoutExpired:
            raise AssertionError(f"cremafs still runs {seconds} s after the signal") from None
        assert status == 0, f"cremafs exited with {status}"
        assert not is_mounted(self.path), "cremafs left its mount behind"

    def finish(self):
        self.stop()

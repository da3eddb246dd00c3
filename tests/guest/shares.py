"""New folders on the guest's NFS and SMB servers, mounted by the kernel's own clients.

`share / "name"` is a path in the bare mount, `share.far` is the server's disk, and `share.other`
is the same folder on another client.
"""

import functools
import os
import re
import secrets
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

from harness.backings import Folder
from harness.files import outcome
from harness.waiting import wait_until


class Share:
    def __init__(self, rig, export):
        self.rig = rig
        self.far = Folder(tempfile.mkdtemp(dir=export))
        self.far.path.chmod(0o755)

    def __truediv__(self, name):
        return self.path / name

    def __fspath__(self):
        return str(self.path)

    def mount(self, kind, source, options):
        path = self.rig.new_directory(kind)
        self.rig.run("mount", "-t", kind, source, path, "-o", options)
        return path


class Nfs(Share):
    def __init__(self, rig, version, export="/srv/export"):
        super().__init__(rig, export)
        self.version = version
        self.path = self.new_client(version)

    def new_client(self, version):
        return self.mount("nfs", f"127.0.0.1:{self.far.path}", f"vers={version},nosharecache")

    @functools.cached_property
    def other(self):
        """Two mounts of one NFSv4 minor version would share their locks and delegations."""
        return self.new_client("4.1")

    def calls(self):
        """How often this mount has sent each operation."""
        table = Path("/proc/self/mountstats").read_text()
        section = table.split(f" mounted on {self.path} ")[1].split("\ndevice ")[0]
        counts = re.findall(r"(\w+): (\d+)", section.split("per-op statistics")[1])
        # The lease is renewed by a timer.
        return {name: int(count) for name, count in counts if name != "SEQUENCE" and count != "0"}

    def read_calls(self):
        """Newer kernels read with READ_PLUS."""
        return sum(self.calls().get(name, 0) for name in ("READ", "READ_PLUS"))


@functools.cache
def start_samba():
    """Returns the password of alice, made up for this boot."""
    def is_listening():
        with socket.socket() as connection:
            return outcome(connection.connect, ("127.0.0.1", 445)) is None

    password = secrets.token_hex()
    subprocess.run(["smbpasswd", "-s", "-a", "alice"], input=f"{password}\n" * 2, text=True,
                   check=True)
    subprocess.run(["systemctl", "start", "--job-mode=ignore-dependencies", "smbd"], check=True)
    wait_until(is_listening, "Samba to listen")
    return password


class Smb(Share):
    def __init__(self, rig):
        super().__init__(rig, "/srv/smb")
        shutil.chown(self.far.path, "alice", "alice")
        self.path = self.new_client()

    def new_client(self):
        return self.mount("cifs", f"//127.0.0.1/share/{self.far.path.name}",
                          f"username=alice,password={start_samba()},nosharesock")

    @functools.cached_property
    def other(self):
        return self.new_client()


def give(path, user, mode, group=None):
    os.chown(path, user, user if group is None else group)
    path.chmod(mode)

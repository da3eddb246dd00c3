"""The backings that people really have, each run from its packaged program.

    backing = backings.start("rclone")
    backing.far.write("file", data)        # another client's change
    mount = rig.mount(backing=backing)     # `backing / "file"` is the bare path
    backing.far.read("file")               # what the server holds
"""

import os
import shutil
import signal
import stat
import time
from pathlib import Path

import pytest

from . import s3, web
from .files import replace_file
from .rig import require_program
from .servers import Server, Sshfs
from .waiting import outlast_ttl, wait_until
from .watchdog import mount_points

# By default the kernel keeps a FUSE backing's names and attributes for 1 s.
PAST_KERNEL_CACHE_S = 1.1

# An mtime that no later version of a file shares, even in whole seconds.
LONG_AGO = 10**9
# One that is also too recent to be taken for a build tool's constant.
LAST_YEAR = int(time.time()) - 365 * 86400


class Folder:
    """A far side: the files as their server holds them, reached past the backing's client."""

    def __init__(self, path):
        self.path = Path(path)

    def read(self, name):
        """A symbolic link reads as its target, as it does in a bucket."""
        path = self.path / name
        return os.readlink(bytes(path)) if path.is_symlink() else path.read_bytes()

    def write(self, name, data, mtime=None):
        """Makes a file, or rewrites it in place. Returns the data."""
        (self.path / name).parent.mkdir(parents=True, exist_ok=True)
        (self.path / name).write_bytes(data)
        if mtime:
            os.utime(self.path / name, (mtime, mtime))
        return data

    def replace(self, name, data):
        """Puts another file in its place. Returns the data."""
        replace_file(self.path / name, data)
        return data

    def remove(self, name):
        (self.path / name).unlink()

    def names(self, folder=""):
        """The regular files and symbolic links at any depth, relative to the folder."""
        top = self.path / folder
        return sorted(str(path.relative_to(top)) for path in top.rglob("*")
                      if stat.S_IFMT(path.lstat().st_mode) in (stat.S_IFREG, stat.S_IFLNK))


class Overlay:
    """An overlayfs. Its layers may not change while it is mounted, so `far` is the mount itself."""

    def __init__(self, rig, lower):
        if os.geteuid() != 0:
            pytest.skip("overlayfs needs root")
        self.path, upper, work = map(rig.new_directory, ("overlay", "upper", "work"))
        lower = lower or rig.new_directory("lower")
        result = rig.attempt("mount", "-t", "overlay", "overlay", self.path,
                             "-o", f"lowerdir={lower},upperdir={upper},workdir={work}")
        if result.returncode != 0:
            pytest.skip(f"overlayfs cannot be mounted here: {result.stderr}")
        self.far, self.upper = Folder(self.path), Folder(upper)

    def __truediv__(self, name):
        return self.path / name

    def __fspath__(self):
        return str(self.path)


class ReconnectingSshfs(Server):
    """sshfs starts a new sftp-server, in place of ssh, for each connection."""

    def __init__(self, rig, source, options):
        self.pid_path = rig.new_path("pid")
        ssh = write_script(rig.new_path("ssh"),
                           f"echo $$ >'{self.pid_path}'; exec {Sshfs.SFTP_SERVER}")
        path = rig.new_directory("sshfs")
        options = ",".join(["reconnect", f"ssh_command={ssh}", *options])
        super().__init__(rig, ["sshfs", f"localhost:{source}", path, "-f", "-o", options], path)

    def drop_connection(self):
        """Returns once sshfs has connected again."""
        def has_reconnected():
            try:
                os.statvfs(self.path)
            except OSError:
                return False
            return self.pid_path.read_text() != old

        old = self.pid_path.read_text()
        os.kill(int(old), signal.SIGKILL)
        wait_until(has_reconnected, "sshfs to reconnect")


def write_script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


class Backings:
    """Starts backings. Each has `path`, `far` and the `/` operator, and ends with the test."""

    def __init__(self, rig, s3_server):
        self.rig = rig
        self.s3_server = s3_server

    def start(self, kind, *options):
        """Starts a backing by the name of its method, with `-` for `_`."""
        return getattr(self, kind.replace("-", "_"))(*options)

    def rclone(self, *options, subtype=None):
        """On S3, in the default mode. With a `subtype`, the mount does not show as rclone's."""
        bucket = s3.Bucket(self.s3_server())
        return self._rclone(
            f":s3:{bucket.name}", bucket, "--s3-provider=Minio", f"--s3-endpoint={s3.ENDPOINT}",
            f"--s3-region={s3.REGION}", f"--s3-access-key-id={s3.ACCESS_KEY}",
            f"--s3-secret-access-key={s3.SECRET_KEY}", *options, subtype=subtype,
            preexec_fn=bucket.server.enter_network)

    def rclone_writes(self, *options, subtype=None):
        """It uploads a file 5 s after its close, unless told otherwise by --vfs-write-back."""
        return self.rclone("--vfs-cache-mode=writes", *options, subtype=subtype)

    def rclone_disguised(self, *options):
        return self.rclone(*options, subtype="unknown")

    def rclone_writes_disguised(self, *options):
        return self.rclone_writes(*options, subtype="unknown")

    def rclone_caseless(self, *options):
        """On a local folder, in the default mode."""
        far = self._new_folder()
        return self._rclone(far.path, far, "--vfs-case-insensitive", *options)

    def rclone_http(self, *options, subtype=None):
        """Read-only, and every file is of unknown length."""
        far = self._new_folder()
        url = web.serve(self.rig, far.path)
        return self._rclone(":http:", far, f"--http-url={url}", *options, subtype=subtype)

    def rclone_http_disguised(self, *options):
        return self.rclone_http(*options, subtype="unknown")

    def s3fs(self, *options, flags=()):
        require_program("s3fs")
        bucket = s3.Bucket(self.s3_server())
        home, path = self.rig.new_directory("home"), self.rig.new_directory("s3fs")
        keys = home / "keys"
        keys.touch(0o600)
        keys.write_text(f"{s3.ACCESS_KEY}:{s3.SECRET_KEY}\n")
        options = [f"url={s3.ENDPOINT}", f"endpoint={s3.REGION}", "use_path_request_style",
                   f"passwd_file={keys}", *options]
        command = s3.in_clean_environment(home, "s3fs", bucket.name, path, "-f", *flags,
                                          "-o", ",".join(options))
        return with_far(Server(self.rig, command, path, preexec_fn=bucket.server.enter_network),
                        bucket)

    def s3fs_serial(self, *options):
        """One request at a time. Otherwise s3fs races its own release of a file with the next
        change of attributes, and under load now and then loses that change."""
        return self.s3fs(*options, flags=["-s"])

    def mergerfs(self, *options):
        """Of two branches, the far side and an empty one that takes no new files."""
        far, path = self._new_folder(), self.rig.new_directory("mergerfs")
        branches = f"{far.path}:{self.rig.new_directory('branch')}=NC"
        command = ["mergerfs", "-f", "-o", ",".join(["minfreespace=1M", *options]), branches, path]
        return with_far(Server(self.rig, command, path), far)

    def sshfs(self, *options):
        """With `-o reconnect`, which changes nothing until drop_connection()."""
        require_program(str(Sshfs.SFTP_SERVER))
        far = self._new_folder()
        return with_far(ReconnectingSshfs(self.rig, far.path, options), far)

    def sshfs_uncached(self, *options):
        return self.sshfs("dir_cache=no", *options)

    def overlayfs(self, lower=None):
        return Overlay(self.rig, lower)

    def _new_folder(self):
        return Folder(self.rig.new_directory("far"))

    def _rclone(self, remote, far, *options, subtype=None, **popen_options):
        require_program("rclone")
        home, path = self.rig.new_directory("home"), self.rig.new_directory("rclone")
        variables = {}
        if subtype:
            # rclone has no option for its subtype, but hands it to fusermount on the command line.
            for name in ("fusermount", "fusermount3"):
                write_script(home / name,
                             f'for word; do shift; set -- "$@" "$(printf %s "$word" | '
                             f'sed s/subtype=rclone/subtype={subtype}/)"; done\n'
                             f'exec {shutil.which("fusermount3")} "$@"')
            variables["PATH"] = f"{home}:{os.environ['PATH']}"
            options = [f"--devname={subtype}", *options]
        command = s3.in_clean_environment(home, "rclone", "mount", "--config=", remote, path,
                                          *options, **variables)
        server = Server(self.rig, command, path, **popen_options)
        assert mount_points()[str(path)][0] == f"fuse.{subtype or 'rclone'}"
        return with_far(server, far)


class View:
    """Lets one test run on the bare backing and through the mount: `top = view(backing)`."""

    def __init__(self, rig, is_bare):
        self.rig = rig
        self.is_bare = is_bare

    def __call__(self, backing, *flags, **settings):
        if self.is_bare:
            return backing.path
        return self.rig.mount(*flags, backing=backing, **settings).path

    def outlast_ttl(self):
        """Waits until an outside change is due. A mount needs `ttl=TTL`."""
        if self.is_bare:
            time.sleep(PAST_KERNEL_CACHE_S)
        else:
            outlast_ttl()


def with_far(server, far):
    server.far = far
    return server

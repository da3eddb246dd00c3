"""A real S3 server, and a small client that reads and changes its objects.

The server and its clients share a network namespace that has only loopback. So no client can reach
a cloud, and loopback's byte count is their traffic.
"""

import contextlib
import fcntl
import hashlib
import hmac
import http.client
import itertools
import os
import shutil
import socket
import struct
import time
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree

import pytest

from .system import checked, libc
from .waiting import PATIENCE_S, in_thread, wait_until

CLONE_NEWNET = 0x40000000
ADDRESS = ("127.0.0.1", 9000)
HOST = "%s:%d" % ADDRESS
ENDPOINT = f"http://{HOST}"
REGION = "us-east-1"
ACCESS_KEY, SECRET_KEY = "made-up-access-key", "made-up-secret-key"


def find_minio():
    """On the PATH, or where tools/packages.sh puts it."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return shutil.which("minio") or shutil.which("minio", path=cache / "cremafs/conda/bin")


def in_clean_environment(home, *command, **variables):
    """Keeps the user's keys, proxies and settings from a program."""
    variables = {"PATH": os.environ["PATH"], "HOME": home, **variables}
    return ["env", "-i", *(f"{name}={value}" for name, value in variables.items()), *command]


def leave_the_network():
    set_interface_flags, up = 0x8914, 1
    checked(libc.unshare(CLONE_NEWNET))
    with socket.socket() as handle:
        fcntl.ioctl(handle, set_interface_flags, struct.pack("16sH22x", b"lo", up))


def signed_headers(method, path, query, headers):
    """AWS Signature Version 4."""
    now, payload = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()), "UNSIGNED-PAYLOAD"
    headers = {"host": HOST, "x-amz-content-sha256": payload, "x-amz-date": now, **headers}
    headers = dict(sorted(headers.items()))
    names, scope = ";".join(headers), f"{now[:8]}/{REGION}/s3/aws4_request"
    request = [method, path, query, *map(":".join, headers.items()), "", names, payload]
    digest = hashlib.sha256("\n".join(request).encode()).hexdigest()
    signature = f"AWS4{SECRET_KEY}".encode()
    for text in [*scope.split("/"), f"AWS4-HMAC-SHA256\n{now}\n{scope}\n{digest}"]:
        signature = hmac.digest(signature, text.encode(), "sha256")
    return {**headers, "authorization": f"AWS4-HMAC-SHA256 Credential={ACCESS_KEY}/{scope}, "
                                        f"SignedHeaders={names}, Signature={signature.hex()}"}


class Minio:
    def __init__(self, rig):
        program = find_minio()
        if not program:
            pytest.skip("minio, the S3 server, is not installed")
        if rig.attempt("unshare", "--net", "true").returncode != 0:
            pytest.skip("the S3 server needs a network namespace, and so root")
        self.numbers = itertools.count(1)
        home = rig.new_directory("minio")
        command = in_clean_environment(
            home, program, "server", "--quiet", "--address", HOST, home / "data",
            MINIO_ROOT_USER=ACCESS_KEY, MINIO_ROOT_PASSWORD=SECRET_KEY, MINIO_BROWSER="off",
            MINIO_UPDATE="off", MINIO_API_ODIRECT="off")
        with open(rig.new_path("log"), "wb") as log:
            self.process = rig.start(command, preexec_fn=leave_the_network, stdout=log, stderr=log)
        wait_until(self._answers, "minio to start", seconds=4 * PATIENCE_S)

    def _answers(self):
        assert self.process.poll() is None, "minio ended at once"
        time.sleep(0.05)
        with contextlib.suppress(ConnectionError):
            return self.request("GET", "/")[0] == 200

    def enter_network(self):
        """Moves the calling thread into the server's network namespace."""
        with open(f"/proc/{self.process.pid}/ns/net") as namespace:
            checked(libc.setns(namespace.fileno(), CLONE_NEWNET))

    def request(self, method, path, body=None, headers=None, **parameters):
        """Returns the status and the body."""
        def connect():
            self.enter_network()
            return socket.create_connection(ADDRESS, 4 * PATIENCE_S)

        path = quote(path)
        query = "&".join(f"{name}={quote(parameters[name], '')}" for name in sorted(parameters))
        headers = signed_headers(method, path, query, headers or {})
        with contextlib.closing(http.client.HTTPConnection(*ADDRESS)) as connection:
            connection.sock = in_thread(connect).result()
            connection.request(method, f"{path}?{query}", body, headers)
            response = connection.getresponse()
            return response.status, response.read()

    def traffic_bytes(self):
        rows = Path(f"/proc/{self.process.pid}/net/dev").read_text()
        return int(rows.split(" lo:")[1].split()[0])


class Bucket:
    """The far side of an S3 client. backings.Folder describes the methods."""

    def __init__(self, server):
        self.server = server
        self.name = f"bucket-{next(server.numbers)}"
        self._ask("PUT", "")

    def _ask(self, method, name, *arguments, **parameters):
        path = f"/{self.name}/{name}"
        status, answer = self.server.request(method, path, *arguments, **parameters)
        if status == 404:
            raise FileNotFoundError(2, "no such object", name)
        assert status < 300, f"{method} {name}: {answer}"
        return answer

    def read(self, name):
        return self._ask("GET", name)

    def write(self, name, data, mtime=None):
        times = {f"x-amz-meta-{kind}": str(mtime) for kind in ("mtime", "ctime") if mtime}
        self._ask("PUT", name, data, times)
        return data

    replace = write

    def remove(self, name):
        self._ask("DELETE", name)

    def names(self, folder=""):
        prefix = folder and f"{folder}/"
        listing = ElementTree.fromstring(self._ask("GET", "", prefix=prefix))
        assert listing.findtext("{*}IsTruncated") == "false", "too many objects for one listing"
        keys = [key.text for key in listing.iterfind("{*}Contents/{*}Key")]
        return sorted(key.removeprefix(prefix) for key in keys if not key.endswith("/"))

    def traffic_bytes(self):
        """All that the server has sent and received, for any bucket."""
        return self.server.traffic_bytes()

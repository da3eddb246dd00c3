"""A notify socket, in the place of systemd's."""

import collections
import os
import select
import socket
import threading
import time

from .waiting import PATIENCE_S, in_thread


class Manager:
    def __init__(self, rig, watchdog_s=None):
        rig.build.require("systemd")
        path = rig.new_path("notify")
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(str(path))
        self.environment = {"NOTIFY_SOCKET": str(path)}
        if watchdog_s:
            self.environment["WATCHDOG_USEC"] = str(int(watchdog_s * 1e6))

    def __enter__(self):
        self.messages = collections.deque()
        self.lock = threading.Lock()
        self.closing = threading.Event()
        self.receiver = in_thread(self._keep_receiving)
        return self

    def __exit__(self, *_):
        self.closing.set()
        self.receiver.result()
        self.socket.close()

    def _keep_receiving(self):
        """The socket may hold as few as ten messages, and then the daemon would block."""
        while not self.closing.wait(0.05):
            self._receive()

    def _receive(self):
        with self.lock:
            while select.select([self.socket], [], [], 0)[0]:
                lines = os.fsdecode(self.socket.recv(4096)).split("\n")
                self.messages.append(dict(line.split("=", 1) for line in lines))

    def hear(self, seconds=PATIENCE_S):
        """The next message as a dictionary, which is empty if none comes in time."""
        deadline = time.monotonic() + seconds
        self._receive()
        while not self.messages and time.monotonic() < deadline:
            time.sleep(0.005)
            self._receive()
        return self.messages.popleft() if self.messages else {}

    def forget(self):
        while self.hear(0):
            pass

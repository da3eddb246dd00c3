"""A notify socket, in the place of systemd's."""

import os
import select
import socket

from .waiting import PATIENCE_S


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
        return self

    def __exit__(self, *_):
        self.socket.close()

    def hear(self, seconds=PATIENCE_S):
        """The next message as a dictionary, which is empty if none comes in time."""
        if not select.select([self.socket], [], [], seconds)[0]:
            return {}
        return dict(line.split("=", 1) for line in os.fsdecode(self.socket.recv(4096)).split("\n"))

    def forget(self):
        while self.hear(0):
            pass

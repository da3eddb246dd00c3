"""Records what an old daemon hands over at a restart, and plays that to a new one.

Neither side knows the records' layout. What belongs to one boot is replaced: descriptors are
opened anew, the new daemon's clock goes on from the old one's, and the numbers of two mounts are
written over the old ones, wherever those were found.
"""

import array
import json
import os
import re
import socket
import struct
import sys
import time
from pathlib import Path

from harness.files import MIB
from harness.waiting import PATIENCE_S, in_thread

from .stage import BACKING, MOUNT, lay_disk, pack, set_boot_clock, take_disk

# From restart/protocol.h.
TAKEOVER_FD = 3
GREETING, READY, DESCRIPTOR, LOADED, GO, SERVING = 1, 3, 4, 5, 6, 7
FD_INHERITANCE, FD_CONNECTION, FD_TOP, FD_SUPERVISOR, FD_DEVICE, FD_STATE, FD_CHUNKS = range(7)
CHUNK_BYTES = 2 * MIB


def send(peer, kind, fds=()):
    rights = [(socket.SOL_SOCKET, socket.SCM_RIGHTS, array.array("i", fds))] if fds else []
    peer.sendmsg([struct.pack("III", (1 << len(fds)) - 1, kind, 0)], rights)


def receive(peer):
    """Gives the kind, the whole message and its descriptors."""
    message, fds, _, _ = socket.recv_fds(peer, MIB, 16)
    return message and struct.unpack_from("4xI", message)[0], message, fds


def fact_of(fd, name):
    return re.search(rf"{name}:\s*(\d+)", Path(f"/proc/self/fdinfo/{fd}").read_text())[1]


def mount_numbers(top_fd):
    return {"backing device": os.fstat(top_fd).st_dev, "backing id": int(fact_of(top_fd, "mnt_id")),
            "mount device": os.stat(MOUNT).st_dev}


# ---- Playing

def reopen(name, flags):
    path = BACKING / name.removesuffix(" (deleted)")
    fd = os.open(path, flags)
    if name.endswith(" (deleted)"):
        path.unlink()
    return fd


def serve_chunks(peer, members):
    while address := peer.recv(8, socket.MSG_WAITALL):
        peer.sendall(members["chunks/%x" % struct.unpack("Q", address)])


class Successor:
    """A daemon that has taken a recording over. `relock` gets each open file's name and fd."""

    def __init__(self, rig, program, members, kernel, relock=lambda name, fd: None, pause_s=0):
        manifest = json.loads(members["manifest.json"])
        lay_disk(members)
        self.log_path = rig.new_path("log")
        self.peer, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self.peer.settimeout(PATIENCE_S)

        def prepare():
            set_boot_clock(manifest["clock_ns"] + pause_s * 10**9)
            os.dup2(theirs.fileno(), TAKEOVER_FD)

        with theirs, open(self.log_path, "wb") as log:
            self.process = rig.start([program, *manifest["words"]], stdout=log, stderr=log,
                                     env={"CREMAFS_CHECK_INVARIANTS": "1"}, preexec_fn=prepare,
                                     close_fds=False)
        state, chunks = self._greet(manifest, members["inheritance"], kernel)
        self._expect(READY)
        for name, flags in manifest["descriptors"]:
            fd = reopen(name, flags)
            relock(name, fd)
            send(self.peer, DESCRIPTOR, [fd])
            os.close(fd)
        rig.slow.send("reset")
        in_thread(state.sendall, members["state"])
        in_thread(serve_chunks, chunks, members)
        self._expect(LOADED)
        send(self.peer, GO)
        self._expect(SERVING)

    def _greet(self, manifest, inheritance, kernel):
        top, memory = os.open(BACKING, os.O_PATH), os.memfd_create("inheritance")
        os.write(memory, inheritance)
        for name, number in mount_numbers(top).items():
            for offset in manifest["offsets"][name]:
                os.pwrite(memory, struct.pack("Q", number), offset)
        self.supervisor, supervisor = socket.socketpair(type=socket.SOCK_SEQPACKET)
        (state, their_state), (chunks, their_chunks) = socket.socketpair(), socket.socketpair()
        with supervisor, their_state, their_chunks, kernel.device as device:
            send(self.peer, GREETING, [memory, device.fileno(), top, supervisor.fileno(),
                                       device.fileno(), their_state.fileno(),
                                       their_chunks.fileno()])
        os.close(top), os.close(memory)
        return state, chunks

    def _expect(self, kind):
        found, message, _ = receive(self.peer)
        assert found == kind, f"the daemon said {message[12:]}:\n{self.log_path.read_text()}"

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE_S) == 0, self.log_path.read_text()


# ---- Recording

def find_numbers(inheritance, top_fd):
    words = array.array("Q", inheritance)
    offsets = {name: [8 * index for index, word in enumerate(words) if word == number]
               for name, number in mount_numbers(top_fd).items()}
    assert list(map(len, offsets.values())) == [2, 1, 1], f"another word is the same: {offsets}"
    return offsets


def tap_state(old, new, members):
    while data := old.recv(MIB):
        if not members["state"]:  # the old daemon has let go of its disk, and the new one waits
            members.update(take_disk())
        members["state"] += data
        new.sendall(data)


def tap_chunks(old, new, members):
    with old:
        while address := new.recv(8, socket.MSG_WAITALL):
            old.sendall(address)
            chunk = members["chunks/%x" % struct.unpack("Q", address)] = old.recv(
                CHUNK_BYTES, socket.MSG_WAITALL)
            new.sendall(chunk)


def pass_on(peer, message, fds):
    socket.send_fds(peer, [message], fds) if fds else peer.send(message)
    for fd in fds:
        os.close(fd)


def record(old, new, words):
    _, greeting, fds = receive(old)
    members = {"inheritance": os.pread(fds[FD_INHERITANCE], MIB, 0), "state": b""}
    manifest = {"words": words, "descriptors": [],
                "offsets": find_numbers(members["inheritance"], fds[FD_TOP])}
    taps = []
    for index, tap in [(FD_STATE, tap_state), (FD_CHUNKS, tap_chunks)]:
        ours, theirs = socket.socketpair()
        taps.append(in_thread(tap, socket.socket(fileno=fds[index]), ours, members))
        fds[index] = theirs.detach()
    pass_on(new, greeting, fds)

    def answer():
        while (message := new.recv(MIB)):
            old.send(message)

    answers = in_thread(answer)
    while (received := receive(old))[0] == DESCRIPTOR:
        fd, = received[2]
        name = os.path.relpath(os.readlink(f"/proc/self/fd/{fd}"), BACKING)
        flags = int(fact_of(fd, "flags"), 8) & (os.O_ACCMODE | os.O_APPEND)
        manifest["descriptors"].append([name, flags])
        pass_on(new, *received[1:])
    assert received[0] == GO
    manifest["clock_ns"] = time.clock_gettime_ns(time.CLOCK_BOOTTIME)
    pass_on(new, *received[1:])
    answers.result(PATIENCE_S), taps[-1].result(PATIENCE_S)
    return {**members, "manifest.json": json.dumps(manifest).encode()}


def main(path, program, *words):
    """Is run in place of the new daemon. It becomes that, and a child listens in between."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    if os.fork():
        os.dup2(theirs.fileno(), TAKEOVER_FD)
        os.execv(program, [program, *words])
    theirs.close()
    pack(path + ".new", record(socket.socket(fileno=TAKEOVER_FD), ours, words))
    os.rename(path + ".new", path)
    os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])

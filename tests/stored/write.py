"""Writes the fixtures with the programs of a release. Run it as root, in tests/:

    python3 -m stored.write RELEASE_BUILD TODAYS_BUILD stored/fixtures/COMMIT [NAME...]

A NAME is disk, trace or a scene of restarts.py. Today's build gives slowfs.
"""

import json
import shutil
import struct
import sys
from pathlib import Path

from harness.backings import write_script
from harness.files import read_at, read_in_blocks
from harness.rig import Build, Rig
from harness.waiting import wait_until

from .handover import Successor
from .restarts import QUIET, SCENES
from .samples import DISK_FILES, DISK_OPTIONS, TRACE_FILES, TRACE_PAGE, TRACE_READS
from .stage import MOUNT, on_stage, pack, take_disk, unpack

PROGRAM, RECORDING = Path("/run/cremafs"), Path("/run/recording")
TIME_LIMIT_S = 60


def write_disk(rig, release, folder):
    mount = rig.mount(program=release.cremafs, **DISK_OPTIONS)
    for name in DISK_FILES:
        read_in_blocks(mount / name)
    mount.stop()
    mount = rig.mount(program=release.cremafs, **DISK_OPTIONS)
    rig.run(release.cremactl, "evict", mount / "forgotten")
    mount.stop()
    pack(folder / "disk.tar.xz", take_disk())


def write_trace(rig, release, folder):
    trace = rig.new_path("trace")
    mount = rig.mount(program=release.cremafs, trace=trace, page_size=TRACE_PAGE,
                      kernel_cache="never")
    for turn, (name, first, count) in enumerate(TRACE_READS):
        if turn == len(TRACE_READS) // 2:
            rig.run(release.cremactl, "restart", mount)
        read_at(mount / name, count * TRACE_PAGE, first * TRACE_PAGE)
    mount.stop()
    shutil.copyfile(trace, folder / "trace")


def take_recording():
    wait_until(RECORDING.exists, "the recording")
    members = unpack(RECORDING)
    RECORDING.unlink()
    return members


def write_restart(rig, release, folder, name):
    """The first restart brings an empty mount to our kernel, and the second is the fixture."""
    scene = SCENES[name](rig)
    PROGRAM.symlink_to(release.cremafs)
    mount = rig.mount(program=PROGRAM, at=MOUNT, **{**QUIET, **scene.options})
    PROGRAM.unlink()
    write_script(PROGRAM, f"cd {Path(__file__).parents[1]} && "
                 f'exec {sys.executable} -m stored.handover {RECORDING} {release.cremafs} "$@"')
    rig.run(release.cremactl, "restart", mount)
    empty = take_recording()
    mount.process.terminate()
    mount.wait()

    daemon = Successor(rig, release.cremafs, empty, scene.kernel)
    kept = scene.prepare()
    rig.await_idle()
    kept["stats"] = scene.kernel.stats()
    pid, failure = struct.unpack_from("Q4096s", scene.kernel.control("restart"), 8192)
    assert pid, failure.rstrip(b"\0")
    rig.watch(pid)
    pack(folder / f"restart-{name}.tar.xz",
         {**take_recording(), "kernel.json": json.dumps(kept).encode()})
    daemon.process.kill()


def main(release_build, todays_build, folder, *names):
    release, folder = Build(Path(release_build)), Path(folder).resolve()
    folder.mkdir(exist_ok=True)
    jobs = {"disk": (DISK_FILES, write_disk), "trace": (TRACE_FILES, write_trace),
            **{name: (scene.files, write_restart, name) for name, scene in SCENES.items()}}
    for name in names or jobs:
        files, write, *arguments = jobs[name]
        with Rig(Build(Path(todays_build)), {}, TIME_LIMIT_S) as rig:
            on_stage(rig, files, write, rig, release, folder, *arguments)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) > 3 else sys.exit(__doc__)

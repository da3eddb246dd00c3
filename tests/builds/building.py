"""Configures and builds a source tree, on a machine that seems to have only some libraries."""

import os
import re
import subprocess
from pathlib import Path

from harness.rig import Build

ROOT = Path(__file__).parents[2]


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert result.returncode == 0, f"{command}:\n{result.stdout[-2000:]}{result.stderr[-2000:]}"
    return result.stdout


def only_packages(folder, *packages):
    """An environment in which pkg-config knows these packages, and those that they require."""
    folder.mkdir()
    waiting = list(packages)
    while waiting:
        name = waiting.pop()
        if not (folder / f"{name}.pc").exists():
            (folder / f"{name}.pc").symlink_to(run("pkg-config", "--path", name).strip())
            requires = run("pkg-config", "--print-requires", "--print-requires-private", name)
            waiting += [line.split()[0] for line in requires.splitlines()]
    return {**os.environ, "PKG_CONFIG_LIBDIR": str(folder), "PKG_CONFIG_PATH": ""}


def configuration(source, directory, *settings):
    """Without optimisation, which is most of a build's time."""
    return ["cmake", "-S", source, "-B", directory, "-DCMAKE_BUILD_TYPE=None", *settings]


def build(source, directory, *settings, targets=("all",), env=None):
    run(*configuration(source, directory, *settings), env=env)
    run("cmake", "--build", directory, "--parallel", str(os.cpu_count()), "--target", *targets,
        env=env)
    return Build(directory)


def libraries_of(program):
    return set(re.findall(r"\(NEEDED\).*\[lib([\w-]+)\.so", run("readelf", "--dynamic", program)))

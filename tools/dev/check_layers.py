#!/usr/bin/env python3
"""Checks that src/ keeps its layers. It reads the sources, and the symbols of a finished build.

Fails on a cycle between folders or between modules, on FUSE or file calls in src/meta, on file
calls outside src/backing, and on a struct, union or enum tag that is defined twice.
"""

import argparse
import json
import re
import shlex
import subprocess
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

# Within these folders the modules, too, depend on each other one way only.
ACYCLIC_FOLDERS = {"meta", "pages", "kernel", "open", "resolve", "check", "upkeep", "control",
                   "ops", "fs", "predict"}

# All that src/meta may use of src/backing: what a stat said, and how to read it.
PURE_BACKING_MODULES = {"backing/status", "backing/traits"}

FILE_CALLS = set("""
    access chdir chmod chown close closedir copy_file_range creat faccessat fallocate fchdir fchmod
    fchmodat fchown fchownat fcntl fdatasync fdopendir fgetxattr flistxattr flock fopen fremovexattr
    freopen fsetxattr fstat fstatat fstatfs fstatvfs fsync ftruncate futimens getdents getxattr
    ioctl lchown lgetxattr link linkat listxattr llistxattr lockf lremovexattr lseek lsetxattr lstat
    mkdir mkdirat mkfifo mkfifoat mknod mknodat mmap name_to_handle_at open open_by_handle_at openat
    opendir posix_fadvise posix_fallocate pread preadv preadv2 pwrite pwritev pwritev2 read
    readahead readdir readlink readlinkat readv realpath remove removexattr rename renameat
    renameat2 rmdir sendfile setxattr splice stat statfs statvfs statx symlink symlinkat
    sync_file_range syncfs syscall truncate unlink unlinkat utime utimensat utimes write writev
""".split())

# The file calls outside src/backing, by the module or folder that may make them. None is on a file
# of the backing.
ALLOWED_CALLS = {
    "base/credentials": "fopen readlink syscall",  # /proc; one thread's capabilities and groups
    "base/huge": "mmap",  # anonymous memory
    "base/lines": "fopen fstat",  # lists that the user names
    "base/log": "fstat",  # stderr
    "base/message": "close read syscall write",  # sockets and memfds
    "base/threads": "syscall",  # a thread's scheduling
    "daemon": "access chdir close fcntl fopen getxattr ioctl mmap open openat read realpath stat "
              "statfs statx syscall write writev",  # the mount point, /dev/fuse, /proc, cgroups
    "fs/write_back": "close open statx syncfs",  # our own mount
    "kernel/alias": "close open statx",  # our own mount
    "kernel/busy": "closedir opendir readdir statx",  # /proc
    "kernel/control_entry": "statx",  # our own mount
    "kernel/inline_writer": "close fcntl",  # /dev/fuse and epoll
    "kernel/kernel": "read",  # /dev/fuse
    "kernel/notify": "statx writev",  # our own mount; /dev/fuse
    "kernel/retrieve": "write",  # /dev/fuse
    "kernel/short_reply": "close",  # an alias
    "ops/op_read": "writev",  # /dev/fuse
    "restart": "close fallocate fcntl lseek mmap pread pwrite read syscall",  # sockets and memfds
    "rules/rules": "close fstat open",  # the rules file
    "tier/disk": "close closedir fchmod fcntl fdatasync flock fopen fstat fstatat ftruncate mkdir "
                 "mmap open openat opendir posix_fadvise pread pwrite read readdir",  # its folder
    "tier/naming": "fopen",  # /etc/machine-id
    "tier/shared/seal": "close fstat open read",  # the key file
}

COMMENT_OR_STRING = re.compile(r"""/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""", re.S)
INCLUDE = re.compile(r'^\s*#\s*include\s*([<"])([^">]+)[">]', re.M)
TAG = re.compile(r"\b(?:struct|union|enum)\s+(\w+)\s*\{")

# For each user, what it uses, and one include or symbol that shows it.
Graph = dict[str, dict[str, str]]


@dataclass
class Module:
    """x.c with x.h. Its name is their path below src/, without the suffix."""

    uses: dict[str, str] = field(default_factory=dict)
    outside_headers: set[str] = field(default_factory=set)
    outside_symbols: set[str] = field(default_factory=set)


def module_name(src: Path, path: Path) -> str:
    return str(path.relative_to(src).with_suffix(""))


def folder_of(module: str) -> str:
    return module.split("/")[0]


def read_includes(src: Path, modules: dict[str, Module]) -> None:
    for path in sorted(src.rglob("*.[ch]")):
        module = modules[module_name(src, path)]
        for bracket, header in INCLUDE.findall(path.read_text()):
            places = [path.parent / header, src / header] if bracket == '"' else [src / header]
            found = next((place.resolve() for place in places if place.is_file()), None)
            if found and found.is_relative_to(src):
                module.uses.setdefault(module_name(src, found), f"{path.name} includes {header}")
            else:
                module.outside_headers.add(header)


def find_objects(src: Path, build: Path) -> dict[str, Path]:
    """One built object for each module that has a .c file."""
    objects: dict[str, Path] = {}
    for entry in json.loads((build / "compile_commands.json").read_text()):
        source, words = Path(entry["file"]).resolve(), shlex.split(entry["command"])
        output = Path(entry["directory"], words[words.index("-o") + 1]).resolve()
        if source.is_relative_to(src) and output.is_relative_to(build / "src") and output.exists():
            objects[module_name(src, source)] = output
    for source in src.rglob("*.c"):
        if module_name(src, source) not in objects:
            sys.exit(f"{source} has no object in {build}: build cremafs first")
    return objects


def read_symbols(objects: dict[str, Path], modules: dict[str, Module]) -> None:
    definers: dict[str, str] = {}
    wanted: list[tuple[str, str]] = []
    for name, path in sorted(objects.items()):
        listing = subprocess.check_output(["nm", "--extern-only", "-P", path], text=True)
        for symbol, kind, *_ in map(str.split, listing.splitlines()):
            if kind in "Uw":
                wanted.append((name, symbol))
            else:
                definers[symbol] = name
    for name, symbol in wanted:
        if symbol in definers:
            modules[name].uses.setdefault(definers[symbol], f"{Path(name).name}.c uses {symbol}")
        else:
            modules[name].outside_symbols.add(symbol)


def graph_of(modules: dict[str, Module], group_of: Callable[[str], str]) -> Graph:
    graph: Graph = defaultdict(dict)
    for name, module in modules.items():
        for used, evidence in module.uses.items():
            if group_of(name) != group_of(used):
                graph[group_of(name)].setdefault(group_of(used), evidence)
    return graph


def shortest_cycle(graph: Graph, start: str) -> list[str]:
    paths, seen = [[start]], {start}
    for path in paths:
        for used in graph.get(path[-1], {}):
            if used == start:
                return path
            if used not in seen:
                seen.add(used)
                paths.append([*path, used])
    return []


def describe_cycles(graph: Graph, starts: list[str], between: str) -> Iterator[str]:
    shown: set[frozenset[str]] = set()
    for start in sorted(starts):
        cycle = shortest_cycle(graph, start)
        if cycle and frozenset(cycle) not in shown:
            shown.add(frozenset(cycle))
            steps = [f"{user} -> {used} ({graph[user][used]})"
                     for user, used in zip(cycle, cycle[1:] + cycle[:1])]
            yield f"cycle between {between}: {', '.join(steps)}"


def check_cycles(modules: dict[str, Module]) -> Iterator[str]:
    folders = graph_of(modules, folder_of)
    yield from describe_cycles(folders, list(folders), "folders")
    yield from describe_cycles(graph_of(modules, str),
                               [name for name in modules if folder_of(name) in ACYCLIC_FOLDERS],
                               "modules")


def plain_name(symbol: str) -> str:
    """glibc turns open into open64 or __open64_2, and pread into __pread64_chk."""
    return re.sub(r"^__|64|_2$|_chk$", "", symbol)


def check_file_calls(modules: dict[str, Module]) -> Iterator[str]:
    for name, module in modules.items():
        if folder_of(name) == "backing":
            continue
        allowed = {call for place, calls in ALLOWED_CALLS.items() for call in calls.split()
                   if f"{name}/".startswith(f"{place}/")}
        for call in sorted(set(map(plain_name, module.outside_symbols)) & FILE_CALLS - allowed):
            yield f"{name} calls {call}: only src/backing may"


def check_meta(modules: dict[str, Module]) -> Iterator[str]:
    """Nothing that src/meta uses, however indirectly, may use FUSE or be a call on the backing."""
    reached = [name for name in modules if folder_of(name) == "meta"]
    for name in reached:
        module = modules[name]
        reached += [used for used in module.uses if used not in reached]
        for used in sorted(module.outside_headers | module.outside_symbols):
            if "fuse" in used:
                yield f"src/meta reaches FUSE: {name} uses {used}"
        for used, evidence in module.uses.items():
            if (folder_of(name) == "meta" and folder_of(used) == "backing" and
                    used not in PURE_BACKING_MODULES):
                yield f"src/meta reaches the backing: {evidence}"


def check_tags(root: Path) -> Iterator[str]:
    places = defaultdict(list)
    for folder in ("include", "src", "tools"):
        for path in sorted((root / folder).rglob("*.[ch]")):
            for tag in TAG.findall(COMMENT_OR_STRING.sub(" ", path.read_text())):
                places[tag].append(str(path.relative_to(root)))
    for tag, paths in places.items():
        if len(paths) > 1:
            yield f"the tag {tag} is defined twice: {', '.join(paths)}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, help="a CMake build in which cremafs is made")
    parser.add_argument("--root", type=Path, default=Path(__file__).resolve().parents[2],
                        help="the checkout (default: this one)")
    arguments = parser.parse_args()
    root = arguments.root.resolve()

    modules: dict[str, Module] = defaultdict(Module)
    read_symbols(find_objects(root / "src", arguments.build.resolve()), modules)
    read_includes(root / "src", modules)
    faults = [*check_cycles(modules), *check_meta(modules), *check_file_calls(modules),
              *check_tags(root)]
    for fault in faults:
        print(fault)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())

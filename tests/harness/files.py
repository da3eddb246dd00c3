"""Making, reading and comparing files and trees."""

import contextlib
import errno
import os
import random
import stat

KIB = 1024
MIB = 1024 * KIB
GIB = 1024 * MIB
PAGE = 4 * KIB


def noise(size, seed=0):
    """Bytes that never repeat, so that a page in the wrong place shows."""
    return random.Random(seed).randbytes(size)


@contextlib.contextmanager
def opened(path, flags=os.O_RDONLY, mode=0o644):
    fd = os.open(path, flags, mode)
    try:
        yield fd
    finally:
        os.close(fd)


@contextlib.contextmanager
def held_open(path, flags=os.O_RDONLY):
    """For a descriptor that the test makes stale, so that its close may fail."""
    fd = os.open(path, flags)
    try:
        yield fd
    finally:
        outcome(os.close, fd)


def read_at(path, size, offset=0):
    with opened(path) as fd:
        return os.pread(fd, size, offset)


def write_at(path, data, offset=0):
    with opened(path, os.O_WRONLY) as fd:
        assert os.pwrite(fd, data, offset) == len(data)


def read_in_blocks(path, block=128 * KIB):
    """Reads a whole file in order, with calls of exactly this size."""
    with opened(path) as fd:
        return b"".join(iter(lambda: os.read(fd, block), b""))


def replace_file(path, data):
    """Puts a new file in place by rename, as editors do."""
    temporary = path.with_name(path.name + ".new")
    temporary.write_bytes(data)
    temporary.rename(path)


def make_empty_files(directory, count):
    """Returns the names. They are hard links in runs of 1000, which are far cheaper to make."""
    names = [f"name-{number:07}" for number in range(count)]
    directory.mkdir(exist_ok=True)
    with opened(directory) as fd:
        for number, name in enumerate(names):
            if number % 1000 == 0:
                os.mknod(name, 0o644, dir_fd=fd)
            else:
                os.link(names[number - 1], name, src_dir_fd=fd, dst_dir_fd=fd)
    return names


def outcome(function, *arguments):
    """Returns what the call returned, or the name of its errno."""
    try:
        return function(*arguments)
    except OSError as error:
        return errno.errorcode[error.errno]


def describe(path, times=False):
    """All that can be seen of one file, as a dictionary."""
    status = os.lstat(path)
    facts = {"mode": stat.filemode(status.st_mode), "owner": (status.st_uid, status.st_gid)}
    if times:
        facts["mtime"] = status.st_mtime_ns
    if not stat.S_ISDIR(status.st_mode):
        facts.update(size=status.st_size, links=status.st_nlink, device=status.st_rdev)
    if stat.S_ISREG(status.st_mode):
        facts["data"] = read_in_blocks(path)
    if stat.S_ISLNK(status.st_mode):
        facts["target"] = os.readlink(path)
    else:
        names = outcome(os.listxattr, path)
        if names not in ("ENOTSUP", "EOPNOTSUPP"):
            facts["xattrs"] = {name: os.getxattr(path, name) for name in names}
    return facts


def snapshot(root, times=False):
    """Describes every file under a directory, by relative path."""
    tree = {}
    for name in sorted(os.listdir(root)):
        path = os.path.join(root, name)
        assert name not in tree, f"{path} is listed twice"
        tree[name] = describe(path, times)
        if tree[name]["mode"].startswith("d"):
            tree.update({f"{name}/{key}": facts for key, facts in snapshot(path, times).items()})
    return tree


def differences(actual, expected):
    """Names the facts in which two snapshots differ, briefly enough to print."""
    found = [f"{path}: unexpected" for path in actual.keys() - expected.keys()]
    found += [f"{path}: missing" for path in expected.keys() - actual.keys()]
    for path in actual.keys() & expected.keys():
        for fact, value in expected[path].items():
            if actual[path].get(fact) != value:
                found.append(f"{path}: {fact} {contrast(actual[path].get(fact), value)}")
    return sorted(found)


def contrast(actual, expected):
    """Says how two values differ, without printing long ones."""
    if isinstance(actual, bytes) and isinstance(expected, bytes):
        at = len(os.path.commonprefix([actual, expected]))
        return (f"differs from byte {at}: {actual[at:at + 8]!r} of {len(actual)} bytes, "
                f"not {expected[at:at + 8]!r} of {len(expected)}")
    return f"is {actual!r:.300}, not {expected!r:.300}"


def assert_same_tree(actual, expected, times=False):
    found = differences(snapshot(actual, times), snapshot(expected, times))
    assert not found, f"{actual} is not like {expected}:\n" + "\n".join(found[:20])

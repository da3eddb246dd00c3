"""A root daemon serves other users from an NFS export on which root counts for nobody."""

import mmap
import os
import time
from pathlib import Path

import pytest

from harness.backings import LONG_AGO
from harness.clock import Clock
from harness.files import MIB, PAGE, noise, opened, outcome, read_in_blocks
from harness.users import MEMBER, OWNER, STRANGER, TEAM, acting_as, run_as
from harness.waiting import TTL, outlast_ttl, wait_until

from .shares import give

COMMANDS = Path(__file__).with_name("own_folder.sh")
DATA = noise(16 * PAGE)


def serve(rig, share, **settings):
    return rig.mount("allow_other", "local_permissions", backing=share, **settings)


def make_home(share, name="home", mode=0o700, **files):
    """A folder of the owner's. Its files are as private as it is."""
    home = share.far.path / name
    home.mkdir()
    give(home, OWNER, mode)
    for file, data in files.items():
        (home / file).write_bytes(data)
        give(home / file, OWNER, mode & 0o666)
    return home


def by(rig, user, function, *arguments):
    return run_as(rig, user, outcome, function, *arguments)


@pytest.mark.parametrize("mode", [0o700, 0o755], ids=oct)
def test_ordinary_commands_work_in_a_users_own_folder(rig, squashing, mode):
    def work(top, name):
        make_home(squashing, name, mode, old=b"old\n")
        return rig.run("sh", "-c", f'cd "$0" && . {COMMANDS}', top / name, user=OWNER, group=OWNER,
                       extra_groups=[], env={"HOME": "/nonexistent"}).splitlines()

    def stored(name):
        return {file: squashing.far.read(f"{name}/{file}") for file in squashing.far.names(name)
                if file != "all.tar"}

    bare = work(squashing, "bare")
    assert [line.split()[0] for line in bare] == ["0"] * 23, bare
    cached = work(serve(rig, squashing), "cached")
    assert [line for line in cached if line not in bare] == []
    assert cached == bare and stored("cached") == stored("bare")


def test_a_private_file_is_read_again_without_the_server(rig, squashing):
    os.utime(make_home(squashing, file=DATA) / "file", (LONG_AGO, LONG_AGO))
    clock = Clock(rig, is_stopped=True)
    file = serve(rig, squashing, ttl="1h", env=clock.environment) / "home/file"
    assert by(rig, OWNER, read_in_blocks, file) == DATA
    time.sleep(0.5)  # for the close to reach the server
    before = squashing.calls()
    assert by(rig, OWNER, read_in_blocks, file) == DATA
    assert squashing.calls() == before


def test_a_private_folder_stays_cached_past_ttl_and_follows_changes(rig, squashing):
    def look():
        return (sorted(os.listdir(folder)), read_in_blocks(folder / "kept"),
                read_in_blocks(folder / "changed"), os.readlink(folder / "link"))

    home = make_home(squashing, kept=DATA, changed=b"old")
    (home / "link").symlink_to("old")
    mount = serve(rig, squashing, ttl=TTL)
    folder = mount / "home"
    assert by(rig, OWNER, look) == (["changed", "kept", "link"], DATA, b"old", "old")
    fetched = mount.stat("backing_read_bytes")

    (home / "changed").write_bytes(b"newer")
    (home / "link").unlink()
    (home / "link").symlink_to("new")
    (home / "added").touch()
    outlast_ttl()
    assert by(rig, OWNER, look) == (["added", "changed", "kept", "link"], DATA, b"newer", "new")
    assert mount.stat("backing_read_bytes") - fetched < len(DATA)


def test_an_open_private_file_is_checked_with_no_caller_about(rig, squashing):
    home = make_home(squashing, file=b"old")
    mount = serve(rig, squashing, ttl=TTL)
    with acting_as(OWNER), opened(mount / "home/file") as fd:
        assert os.pread(fd, 10, 0) == b"old"
        (home / "file").write_bytes(b"newer")
        wait_until(lambda: mount.stat("outside_changes"), "the change to be noticed")
        outlast_ttl()
        assert os.pread(fd, 10, 0) == b"newer"


def test_a_private_file_is_refreshed_in_the_background(rig, squashing):
    home = make_home(squashing, file=b"old")
    mount = serve(rig, squashing, ttl="1h", refresh_after=TTL)
    with acting_as(OWNER):
        assert read_in_blocks(mount / "home/file") == b"old"
        (home / "file").write_bytes(b"newer")
        outlast_ttl()
        wait_until(lambda: read_in_blocks(mount / "home/file") == b"newer", "the refresh")


def test_a_private_file_is_read_ahead(rig, squashing):
    data = noise(8 * MIB)
    make_home(squashing, file=data)
    mount = serve(rig, squashing)
    with acting_as(OWNER):
        assert read_in_blocks(mount / "home/file") == data
    stats = mount.stats()
    assert stats["readahead_used_bytes"] > 0 and stats["backing_read_errors"] == 0


def test_a_private_folder_is_listed_with_attributes(rig, squashing):
    def sizes():
        return {name: os.stat(folder / name).st_size for name in os.listdir(folder)}

    make_home(squashing, **{f"file-{size}": bytes(size) for size in range(40)})
    folder = serve(rig, squashing) / "home"
    assert by(rig, OWNER, sizes) == {f"file-{size}": size for size in range(40)}


def test_a_store_through_a_mapping_reaches_a_private_file(rig, squashing):
    def store():
        with opened(file, os.O_RDWR) as fd, mmap.mmap(fd, 0) as mapping:
            mapping[:3] = b"new"
            mapping.flush()

    make_home(squashing, file=DATA)
    file = serve(rig, squashing) / "home/file"
    assert by(rig, OWNER, store) is None
    assert squashing.far.read("home/file") == b"new" + DATA[3:]


def test_what_root_warms_serves_a_user(rig, ctl, squashing):
    make_home(squashing, mode=0o755, file=DATA)
    mount = serve(rig, squashing, ttl="1h")
    ctl("warm", mount / "home")
    reads = squashing.read_calls()
    assert by(rig, OWNER, read_in_blocks, mount / "home/file") == DATA
    assert squashing.read_calls() == reads > 0


def test_warming_a_private_folder_is_truthful_and_leaves_it_to_its_owner(rig, ctl, squashing):
    make_home(squashing, file=DATA)
    mount = serve(rig, squashing, ttl="1h")
    claims_success = ctl.attempt("warm", mount / "home").returncode == 0
    assert claims_success == (mount.stat("resident_bytes") >= len(DATA))
    assert by(rig, OWNER, read_in_blocks, mount / "home/file") == DATA


def queries(top):
    home = top / "home"
    return [outcome(lambda: os.stat(home / "file").st_size), outcome(os.stat, home / "missing"),
            outcome(lambda: sorted(os.listdir(home))), outcome(os.readlink, home / "link"),
            outcome(read_in_blocks, home / "file"), outcome(read_in_blocks, top / "private")]


def test_a_refusal_is_not_the_answer_for_the_next_user(rig, squashing):
    (make_home(squashing, file=b"data") / "link").symlink_to("file")
    squashing.far.write("private", b"secret")
    give(squashing.far.path / "private", OWNER, 0o600)
    mount = serve(rig, squashing, ttl="1h", negative_ttl="1h")
    # The kernel lets root through, so its refusals are the server's.
    for user, expected in [(0, ["EACCES"] * 6), (STRANGER, ["EACCES"] * 6),
                           (OWNER, [4, "ENOENT", ["file", "link"], "file", b"data", b"secret"])]:
        assert run_as(rig, user, queries, mount.path) == expected
        assert run_as(rig, user, queries, squashing.path) == expected


def test_nobody_reads_from_the_cache_what_the_modes_forbid(rig, squashing):
    def read_all(top):
        return [outcome(read_in_blocks, top / name) for name in names]

    names = ["home/file", "private", "team", "public"]
    make_home(squashing, file=b"data")
    (squashing.far.path / "home/file").chmod(0o644)
    for name, mode in [("private", 0o600), ("team", 0o640), ("public", 0o644)]:
        squashing.far.write(name, b"data")
        give(squashing.far.path / name, OWNER, mode, TEAM)
    mount = serve(rig, squashing, ttl="1h")
    for user, refused in [(OWNER, 0), (MEMBER, 2), (STRANGER, 3), (OWNER, 0)]:
        expected = ["EACCES"] * refused + [b"data"] * (len(names) - refused)
        assert run_as(rig, user, read_all, squashing.path) == expected
        assert run_as(rig, user, read_all, mount.path) == expected

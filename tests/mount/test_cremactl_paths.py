"""How cremactl takes its command line, paths and lists, and how it prints names."""

import os

import pytest

from harness.files import MIB, PAGE, make_empty_files, noise, read_at, read_in_blocks
from harness.steering import HOSTILE_NAMES


@pytest.fixture
def mount(rig):
    for name in ("a", "sub/b", "sub/deep/c"):
        rig.put(name, b"data")
    return rig.mount(backing=rig.source, ttl="1h")


@pytest.mark.unsanitized
def test_a_bad_command_line_is_named(ctl):
    for line, message in [
            ("", "Usage: cremactl"),
            ("wram x", 'unknown command "wram"; did you mean warm?'),
            ("stats --jsno x", "did you mean --json?"),
            ("stats --json=1 x", "--json takes no value"),
            ("stats -z x", "unknown option -z"),
            ("warm --json x", "warm does not take --json"),
            ("warm", "warm takes paths in a mount"),
            ("warm x --jobs", "--jobs needs a value"),
            ("warm x -j 257", "from 1 to 256"),
            ("warm x -j 2x", "from 1 to 256"),
            ("warm x --null", "--null needs --from"),
            ("top x -i 1ms", "from 100ms to 1h"),
            ("top x y", "top takes one mount"),
            ("resize x", "takes a mount and a size"),
            ("resize x lots", '"lots" is not a size'),
            ("resize x 512", "from 1M to 1024T"),
            ("resize x 2000T", "from 1M to 1024T")]:
        assert message in ctl.refusal(*line.split(), status=2)


@pytest.mark.unsanitized
def test_a_path_outside_any_cremafs_is_named_and_the_others_go_on(rig, ctl, mount):
    os.mkfifo(rig.source / "pipe")
    for command in ("stats", "top", "advise", "reset", "status", "warm", "unpin", "evict"):
        for path in (rig.source, rig.slow.path):
            assert ctl.refusal(command, path) == f"cremactl: {path}: not in a cremafs mount\n"
    errors = ctl.refusal("warm", mount / "missing", mount / "pipe", rig.source / "a", mount / "a")
    assert "missing: No such file" in errors and "pipe: neither a regular file" in errors
    assert ctl.held(mount / "a") == 4


def test_many_errors_are_cut_short(ctl, mount):
    errors = ctl.refusal("status", *(mount / f"missing-{n}" for n in range(50))).splitlines()
    assert (len(errors), errors[-1]) == (21, "cremactl: and 30 more such errors")


def test_a_dead_mount_is_named(rig, ctl, mount):
    mount.kill()
    for command in ("stats", "status"):
        assert "has gone" in ctl.refusal(command, mount)


def test_output_that_cannot_be_written_is_an_error(rig, ctl, mount):
    result = rig.attempt("sh", "-c", '"$0" stats "$1" >/dev/full', ctl.program, mount)
    assert result.returncode == 1 and "cannot write the output" in result.stderr


def test_paths_may_be_relative_or_symlinks_and_in_several_mounts(rig, ctl, mount):
    other = rig.mount("subtype=renamed", backing=rig.source)
    (rig.scratch / "link").symlink_to(mount / "sub/b")
    assert ctl.files(".", "../a", cwd=mount / "sub") == ["../a", "./b", "./deep/c"]
    assert "Warmed 2 files, 8 B" in ctl("warm", "link", other / "a")
    assert (ctl.held(mount), ctl.held(mount / "sub/b"), ctl.held(other)) == (4, 4, 4)
    assert ctl.json("stats", "link")["resident_bytes"] == PAGE


def test_a_walk_passes_over_symlinks_and_counts_a_file_once(rig, ctl, mount):
    (rig.source / "sub/loop").symlink_to("..")
    (rig.source / "sub/alias").symlink_to("../a")
    os.mkfifo(rig.source / "sub/pipe")
    os.link(rig.source / "sub/b", rig.source / "sub/twin")
    status = ctl.json("status", "sub/", "sub/deep", cwd=mount)
    assert [file["path"] for file in status["files"]] == ["sub/b", "sub/deep/c", "sub/twin"]
    assert (status["file_count"], status["size_bytes"]) == (2, 8)


@pytest.mark.root
def test_a_walk_stays_in_its_mount_and_a_bind_mount_is_understood(rig, ctl, mount):
    inner, bound = rig.tmpfs(at=mount / "sub/deep"), rig.new_directory("bound")
    (inner / "foreign").write_bytes(b"data")
    rig.run("mount", "--bind", mount / "sub", bound)
    assert ctl.files(".", cwd=mount) == ["./a", "./sub/b"]
    assert "Warmed 1 file" in ctl("warm", bound / "b")
    assert ctl.json("stats", bound)["resident_bytes"] == PAGE
    rig.run("umount", inner, bound)


@pytest.mark.unsanitized
def test_a_wide_tree_needs_few_descriptors(rig, ctl, mount):
    for number in range(150):
        make_empty_files(rig.source / f"wide-{number}", 2)
    output = rig.run("prlimit", "--nofile=32", ctl.program, "status", "-j8", "-s", mount)
    assert output.endswith("total of 153 files\n")


def test_a_list_reads_the_same_however_it_was_saved(rig, ctl, mount):
    for name in ("é", " spaced ", "#hash"):
        rig.put(name, b"data")
    plain = "a\né\nsub/deep\n spaced \n#hash\n"
    untidy = '# for Monday\n\n  a\t\n"é"\n \n./sub/../sub/deep/\u00a0\n spaced \n#hash'
    path = rig.new_path("list")
    for saved in (plain.encode(), plain.replace("\n", "\r\n").encode("utf-8-sig"),
                  plain.replace("\n", "\r").encode(), plain.encode("utf-16"), untidy.encode()):
        path.write_bytes(saved)
        found = sorted(map(os.path.normpath, ctl.files("--from", path, cwd=mount)))
        assert found == [" spaced ", "#hash", "a", "sub/deep/c", "é"]


def test_a_list_may_come_from_find(rig, ctl, mount):
    rig.put("two\nlines", b"data")
    path = rig.new_path("list")
    path.write_bytes(b"two\nlines\0a\0")
    with open(path) as listing:
        assert ctl.files("-0", "-f", "-", stdin=listing, cwd=mount) == ["a", "two\nlines"]
    assert "line 2: a NUL byte" in ctl.refusal("status", "--from", path, cwd=mount)


def test_a_list_that_cannot_be_used_is_named_and_nothing_is_done(rig, ctl, mount):
    path = rig.new_path("list")
    assert "No such file" in ctl.refusal("warm", "--from", path, mount)
    assert "Is a directory" in ctl.refusal("warm", "--from", rig.source, mount)
    path.write_text("\n")
    assert "the list is empty" in ctl.attempt("warm", "--from", path).stderr
    path.write_text(f"{mount.path}\n{'x' * 5000}\n")
    assert "line 2: a path may have 4095 bytes at most" in ctl.refusal("warm", "--from", path)
    assert mount.stat("resident_bytes") == 0


@pytest.mark.unsanitized
def test_an_endless_list_is_refused(ctl):
    assert "256 MiB at most" in ctl.refusal("warm", "--from", "/dev/zero")


def test_status_shows_how_much_of_each_file_is_held_and_loads_none(rig, ctl):
    rig.put("half", noise(2 * MIB))
    rig.put("short", b"data")
    rig.put("empty", b"")
    mount = rig.mount(ttl="1h", readahead=0)
    read_at(mount / "half", MIB, MIB)
    read_in_blocks(mount / "short")
    rig.slow.send("reset")
    assert [line.split() for line in ctl("status", ".", cwd=mount, locale="C").splitlines()] == [
        ["RESIDENT", "SIZE", "FILE"],
        "..........      -       0 B       0 B  ./empty".split(),
        "#####.....  50.0%   1.0 MiB   2.0 MiB  ./half".split(),
        "########## 100.0%       4 B       4 B  ./short".split(),
        "#####.....  50.0%   1.0 MiB   2.0 MiB  total of 3 files".split()]
    assert ctl.json("status", "--summary", mount) == {
        "file_count": 3, "size_bytes": 2 * MIB + 4, "resident_bytes": MIB + 4, "pinned_bytes": 0,
        "kernel_bytes": 0, "disk_bytes": 0, "files": []}
    assert rig.slow.count("read") == rig.slow.count("open") == 0


@pytest.mark.parametrize("locale, shown", [("C.UTF-8", "naïve"), ("C", r"na\xc3\xafve")])
def test_names_stay_inert_text(rig, ctl, locale, shown):
    names = sorted([*HOSTILE_NAMES, "naïve"], key=os.fsencode)
    for name in names:
        rig.put(name, b"data")
    mount = rig.mount(backing=rig.source)
    options = {"cwd": mount, "locale": locale}
    table = ctl("status", ".", **options)
    errors = ctl.refusal("status", *(f"{name}/below" for name in names), **options)
    for text, lines in [(table, len(names) + 2), (errors, len(names)),
                        (ctl("status", "--json", ".", **options), len(names) + 1)]:
        assert text.count("\n") == lines and text.replace("\n", "").isprintable()
        assert "\ufffd" not in text
    assert shown in table and shown in errors and r"clear\x1b[2J" in table
    assert ctl.files(*names, **options) == names

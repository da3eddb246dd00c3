"""Each check of tools/dev/check_layers.py fails on a small tree that breaks its rule alone."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKER = Path(__file__).parents[2] / "tools/dev/check_layers.py"

SOUND = {
    "src/backing/calls.h": "int backing_remove(void);",
    "src/backing/calls.c": "#include <unistd.h>\n"
                           'int backing_remove(void) { return unlinkat(0, "", 0); }',
    "src/backing/status.h": "",
    "src/meta/tree.h": '#include "backing/status.h"\nstruct node { int id; };',
    "src/meta/tree.c": '#include "meta/tree.h"\nint tree_size(void) { return 0; }',
    "src/meta/path.h": '#include "meta/tree.h"\n/* Not a definition: struct node { */',
    "src/meta/path.c": "int tree_size(void);\nint path_size(void) { return tree_size(); }",
    "src/ops/ops.h": '#include "backing/calls.h"\n#include "meta/path.h"',
    "src/ops/op_read.c": "#include <sys/uio.h>\nint op_read(void) { return writev(0, 0, 0); }",
}


def calling(function):
    return f"int {function}();\nint caller(void) {{ return {function}(); }}"


def check(root, additions, unbuilt=None):
    if not shutil.which("cc"):
        pytest.skip("cc is not installed")
    commands = []
    for name in SOUND | additions:
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{SOUND.get(name, '')}\n{additions.get(name, '')}\n")
    (root / "build/src").mkdir(parents=True)
    for path in (root / "src").rglob("*.c"):
        command = f"cc -w -O2 -D_FILE_OFFSET_BITS=64 -I../src -o src/{path.stem}.o -c {path}"
        commands.append({"directory": str(root / "build"), "file": str(path), "command": command})
        if path.name != unbuilt:
            subprocess.run(command.split(), cwd=root / "build", check=True)
    (root / "build/compile_commands.json").write_text(json.dumps(commands))
    result = subprocess.run([sys.executable, CHECKER, root / "build", "--root", root],
                            capture_output=True, text=True)
    return result.returncode, result.stdout + result.stderr


def test_a_sound_tree_passes(tmp_path):
    assert check(tmp_path, {}) == (0, "")


BREACHES = {
    "folders_by_include": ({"src/backing/extra.h": '#include "meta/tree.h"'},
                           "cycle between folders: backing -> meta (extra.h includes meta/tree.h)"),
    "folders_by_symbol": ({"src/backing/extra.c": calling("tree_size")},
                          "cycle between folders: backing -> meta (extra.c uses tree_size)"),
    "modules_by_include": ({"src/meta/tree.c": '#include "meta/a.h"',
                            "src/meta/a.h": "", "src/meta/a.c": '#include "meta/path.h"'},
                           "cycle between modules: meta/a -> meta/path"),
    "modules_by_symbol": ({"src/meta/tree.c": calling("path_size")},
                          "meta/tree -> meta/path (tree.c uses path_size)"),
    "fuse_in_meta": ({"src/meta/extra.h": "#include <fuse_lowlevel.h>"},
                     "src/meta reaches FUSE: meta/extra"),
    "fuse_below_meta": ({"src/backing/status.h": "#include <linux/fuse.h>"},
                        "src/meta reaches FUSE: backing/status"),
    "file_call_in_meta": ({"src/meta/extra.c": calling("statx")}, "meta/extra calls statx"),
    "backing_call_in_meta": ({"src/meta/extra.c": calling("backing_remove")},
                             "src/meta reaches the backing: extra.c uses backing_remove"),
    "file_call_under_glibcs_name": ({"src/ops/extra.c": calling("__pread64_chk")},
                                    "ops/extra calls pread"),
    "more_than_is_allowed": ({"src/ops/op_read.c": calling("flock")}, "ops/op_read calls flock"),
    "allowed_elsewhere": ({"src/ops/op_readdir.c": calling("writev")},
                          "ops/op_readdir calls writev"),
    "tag": ({"tools/tool.c": "enum node { LEAF };"},
            "the tag node is defined twice: src/meta/tree.h, tools/tool.c"),
}


@pytest.mark.parametrize("additions, complaint", BREACHES.values(), ids=BREACHES)
def test_a_breach_is_named(tmp_path, additions, complaint):
    status, output = check(tmp_path, additions)
    assert status == 1
    assert complaint in output and output.count("\n") == 1, output


def test_an_unfinished_build_is_not_a_pass(tmp_path):
    status, output = check(tmp_path, {}, unbuilt="path.c")
    assert status == 1 and "path.c has no object" in output

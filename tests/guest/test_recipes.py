"""The recipe of docs/recipes.md that needs an NFS server."""

import errno

import pytest

from harness.files import KIB, noise
from harness.pages import Recipe


def test_a_training_set_on_nfs(rig, nfs):
    samples = {f"train/{number}": noise(110 * KIB, number) for number in range(20)}
    for name, data in samples.items():
        nfs.far.write(name, data)
    recipe = Recipe(rig, "A training set on NFS")
    recipe.run(0, {"server:/datasets": f"127.0.0.1:{nfs.far.path}"})

    nfs.path = recipe / "nfs"
    before = nfs.read_calls()
    rig.run("sh", "-c", "echo 1 >/proc/sys/vm/drop_caches")
    assert {name: (recipe / "cached" / name).read_bytes() for name in samples} == samples
    assert nfs.read_calls() == before > 0
    with pytest.raises(OSError) as refusal:
        (recipe / "cached/new").touch()
    assert refusal.value.errno == errno.EROFS
    rig.run("fusermount3", "-u", recipe / "cached")

"""The recipes of docs/recipes.md, as they are written. The one on NFS is in tests/guest."""

import json
import os

import pytest

from harness import s3
from harness.files import MIB, noise
from harness.pages import RECIPES, Recipe
from harness.rig import require_program
from harness.servers import Sshfs, has_ended
from harness.waiting import wait_until


def stats(recipe):
    return json.loads((recipe / "cached/.crema/stats.json").read_text())


def unmount(recipe, *backings):
    pid = stats(recipe)["daemon_pid"]
    recipe.rig.watch(pid)
    recipe.rig.run("fusermount3", "-u", recipe / "cached")
    wait_until(lambda: has_ended(pid), "the daemon to end")
    for name in backings:
        recipe.rig.run("fusermount3", "-uz", recipe / name)


def test_no_recipe_is_without_a_test():
    assert RECIPES.read_text().count("```sh") == 6


def test_a_source_tree_on_sshfs(rig):
    require_program("sshfs")
    rig.put("project/main.c", b"old")
    rig.run("sh", "-ec", "git init; git add .; git -c user.name=x -c user.email=x commit -m x",
            cwd=rig.source / "project")
    rig.put("project/main.c", b"edited")
    recipe = Recipe(rig, "A source tree on sshfs")
    recipe.stand_in("ssh", f"exec {Sshfs.SFTP_SERVER}")
    assert "modified:   main.c" in recipe.run(0, {"/home/me": rig.source}, env={"LC_ALL": "C"})
    (recipe / "cached/project/main.c").write_bytes(b"saved")
    assert rig.stored("project/main.c") == b"saved"
    unmount(recipe, "remote")


@pytest.mark.parametrize("client", ["s3fs", "rclone"])
def test_a_bucket(rig, s3_server, client):
    require_program(client)
    bucket, home = s3.Bucket(s3_server()), rig.new_directory("home")
    data = bucket.write("file", noise(4 * MIB))
    (home / ".passwd-s3fs").touch(0o600)
    (home / ".passwd-s3fs").write_text(f"{s3.ACCESS_KEY}:{s3.SECRET_KEY}\n")
    (home / ".rclone.conf").write_text(
        f"[remote]\ntype = s3\nprovider = Minio\nendpoint = {s3.ENDPOINT}\nregion = {s3.REGION}\n"
        f"access_key_id = {s3.ACCESS_KEY}\nsecret_access_key = {s3.SECRET_KEY}\n")
    names = {"my-bucket": bucket.name}
    if client == "s3fs":
        names["https://s3.example.com"] = s3.ENDPOINT
    sanitizers = {name: value for name, value in rig.environment().items() if "SAN_" in name}
    recipe = Recipe(rig, "A bucket")
    recipe.run(["s3fs", "rclone"].index(client), names, s3.in_clean_environment(home, **sanitizers),
               preexec_fn=bucket.server.enter_network)

    assert (recipe / "cached/file").read_bytes() == data
    before = bucket.traffic_bytes()
    assert (recipe / "cached/file").read_bytes() == data
    assert bucket.traffic_bytes() - before < MIB
    unmount(recipe, "bucket")


# What `docker run --user USER -v FROM:TO IMAGE COMMAND...` does with a volume.
DOCKER = """
user=$3 volume=$5
shift 6
exec unshare --mount sh -ec 'mount --bind "${0%:*}" "${0#*:}"; exec "$@"' "$volume" \\
    setpriv --reuid="$user" --regid="$user" --clear-groups "$@"
"""


@pytest.mark.root
def test_a_containers_volume(rig):
    rig.put("model.bin", b"weights")
    recipe = Recipe(rig, "A container's volume")
    rig.slowfs("allow_other", "as_caller", at=recipe / "slow")
    recipe.stand_in("docker", DOCKER)
    assert recipe.run(0, {"/data": rig.new_directory("data")}) == "weights"
    assert stats(recipe)["misses"] == 1
    unmount(recipe)


def test_measuring_with_fio(rig):
    require_program("fio")
    recipe = Recipe(rig, "Measuring with fio")
    slow = rig.slowfs(at=recipe / "slow")
    assert "100.0%  (16,384 hits, 0 misses)" in recipe.run(0)
    assert slow.count("read_bytes") == os.path.getsize(rig.source / "fio.dat") == 64 * MIB
    unmount(recipe)

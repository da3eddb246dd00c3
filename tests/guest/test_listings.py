"""On NFS a listing is as fresh as a look-up, and answers for the names that it lacks."""

import os

import pytest

from harness.files import outcome, read_in_blocks
from harness.users import MEMBER, STRANGER, run_as


@pytest.fixture
def mount(rig, nfs):
    nfs.far.write("folder/upper", b"")
    return rig.mount("allow_other", "local_permissions", backing=nfs, meta_size="1M", ttl="1h",
                     negative_ttl="1h", prefetch="off")


def lookups_for(nfs, look):
    before = nfs.calls().get("LOOKUP", 0)
    assert look() == "ENOENT"
    return nfs.calls().get("LOOKUP", 0) - before


def test_a_listing_answers_the_user_who_made_it(rig, nfs, mount):
    def stat_as(user, name):
        return lambda: run_as(rig, user, outcome, os.stat, mount / "folder" / name)

    run_as(rig, MEMBER, os.listdir, mount / "folder")
    assert lookups_for(nfs, stat_as(MEMBER, "one")) == 0
    assert lookups_for(nfs, stat_as(STRANGER, "two")) == 1


def test_it_does_not_answer_for_a_name_that_a_server_may_know_unlisted(nfs, mount):
    os.listdir(mount / "folder")
    for name in (".snapshot", ".control", "UPPER", "é", "short~1"):
        assert lookups_for(nfs, lambda: outcome(os.stat, mount / "folder" / name)) == 1


def test_a_client_with_nocto_is_always_asked(rig, nfs):
    path = nfs.new_client(f"{nfs.version},nocto")
    mount = rig.mount(backing=path, ttl="1h", negative_ttl="1h")
    os.listdir(mount)
    nfs.far.write("new", b"text")
    assert read_in_blocks(mount / "new") == b"text"


def test_an_old_listing_hides_none_of_our_own_names_even_after_a_trim(mount):
    os.listdir(mount / "folder")
    names = [f"folder/{number:0250}" for number in range(1800)]
    for name in names:
        os.mknod(mount / name)
    assert mount.stat("meta_evictions") > 0
    assert all(os.access(mount / name, os.F_OK) for name in names)

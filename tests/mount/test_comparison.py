"""Ordinary programs do the same through the mount as on each bare backing."""

import pytest

from harness.comparison import compare, step_names
from harness.waiting import TTL

# The steps that a bare backing cannot do, or does wrongly.
NOT_ON_RCLONE = {"cp_archive", "cp_preserving", "fallocate", "flock_a_new_file", "run_a_program",
                 "install_read_only", "hard_link", "symbolic_link", "xattr", "remove_while_open"}
NOT_WITH_A_WRITE_CACHE = NOT_ON_RCLONE | {"mv_and_rm"}  # it loses files in a renamed folder
NOT_WITHOUT_A_WRITE_CACHE = NOT_ON_RCLONE | {
    "rsync_in_place", "git_init", "git_clone", "sqlite", "sqlite_wal", "append", "append_from_two",
    "overwrite_the_middle", "truncate", "lockf_counter", "mmap_write", "chmod_and_touch"}
NOT_ON_S3FS = {"cp_preserving", "rsync_in_place", "fallocate", "hard_link", "xattr"}
NOT_ON_SSHFS = {"fallocate", "xattr"}


def case(kind, ttl, left_out=frozenset(), marks=()):
    return pytest.param(kind, ttl, left_out, id=kind, marks=marks)


# A short ttl puts checks between a program's calls. A long one shows what is cached wrongly.
@pytest.mark.parametrize("kind, ttl, left_out", [
    case("rclone", "1h", NOT_WITHOUT_A_WRITE_CACHE, pytest.mark.unsanitized),
    case("rclone-caseless", TTL, NOT_WITHOUT_A_WRITE_CACHE),
    case("rclone-writes", TTL, NOT_WITH_A_WRITE_CACHE),
    case("s3fs-serial", "5s", NOT_ON_S3FS, [pytest.mark.unsanitized, pytest.mark.long]),
    case("mergerfs", TTL),
    case("sshfs", "1h", NOT_ON_SSHFS, pytest.mark.unsanitized),
    case("overlayfs", "1h", marks=pytest.mark.unsanitized),
])
@pytest.mark.time_limit(300)
def test_programs_print_and_store_the_same(rig, backings, kind, ttl, left_out):
    backing = backings.start(kind)
    steps = [step for step in step_names() if step not in left_out]
    compared = compare(rig, backing, rig.mount(backing=backing, ttl=ttl), backing.far, steps)
    assert len(compared) >= len(steps) - 2, "the bare backing fails too often to be a judge"

"""The short set uses NFS 4.2 and SMB. --full adds NFS 3."""

import os

import pytest

from .shares import Nfs, Smb


def pytest_generate_tests(metafunc):
    versions = ["4.2", "3"] if metafunc.config.option.full else ["4.2"]
    if "nfs_version" in metafunc.fixturenames:
        metafunc.parametrize("nfs_version", versions, ids="nfs{}".format)
    if "protocol" in metafunc.fixturenames:
        metafunc.parametrize("protocol", [*map("nfs{}".format, versions), "smb"])


def pytest_runtest_setup():
    if not os.environ.get("CREMA_IN_GUEST"):
        pytest.skip("stops servers and starts units, so it runs only under tools/guest.sh")


@pytest.fixture
def nfs(rig, nfs_version):
    return Nfs(rig, nfs_version)


@pytest.fixture
def squashing(rig, nfs_version):
    """An export with root_squash, which is the default."""
    return Nfs(rig, nfs_version, export="/srv/squash")


@pytest.fixture
def share(rig, protocol):
    """Each kind of NFS, and SMB."""
    return Smb(rig) if protocol == "smb" else Nfs(rig, protocol.removeprefix("nfs"))

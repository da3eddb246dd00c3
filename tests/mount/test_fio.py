"""fio checks its own data, on files that are larger than the cache."""

import pytest


@pytest.mark.every_mode
@pytest.mark.parametrize("engine", [["--ioengine=psync"], ["--ioengine=mmap"],
                                    ["--ioengine=io_uring", "--direct=1", "--iodepth=16"]],
                         ids=["psync", "mmap", "io_uring"])
def test_fio_verifies_what_it_wrote(rig, scale, engine):
    mount = rig.mount(size=scale("2M", "16M"))
    job = ["fio", "--name=verify", "--numjobs=2", f"--size={scale('4M', '64M')}", "--rw=randwrite",
           "--bsrange=4k-64k", "--verify=crc32c", "--verify_fatal=1", "--randseed=1", *engine]
    rig.run(*job, f"--directory={mount.path}")
    stats = mount.stats()
    assert stats["evictions"] + stats["rejections"] > 0
    rig.run(*job, f"--directory={rig.source}", "--verify_only", "--ioengine=psync", "--direct=0")

"""The files behind the slow directory. Each is made when a row first asks for it."""

import os
import random
import time
from collections.abc import Iterable
from pathlib import Path

from .units import MIB

# cremafs does not trust pages that it loads within a clock tick of the file's last change.
SETTLE_S = 0.1
# It also opens a file in the backing each time while that is less than 10 s old.
AGE_S = 3600


class Data:
    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.folder = folder
        self.noise = memoryview(random.Random(1).randbytes(MIB))

    def provide(self, names: Iterable[str], size_bytes: int, sparse: bool = False) -> None:
        """Sparse files take no room, and cost a cache the same as any others."""
        made = False
        for path in (self.folder / name for name in names):
            if path.exists():
                continue
            made = True
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                file.truncate(size_bytes)
                for offset in range(0, 0 if sparse else size_bytes, MIB):
                    file.write(self.noise[:size_bytes - offset])
            os.utime(path, 2 * (time.time() - AGE_S,))
        if made:
            time.sleep(SETTLE_S)

"""Reads a key trace: one decimal page number a line, plain or packed with xz."""

import lzma
from pathlib import Path

XZ_MAGIC = b"\xfd7zXZ\0"
MAX_REQUESTS = 20_000_000
MAX_LINE_CHARACTERS = 100
MAX_FILE_PAGES = 1 << 31  # 8 TiB, which ext4 still allows


def read_trace(path: Path) -> list[int]:
    """Keys too large for a file are replaced by their ranks. Raises ValueError with the cause."""
    keys: list[int] = []
    try:
        with path.open("rb") as raw:
            is_packed = raw.read(len(XZ_MAGIC)) == XZ_MAGIC
        with (lzma.open(path, "rt", encoding="utf-8-sig") if is_packed
              else path.open(encoding="utf-8-sig")) as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE_CHARACTERS), ""), 1):
                if not (word := line.strip()):
                    continue
                if not word.isdecimal() or len(line) == MAX_LINE_CHARACTERS:
                    raise ValueError(f"line {number}: expected one decimal page number")
                if len(keys) == MAX_REQUESTS:
                    raise ValueError(f"more than {MAX_REQUESTS:,} requests")
                keys.append(int(word))
    except (OSError, EOFError, lzma.LZMAError) as error:
        raise ValueError(getattr(error, "strerror", None) or error) from None
    if not keys:
        raise ValueError("no page numbers")
    if max(keys) < MAX_FILE_PAGES:
        return keys
    ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    return [ranks[key] for key in keys]

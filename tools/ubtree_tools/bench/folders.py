"""Measure, sync and evict all the files that a contestant keeps in its folder."""

from __future__ import annotations

import os
from pathlib import Path


def size(folder: Path) -> int:
    """The bytes of all files."""
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def sync(folder: Path, *, evict: bool = False) -> None:
    """Make the files and their names durable; with ``evict``, drop them from the OS's cache."""
    for path in [*folder.rglob("*"), folder]:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
            if evict and hasattr(os, "posix_fadvise"):
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        finally:
            os.close(descriptor)

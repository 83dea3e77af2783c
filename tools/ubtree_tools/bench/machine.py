"""Name the hardware and the software that a benchmark ran on."""

from __future__ import annotations

import os
import platform
import re
import sqlite3
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import ubtree
from ubtree.columns.optional import require
from ubtree_tools import text

_PACKAGES = (
    "numpy",
    "pyarrow",
    "rtree",
    "duckdb",
    "pylance",
    "tiledb",
    "geoindex-rs",
    "lmdb",
    "scipy",
    "shapely",
    "geopandas",
    "pyogrio",
)


def describe(folder: Path) -> dict[str, str]:
    """The machine, with the disk that holds ``folder``."""
    psutil = require("psutil", "bench")
    versions = [
        f"ubtree {ubtree.__version__}",
        f"Python {platform.python_version()}",
        f"SQLite {sqlite3.sqlite_version}",
    ]
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    mounts = [
        mount
        for mount in psutil.disk_partitions(all=True)
        if folder.resolve().is_relative_to(mount.mountpoint)
    ]
    # Of mounts on the same point, the last hides the others.
    disk = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return {
        "processor": f"{_processor()}, {text.counted(os.cpu_count() or 1, 'thread')}",
        "memory": text.size(psutil.virtual_memory().total),
        "disk": f"{disk.fstype} on {disk.device}" if disk else "unknown",
        "system": platform.platform(),
        "versions": ", ".join(versions),
    }


def _processor() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text()):
            return found[1]
    return platform.processor() or platform.machine()

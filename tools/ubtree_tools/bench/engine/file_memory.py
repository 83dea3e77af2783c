"""The peak memory of loading each kind of file, at two sizes.

Run as a program, it does one such load and prints its figures as JSON. Its arguments are the
source, the database and the cache size in bytes.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

import ubtree
from ubtree.columns.optional import require
from ubtree_tools import datasets, text
from ubtree_tools.bench.engine.lone_load import peak_bytes
from ubtree_tools.bench.engine.scale import in_new_process
from ubtree_tools.bench.runner import Run

_ROWS, _PART_ROWS, _FACTOR = 1_000_000, 100_000, 10
_CACHE_BYTES = 16 << 20
_TEXT_BYTES, _TEXTS_SHARE = 12_000, 100
_LEAST_SCALE = 0.005
"""Below it, starting a process would take far longer than the load, and show nothing more."""


def file_memory(run: Run) -> None:
    """Peak memory of loading files, at two sizes."""
    run.report.note(f"Clustered points, with a cache of {text.size(_CACHE_BYTES)}.")
    run.report.note(f"The long texts have {_TEXT_BYTES:,} bytes, in a hundredth as many rows.")
    for name, write in _WRITERS.items():
        peaks = {}
        for rows in (run.scaled(_ROWS), run.scaled(_ROWS) * _FACTOR):
            run.step(f"{name}, {rows:,} rows")
            source, database = run.folder / f"{rows}-{name}", run.folder / "loaded.ub"
            written = write(source, _parts(rows, run.seed))
            arguments = map(str, (source, database, _CACHE_BYTES))
            result = (
                in_new_process(__name__, arguments)
                if run.scale >= _LEAST_SCALE
                else measure(*arguments)
            )
            run.report.expect(name, result["rows"], written)
            peaks[text.counted(rows, "row")] = result["peak"]
            for file in (
                (database, *source.rglob("*.parquet")) if source.is_dir() else (database, source)
            ):
                file.unlink()
        run.report.compare(name, "bytes", peaks)


def _parts(rows: int, seed: int) -> Iterator[Any]:
    for part, first in enumerate(range(0, rows, _PART_ROWS)):
        points = datasets.clustered_points(min(_PART_ROWS, rows), seed=seed, part=part)
        yield require("pyarrow", "bench").table(points)[: rows - first]


def _streamed(module: str, writer: str) -> Callable[[Path, Iterator[Any]], int]:
    def write(path: Path, parts: Iterator[Any]) -> int:
        first = next(parts)
        with getattr(require(module, "bench"), writer)(str(path), first.schema) as file:
            file.write_table(first)
            return len(first) + sum(file.write_table(part) or len(part) for part in parts)

    return write


def _json_lines(path: Path, parts: Iterator[Any]) -> int:
    rows = 0
    with path.open("w") as file:
        for part in parts:
            file.writelines(json.dumps(row) + "\n" for row in part.to_pylist())
            rows += len(part)
    return rows


def _folder(path: Path, parts: Iterator[Any]) -> int:
    rows = 0
    for number, part in enumerate(parts):
        (folder := path / f"part={number}").mkdir(parents=True)
        require("pyarrow.parquet", "bench").write_table(part, folder / "rows.parquet")
        rows += len(part)
    return rows


def _long_texts(path: Path, parts: Iterator[Any]) -> int:
    """One group of rows, whose dictionary makes the file a thousandth of their size."""
    pa = require("pyarrow", "bench")
    rows = pa.concat_tables([part[: len(part) // _TEXTS_SHARE] for part in parts])
    texts = [str(n) * _TEXT_BYTES for n in range(10)]
    rows = rows.append_column(
        "text", pa.DictionaryArray.from_arrays(np.arange(len(rows)) % 10, texts)
    )
    require("pyarrow.parquet", "bench").write_table(rows, path, store_schema=False)
    return len(rows)


_WRITERS = {
    "CSV": _streamed("pyarrow.csv", "CSVWriter"),
    "JSON lines": _json_lines,
    "Parquet": _streamed("pyarrow.parquet", "ParquetWriter"),
    "Arrow": _streamed("pyarrow.ipc", "new_file"),
    "folder": _folder,
    "long texts": _long_texts,
}


def measure(source: str, database: str, cache_bytes: str) -> dict[str, int]:
    """Load the source, and give the rows and the peak of this process."""
    with ubtree.open(database, cache_size=int(cache_bytes)) as db:
        rows = len(db.create_table("points", source, index=["x", "y"]))
    return {"rows": rows, "peak": peak_bytes()}


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:])))

"""The workloads on far more rows than the cache holds."""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import ubtree
from ubtree_tools import datasets, text
from ubtree_tools.bench.engine import lone_load
from ubtree_tools.bench.engine.lone_load import BATCH_ROWS
from ubtree_tools.bench.peers.contest import Figure
from ubtree_tools.bench.report import Unit
from ubtree_tools.bench.runner import Run

_FACTOR = 10
_KEYS = 20
_REACH_SQUARED = 48


def large(run: Run) -> None:
    """Time and peak memory of loading from an iterator, at two sizes."""
    _grow(run, 5_000_000, 64 << 20)


def huge(run: Run) -> None:
    """The same with twice the rows and the default cache."""
    _grow(run, 10_000_000, 256 << 20)


def first_key(run: Run) -> None:
    """Pages read to open a file and find one key."""
    data = datasets.clustered_points(run.scaled(20_000_000), seed=run.seed)
    run.report.note(f"{len(data['id']):,} clustered points; the most pages of {_KEYS} keys.")
    reads = dict.fromkeys(("bub", "ub", "btree"), 0)
    for kind in reads:
        run.step(kind)
        path = run.folder / f"{kind}.ub"
        with ubtree.open(path) as db:
            db.create_table("points", data, index=["x", "y"], kind=kind)
        for row in run.random().integers(len(data["id"]), size=_KEYS).tolist():
            with ubtree.open(path, readonly=True) as db:
                found = db["points"].get(data["x"][row], data["y"][row]) or {}
                run.report.expect("the id found", found.get("id", -1), int(data["id"][row]))
                reads[kind] = max(reads[kind], db.stats.physical_reads)
        path.unlink()
    run.report.compare("open and find one key", "pages", reads)


def _grow(run: Run, smaller: int, cache_bytes: int) -> None:
    figures: dict[tuple[str, Unit], dict[str, float]] = {}
    path = run.folder / "large.ub"
    for rows in (run.scaled(smaller), run.scaled(smaller) * _FACTOR):
        subject = text.counted(rows, "row")
        run.step(subject)
        result = in_new_process(lone_load.__name__, map(str, (path, rows, cache_bytes, run.seed)))
        run.report.expect("the loaded table", result["rows"], rows)
        found: list[Figure] = [("load", "seconds", result["seconds"])]
        found += [("peak memory", "bytes", result["peak"]), *_reads(run, path, rows)]
        for measure, unit, figure in found:
            figures.setdefault((measure, unit), {})[subject] = figure
        path.unlink()
    run.report.note(f"Clustered points in random order, with a cache of {text.size(cache_bytes)}.")
    for (measure, unit), by_size in figures.items():
        run.report.compare(measure, unit, by_size)


def _reads(run: Run, path: Path, rows: int) -> Iterator[Figure]:
    """Squares shrink as the table grows, so that they hold about as many rows."""
    first = datasets.clustered_points(BATCH_ROWS, seed=run.seed)
    points = list(zip(first["x"].tolist(), first["y"].tolist(), strict=True))[: min(rows, 200)]
    with ubtree.open(path, readonly=True) as db:
        table = db["points"]
        run.report.expect("the first point", int(table.get(*points[0]) is not None), 1)
        yield "open and find one key", "pages", db.stats.physical_reads
        reach = (_REACH_SQUARED / rows) ** 0.5
        found = [
            table.query({"x": (x - reach, x + reach), "y": (y - reach, y + reach)})
            for x, y in points
        ]
    yield "rows of a query", "number", statistics.mean(map(len, found))
    yield (
        "pages of that query",
        "pages",
        statistics.mean(each.stats.logical_reads for each in found),
    )


def in_new_process(module: str, arguments: Iterable[str]) -> Any:
    """What a program that does one load prints as JSON."""
    child = subprocess.run(
        [sys.executable, "-m", module, *arguments],
        capture_output=True,
        text=True,
    )
    if child.returncode:
        reason = child.stderr.strip().rpartition("\n")[2] or f"exit status {child.returncode}"
        raise ChildProcessError(f"the load failed: {reason}")
    return json.loads(child.stdout)

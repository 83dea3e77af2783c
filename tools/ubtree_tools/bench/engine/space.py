"""The size of a file under changes: a sliding window, scattered loads, and long values."""

from __future__ import annotations

import os
from functools import partial

import numpy as np

import ubtree
from ubtree_tools import datasets
from ubtree_tools.bench.runner import Run
from ubtree_tools.bench.stored_rows import verify_file, verify_table
from ubtree_tools.datasets import Columns

_SIZES = (1_000_000, 10_000_000)
_INDEX = ["time", "x", "y"]
_TURNOVERS = 100
_PERIODS = 10  # in a window
_SCATTERED_LOADS, _SCATTERED_SHARE = 3, 0.003
_VALUE_SIZES = (1_000, 1_700, 2_100, 2_800, 4_100, 8_200, 12_000, 16_400, 20_000)
_LOADED_BYTES, _INSERTED_BYTES = 40_000_000, 4_000_000


def window(run: Run) -> None:
    """The file of a sliding window of a million rows, after 100 turnovers."""
    slide(run, run.scaled(_SIZES[0]), min(_TURNOVERS, run.scaled(_TURNOVERS, least=2)))


def large_window(run: Run) -> None:
    """The same with ten million rows."""
    slide(run, run.scaled(_SIZES[1]), min(_TURNOVERS, run.scaled(_TURNOVERS, least=2)))


def slide(run: Run, rows: int, turnovers: int) -> None:
    """Each step loads a new period and deletes the oldest."""
    events = partial(datasets.events, rows_each=rows // _PERIODS, seed=run.seed)
    end, sizes = (turnovers + 1) * _PERIODS, []
    with ubtree.open(path := run.folder / "window.ub") as db:
        table = db.create_table("t", events(range(_PERIODS)), index=_INDEX)
        for period in range(_PERIODS, end):
            table.load(events(range(period, period + 1)))
            table.delete({"time": (None, (period + 1 - _PERIODS) * datasets.PERIOD_SECONDS - 1)})
            sizes.append(os.path.getsize(path))
        verify_table(run, table, last := events(range(end - _PERIODS, end)))
        verify_file(run, db)
    run.report.note(f"{turnovers} turnovers of {rows:,} rows, each in {_PERIODS} steps.")
    figures = {"at the end": sizes[-1], "median": np.median(sizes), "largest": max(sizes)}
    run.report.compare("file", "bytes", {"fresh": _fresh_size(run, last, _INDEX), **figures})


def scattered(run: Run) -> None:
    """The file after each of three loads of 0.3%, whose rows fall all over the table."""
    for rows in map(run.scaled, _SIZES):
        run.step(f"{rows:,} rows")
        data = datasets.clustered_points(rows, seed=run.seed)
        more = max(1, round(rows * _SCATTERED_SHARE))
        with ubtree.open(path := run.folder / "points.ub") as db:
            table = db.create_table("t", data, index=["x", "y"])
            sizes = {"before": os.path.getsize(path)}
            for load in range(1, _SCATTERED_LOADS + 1):
                table.load(datasets.clustered_points(more, seed=run.seed, part=load))
                sizes[f"load {load}"] = os.path.getsize(path)
            run.report.expect("the table", len(table), rows + _SCATTERED_LOADS * more)
            verify_file(run, db)
        path.unlink()
        run.report.compare(f"{rows:,} rows", "bytes", sizes)


def long_values(run: Run) -> None:
    """The file of random values of 1 to 20 KB, loaded or inserted singly in random order."""
    random = run.random()
    for size in (*_VALUE_SIZES, None):
        figures = {"the values": 1.0}
        for way, total in (("loaded", _LOADED_BYTES), ("inserted", _INSERTED_BYTES)):
            count = max(3, run.scaled(total) // (size or 10_500))
            low, high = (size, size) if size else (_VALUE_SIZES[0], _VALUE_SIZES[-1])
            values = [random.bytes(n) for n in random.integers(low, high + 1, count)]
            rows = list(zip(random.permutation(count).tolist(), values, strict=True))
            figures[way] = _size_of_values(run, rows, way == "loaded") / sum(map(len, values))
        run.report.compare(f"{size:,} bytes" if size else "mixed", "number", figures)


def _size_of_values(run: Run, rows: list[tuple[int, bytes]], at_once: bool) -> int:
    with ubtree.open(path := run.folder / "values.ub") as db:
        table = db.create_table("t", schema={"id": "int64", "value": "bytes"}, index=["id"])
        with db.transaction():
            for each in [rows] if at_once else rows:
                table.insert(each)
        if [tuple(row.values()) for row in table.query(order_by="id")] != sorted(rows):
            run.report.mismatches.append("the table holds other values than it was given")
        verify_file(run, db)
    size = os.path.getsize(path)
    path.unlink()
    return size


def _fresh_size(run: Run, data: Columns, index: list[str]) -> int:
    with ubtree.open(path := run.folder / "fresh.ub") as db:
        db.create_table("t", data, index=index)
    return os.path.getsize(path)

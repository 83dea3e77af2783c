"""A table that grows in small batches: its dearest commit, and how well it stays clustered."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import ubtree
from ubtree_tools import datasets
from ubtree_tools.bench.runner import Run, timed
from ubtree_tools.bench.stored_rows import part, verify_file
from ubtree_tools.datasets import Columns

_SIZES = (1_000_000, 10_000_000)
_BATCH_ROWS = 2_000
_MOMENT_GROWTH = 1.25
_QUERIES = 20
_FOUND = 1_000  # rows, by time or by place
_FOUND_BY_BOTH = 0.01  # the share of all times, and that of all places


def _events(run: Run, rows: int) -> Columns:
    return {"time": np.arange(rows) * 3, **datasets.clustered_points(rows, seed=run.seed)}


def _drifting(run: Run, rows: int) -> Columns:
    """The places move on by their own width with every 200,000 rows."""
    data = _events(run, rows)
    data["x"] = data["x"] + np.ptp(data["x"]) * data["id"] / run.scaled(200_000)
    return data


def _text_times(run: Run, rows: int) -> Columns:
    data = _events(run, rows)
    times = np.datetime64("2024-11-20T00:00:00") + data["time"]
    return {"time": times.astype("S19").astype("U19"), "id": data["id"], "x": data["x"]}


def _scattered(run: Run, rows: int) -> Columns:
    data = _events(run, rows)
    data["time"] = run.random().permutation(data["time"])
    return data


def _batches(run: Run, data: Columns, first: int = 0) -> Iterator[Columns]:
    step = run.scaled(_BATCH_ROWS, 500)
    return (part(data, at, at + step) for at in range(first, len(data["id"]), step))


def _index(data: Columns) -> list[str]:
    return [name for name in data if name != "id"]


def stalls(run: Run) -> None:
    """The dearest commit while a table grows in batches of 2,000 rows with rising times."""
    run.report.note("A commit includes the checkpoint and the upkeep that its call makes.")
    for kind in ("bub", "bitmap"):
        times, written = {}, {}
        for rows in map(run.scaled, _SIZES):
            run.step(f"{kind}: {(name := f'{rows:,} rows')}")
            data, costs = _events(run, rows), []
            with ubtree.open(path := run.folder / "events.ub") as db:
                table = db.create_table("t", part(data, 0, 0), index=_index(data), kind=kind)
                for batch in _batches(run, data):
                    before = db.stats.bytes_written
                    costs.append((timed(table.load, batch), db.stats.bytes_written - before))
                run.report.expect("the table", len(table), rows)
                verify_file(run, db)
            path.unlink()
            times[name], written[name] = np.array(costs).T
        for measure, share in (("median", 0.5), ("99.9th percentile", 0.999), ("worst", 1)):
            figures = {name: float(np.quantile(each, share)) for name, each in times.items()}
            run.report.compare(f"{kind}: {measure}", "seconds", figures)
        for measure, share in (("median", 0.5), ("most", 1)):
            figures = {name: float(np.quantile(each, share)) for name, each in written.items()}
            run.report.compare(f"{kind}: {measure} written", "bytes", figures)


def clustering(run: Run) -> None:
    """Pages read by a grown table and by a fresh copy, at the moment at which they differ most."""
    cases: dict[str, tuple[Callable[[Run, int], Columns], int, str]] = {
        "rising times": (_events, _SIZES[1], "auto"),
        "incremental": (_events, 2 * _SIZES[0], "incremental"),
        "drifting places": (_drifting, 2 * _SIZES[0], "auto"),
        "times as text": (_text_times, 4 * _SIZES[0], "auto"),
        "scattered": (_scattered, _SIZES[0], "auto"),
    }
    run.report.note("The moments lie a quarter's growth apart, from 100,000 rows on.")
    for name, (make, rows, method) in cases.items():
        run.step(name)
        worst: dict[str, tuple[float, float]] = {}
        for pages in _moments(run, make(run, run.scaled(rows)), method):
            for by, pair in pages.items():
                worst[by] = max(worst.get(by, pair), pair, key=lambda each: each[1] / each[0])
        for by, (fresh, grown) in worst.items():
            run.report.compare(f"{name}, by {by}", "pages", {"fresh": fresh, "grown": grown})


def _moments(run: Run, data: Columns, method: str) -> Iterator[dict[str, tuple[float, float]]]:
    total, moment = len(data["id"]), run.scaled(_SIZES[0] // 10)
    with ubtree.open(path := run.folder / "grown.ub", sync="normal") as db:
        grown = db.create_table("t", part(data, 0, 0), index=_index(data))
        for batch in _batches(run, data):
            grown.load(batch, method=method)
            if (rows := len(grown)) >= moment or rows == total:
                moment = int(rows * _MOMENT_GROWTH)
                yield _compared(run, grown, part(data, 0, rows))
        verify_file(run, db)
    path.unlink()


def _compared(run: Run, grown: ubtree.Table, data: Columns) -> dict[str, tuple[float, float]]:
    with ubtree.open(cache_size="1GiB") as db:
        fresh = db.create_table("t", data, index=_index(data))
        pages = {}
        for by, boxes in _boxes(run, data).items():
            found = [
                [table.query(box, columns=["id"]) for box in boxes] for table in (fresh, grown)
            ]
            for expected, rows in zip(*found, strict=True):
                run.report.expect(by, int(rows["id"].sum()), int(expected["id"].sum()))
            read = [np.mean([rows.stats.logical_reads for rows in each]) for each in found]
            pages[by] = float(read[0]), float(read[1])
    return pages


def _boxes(run: Run, data: Columns) -> dict[str, list[dict[str, Any]]]:
    """Each lies around a row, and its sides are given as shares of the rows."""
    rows, places = len(data["id"]), _index(data)[1:]
    ordered = {name: np.sort(data[name]) for name in _index(data)}

    def side(row: int, name: str, share: float) -> tuple[Any, Any]:
        middle, half = int(ordered[name].searchsorted(data[name][row])), int(share * rows / 2)
        ends = ordered[name][[max(0, middle - half), min(rows - 1, middle + half)]]
        return tuple(ends.tolist())

    def box(times: float, space: float, row: int) -> dict[str, Any]:
        shares = {"time": times} | dict.fromkeys(places, space ** (1 / len(places)))
        return {name: side(row, name, share) for name, share in shares.items() if share < 1}

    share, drawn = min(0.5, _FOUND / rows), run.random().integers(rows, size=_QUERIES).tolist()
    return {
        "the latest times": [{"time": (ordered["time"][-int(share * rows)].item(), None)}],
        "time": list(map(partial(box, share, 1), drawn)),
        "place": list(map(partial(box, 1, share), drawn)),
        "both": list(map(partial(box, _FOUND_BY_BOTH, _FOUND_BY_BOTH), drawn)),
    }

"""One program on the rtree package and on our stand-in for it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.optional import require
from ubtree.compat.rtree import index as stand_in
from ubtree_tools import datasets
from ubtree_tools.bench.contestants.base import CACHE_BYTES
from ubtree_tools.bench.runner import Run, timed

_BOXES = 1_000_000
_CHANGES = 50_000
_QUERIES = 500
_LONGEST_SIDE = 1e-4
_WINDOWS = {"small": 2e-4, "large": 3e-3}
_NEIGHBOURS = 10
_SMALL_INDEXES = 1000
_SMALL_BOXES = 20

Figures = dict[str, float]
Answers = dict[str, list[list[int]]]


def rtree(run: Run) -> None:
    """The same calls on the rtree package and on ubtree.compat.rtree."""
    points = datasets.clustered_points(run.scaled(_BOXES), seed=run.seed)
    lows = np.column_stack([points["x"], points["y"]])
    boxes = np.hstack([lows, lows + run.random().uniform(0, _LONGEST_SIDE, lows.shape)])
    run.report.note(
        f"{len(boxes):,} small clustered boxes on disk, with caches that hold them all. Changes "
        "include a flush, which only ubtree syncs. Queries follow the changes."
    )
    ours, answers = _program(run, "ubtree", stand_in, boxes)
    theirs, expected = _program(run, "rtree", require("rtree.index", "bench"), boxes)
    for measure, seconds in ours.items():
        run.report.compare(measure, "seconds", {"ubtree": seconds, "rtree": theirs[measure]})
    run.report.mismatches += [
        f"{measure}: the answers differ"
        for measure in answers
        if answers[measure] != expected[measure]
    ]


def _program(run: Run, name: str, library: Any, boxes: NDArray[Any]) -> tuple[Figures, Answers]:
    run.step(name)
    loaded = len(boxes) - run.scaled(_CHANGES, 10)
    arrays = np.arange(loaded), boxes[:loaded, :2].copy(), boxes[:loaded, 2:].copy()
    settings = library.Property(buffering_capacity=CACHE_BYTES // 4096)
    opened = []

    def load() -> None:
        opened.append(library.Index(str(run.folder / name), arrays, properties=settings))
        opened[0].flush()

    def change(call: Callable[[int, Any], object], ids: range) -> float:
        entries = [(id, tuple(boxes[id].tolist())) for id in ids]
        seconds = timed(lambda: [call(*entry) for entry in entries]) + timed(index.flush)
        return seconds / len(entries)

    figures = {"load from arrays": timed(load)}
    index = opened[0]
    figures["insert"] = change(index.insert, range(loaded, len(boxes)))
    figures["delete"] = change(index.delete, range(0, loaded, 200))
    answers = _ask(run, index, boxes[run.random().integers(len(boxes), size=_QUERIES), :2], figures)
    index.close()
    groups = boxes[: run.scaled(_SMALL_INDEXES, 10) * _SMALL_BOXES].reshape(-1, _SMALL_BOXES, 4)
    measure, use, listed = "small index in memory", partial(_use_small, library), groups.tolist()
    answers[measure], figures[measure] = list(map(use, listed)), run.time_each(use, listed)
    return figures, answers


def _use_small(library: Any, boxes: list[list[float]]) -> list[int]:
    """Make an index, fill it and query it. The order of the answer counts."""
    index = library.Index()
    for id, box in enumerate(boxes):
        index.insert(id, box)
    return list(index.intersection((0, 0, 0.7, 0.7)))


def _ask(run: Run, index: Any, centres: NDArray[Any], figures: Figures) -> Answers:
    answers: Answers = {}

    def singly(measure: str, call: Callable[[Any], Any], queries: NDArray[Any]) -> None:
        phrased = list(map(tuple, queries.tolist()))
        answers[measure] = [sorted(call(query)) for query in phrased]
        figures[measure] = run.time_each(call, phrased)

    def together(measure: str, call: Callable[[Any], Any], queries: NDArray[Any]) -> None:
        ids, counts = call(queries)
        parts = np.split(ids, np.cumsum(counts, dtype=np.int64)[:-1])
        answers[measure] = [sorted(part.tolist()) for part in parts]
        figures[measure] = run.time_each(call, [queries]) / len(queries)

    for size, reach in _WINDOWS.items():
        windows = np.hstack([centres - reach, centres + reach])
        singly(f"intersection, {size}", lambda box: list(index.intersection(box)), windows)
        singly(f"count, {size}", lambda box: [index.count(box)], windows)
        together(
            f"intersection_v, {size}", lambda q: index.intersection_v(q[:, :2], q[:, 2:]), windows
        )
        found = np.mean(answers[f"count, {size}"])
        run.report.note(f"A {size} window finds {found:,.0f} boxes on average.")
    singly(f"{_NEIGHBOURS} nearest", lambda point: list(index.nearest(point, _NEIGHBOURS)), centres)
    together(
        f"{_NEIGHBOURS} nearest_v",
        lambda q: index.nearest_v(q, q, num_results=_NEIGHBOURS),
        centres,
    )
    return answers

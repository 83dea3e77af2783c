"""What the workloads on shapes share: data, queries, and one trial of several indexes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

import ubtree
from ubtree.api.collection import Search
from ubtree.columns.geometry import load_shapely
from ubtree.spatial import decomposition
from ubtree.spatial.decomposition import Grid
from ubtree_tools import datasets
from ubtree_tools.bench.report import Unit
from ubtree_tools.bench.runner import Run

Geometries = NDArray[np.object_]
Searcher = Callable[..., Search]


def counties(run: Run) -> Geometries:
    """A smaller scale takes the first ones, which lie side by side."""
    return datasets.counties()[: run.scaled(len(datasets.counties()))]


def shores(run: Run) -> Geometries:
    """The rings of the shorelines as polygons. A smaller scale leaves out the largest."""
    shapely = load_shapely()
    vertices, starts = datasets.coast_rings()
    counts = np.diff(starts)
    owners = np.repeat(np.arange(len(counts)), counts)
    rings = shapely.linearrings(vertices, indices=owners)
    step = max(1, len(counts) // run.scaled(len(counts)))
    polygons: Geometries = shapely.polygons(rings[step - 1 :: step])
    return polygons


def strokes(run: Run) -> Geometries:
    """Straight lines in all directions, whose boxes overlap far more than they do."""
    random = run.random()
    starts = random.random((run.scaled(20_000), 2)) * 100
    ends = starts + random.normal(0, 5, starts.shape)
    lines: Geometries = load_shapely().linestrings(np.stack([starts, ends], axis=1))
    return lines


def queries(run: Run, shapes: Geometries, count: int) -> dict[str, Geometries]:
    """Windows one unit wide, paths some units long, and polygons, all where the shapes are."""
    shapely, random = load_shapely(), run.random()
    bounds = shapely.bounds(random.choice(shapes, run.scaled(count, 5)))
    centres = (bounds[:, :2] + bounds[:, 2:]) / 2
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    spokes = np.column_stack([np.cos(angles), np.sin(angles)])
    stars = spokes * random.uniform(0.2, 1, (len(centres), len(angles), 1))
    return {
        "windows": shapely.box(*(centres - 0.5).T, *(centres + 0.5).T),
        "lines": shapely.linestrings(centres[:, None] + random.normal(size=(len(centres), 3, 2))),
        "polygons": shapely.polygons(centres[:, None] + stars),
    }


def answers(shapes: Geometries, asked: Sequence[Any] | Geometries) -> list[NDArray[np.int64]]:
    tree = load_shapely().STRtree(shapes)
    return [np.sort(tree.query(query, "intersects")) for query in asked]


def gap_for(shapes: Geometries, grid: Grid, curve: str) -> Callable[[float], tuple[int, float]]:
    """For a mean error, the largest `min_gap` that keeps within it, and the redundancy then."""
    exact = decomposition.intervals(shapes, grid, curve=curve)
    owners = np.repeat(np.arange(len(shapes)), np.diff(exact.offsets))
    inner = owners[1:] == owners[:-1]
    gaps = (exact.first[1:] - exact.last[:-1] - 1)[inner]
    order = np.argsort(gaps)
    added = (gaps / exact.sizes[owners[1:][inner]])[order] / len(shapes)
    gaps, errors = gaps[order], exact.errors.mean() + np.cumsum(added)

    def choose(error: float) -> tuple[int, float]:
        gap = int(gaps[min(int(np.searchsorted(errors, error, "right")), len(gaps) - 1)])
        return gap, (len(exact.first) - int(np.searchsorted(gaps, gap))) / len(shapes)

    return choose


def trial(
    run: Run,
    db: ubtree.Database,
    label: str,
    subjects: Mapping[str, Searcher],
    asked: Sequence[Any],
    expected: Sequence[NDArray[np.int64]],
    *,
    exact: bool = True,
) -> None:
    """Compare the mean cost of a query. With `exact`, there is an exact test after the index."""
    figures: dict[str, dict[str, float]] = {}
    for subject, search in subjects.items():
        run.step(f"{label}: {subject}")
        found = []
        for query, ids in zip(asked, expected, strict=True):
            db.drop_cache()
            found.append(search(query))
            if not np.array_equal(found[-1].ids, ids):
                run.report.mismatches.append(f"{label}, {subject}: other ids than expected")
        filter_only = partial(search, exact=False) if exact else search
        figures[subject] = {
            "range scans": sum(each.range_scans for each in found) / len(found),
            "index pages visited": sum(each.index_stats.logical_reads for each in found)
            / len(found),
            "from disk, cold": sum(each.index_stats.physical_reads for each in found) / len(found),
            "time in the index": run.time_each(filter_only, asked),
        }
        if exact:
            figures[subject] |= {
                "false hits": sum(each.false_hits for each in found) / len(found),
                "time in all": run.time_each(search, asked),
            }
    for measure in next(iter(figures.values())):
        row = {subject: each[measure] for subject, each in figures.items()}
        run.report.compare(f"{label}: {measure}", _UNITS[measure], row)


_UNITS: dict[str, Unit] = {
    "range scans": "number",
    "index pages visited": "pages",
    "from disk, cold": "pages",
    "time in the index": "seconds",
    "false hits": "number",
    "time in all": "seconds",
}

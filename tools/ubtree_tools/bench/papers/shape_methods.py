"""The four methods for shapes as their defaults set them up, on data of three kinds."""

from __future__ import annotations

from functools import partial
from typing import Any

import ubtree
from ubtree.columns.geometry import load_shapely
from ubtree_tools.bench.papers import shape_trials as trials
from ubtree_tools.bench.runner import Run, timed

_METHODS = ("box", "ri", "segments", "quadtree")


def counties(run: Run) -> None:
    """Each method for shapes on compact polygons: the counties."""
    _compare(run, trials.counties(run), 60)


def shores(run: Run) -> None:
    """Each method for shapes on polygons of all sizes: continents, islands and lakes."""
    _compare(run, trials.shores(run), 15)


def strokes(run: Run) -> None:
    """Each method for shapes on long lines that cross."""
    _compare(run, trials.strokes(run), 60)


def _compare(run: Run, shapes: trials.Geometries, count: int) -> None:
    report, tree = run.report, load_shapely().STRtree(shapes)
    with ubtree.open(run.folder / "shapes.ub") as db:
        loads = {name: timed(db.create_shapes, name, shapes, method=name) for name in _METHODS}
        indexes: dict[str, Any] = {name: db[name] for name in _METHODS}
        infos = {name: index.info() for name, index in indexes.items()}
        report.compare("load", "seconds", loads)
        report.compare("pieces to a shape", "number", {k: v.redundancy for k, v in infos.items()})
        report.compare("index", "pages", {k: v.index_pages for k, v in infos.items()})
        subjects = {name: index.search for name, index in indexes.items()}
        kinds = trials.queries(run, shapes, count)
        for label, asked in kinds.items():
            trials.trial(run, db, label, subjects, list(asked), trials.answers(shapes, asked))
        calls = {
            "box": indexes["box"].intersecting,
            "STRtree": partial(tree.query, predicate="intersects"),
        }
        for label, asked in kinds.items():
            times = {name: run.time_each(call, list(asked)) for name, call in calls.items()}
            report.compare(label, "seconds", times)
    report.note(f"{len(shapes):,} shapes. Shapely's STRtree holds them in memory, already parsed.")

"""Small windows on long geometries: a box to a row, tiles, and the pieces of `create_shapes`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import ubtree
from ubtree.columns.optional import require
from ubtree_tools import datasets
from ubtree_tools.bench.contestants.base import CACHE_BYTES
from ubtree_tools.bench.peers import geo_layers
from ubtree_tools.bench.runner import Run

_TILES = (0, 256, 1024)
_QUERIES = 100
_SIDE = 0.1  # degrees
_TRACKS, _TRACK_VERTICES = 5000, 300


def tiles(run: Run) -> None:
    """Small windows on long geometries, with and without tiles."""
    shapely, random = require("shapely", "bench"), run.random()
    cities = datasets.cities(15_000)
    places = np.column_stack([cities["lon"], cities["lat"]])
    american = places[(places[:, 0] < -70) & (places[:, 1] > 30)]
    layers = {
        "land": (geo_layers.land(run), places),
        "counties": (geo_layers.layer(run, "counties").geometry.to_numpy(), american),
        "tracks": (_tracks(random, random.choice(places, run.scaled(_TRACKS, 20))), places),
    }
    for name, (shapes, around) in layers.items():
        run.step(name)
        corners = random.choice(around, run.scaled(_QUERIES, 5))
        with ubtree.open(run.folder / f"{name}.ub", cache_size=CACHE_BYTES) as db:
            _compare(run, name, db, shapes, shapely.box(*corners.T, *(corners + _SIDE).T))
    run.report.note(f"The ids of the shapes that meet a square of {_SIDE} degrees at a city.")


def _tracks(random: np.random.Generator, starts: Any) -> Any:
    """Each wanders for about 15 degrees in some direction."""
    drift = random.normal(0, 12 / _TRACK_VERTICES, (len(starts), 1, 2))
    steps = drift + random.normal(0, 0.02, (len(starts), _TRACK_VERTICES, 2))
    return require("shapely", "bench").linestrings(starts[:, None] + steps.cumsum(axis=1))


def _compare(run: Run, name: str, db: ubtree.Database, shapes: Any, windows: Any) -> None:
    def query(table: ubtree.Table, window: Any) -> tuple[Any, Any]:
        rows = table.query({"geometry": window}, columns=["id"])
        return rows["id"], rows.stats

    def search(window: Any) -> tuple[Any, Any]:
        found = pieces.search(window)
        return found.ids, found.stats

    data = {"id": np.arange(len(shapes)), "geometry": shapes}
    ways: dict[str, Callable[[Any], tuple[Any, Any]]] = {}
    for count in _TILES:
        label = f"{count:,} tiles" if count else "no tiles"
        table = db.create_table(label, data, index=[ubtree.Dimension("geometry", tiles=count)])
        ways[label] = partial(query, table)
    pieces = db.create_shapes("pieces", shapes, method="segments")
    ways["create_shapes"], pages = search, {}
    tree = require("shapely", "bench").STRtree(shapes)
    expected = [sorted(tree.query(window, "intersects")) for window in windows]
    for label, way in ways.items():
        results = list(map(way, windows))
        if [sorted(ids) for ids, _ in results] != expected:
            run.report.mismatches.append(f"{name}: {label} differs from Shapely")
        pages[label] = sum(stats.logical_reads for _, stats in results) / len(windows)
    times = run.time_in_turns([(way, windows) for way in ways.values()], share=0.1)
    run.report.compare(f"{name}: time", "seconds", dict(zip(ways, times, strict=True)))
    run.report.compare(f"{name}: pages", "pages", pages)

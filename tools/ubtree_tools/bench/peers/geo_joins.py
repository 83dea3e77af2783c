"""Points within polygons beside GeoPandas, and the pages that a corridor reads."""

from __future__ import annotations

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import ubtree
from ubtree.columns.optional import require
from ubtree.query.geometry.exact import CONVERSES
from ubtree_tools import datasets, text
from ubtree_tools.bench.engine.lone_load import peak_bytes
from ubtree_tools.bench.peers import geo_layers
from ubtree_tools.bench.runner import Run

_JOIN_CACHE = 16 << 20
_POINTS = 1_000_000
_ID = ["id"]
# From Lisbon by Madrid, Paris and Berlin to Moscow.
_ROUTE = [(-9.1, 38.7), (-3.7, 40.4), (2.35, 48.85), (13.4, 52.5), (37.6, 55.75)]
_ROUTE_WIDTH = 0.25  # degrees to each side


def sjoin(run: Run) -> None:
    """Points within polygons, and polygons that meet, beside GeoPandas in memory."""
    geopandas, shapely = require("geopandas", "bench"), require("shapely", "bench")

    def points(x: Any, y: Any) -> Any:
        shapes = shapely.points(x, y)
        return geopandas.GeoDataFrame({"id": np.arange(len(shapes))}, geometry=shapes, crs=4326)

    counties, vertices = geo_layers.layer(run, "counties"), datasets.coast_rings()[0]
    cities, shapes = geo_layers.layer(run, "cities"), geo_layers.land(run)
    _join(run, "cities in counties", cities, counties)
    land = geopandas.GeoDataFrame({"id": np.arange(len(shapes))}, geometry=shapes, crs=4326)
    _join(run, "cities on land", cities, land)
    shore = points(*vertices[:: max(1, round(1 / run.scale))].T)
    largest = _join(run, "vertices of coastlines in counties", shore, counties)
    made = datasets.clustered_points(run.scaled(_POINTS), seed=run.seed, part=1)
    polygons = geo_layers.layer(run, "polygons")
    _join(run, "points in small polygons", points(made["x"] * 10, made["y"] * 10), polygons)
    _join(run, "counties that meet", counties, counties, "intersects")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        added = process.submit(_memory_added, largest).result()
    run.report.note(
        f"The join of the vertices adds {text.size(added)} to the memory of a process. "
        f"Its file has {text.size(largest.stat().st_size)}."
    )
    run.report.note(
        f"Both give the ids of the pairs. ubtree has a cache of {text.size(_JOIN_CACHE)} over the "
        "system's. GeoPandas joins the quicker way round, and keeps its index between joins."
    )


def _join(run: Run, label: str, points: Any, areas: Any, predicate: str = "within") -> Path:
    run.step(label)
    path = run.folder / f"{label}.ub"
    points, areas = points[["id", "geometry"]].copy(), areas[["id", "geometry"]].copy()
    with ubtree.open(path, cache_size=_JOIN_CACHE, direct_io=False) as db:
        own = db.create_table("points", points, index=["geometry"])
        other = db.create_table("areas", areas, index=["geometry"])

        def ours(_: object) -> list[Any]:
            pairs = own.sjoin(other, predicate=predicate, columns=_ID, other_columns=_ID)
            return [rows["id"] for rows in pairs]

        def as_asked(_: object) -> list[Any]:
            pairs = points.sjoin(areas, predicate=predicate)
            return [pairs["id_left"], pairs["id_right"]]

        def swapped(_: object) -> list[Any]:
            pairs = areas.sjoin(points, predicate=CONVERSES[predicate])
            return [pairs["id_right"], pairs["id_left"]]

        found, expected = (np.stack(join(None)) for join in (ours, as_asked))
        if not np.array_equal(found[:, np.lexsort(found)], expected[:, np.lexsort(expected)]):
            run.report.mismatches.append(f"{label}: ubtree finds other pairs than GeoPandas")
        joins = ours, as_asked, swapped
        times = run.time_in_turns([(join, [None]) for join in joins], share=0.2)
    measure = f"{label}: {len(points):,} and {len(areas):,}, {expected.shape[1]:,} pairs"
    run.report.compare(measure, "seconds", {"ubtree": times[0], "GeoPandas": min(times[1:])})
    return path


def _memory_added(path: Path) -> int:
    """To the peak of a new process, which has imported its libraries."""
    require("shapely", "bench")
    before = peak_bytes()
    with ubtree.open(path, readonly=True, cache_size=_JOIN_CACHE) as db:
        db["points"].sjoin(db["areas"], predicate="within", columns=_ID, other_columns=_ID)
    return peak_bytes() - before


def corridor(run: Run) -> None:
    """The data pages that a long, thin corridor reads, beside those of its bounding box."""
    shapely, cities = require("shapely", "bench"), run.sample(datasets.cities())
    vertices = datasets.coast_rings()[0][:: max(1, round(1 / run.scale))]
    sources = {
        "cities": {"lon": cities["lon"].to_numpy(), "lat": cities["lat"].to_numpy()},
        "vertices of coastlines": {"lon": vertices[:, 0], "lat": vertices[:, 1]},
    }
    area = shapely.LineString(_ROUTE).buffer(_ROUTE_WIDTH)
    west, south, east, north = area.bounds
    with ubtree.open(run.folder / "corridor.ub") as db:
        for name, data in sources.items():
            table = db.create_table(name, data, index=["lon", "lat"])
            rows = table.query({("lon", "lat"): area})
            boxed = table.query({"lon": (west, east), "lat": (south, north)})
            expected = int(shapely.intersects_xy(area, data["lon"], data["lat"]).sum())
            run.report.expect(name, len(rows), expected)
            reads = {"corridor": rows, "its box": boxed}
            pages = {label: each.stats.logical_data_reads for label, each in reads.items()}
            run.report.compare(f"{name}: {len(rows):,} of {len(boxed):,} rows", "pages", pages)

"""The data sets of the geometry benchmarks, as GeoDataFrames, and windows on them."""

from __future__ import annotations

from typing import Any

import numpy as np

from ubtree.columns.optional import require
from ubtree_tools import datasets
from ubtree_tools.bench.runner import Run

LAYERS = ("counties", "coastlines", "cities", "polygons")
_POLYGONS = 200_000
_CORNERS = 8
_MASK_CORNERS = 64


def layer(run: Run, name: str) -> Any:
    """With an `id` that counts from 0. The scale thins out all but the counties."""
    geopandas, shapely = require("geopandas", "bench"), require("shapely", "bench")
    columns: dict[str, Any] = {}
    if name == "counties":
        stride = max(1, min(30, round(0.03 / run.scale)))
        columns = dict(datasets.county_attributes().to_pandas()[::stride].reset_index(drop=True))
        shapes = datasets.counties()[::stride]
    elif name == "coastlines":
        vertices, starts = datasets.coast_rings()
        first = np.delete(np.arange(len(vertices)), starts[1:] - 1)[:: max(1, round(1 / run.scale))]
        shapes = shapely.linestrings(np.stack([vertices[first], vertices[first + 1]], axis=1))
    elif name == "cities":
        columns = dict(run.sample(datasets.cities()).to_pandas())
        del columns["id"]
        shapes = shapely.points(columns.pop("lon"), columns.pop("lat"))
    else:
        count, random = run.scaled(_POLYGONS), run.random()
        centres = datasets.clustered_points(count, seed=run.seed)
        places = np.column_stack([centres["x"], centres["y"]]) * 10
        shapes = _stars(places, random.uniform(5e-4, 4e-3, count), _CORNERS, random)
        columns = {
            "use": random.choice(["house", "shop", "park"], count),
            "area": shapely.area(shapes),
        }
    return geopandas.GeoDataFrame(
        {"id": np.arange(len(shapes)), **columns}, geometry=shapes, crs=4326
    )


def land(run: Run) -> Any:
    """Each ring of the shorelines as a polygon: a few continents, and many islands and lakes."""
    shapely, (vertices, starts) = require("shapely", "bench"), datasets.coast_rings()
    stride = max(1, round(1 / run.scale))
    ends = zip(starts[stride - 1 : -1 : stride], starts[stride::stride], strict=True)
    return np.array([shapely.Polygon(vertices[start:stop]) for start, stop in ends])


def _stars(centres: Any, radii: Any, corners: int, random: np.random.Generator) -> Any:
    """Polygons whose corners lie from 70 to 100% of a radius from their centre."""
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    reach = radii[:, None] * random.uniform(0.7, 1, (len(radii), corners))
    rings = centres[:, None] + reach[..., None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return require("shapely", "bench").polygons(rings)


def neighbourhoods(run: Run, frame: Any, rows: int, count: int, norm: float) -> tuple[Any, Any]:
    """Places in the data, and for each the distance within which lie about `rows` rows."""
    bounds = frame.geometry.bounds.to_numpy()
    middles = (bounds[:, :2] + bounds[:, 2:]) / 2
    centres, rank = run.random().choice(middles, count), min(rows, len(frame) - 1)
    radii = [np.partition(np.linalg.norm(middles - each, norm, 1), rank)[rank] for each in centres]
    return centres, np.array(radii) * (1 + 1e-7)


def windows(run: Run, frame: Any, rows: int, count: int) -> Any:
    centres, radii = neighbourhoods(run, frame, rows, count, np.inf)
    corners = np.hstack([centres - radii[:, None], centres + radii[:, None]])
    return require("shapely", "bench").box(*corners.T)


def masks(run: Run, frame: Any, rows: int, count: int) -> Any:
    centres, radii = neighbourhoods(run, frame, rows, count, 2)
    return _stars(centres, radii / 0.85, _MASK_CORNERS, run.random())

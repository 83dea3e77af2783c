"""Drawing geometries: those of a table's rows, and those of a condition."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import ubtree
from ubtree.columns.geometry import is_geometry, load_shapely
from ubtree.columns.optional import require
from ubtree.query.conditions import AllOf
from ubtree_tools.plots.canvas import HEIGHT, WIDTH, Canvas
from ubtree_tools.plots.scales import Floats

_MOST_VERTICES = 2_000_000
_MOST_AS_VECTORS = 50_000  # vertices; more make an SVG file too large
_POINT, _POLYGON = 0, 3


class Visible(NamedTuple):
    outlined: Any
    """The shapes that are larger than a pixel, without finer detail."""
    dots: NDArray[np.int64]
    """How many of the others lie at each pixel."""


def visible(batches: Iterable[Any], window: Floats) -> Visible | None:
    """The shapes in view, or None if they have too many vertices to draw."""
    shapely, kept, vertices = load_shapely(), [np.empty(0, object)], 0
    dots = np.zeros((HEIGHT, WIDTH), np.int64)
    pixel = (window[1::2] - window[::2]) / [WIDTH, HEIGHT]
    for shapes in batches:
        low, high = np.hsplit(shapely.bounds(shapes), 2)
        seen = ((low <= window[1::2]) & (high >= window[::2]) & np.isfinite(high - low)).all(axis=1)
        large = (high - low > pixel).any(axis=1)
        places = ((low[seen & ~large] - window[::2]) / pixel).clip(0, [WIDTH - 1, HEIGHT - 1])
        np.add.at(dots, tuple(places.astype(np.intp).T[::-1]), 1)
        shapes = shapes[seen & large]
        with np.errstate(invalid="ignore"):
            long = np.flatnonzero(shapely.get_num_coordinates(shapes) > 64)
            long = long[shapely.is_valid(shapes[long])]
            shapes[long] = shapely.simplify(shapes[long], pixel.min() / 4)
        kept.append(shapes)
        vertices += shapely.get_num_coordinates(shapes).sum()
        if vertices > _MOST_VERTICES:
            return None
    return Visible(np.concatenate(kept), dots)


def draw_shapes(canvas: Canvas, shapes: Any, colour: str, width: float, layer: int) -> None:
    """Polygons as their rings, lines as they are, and points as dots."""
    shapely = load_shapely()
    while (shapely.get_type_id(shapes) > _POLYGON).any():
        shapes = shapely.get_parts(shapes)
    kinds = shapely.get_type_id(shapes)
    lines = shapes[(kinds != _POINT) & (kinds != _POLYGON)]
    vertices, owners = shapely.get_coordinates(
        np.concatenate([lines, shapely.get_rings(shapes[kinds == _POLYGON])]), return_index=True
    )
    # One line, with a gap after each part.
    path = np.insert(vertices, np.flatnonzero(np.diff(owners)) + 1, np.nan, axis=0)
    style = {"color": colour, "zorder": layer, "rasterized": len(path) > _MOST_AS_VECTORS}
    require("matplotlib", "plot").rcParams["agg.path.chunksize"] = 20_000
    canvas.axes.plot(*path.T, linewidth=width, **style)
    dots = shapely.get_coordinates(shapes[kinds == _POINT])
    canvas.axes.plot(*dots.T, ".", markersize=4 * width, **style)


def outlines_in(condition: Any) -> Iterator[Any]:
    """The geometries that show a spatial condition. A radius over the Earth is its centre."""
    if isinstance(condition, ubtree.Spatial):
        yield condition.geometry
    elif isinstance(condition, ubtree.Near):
        is_flat = condition.metric == "euclidean" and condition.distance > 0
        yield condition.target.buffer(condition.distance) if is_flat else condition.target
    elif isinstance(condition, ubtree.Not):
        yield from outlines_in(condition.condition)
    elif isinstance(condition, AllOf):
        for each in condition.conditions:
            yield from outlines_in(each)
    elif is_geometry(condition):
        yield condition

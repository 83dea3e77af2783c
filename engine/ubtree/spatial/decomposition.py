"""Approximating shapes by intervals of a curve, by quadtree tiles or by boxes.

After Kriegel, Pötke and Seidl, "Interval Sequences", section 5. An approximation always covers its
shape: those of two shapes that intersect, or only touch, share a cell or a point.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.geometry import load_shapely
from ubtree.curves.curve import checked_cells, layout_of
from ubtree.curves.permutations import Layout
from ubtree.interop.arguments import whole_number
from ubtree.spatial.covering import MAX_BOXES, box_shapes, cover_shapes
from ubtree.spatial.geometries import Geometries
from ubtree.spatial.grid import Grid

__all__ = ["Boxes", "Cover", "Grid", "boxes", "intervals", "tiles"]

CURVES = ("hilbert", "z", "compound")
METHODS = ("top-down", "bottom-up")
LARGEST = 2**62


def _redundancy(offsets: NDArray[np.int64]) -> float:
    return int(offsets[-1]) / max(1, int(np.count_nonzero(np.diff(offsets))))


def _errors(
    parts: NDArray[np.float64], offsets: NDArray[np.int64], sizes: NDArray[np.float64]
) -> NDArray[np.float64]:
    owners = np.repeat(np.arange(len(sizes)), np.diff(offsets))
    dead = np.maximum(np.bincount(owners, parts, len(sizes)) - sizes, 0)
    errors: NDArray[np.float64] = dead / np.where(sizes > 0, sizes, np.nan)
    return errors


class Cover(NamedTuple):
    """Closed intervals of addresses, from `first` to `last`, that cover some shapes.

    Shape `i` owns ``offsets[i]:offsets[i + 1]``, in order. `sizes` has each shape's area in cells,
    or the cells that it passes through if it has no area.
    """

    first: NDArray[np.int64]
    last: NDArray[np.int64]
    offsets: NDArray[np.int64]
    sizes: NDArray[np.float64]

    @property
    def redundancy(self) -> float:
        """The mean number of intervals of the shapes that are not empty."""
        return _redundancy(self.offsets)

    @property
    def errors(self) -> NDArray[np.float64]:
        """Each shape's dead space over its size; NaN for an empty one."""
        return _errors(self.last - self.first + 1.0, self.offsets, self.sizes)


class Boxes(NamedTuple):
    """`bounds` has rows of xmin, ymin, xmax, ymax. Shape `i` owns ``offsets[i]:offsets[i + 1]``."""

    bounds: NDArray[np.float64]
    offsets: NDArray[np.int64]

    @property
    def redundancy(self) -> float:
        """The mean number of boxes of the shapes that are not empty."""
        return _redundancy(self.offsets)

    def errors(self, geometries: Any) -> NDArray[np.float64]:
        """Each shape's dead space over its area; NaN for one without area."""
        areas = np.nan_to_num(np.atleast_1d(load_shapely().area(geometries)))
        if len(areas) != len(self.offsets) - 1:
            raise ValueError(f"the boxes are of {len(self.offsets) - 1} shapes, not {len(areas)}")
        return _errors((self.bounds[:, 2:] - self.bounds[:, :2]).prod(axis=1), self.offsets, areas)


def intervals(
    shapes: Any,
    grid: Grid,
    *,
    curve: str = "hilbert",
    max_intervals: int | None = None,
    max_error: float | None = None,
    min_gap: int = 1,
    method: str = "top-down",
) -> Cover:
    """Each shape as a sequence of intervals on a curve through the grid's cells.

    `shapes` is Shapely geometries, or for a 3-D grid voxel sets: integer arrays of shape (n, 3).
    Without a bound, the intervals hold just the cells that the shape meets. `max_intervals` always
    holds, and `max_error` if that and the grid allow. No gap is shorter than `min_gap` cells.
    "top-down" stops refining early; "bottom-up" finds every cell and closes the smallest gaps.
    """
    if curve not in CURVES:
        raise ValueError(f"unknown curve {curve!r}; choose from {', '.join(CURVES)}")
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    most = 0 if max_intervals is None else whole_number("max_intervals", max_intervals, 1, LARGEST)
    min_gap = whole_number("min_gap", min_gap, 1, LARGEST)
    return _cover(shapes, grid, curve, most, max_error, min_gap, method == "bottom-up", None)


def tiles(
    shapes: Any,
    grid: Grid,
    level: int,
    *,
    max_tiles: int | None = 1,
    max_error: float | None = None,
) -> Cover:
    """Each shape as the tiles of a Linear Quadtree, or octree, given as intervals on the Z-curve.

    Each tile lies in one fixed tile, of which there are ``2**level`` a side. A shape has a tile
    for each fixed one that it meets, shrunk as far as it goes, and is refined further while it has
    fewer than `max_tiles` and more than `max_error`.
    """
    most = LARGEST if max_tiles is None else whole_number("max_tiles", max_tiles, 1, LARGEST)
    return _cover(shapes, grid, "z", most, max_error, 1, False, level)


def boxes(geometries: Any, max_boxes: int = 4) -> Boxes:
    """Each geometry as at most `max_boxes` closed boxes, in its own coordinates."""
    most = whole_number("max_boxes", max_boxes, 1, MAX_BOXES)
    checked = _checked(geometries)
    if most == 1:
        present = ~np.isnan(checked.bounds[:, 0])
        return Boxes(checked.bounds[present], np.concatenate([[0], np.cumsum(present)]))
    raster = _layout("compound", 2, min(6, (most - 1).bit_length() + 2))
    return Boxes(*box_shapes(raster, checked.wkb, most))


@cache
def _layout(curve: str, dimensions: int, bits: int) -> Layout:
    return layout_of(curve, [bits] * dimensions)


def _checked(geometries: Any) -> Geometries:
    return geometries if isinstance(geometries, Geometries) else Geometries(geometries)


def _distinct(addresses: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Many times as fast as `np.unique`, which hashes."""
    addresses = np.sort(addresses)
    return np.delete(addresses, np.flatnonzero(addresses[1:] == addresses[:-1]))


def _voxel_addresses(sets: Any, layout: Layout, bits: int) -> list[NDArray[np.uint64]]:
    if isinstance(sets, np.ndarray) and sets.ndim == 2:
        sets = [sets]
    if not isinstance(sets, Iterable):
        raise TypeError(f"a 3-D grid takes arrays of voxels, not {type(sets).__name__}")
    addresses = []
    for position, voxels in enumerate(sets):
        name = f"the voxels of shape {position}"
        cells = checked_cells(name, [] if voxels is None else voxels, [bits] * 3)
        if cells.ndim != 2:
            raise ValueError(f"{name} must be an array of shape (n, 3), not {cells.shape}")
        addresses.append(_distinct(layout.encode(cells)))
    return addresses


def _cover(
    shapes: Any,
    grid: Grid,
    curve: str,
    most: int,
    max_error: float | None,
    min_gap: int,
    exhaustive: bool,
    level: int | None,
) -> Cover:
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a Grid, not {type(grid).__name__}")
    if max_error is not None and not (isinstance(max_error, Real) and max_error >= 0):
        raise ValueError(f"max_error must be a number, at least 0, not {max_error!r}")
    error = -1.0 if max_error is None else float(max_error)
    fixed = -1
    if level is not None:
        fixed = grid.dimensions * (grid.bits - whole_number("level", level, 0, grid.bits))
    layout = _layout(curve, grid.dimensions, grid.bits)
    checked = _checked(shapes) if grid.dimensions == 2 else None
    each = _voxel_addresses(shapes, layout, grid.bits) if checked is None else checked.wkb
    try:
        return Cover(
            *cover_shapes(
                layout, grid.low, grid._scale, each, most, error, min_gap, exhaustive, fixed
            )
        )
    except OverflowError as problem:
        reason, position = problem.args
        name = f"shape {position}" if checked is None else checked.name(position)
        remedy = "max_intervals, top-down" if level is None else "a lower level and max_tiles"
        raise ValueError(f"{name}: {reason}; use a coarser grid, or {remedy}") from None

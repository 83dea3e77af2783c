"""The rows whose geometries are nearest to a point, or to any other geometry.

No geometry is nearer than its bounding box. So the rows with the nearest boxes come first, and
their true distances say how far to look for the rest.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.base import brief
from ubtree.columns.geometry import is_geometry, load_shapely, parsed, shapes_at, shapes_of
from ubtree.columns.vector import Vector
from ubtree.interop.arguments import check_choice, whole_number
from ubtree.query.geometry import targets
from ubtree.query.geometry.spatial_term import Scratch
from ubtree.query.geometry.spatial_where import Reading
from ubtree.query.proximity.nearest import nearest
from ubtree.query.proximity.units import exact_distance
from ubtree.query.rows import Rows
from ubtree.spatial.gathering import Gathered
from ubtree.spatial.located_rows import LocatedRows
from ubtree.spatial.point_distances import distances_from
from ubtree.trees.selector import Selector

Distances = NDArray[np.float64]
_POINT_BYTES = 21
_EARTH_DIAMETER = 2 * 6371008.8
_ALL = 2**62
_ROUNDING = 1e-12
_SPARE_ROWS = 4  # beyond twice as many as are wanted, which mostly spares a second search


class ShapeSearch:
    """Searches one table, among the rows that a selector wants."""

    def __init__(
        self, table: LocatedRows, wanted: Selector, k: Any, metric: Any, max_distance: Any
    ) -> None:
        if k is None and max_distance is None:
            raise ValueError("k=None means all within max_distance, which is then needed")
        self._table, self._wanted = table, wanted
        self._k = _ALL if k is None else min(whole_number("k", k, 0), _ALL)
        self._metric = check_choice("metric", metric, ("euclidean", "manhattan", "haversine"))
        self._reach = math.inf
        if max_distance is not None:
            self._reach = float(exact_distance("max_distance", max_distance))

    def nearest_many(self, given: Any) -> Rows:
        given = given.geometry.array if targets.is_frame(given) else given
        if is_geometry(given) or not isinstance(given, Iterable):
            raise TypeError(f"the points are an array of geometries, not {brief(given)}")
        targets.check_crs(self._table.location, getattr(given, "crs", None))
        whole, distances = Gathered(self._table.wanted), [np.empty(0)]
        for rows in map(self.nearest, given):
            whole.add(rows)
            whole.count(rows.stats)
            distances.append(rows.distances)
        return whole.rows(np.concatenate(distances), np.cumsum(list(map(len, distances))))

    def nearest(self, given: Any) -> Rows:
        table = self._table
        if not (is_geometry(given) or targets.is_pair(given)):
            raise TypeError(f"a Shapely geometry or a pair (x, y) is needed, not {brief(given)}")
        (target,) = targets.wkbs_of(table.location, given)
        if self._metric == "haversine":
            targets.on_earth(table.location, target)
        point = start = targets.point_in(target)
        if point is None or not all(map(math.isfinite, point)):
            vertices = load_shapely().get_coordinates(parsed(target))
            if not len(vertices) or not np.isfinite(vertices).all():
                raise ValueError("an empty geometry, or one that is not finite, is no place")
            start = vertices[len(vertices) // 2].tolist()
        result, reach, k = Gathered(table.wanted), self._reach, self._k
        if not (table.location.sides and start and (point or k < _ALL)):
            return self._nearest_within(result, target, reach)
        asked = min(2 * k + _SPARE_ROWS, _ALL) if point and k else k
        # By rounding, a box may seem farther than the edge that lies along it.
        box_reach = reach + _ROUNDING * (reach + abs(start[0]) + abs(start[1])) if point else None
        rows = nearest(
            table.pool, table.locations.plan, table.state.root, self._wanted,
            dict(zip(table.location.sides, start, strict=True)), asked, table.read.names,
            self._metric, box_reach,
        )  # fmt: skip
        shapes, first = table.wkb_of(rows), min(k, len(rows))
        assert shapes.offsets is not None
        # Nothing else that has a place is as short as a point, whose box is the point itself.
        if not first or (point and shapes.offsets[first] == _POINT_BYTES * first):
            best = np.arange(min(first, int(rows.distances.searchsorted(reach, "right"))))
            return _picked(result, rows, best, rows.distances[best])
        distances = self._distances(shapes, target)
        best = self._best(distances)
        farthest = distances[best[-1]] if len(best) == k else reach
        if len(rows) < asked or (point and farthest <= rows.distances[-1]):
            return _picked(result, rows, best, distances[best])
        result.count(rows.stats)
        return self._nearest_within(result, target, float(farthest))

    def _nearest_within(self, result: Gathered, target: bytes, reach: float) -> Rows:
        """Only the best rows so far are held."""
        table, selector = self._table, self._wanted
        if reach < math.inf and self._metric == "euclidean":
            reading = Reading(table.locations, table.location, Scratch(table.state.plan.tree))
            wider = reach * (1 + _ROUNDING)
            (clause,) = reading.in_plane("intersects", parsed(target), wider, False)
            selector = clause.selector(selector)
        reader, held, distances = table.reader(selector), Gathered(table.wanted), np.empty(0)
        for rows in reader:
            own = self._distances(table.wkb_of(rows), target)
            best = self._best(own)
            held.add(rows, best)
            distances = np.concatenate([distances, own[best]])
            if len(held) > 2 * self._k:
                best, before, held = self._best(distances), held.rows(), Gathered(table.wanted)
                held.add(before, best)
                distances = distances[best]
        best = self._best(distances)
        result.count(reader.stats)
        return _picked(result, held.rows(), best, distances[best])

    def _best(self, distances: Distances) -> NDArray[np.intp]:
        order = distances.argsort(kind="stable")[: self._k]
        return order[distances[order] <= self._reach]

    def _distances(self, shapes: Vector, target: bytes) -> Distances:
        """NaN for a row that has no place."""
        if self._metric != "euclidean" or (point := targets.point_in(target)) is None:
            return self._by_shapely(shapes_of(shapes), target)
        distances, doubtful = distances_from(shapes, *point, self._reach)
        if doubtful:
            distances[doubtful] = self._by_shapely(shapes_at(shapes, np.array(doubtful)), target)
        return distances

    def _by_shapely(self, shapes: Any, target: bytes) -> Distances:
        shapely = load_shapely()
        with np.errstate(all="ignore"):
            if self._metric == "euclidean":
                distances = shapely.distance(shapes, parsed(target))
                return np.where(np.isfinite(distances), distances, np.nan)
            x, y, east, north = shapely.bounds(shapes).T
            point = targets.point_in(target)
            if point is None or ((east > x) | (north > y)).any():
                raise ValueError(f"{self._metric} measures between points, and no other geometries")
            if self._metric == "manhattan":
                return np.asarray(np.abs(x - point[0]) + np.abs(y - point[1]))
            across, along = np.sin(np.radians([x - point[0], y - point[1]]) / 2) ** 2
            share = along + across * np.cos(np.radians(y)) * math.cos(math.radians(point[1]))
            distances = _EARTH_DIAMETER * np.arcsin(np.sqrt(np.minimum(share, 1)))
            return np.where(np.abs(y) <= 90, distances, np.nan)


def _picked(result: Gathered, rows: Rows, picked: Any, distances: Distances) -> Rows:
    result.add(rows, picked)
    result.count(rows.stats)
    return result.rows(distances)

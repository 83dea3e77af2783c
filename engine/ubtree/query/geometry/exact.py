"""Shapely's exact tests, for the candidates that tables, joins and shapes cannot settle."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.geometry import load_shapely, parsed

# With each predicate, the one that says the same with its arguments swapped.
CONVERSES = {
    "intersects": "intersects",
    "within": "contains",
    "contains": "within",
    "covers": "covered_by",
    "covered_by": "covers",
    "touches": "touches",
    "crosses": "crosses",
    "overlaps": "overlaps",
}
# Preparing the second geometry speeds these up. For the others, GEOS may answer differently.
_PREPARED = ("intersects", "within", "covered_by")
_COLLECTION = 7
_FEW_VERTICES = 16


def shapes_from(values: list[Any]) -> Any:
    """Of values of WKB, or of pairs of coordinates."""
    if isinstance(values[0], tuple):
        return load_shapely().points(values)
    return parsed(np.fromiter(values, object, len(values)))


def holds(
    predicate: str, rows: Any, others: Any, distance: float | None, swapped: bool = False
) -> NDArray[np.bool_]:
    """`predicate(row, other)` for each row and its other, or the only one.

    With a distance, it is whether they lie within that.
    `others` get prepared, so no other thread may have them. `swapped` says that the caller asked
    for the converse, which GEOS does not always answer alike.
    """
    shapely = load_shapely()

    def test(rows: Any, others: Any) -> Any:
        if distance is not None:
            return _within_distance(shapely, rows, others, distance)
        return _related(shapely, predicate, rows, others, swapped)

    with np.errstate(all="ignore"):
        try:
            return np.asarray(test(rows, others))
        except shapely.errors.GEOSException:
            pairs = zip(*np.broadcast_arrays(rows, others), strict=True)
            return np.array([_mended(shapely, test, pair) for pair in pairs], bool)


def _related(shapely: Any, predicate: str, rows: Any, others: Any, swapped: bool) -> Any:
    converse = getattr(shapely, CONVERSES[predicate])

    def as_asked(rows: Any, others: Any) -> Any:
        return converse(others, rows) if swapped else getattr(shapely, predicate)(rows, others)

    if predicate not in _PREPARED:
        return as_asked(rows, others)
    plain = None
    if predicate != "intersects":  # a prepared test has its own view of a collection
        plain = np.maximum(shapely.get_type_id(rows), shapely.get_type_id(others)) == _COLLECTION
        plain = np.flatnonzero(plain)
        answers = as_asked(rows[plain], np.broadcast_to(others, rows.shape)[plain])
    shapely.prepare(others)
    found = converse(others, rows)
    if plain is not None:
        found[plain] = answers
    return found


def _within_distance(shapely: Any, rows: Any, others: Any, distance: float) -> Any:
    """A long geometry is far quicker prepared, but then rounds otherwise, so it breaks no tie."""
    if shapely.get_num_coordinates(others).max(initial=0) <= _FEW_VERTICES:
        return shapely.distance(rows, others) <= distance
    shapely.prepare(others)
    slack = 1e-12 * (distance + np.abs(shapely.bounds(others)).max(axis=1))
    rows, others, slack = np.broadcast_arrays(rows, others, slack)
    found = shapely.dwithin(others, rows, distance + slack)
    ties = np.flatnonzero(found)
    ties = ties[~shapely.intersects(others[ties], rows[ties])]
    ties = ties[~shapely.dwithin(others[ties], rows[ties], distance - slack[ties])]
    found[ties] = shapely.distance(rows[ties], others[ties]) <= distance
    return found


def _mended(shapely: Any, test: Callable[[Any, Any], NDArray[np.bool_]], pair: Any) -> bool:
    """Where GEOS has no answer for an invalid geometry, that for its valid form; or else no."""
    both = np.array(pair, object)
    with suppress(shapely.errors.GEOSException):
        return bool(test(both[:1], both[1:])[0])
    with suppress(shapely.errors.GEOSException):
        if np.isfinite(shapely.get_coordinates(both)).all():
            both = shapely.make_valid(both)
            return bool(test(both[:1], both[1:])[0])
    return False


class ExactTest:
    """Whether rows meet a predicate with any of some geometries, which are given as WKB."""

    def __init__(self, predicate: str, wkbs: list[bytes], distance: float | None = None) -> None:
        self._predicate, self._wkbs, self._distance = predicate, wkbs, distance

    @cached_property
    def _others(self) -> Any:
        return shapes_from(self._wkbs)

    @cached_property
    def _tree(self) -> Any:
        return load_shapely().STRtree(self._others)

    def __call__(self, values: list[Any]) -> NDArray[np.bool_]:
        return self.of_shapes(shapes_from(values))

    def of_shapes(self, rows: NDArray[np.object_]) -> NDArray[np.bool_]:
        if len(self._wkbs) == 1:
            return holds(self._predicate, rows, self._others, self._distance)
        shapely, around = load_shapely(), rows
        if self._distance:
            bounds = shapely.bounds(rows)
            reach = self._distance + 1e-14 * (self._distance + np.abs(bounds))
            around = shapely.box(*(bounds + reach * [-1, -1, 1, 1]).T)
        own, others = self._tree.query(around)
        found = np.zeros(len(rows), bool)
        found[own[holds(self._predicate, rows[own], self._others[others], self._distance)]] = True
        return found

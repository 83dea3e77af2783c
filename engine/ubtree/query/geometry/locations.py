"""Where the rows of a table lie: in a geometry column, or in two numeric columns as x and y."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from ubtree.columns.base import brief
from ubtree.columns.geometry import GeometryType
from ubtree.columns.numeric import DecimalType, FloatType, IntegerType
from ubtree.columns.vector import Storage
from ubtree.query.plan import Plan

_NONE = range(0)


class HiddenColumns(NamedTuple):
    """The positions of an indexed geometry, and of the columns that are derived from it."""

    geometry: int
    bounds: int
    """That of the first of its xmin, xmax, ymin and ymax."""
    tiling: range


class Location(NamedTuple):
    names: tuple[str, ...]
    """The geometry column, or the two numeric ones."""
    column: int
    """The position of the geometry column; -1 for a pair."""
    sides: tuple[str, ...]
    """The columns or extents that bound a row in x and y. Only an indexed geometry has extents."""
    crs: str | None
    is_double: bool
    """Whether those are of float64, so that they compare just as Shapely's coordinates do."""
    tiling: range = _NONE
    """The hidden columns that hold the tiling of each geometry."""

    def __str__(self) -> str:
        return f"column {brief(self.names[0])}" if self.column >= 0 else f"columns {self.names!r}"

    def ranges(self, hull: tuple[float, float, float, float]) -> dict[str, Any]:
        """Plain conditions that hold for every row that meets a box."""
        if not self.sides:
            return {}
        ends: Any = hull
        if not self.is_double:
            widened = zip(hull, (-1e-6, -1e-6, 1e-6, 1e-6), strict=True)
            ends = [end + (abs(end) + 1e-30) * share for end, share in widened]
            ends = [end if abs(end) < 1e30 else None for end in ends]
        return {self.sides[0]: (ends[0], ends[2]), self.sides[1]: (ends[1], ends[3])}


class Locations:
    """Those of one table. In `plan`, the hidden bounds are ordinary columns and extents."""

    def __init__(
        self,
        own: Plan,
        plan: Plan,
        extents: Mapping[str, tuple[str, str]],
        hidden: Iterable[HiddenColumns],
    ) -> None:
        tilings = {each.geometry: each.tiling for each in hidden}
        self.own, self.plan = own, plan
        self.schema = own.all_columns.schema
        self.names = frozenset((*self.schema.names, *own.side_names))
        self.geometries = {
            name: Location(
                (name,), at, extents.get(name, ()), kind.crs, True, tilings.get(at, _NONE)
            )
            for at, (name, kind) in enumerate(self.schema)
            if isinstance(kind, GeometryType)
        }

    def of(self, key: Any) -> Location:
        if not isinstance(key, tuple | list):
            self.schema.position(key)
            if key not in self.geometries:
                raise TypeError(f"column {brief(key)} holds no geometries")
            return self.geometries[key]
        if len(key) != 2 or key[0] == key[1]:
            raise ValueError(f"a point is two columns, its x and its y, not {brief(key)}")
        kinds = [self.schema[self.schema.position(name)].type for name in key]
        for name, kind in zip(key, kinds, strict=True):
            numeric = isinstance(kind, FloatType | IntegerType | DecimalType)
            if not numeric or kind.storage is Storage.BYTES:
                raise TypeError(f"a point is two numbers, but {brief(name)} is of type {kind}")
        is_double = all(kind.storage is Storage.F64 for kind in kinds)
        return Location(tuple(key), -1, tuple(key), None, is_double)

    def is_indexed(self, location: Location) -> bool:
        return bool(location.sides) and set(location.sides) <= set(self.plan.side_names)


def is_empty(hull: tuple[float, ...]) -> bool:
    return math.isnan(hull[0])

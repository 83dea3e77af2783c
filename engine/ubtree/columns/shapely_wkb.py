"""The WKB of one Shapely geometry, with its SRID, for calls that take microseconds.

`shapely.to_wkb` is made for arrays, and spends most of a single call on its arguments. What lies
behind it is private and differs between releases, so each shortcut is first tried against it.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

WkbWriter = Callable[[Any], bytes]


def quickest_writer(shapely: Any) -> WkbWriter:
    public: WkbWriter = partial(shapely.to_wkb, include_srid=True)
    texts = ["POINT (1 2)", "POINT EMPTY", "POINT Z (1 2 3)", "LINESTRING (1 2, 3 4)"]
    if _has_m(shapely):
        texts += ["POINT M (1 2 4)", "POINT ZM (1 2 3 4)"]
    probes = [*shapely.from_wkt(texts), shapely.set_srid(shapely.Point(1, 2), 4326)]
    best = public
    for shortcut in (_by_ufunc, _points_by_coordinates):
        with suppress(AttributeError, TypeError, ValueError, shapely.errors.ShapelyError):
            writer = shortcut(shapely, best)
            if all(writer(probe) == public(probe) for probe in probes):
                best = writer
    return best


def _has_m(shapely: Any) -> bool:
    return hasattr(shapely, "has_m") and shapely.geos_version >= (3, 12, 0)


def _by_ufunc(shapely: Any, _: WkbWriter) -> WkbWriter:
    to_wkb, no, yes = shapely.lib.to_wkb, np.array(False), np.array(True)
    dimensions, native_order, extended = (
        np.array(number, np.intc) for number in (3 + _has_m(shapely), -1, 1)
    )

    def write(geometry: Any) -> Any:
        holder = np.empty((), object)
        holder[()] = geometry
        return to_wkb(holder, no, dimensions, native_order, yes, extended)

    return write


def _points_by_coordinates(shapely: Any, other: WkbWriter) -> WkbWriter:
    """Shapely 2.2 has quick functions for single geometries."""
    lib, point, pack = shapely.lib, shapely.Point, struct.Struct("<BIdd").pack
    get_x, get_y, is_empty = lib.get_x_scalar, lib.get_y_scalar, lib.is_empty_scalar
    get_srid, dimensions = lib.get_srid_scalar, lib.get_coordinate_dimension_scalar

    def write(geometry: Any) -> bytes:
        is_plain = type(geometry) is point and dimensions(geometry) == 2
        if is_plain and not (get_srid(geometry) or is_empty(geometry)):
            x, y = get_x(geometry), get_y(geometry)
            if x == x and y == y:
                return pack(1, 1, x, y)
        return other(geometry)

    return write

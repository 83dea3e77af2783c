"""The geometries of a condition, in each form that a caller may give them."""

from __future__ import annotations

import math
import numbers
import struct
from collections.abc import Iterable
from typing import Any

import numpy as np

from ubtree.columns import crs, wkb
from ubtree.columns.base import brief, is_null
from ubtree.columns.geometry import is_geometry, load_shapely
from ubtree.interop.arrays import is_instance
from ubtree.query.geometry.locations import Location
from ubtree.query.proximity.units import has_latitude_first

_POINT = struct.Struct("<BIdd")
_COLLECTION = struct.Struct("<BII")
_FEW = 16


def is_frame(value: Any) -> bool:
    return is_instance(value, "geopandas", "GeoDataFrame", "GeoSeries")


def is_pair(value: Any) -> bool:
    """Whether it is the two coordinates of a point."""
    return (
        isinstance(value, tuple | list | np.ndarray)
        and len(value) == 2
        and all(isinstance(each, numbers.Number) for each in value)
    )


def wkbs_of(location: Location, given: Any) -> list[bytes]:
    """One geometry or many, in the stored form. Those that are missing are left out."""
    if is_pair(given):
        return [_POINT.pack(1, wkb.POINT, *_finite(given))]
    if is_geometry(given):
        given = (given,)
    elif is_frame(given):
        given = given.geometry.array
    elif isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise TypeError(f"a Shapely geometry is needed, not {brief(given)}")
    check_crs(location, getattr(given, "crs", None))
    values = []
    for each in given:
        if is_geometry(each):
            value, srid = wkb.stored_value(_flat_wkb(each))
            check_crs(location, srid or None)
            values.append(value)
        elif not is_null(each):
            raise TypeError(f"a Shapely geometry is needed, not {brief(each)}")
    return values


def check_crs(location: Location, given: Any) -> None:
    if given is not None:
        crs.refuse_mixing("the geometry", crs.crs_text(given), "the column", location.crs)


def _finite(pair: Any) -> tuple[float, float]:
    x, y = map(float, pair)
    if not (math.isfinite(x) and math.isfinite(y)):
        raise ValueError(f"the point {brief(pair)} has a coordinate that is not finite")
    return x, y


def point_in(value: bytes) -> tuple[float, float] | None:
    """The coordinates, if this is the WKB of a point in the plane that is not empty."""
    if len(value) != _POINT.size:
        return None
    _, kind, x, y = _POINT.unpack(value)
    return (x, y) if kind == wkb.POINT and x == x else None


def on_earth(location: Location, value: bytes) -> tuple[Location, float, float]:
    """The location with its longitude first, and the longitude and latitude of a point."""
    if (point := point_in(value)) is None:
        raise ValueError("haversine measures from a point, and from no other geometry")
    if location.crs is not None and not crs.is_in_degrees(location.crs):
        raise ValueError(f"haversine needs degrees, unlike those of {crs.name_of(location.crs)}")
    longitude, latitude = _finite(point)
    if location.column < 0 and has_latitude_first(*location.names):
        location = location._replace(sides=location.sides[::-1])
        longitude, latitude = latitude, longitude
    if abs(latitude) > 90:
        raise ValueError(f"a latitude must be from -90 to 90, not {latitude:g}")
    return location, longitude, latitude


def as_collection(values: list[bytes]) -> bytes:
    """Neighbours follow each other in it, which a `Figure` needs to be quick."""
    if len(values) == 1:
        return values[0]
    if len(values) > _FEW:
        corners = wkb.survey(list(values))[0]
        ranks = corners[:, :2].argsort(axis=0).argsort(axis=0) * 1024 // len(values)
        keys = sum((ranks >> bit & 1) @ [1, 2] << 2 * bit for bit in range(10))
        values = [values[place] for place in np.argsort(keys).tolist()]
    return b"".join([_COLLECTION.pack(1, wkb.COLLECTION, len(values)), *values])


def _flat_wkb(geometry: Any) -> Any:
    return load_shapely().to_wkb(geometry, output_dimension=2, include_srid=True)

"""Spatial conditions on the command line, and the columns that say where a row lies.

    condition = place (predicate | "=") WKT
              | place "near" WKT distance ["m" | "km"]
    place     = geometry column | x column "," y column

WKT is well-known text, such as ``POINT (13.4 52.5)``. A distance with a unit is over the Earth.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import ubtree
from ubtree.columns.geometry import from_text, load_shapely
from ubtree.columns.schema import listing, same_name
from ubtree.query.geometry.exact import CONVERSES
from ubtree.query.proximity.units import latitude_sign
from ubtree_tools.literals import family

Place = str | tuple[str, str]

_NUMERIC = ("int", "uint", "float", "decimal")
_KIND = r"(?:SRID=\d+;)?(?:MULTI)?(?:POINT|LINESTRING|POLYGON|GEOMETRYCOLLECTION)\b"
_START = re.compile(rf"(?:\s([A-Za-z_-]+)\s+|==?\s*)[\"']?(?={_KIND})", re.IGNORECASE)
_EMPTY = re.compile(r"[^()]*?\bEMPTY\b", re.IGNORECASE)
_DISTANCE = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+)\s*(k?m)?", re.IGNORECASE)
_METRES = {"m": 1, "km": 1000}


def spatial_condition(text: str, schema: Mapping[str, str]) -> tuple[Place, Any] | None:
    """The key and the value of a condition, or None if ``text`` is no spatial one."""
    start = _START.search(text)
    place = start and _place_named(text[: start.start()], schema)
    if start is None or not place:
        return None
    end = _end_of_wkt(text, start.end())
    geometry, rest = from_text(text[start.end() : end]), text[end:].lstrip("\"'").strip()
    predicate = (start[1] or "intersects").lower().replace("-", "_")
    if predicate == "near":
        if (found := _DISTANCE.fullmatch(rest)) is None:
            raise ValueError("near ends with a distance, as in 0.5, or over the Earth 500m or 2km")
        if found[2] is None:
            return place, ubtree.Near(geometry, float(found[1]))
        metres = float(found[1]) * _METRES[found[2].lower()]
        return place, ubtree.Near(geometry, metres, metric="haversine")
    if predicate not in CONVERSES:
        raise ValueError(f"{start[1]!r} is none of near, {', '.join(CONVERSES)}")
    if rest:
        raise ValueError(f"unexpected {rest!r} after the geometry")
    return place, ubtree.Spatial(predicate, geometry)


def _place_named(subject: str, schema: Mapping[str, str]) -> Place | None:
    name = same_name(subject.strip(" \"'"), schema)
    if name is not None:
        return name if family(schema[name]) == "geometry" else None
    parts = [same_name(part.strip(" \"'"), schema) for part in subject.strip(" ()").split(",")]
    pair = [part for part in parts if part is not None and family(schema[part]) in _NUMERIC]
    return (pair[0], pair[1]) if len(pair) == len(parts) == 2 else None


def _end_of_wkt(text: str, start: int) -> int:
    if empty := _EMPTY.match(text, start):
        return empty.end()
    depth = 0
    for mark in re.compile(r"[()]").finditer(text, start):
        depth += 1 if mark[0] == "(" else -1
        if depth <= 0:
            return mark.end()
    return len(text)


def default_place(schema: Mapping[str, str], index: Sequence[str], needed_by: str) -> Place:
    """The table's geometry, or else its longitude and latitude, or its x and y."""
    shapes = [name for name, kind in schema.items() if family(kind) == "geometry"]
    for names in ([name for name in shapes if name in index], shapes):
        if len(names) == 1:
            return names[0]
    if "geometry" in shapes:
        return "geometry"
    if shapes:
        raise ValueError(f"{needed_by} cannot choose among the geometries {listing(shapes)}")
    numbers = [name for name, kind in schema.items() if family(kind) in _NUMERIC]
    for names in ([name for name in numbers if name in index], numbers):
        for axis in (latitude_sign, lambda name: {"x": -1, "y": 1}.get(name.lower(), 0)):
            xs, ys = ([name for name in names if axis(name) == sign] for sign in (-1, 1))
            if len(xs) == len(ys) == 1:
                return xs[0], ys[0]
    raise ValueError(f"{needed_by} needs a geometry, or columns such as lon and lat, or x and y")


def window_in(text: str) -> Any:
    """The geometry of ``xmin,ymin,xmax,ymax``."""
    try:
        west, south, east, north = corners = [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"expected xmin,ymin,xmax,ymax, not {text!r}") from None
    if not all(map(math.isfinite, corners)) or west > east or south > north:
        raise ValueError(f"in {text!r}, each minimum must be finite and not above its maximum")
    diagonal = load_shapely().MultiPoint([(west, south), (east, north)])
    return diagonal.envelope if west < east and south < north else diagonal.convex_hull

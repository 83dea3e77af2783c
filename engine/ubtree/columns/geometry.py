"""The type "geometry": Shapely's geometries, stored as WKB, with one CRS for the column."""

from __future__ import annotations

import gc
import re
import sys
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns import ragged, wkb
from ubtree.columns.base import ColumnType, Interval, arrow, brief, is_null, null_mask
from ubtree.columns.crs import crs_text, is_same, name_of, refuse_mixing
from ubtree.columns.optional import require
from ubtree.columns.shapely_wkb import WkbWriter, quickest_writer
from ubtree.columns.vector import MAX_VALUE_BYTES, Storage, Vector

_NAME = re.compile(r"geometry(?:\((.+)\))?", re.DOTALL | re.IGNORECASE)
_SRID = re.compile(r"\s*SRID=(\d{1,9});", re.IGNORECASE)
_HEX = re.compile(r"0[01](?:[0-9A-Fa-f]{2})+")
_SHORT_TEXT = 2000  # too short to nest deeply
_FEW_ROWS = 64  # which Shapely parses sooner than they are sorted by kind
_MANY_ROWS = 2000
# Shapely's numbers for the kinds of WKB.
_TYPE_IDS = {2: 1, 3: 3, 4: 4, 5: 5, 6: 6}


@cache
def load_shapely() -> Any:
    return require("shapely", "shapes")


@cache
def wkb_writer() -> WkbWriter:
    return quickest_writer(load_shapely())


def is_geometry(value: object) -> bool:
    """One can exist only once Shapely is imported."""
    shapely = sys.modules.get("shapely")
    return shapely is not None and isinstance(value, shapely.Geometry)


def geometry_type_named(text: str) -> GeometryType | None:
    """The type that "geometry" or "geometry(EPSG:4326)" names; None for any other text."""
    match = _NAME.fullmatch(text)
    return None if match is None else GeometryType(crs_text(match[1]))


class GeometryType(ColumnType):
    """Takes a geometry, its WKB, or its well-known text (WKT)."""

    crs: str | None
    comparable = False

    def __init__(self, crs: str | None = None) -> None:
        super().__init__(f"geometry({crs})" if crs else "geometry", Storage.BYTES, crs=crs)

    def admit(self, crs: str | None) -> None:
        """Refuse values in a CRS that is known, and is not the column's."""
        refuse_mixing("the data", crs, "the column", self.crs)
        if crs is not None and not is_same(crs, self.crs):
            raise ValueError(
                f"the data has {name_of(crs)}, but the column has none, so it would be lost; "
                "give the column a type such as 'geometry(EPSG:4326)'"
            )

    def as_wkb(self, value: Any) -> bytes | None:
        """In any dialect, and not yet checked."""
        if isinstance(value, str):
            value = from_text(value)
        if is_geometry(value):
            return wkb_writer()(value)
        if isinstance(value, bytes | bytearray | memoryview):
            return bytes(value)
        if is_null(value):
            return None
        raise self._wrong_kind(value)

    def store(self, value: Any) -> bytes | None:
        if (given := self.as_wkb(value)) is None:
            return None
        try:
            stored, srid = wkb.stored_value(given)
        except wkb.BadWkb as error:
            raise not_wkb(error) from None
        if len(stored) > MAX_VALUE_BYTES:
            raise ValueError(f"a value of {len(stored)} bytes is longer than {MAX_VALUE_BYTES}")
        if srid:
            self.admit(crs_text(srid))
        return stored

    def restore(self, stored: Any) -> object:
        return parsed(wkb.stored_value(bytes(stored))[0])

    def interval(
        self, low: Any, high: Any, low_closed: bool = True, high_closed: bool = True
    ) -> Interval | None:
        """Geometries have no order. The only range is that of any value."""
        if low is None and high is None:
            return b"", None
        raise TypeError(
            f"{brief(low if low is high else (low, high))} is no range, as geometries have no "
            "order; a plain query takes a Shapely geometry, a Spatial or a Near"
        )

    def to_numpy(self, vector: Vector) -> NDArray[Any]:
        """Null is None and not masked, as Shapely and GeoPandas have it."""
        return shapes_of(vector)

    def arrow_type(self) -> Any:
        return arrow().large_binary()

    def _arrow_buffers(self, vector: Vector) -> list[NDArray[Any]]:
        assert vector.offsets is not None
        return [vector.offsets, vector.values]


def not_wkb(error: wkb.BadWkb) -> ValueError:
    return ValueError(f"the value is not the WKB of a geometry: {error.args[0]}")


def from_text(text: str) -> Any:
    """The geometry of WKT, which may start with PostGIS's SRID; or the bytes of WKB in hex."""
    if _HEX.fullmatch(text):
        return bytes.fromhex(text)
    shapely, srid = load_shapely(), _SRID.match(text)
    try:
        check_nesting(text)
        with np.errstate(invalid="ignore", over="ignore"):
            geometry = shapely.from_wkt(text[srid.end() if srid else 0 :])
    except (shapely.errors.ShapelyError, NotImplementedError) as error:
        raise ValueError(f"{brief(text)} is not the WKT of a geometry: {error}") from None
    return shapely.set_srid(geometry, int(srid[1])) if srid else geometry


def check_nesting(text: str) -> None:
    """GEOS reads WKT by recursion, which must not exhaust the stack."""
    if len(text) > _SHORT_TEXT and text.count("(") > 100:
        marks = np.frombuffer(text.encode(errors="replace"), np.uint8)
        steps = (marks == ord("(")).view(np.int8) - (marks == ord(")")).view(np.int8)
        if steps[steps != 0].cumsum().max() > 100:
            raise ValueError(f"{brief(text)} is nested too deeply for a geometry")


def parsed(values: Any) -> Any:
    """The geometries of one or many values of WKB. NaN in them raises no warning."""
    with np.errstate(invalid="ignore"):
        return load_shapely().from_wkb(values)


def shapes_at(vector: Vector, rows: NDArray[np.intp]) -> Any:
    """Those of some rows that are not null. Each is checked, since GEOS trusts its input."""
    return parsed(wkb.checked_values(vector, np.ascontiguousarray(rows, np.intp)))


def shapes_of(vector: Vector) -> NDArray[np.object_]:
    """The geometries of a stored vector."""
    if vector.rows < _MANY_ROWS or not gc.isenabled():
        return _shapes_of(vector)
    # So many new objects would set off collections of the whole heap, and none can be in a cycle.
    gc.disable()
    try:
        return _shapes_of(vector)
    finally:
        gc.enable()


def _shapes_of(vector: Vector) -> NDArray[np.object_]:
    count = vector.rows
    shapes: NDArray[np.object_] = np.empty(count, object)
    rest = np.arange(count)
    if count > _FEW_ROWS:
        groups, rest = ragged.split_by_kind(vector)
        for kind, rows, coordinates, offsets in groups:
            with np.errstate(invalid="ignore"):
                made = _from_ragged(kind, coordinates, offsets)
            if len(rows) == count:
                shapes = made
            else:
                shapes[rows] = made
    if (nulls := null_mask(vector)) is not None:
        shapes[nulls] = None
        rest = rest[~nulls[rest]]
    if len(rest):
        shapes[rest] = shapes_at(vector, rest)
    return shapes


def _from_ragged(kind: int, coordinates: Any, offsets: Any) -> Any:
    shapely = load_shapely()
    if kind == wkb.POINT:
        return shapely.points(coordinates)
    if kind == wkb.LINE_STRING:  # those of one length, such as segments, have a quicker way
        lengths = offsets[0][1:] - offsets[0][:-1]
        if (lengths == lengths[0]).all():
            return shapely.linestrings(coordinates.reshape(len(lengths), -1, 2))
    return shapely.from_ragged_array(shapely.GeometryType(_TYPE_IDS[kind]), coordinates, offsets)

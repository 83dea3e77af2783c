"""Geometries in Arrow and Parquet: which columns hold them, and how to say so in an export.

Three conventions mark such a column: a GeoArrow extension type on its field, the "geo" metadata of
a GeoParquet file, and Parquet's own types GEOMETRY and GEOGRAPHY.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ubtree.columns import ColumnType, ragged, wkb
from ubtree.columns.base import arrow, brief
from ubtree.columns.crs import LONGITUDE_LATITUDE, is_wgs_84, projjson
from ubtree.columns.geometry import GeometryType
from ubtree.columns.vector import Vector

NATIVE_KINDS = {
    "point": wkb.POINT,
    "linestring": wkb.LINE_STRING,
    "polygon": wkb.POLYGON,
    "multipoint": wkb.MULTI_POINT,
    "multilinestring": wkb.MULTI_LINE_STRING,
    "multipolygon": wkb.MULTI_POLYGON,
}
_DIMENSIONS = {"xy": 0, "xyz": 1000, "xym": 2000, "xyzm": 3000}
_NAME, _METADATA = b"ARROW:extension:name", b"ARROW:extension:metadata"
_OWN = b"ubtree:mark"
_EXPORTED = b"ubtree:type"  # on a column that was of geometries in a table


class Mark(NamedTuple):
    """What a source says of a column of geometries."""

    encoding: str
    """Either "wkb" or "wkt", or a key of `NATIVE_KINDS`."""
    crs: Any = None
    """In whatever form it was given."""
    planar: bool = True
    covering: str | None = None
    """The column that holds its bounding boxes."""
    certain: bool = False
    """If not, it stays bytes or text in a table that neither indexes it nor declares its type."""

    def as_metadata(self) -> dict[bytes, bytes]:
        """By which a reader hands it on, on a field of its schema."""
        return {_OWN: json.dumps(self._asdict()).encode()}


def _object_in(raw: Any) -> dict[str, Any]:
    with suppress(ValueError, TypeError, RecursionError):
        if isinstance(found := json.loads(raw), dict):
            return found
    return {}


def _mark(encoding: Any, said: Mapping[str, Any], default_crs: str | None) -> Mark | None:
    encoding = str(encoding).lower()
    if encoding not in ("wkb", "wkt", *NATIVE_KINDS):
        return None
    covering = None
    with suppress(LookupError, TypeError):
        covering = str(said["covering"]["bbox"]["xmin"][0])
    planar = said.get("edges") in (None, "planar")
    return Mark(encoding, said.get("crs", default_crs), planar, covering)


def mark_of(kind: Any, metadata: Mapping[bytes, bytes] | None = None) -> Mark | None:
    """By an Arrow type, or by its field's metadata where pyarrow does not know the extension."""
    metadata = metadata or {}
    with suppress(KeyError, TypeError):
        return Mark(**_object_in(metadata[_OWN]))
    name = getattr(kind, "extension_name", None) or metadata.get(_NAME, b"").decode("latin-1")
    if name == "ogc.wkb":
        return Mark("wkb")
    if not name.startswith("geoarrow."):
        return None
    serialize = getattr(kind, "__arrow_ext_serialize__", None)
    raw = serialize() if serialize else metadata.get(_METADATA)
    return _mark(name.removeprefix("geoarrow."), _object_in(raw), None)


def marks_in(schema: Any) -> dict[str, Mark]:
    """Those of an Arrow schema.

    With native layouts or bounding boxes, or as our own export, it is surely meant as geometries.
    """
    marks = {field.name: mark_of(field.type, field.metadata) for field in schema}
    columns = _object_in((schema.metadata or {}).get(b"geo")).get("columns")
    for name, said in columns.items() if isinstance(columns, dict) else ():
        if name in marks and isinstance(said, dict):
            # Without the key, GeoParquet means longitude and latitude; null is an unknown CRS.
            own, mark = marks[name], _mark(said.get("encoding"), said, LONGITUDE_LATITUDE)
            if mark is not None:
                marks[name] = own._replace(covering=mark.covering) if own and own.crs else mark
    found = {name: mark for name, mark in marks.items() if mark is not None}
    is_export = any(_EXPORTED in (field.metadata or ()) for field in schema)
    if is_export or any(mark.covering or mark.encoding in NATIVE_KINDS for mark in found.values()):
        return {name: mark._replace(certain=True) for name, mark in found.items()}
    return found


def with_parquet_marks(schema: Any, file: Any) -> Any:
    """The schema of a Parquet file, with what pyarrow leaves out of it."""
    metadata = file.metadata.metadata or {}
    if b"geo" in metadata:
        schema = schema.with_metadata({**(schema.metadata or {}), b"geo": metadata[b"geo"]})
    known = marks_in(schema)
    for column in map(file.schema.column, range(len(file.schema))):
        place = schema.get_field_index(column.path)
        if column.physical_type != "BYTE_ARRAY" or place < 0 or column.path in known:
            continue
        said = _object_in(column.logical_type.to_json())
        if said.get("Type") in ("Geometry", "Geography"):
            crs = said.get("crs") or LONGITUDE_LATITUDE
            if isinstance(crs, str) and crs.startswith("projjson:"):
                crs = metadata.get(crs.removeprefix("projjson:").encode(), crs.encode()).decode()
            elif isinstance(crs, str) and crs.startswith("srid:"):
                crs = None if crs == "srid:0" else crs.removeprefix("srid:")
            mark = Mark("wkb", crs, said["Type"] == "Geometry")
            schema = schema.set(place, schema[place].with_metadata(mark.as_metadata()))
    return schema


def from_native(array: Any, encoding: str) -> Vector:
    """The WKB of an array in one of GeoArrow's native layouts."""
    pa, kind, offsets = arrow(), NATIVE_KINDS[encoding], []
    nulls = np.asarray(array.is_null()) if array.null_count else None
    wrong = ValueError(f"{brief(str(array.type))} is no layout of a {encoding}")
    for _ in range(ragged.LEVELS[kind]):
        if not (pa.types.is_list(array.type) or pa.types.is_large_list(array.type)):
            raise wrong
        ends = array.offsets.to_numpy()
        offsets.append(ends - ends[0])
        array = array.values[int(ends[0]) : int(ends[-1])]
    if pa.types.is_struct(array.type):
        names = "".join(field.name for field in array.type)
        coordinates = np.column_stack([np.asarray(each, np.float64) for each in array.flatten()])
    elif pa.types.is_fixed_size_list(array.type):
        width, names = array.type.list_size, array.type.value_field.name
        names = names if names in _DIMENSIONS else "xyzm"[:width]
        values = array.values[array.offset * width : (array.offset + len(array)) * width]
        coordinates = np.asarray(values, np.float64).reshape(-1, width)
    else:
        raise wrong
    if names not in _DIMENSIONS:
        raise wrong
    return ragged.as_wkb(kind + _DIMENSIONS[names], coordinates, offsets[::-1], nulls)


def with_marks(arrow_schema: Any, types: Iterable[tuple[str, ColumnType]]) -> Any:
    """An exported schema with its geometries as GeoArrow's WKB, and with GeoParquet's metadata."""
    columns = {}
    for name, kind in types:
        if isinstance(kind, GeometryType):
            place = arrow_schema.get_field_index(name)
            metadata, columns[name] = _described(kind.crs)
            arrow_schema = arrow_schema.set(place, arrow_schema[place].with_metadata(metadata))
    if not columns:
        return arrow_schema
    primary = json.dumps("geometry" if "geometry" in columns else next(iter(columns)))
    listed = ",".join(f"{json.dumps(name)}:{text}" for name, text in columns.items())
    geo = f'{{"version":"1.1.0","primary_column":{primary},"columns":{{{listed}}}}}'
    return arrow_schema.with_metadata({**(arrow_schema.metadata or {}), b"geo": geo})


@lru_cache(maxsize=64)
def _described(crs: str | None) -> tuple[dict[bytes, bytes], str]:
    """The metadata of a field, and the column's entry in "geo" as JSON."""
    entry: dict[str, Any] = {"encoding": "WKB", "geometry_types": [], "crs": None}
    said: dict[str, Any] = {}
    try:
        if crs is not None:
            entry["crs"] = projjson(crs)
            said = {"crs": entry["crs"], "crs_type": "projjson"}
    except ImportError:
        if not is_wgs_84(crs):
            raise
        del entry["crs"]
        said = {"crs": crs, "crs_type": "authority_code"}
    metadata = {
        _NAME: b"geoarrow.wkb",
        _METADATA: json.dumps(said).encode(),
        _EXPORTED: b"geometry",
    }
    return metadata, json.dumps(entry)

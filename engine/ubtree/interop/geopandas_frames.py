"""Stored vectors as a GeoDataFrame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ubtree.columns import Schema
from ubtree.columns.crs import pyproj_crs
from ubtree.columns.geometry import GeometryType, shapes_of
from ubtree.columns.optional import require
from ubtree.columns.schema import listing
from ubtree.columns.vector import Vector
from ubtree.interop.exports import to_pandas


def to_geopandas(schema: Schema, vectors: Sequence[Vector]) -> Any:
    """Its active geometry is the column "geometry", or else the first that holds geometries."""
    geopandas, arrays = require("geopandas", "geo"), {}
    for (name, kind), vector in zip(schema, vectors, strict=True):
        if isinstance(kind, GeometryType):
            crs = kind.crs and pyproj_crs(kind.crs)
            arrays[name] = geopandas.array.GeometryArray(shapes_of(vector), crs=crs)
    if not arrays:
        raise ValueError(
            f"none of the columns {listing(schema.names)} holds geometries; use to_pandas()"
        )
    plain = to_pandas(schema, vectors, made=arrays)
    active = "geometry" if "geometry" in arrays else next(iter(arrays))
    if not hasattr(geopandas.GeoDataFrame, "_geometry_column_name"):
        return geopandas.GeoDataFrame(plain, geometry=active)
    # That constructor sets the column twice more, which takes ten times as long as a small query.
    frame = object.__new__(geopandas.GeoDataFrame)
    type(plain).__init__(frame, plain)
    frame._geometry_column_name = active
    return frame

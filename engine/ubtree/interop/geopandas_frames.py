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
    geopandas, plain, arrays = require("geopandas", "geo"), [], {}
    for place, (name, kind) in enumerate(schema):
        if isinstance(kind, GeometryType):
            crs = kind.crs and pyproj_crs(kind.crs)
            arrays[name] = geopandas.array.GeometryArray(shapes_of(vectors[place]), crs=crs)
        else:
            plain.append(place)
    if not arrays:
        raise ValueError(
            f"none of the columns {listing(schema.names)} holds geometries; use to_pandas()"
        )
    others = to_pandas(schema.select(plain), [vectors[place] for place in plain], vectors[0].rows)
    frame = geopandas.GeoDataFrame(others, copy=False)
    for name, array in arrays.items():
        frame.insert(schema.position(name), name, array)
    active = "geometry" if "geometry" in arrays else next(iter(arrays))
    if hasattr(frame, "_geometry_column_name"):  # `set_geometry` takes as long as all the rest
        frame._geometry_column_name = active
        return frame
    return frame.set_geometry(active)

"""Geometries in the text formats: as WKT in CSV and JSON, and as the features of GeoJSON."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from ubtree.columns.crs import crs_text, is_wgs_84, name_of
from ubtree.columns.geometry import GeometryType, load_shapely, parsed
from ubtree.interop.geoarrow import marks_in, with_marks
from ubtree_tools.output.exact import json_objects
from ubtree_tools.spatial_parser import default_place

_ALL_DIGITS = 30


def _shapes(column: Any) -> Any:
    return parsed(column.to_numpy(zero_copy_only=False))


def _wkt(column: Any) -> Any:
    """The rare value that would not read back the same is WKB in hex, which a load also takes."""
    shapely, shapes = load_shapely(), _shapes(column)
    with np.errstate(invalid="ignore"):
        texts = shapely.to_wkt(shapes, rounding_precision=_ALL_DIGITS)
        again = shapely.from_wkt(texts, on_invalid="ignore")
    changed = shapely.to_wkb(again) != shapely.to_wkb(shapes)
    texts[changed] = shapely.to_wkb(shapes[changed], hex=True)
    return pa.array(texts, pa.large_string())


def _types_in(schema: Any) -> dict[str, GeometryType]:
    return {name: GeometryType(crs_text(mark.crs)) for name, mark in marks_in(schema).items()}


def as_geoparquet(batches: Any) -> Any:
    """An Arrow stream with GeoParquet's metadata, which the result of SQL lacks."""
    if not (types := _types_in(batches.schema)):
        return batches
    schema = with_marks(batches.schema, types.items())
    marked = (pa.RecordBatch.from_arrays(batch.columns, schema=schema) for batch in batches)
    return pa.RecordBatchReader.from_batches(schema, marked)


def with_wkt(batches: Any, but: object = None) -> Any:
    """An Arrow stream with its geometries as text."""
    names = marks_in(batches.schema).keys() - {but}
    if not names:
        return batches
    schema = pa.schema(
        (field.name, pa.large_string() if field.name in names else field.type)
        for field in batches.schema
    )

    def convert(batch: Any) -> Any:
        columns = [_wkt(batch[name]) if name in names else batch[name] for name in schema.names]
        return pa.RecordBatch.from_arrays(columns, schema=schema)

    return pa.RecordBatchReader.from_batches(schema, map(convert, batches))


def write_geojson(batches: Any, schema: Mapping[str, str], file: BinaryIO) -> int:
    """One feature on each line. Without a geometry, a longitude and a latitude make a point."""
    types = _types_in(batches.schema)
    place, count = default_place({**schema, **dict.fromkeys(types, "geometry")}, (), "GeoJSON"), 0
    crs = _crs_member(types[place].crs) if isinstance(place, str) else ""
    file.write(f'{{"type": "FeatureCollection", {crs}"features": ['.encode())
    for batch in filter(len, with_wkt(batches, but=place)):
        if isinstance(place, str):
            shapes, batch = _shapes(batch[place]), batch.drop_columns([place])
        else:
            x, y = (np.asarray(batch[name].cast(pa.float64(), safe=False)) for name in place)
            shapes = np.where(np.isnan(x) | np.isnan(y), None, load_shapely().points(x, y))
        members = (
            json_objects(batch.to_struct_array()) if batch.num_columns else ["{}"] * len(shapes)
        )
        features = ",\n".join(
            f'{{"type": "Feature", "properties": {properties}, "geometry": {geometry or "null"}}}'
            for properties, geometry in zip(members, _geojson(shapes), strict=True)
        )
        file.write(((",\n" if count else "\n") + features).encode())
        count += len(shapes)
    file.write(b"\n]}\n")
    return count


def _geojson(shapes: Any) -> Any:
    shapely = load_shapely()
    has_measures = hasattr(shapely, "has_m") and shapely.has_m(shapes).any()
    if has_measures or not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise ValueError("GeoJSON holds no M and no infinite coordinate; write .parquet or .csv")
    return shapely.to_geojson(shapes)


def _crs_member(crs: str | None) -> str:
    """The standard knows only WGS 84. Another CRS is named as in its first edition, for GDAL."""
    if crs is None or is_wgs_84(crs):
        return ""
    if crs.startswith("{"):
        raise ValueError(f"GeoJSON cannot name {name_of(crs)}, which has no code; write .parquet")
    name = "urn:ogc:def:crs:" + crs.replace(":", "::")
    return f'"crs": {json.dumps({"type": "name", "properties": {"name": name}})}, '

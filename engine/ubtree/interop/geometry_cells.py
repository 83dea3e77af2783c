"""The geometries of a load, from Shapely, GeoPandas, WKB, WKT or GeoArrow to the stored form."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ubtree.columns import ColumnType, ragged, wkb
from ubtree.columns.base import arrow, brief, build_vector, is_null
from ubtree.columns.crs import crs_text
from ubtree.columns.geometry import GeometryType, check_nesting, is_geometry, load_shapely, not_wkb
from ubtree.columns.parsing import BYTES, TEXT
from ubtree.columns.vector import MAX_VALUE_BYTES, Vector
from ubtree.interop.arrow_cells import ArrowCells
from ubtree.interop.casting import Misfit, store_each
from ubtree.interop.cells import Cells, NumpyCells, ObjectCells, TypedCells
from ubtree.interop.geoarrow import NATIVE_KINDS, Mark, from_native, mark_of, marks_in
from ubtree.interop.load_request import Request
from ubtree.interop.pandas_cells import PandasCells

# What GeoPandas, GDAL, PostGIS and QGIS call the column of WKT in a CSV file.
_USUAL_NAMES = ("geometry", "geom", "the_geom", "wkt", "wkt_geom")
_SAMPLE_ROWS = 64


class MarkedCells(ArrowCells):
    """An Arrow column that its source marks as geometries."""

    def __init__(self, array: Any, mark: Mark) -> None:
        super().__init__(array)
        self.mark = mark

    def slice(self, start: int, stop: int) -> ArrowCells:
        return MarkedCells(self.array[start:stop], self.mark)

    def infer(self) -> ColumnType:
        return GeometryType(crs_text(self.mark.crs))


def marks_to_take(schema: Any, request: Request, remark: Callable[[str], None]) -> dict[str, Mark]:
    """The columns of an Arrow schema that a load reads as geometries."""
    taken = {}
    for name, mark in marks_in(schema).items():
        if name in request.types and not isinstance(request.types[name], GeometryType):
            continue
        if mark.certain or name in request.types or name in request.indexed:
            taken[name] = mark
            if not mark.planar and request.wants(name):
                remark(
                    f"column {brief(name)} has its edges on a sphere, but conditions take the line "
                    "between two vertices to be straight"
                )
    return taken


def _marked(cells: Cells) -> MarkedCells | None:
    if type(cells) is ArrowCells and (mark := mark_of(cells.array.type)) is not None:
        return MarkedCells(cells.array, mark)
    return cells if isinstance(cells, MarkedCells) else None


def _untyped(cells: Cells) -> Cells:
    return _untyped(cells.cells) if isinstance(cells, TypedCells) else cells


def _geopandas_array(cells: Cells) -> Any:
    is_theirs = isinstance(cells, PandasCells) and cells.array.dtype.name == "geometry"
    return getattr(cells, "array", None) if is_theirs else None


def _objects(cells: Cells) -> Any:
    """The Python objects, where the cells are such; else None."""
    if isinstance(cells, ObjectCells):
        return np.fromiter(cells.values, object, len(cells))
    if isinstance(cells, NumpyCells) and cells.values.dtype == object:
        return (
            cells.values
            if cells.nulls is None
            else np.where(cells.nulls, np.array(None), cells.values)
        )
    if isinstance(cells, PandasCells) and cells.array.dtype.name in ("geometry", "object"):
        return np.asarray(cells.array)
    return None


def geometry_type(
    name: str, cells: Cells, declared: ColumnType | None, indexed: bool
) -> GeometryType | None:
    """The type of a new table's column if it holds geometries, with the CRS that the data has."""
    if declared is not None and (not isinstance(declared, GeometryType) or declared.crs):
        return None
    is_text_of_a_file = isinstance(cells, TypedCells) and cells.kind == TEXT
    cells, crs = _untyped(cells), None
    if (marked := _marked(cells)) is not None:
        crs = marked.mark.crs
    elif (array := _geopandas_array(cells)) is not None:
        crs = array.crs
    elif is_geometry(first := _first_object(cells)):
        crs = int(load_shapely().get_srid(first)) or None
    elif declared is not None or (indexed and is_text_of_a_file and name.lower() in _USUAL_NAMES):
        try:
            crs = next(iter(_stored(cells.slice(0, min(len(cells), _SAMPLE_ROWS)))[1]), None)
        except Misfit as misfit:
            if declared is None and not misfit.row:
                return None
    else:
        return None
    return GeometryType(crs_text(crs))


def _first_object(cells: Cells) -> Any:
    values = cells.values if isinstance(cells, ObjectCells) else _objects(cells)
    return None if values is None else next((each for each in values if not is_null(each)), None)


def geometry_vector(cells: Cells, target: GeometryType) -> Vector:
    """As `cells.convert`, for a column of geometries."""
    cells = _untyped(cells)
    marked, array = _marked(cells), _geopandas_array(cells)
    crs = marked.mark.crs if marked is not None else None if array is None else array.crs
    vector, srids = _stored(cells)
    for row, each in [(0, crs), *((row, srid) for srid, row in srids.items())]:
        try:
            target.admit(crs_text(each))
        except ValueError as error:
            raise Misfit(row, error) from None
    assert vector.offsets is not None
    if len(vector.values) > MAX_VALUE_BYTES:
        for row in np.flatnonzero(np.diff(vector.offsets) > MAX_VALUE_BYTES).tolist():
            raise Misfit(row, ValueError(f"a value is longer than {MAX_VALUE_BYTES} bytes"))
    return vector


def _stored(cells: Cells) -> tuple[Vector, dict[int, int]]:
    """With the first row that has each SRID."""
    try:
        return wkb.stored_vector(_any_wkb(cells))
    except wkb.BadWkb as error:
        raise Misfit(error.args[1], not_wkb(error)) from None


def _any_wkb(cells: Cells) -> Vector:
    if (marked := _marked(cells)) is not None:
        array = marked.array
        if isinstance(array, arrow().ChunkedArray):
            array = array.combine_chunks()
        array = getattr(array, "storage", array)
        if marked.mark.encoding in NATIVE_KINDS:
            try:
                return from_native(array, marked.mark.encoding)
            except ValueError as error:
                raise Misfit(0, error) from None
        cells = ArrowCells(array)
    if (objects := _objects(cells)) is not None:
        return _of_objects(objects)
    kind = cells.infer()
    if isinstance(kind, GeometryType):  # a file's reader has converted its text
        return cells.convert(kind)
    if getattr(kind, "values", kind) == TEXT:
        return _of_objects(np.ma.getdata(TEXT.to_numpy(cells.convert(TEXT))))
    if getattr(kind, "values", kind) not in (BYTES, None):
        raise Misfit(0, TypeError(f"values of {kind} are no geometries, WKB or WKT"))
    return cells.convert(BYTES)


def _of_objects(objects: Any) -> Vector:
    kinds = set(map(type, objects)) - {type(None)}
    if kinds <= {bytes}:
        return build_vector(BYTES.storage, objects.tolist())
    shapely = load_shapely()
    if kinds == {str}:
        with suppress(shapely.errors.ShapelyError, NotImplementedError, ValueError):
            for text in filter(None, objects):
                check_nesting(text)
            with np.errstate(invalid="ignore", over="ignore"):
                return _of_shapes(shapely.from_wkt(objects))
    elif all(issubclass(kind, shapely.Geometry) for kind in kinds):
        return _of_shapes(objects)
    return store_each(objects.tolist(), _AnyWkb())


def _of_shapes(shapes: Any) -> Vector:
    shapely = load_shapely()
    if (shapely.get_type_id(shapes) == 0).all() and not shapely.get_srid(shapes).any():
        coordinates = shapely.get_coordinates(shapes)
        if len(coordinates) == len(shapes) and shapely.get_coordinate_dimension(shapes).max() == 2:
            return ragged.as_wkb(wkb.POINT, coordinates, (), None)
    return build_vector(BYTES.storage, shapely.to_wkb(shapes, include_srid=True).tolist())


class _AnyWkb(GeometryType):
    """Leaves each value its SRID, to be looked at later."""

    def store(self, value: Any) -> bytes | None:
        return self.as_wkb(value)

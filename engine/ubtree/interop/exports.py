"""Stored vectors as Arrow tables and streams, and as frames of pandas and Polars."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from decimal import Context, Decimal
from functools import lru_cache, partial
from types import FrameType
from typing import TYPE_CHECKING, Any

import numpy as np

from ubtree.columns import Column, ColumnType, Schema, clock
from ubtree.columns.base import arrow, filled, null_mask
from ubtree.columns.category import CategoryType, value_type
from ubtree.columns.numeric import BoolType, DecimalType, IntegerType
from ubtree.columns.optional import require
from ubtree.columns.strings import TextType
from ubtree.columns.temporal import DateType, TimestampType
from ubtree.columns.vector import Vector
from ubtree.interop.arrow_cells import ArrowCells
from ubtree.interop.arrow_export import ArrowLayout
from ubtree.interop.geoarrow import with_marks

if TYPE_CHECKING:
    from ubtree.columns.batch import Batch

_KEPT_LAYOUTS = 256
_STACKED_ROWS = 4096
_POLARS_TWICE = (
    "polars.scan_arrow_c_stream keeps one stream, which a second use would find read; "
    "table.to_polars() and rows.to_polars() can be used any number of times"
)
_EXACT = Context(prec=40)
_layouts: dict[int, ArrowLayout] = {}


def arrow_schema(schema: Schema) -> Any:
    """The ``pyarrow.Schema`` of the tables and streams made here."""
    return with_marks(arrow().schema([(name, kind.arrow_type()) for name, kind in schema]), schema)


def to_arrow(schema: Schema, vectors: Sequence[Vector], rows: int = 0) -> Any:
    """A ``pyarrow.Table``, which may share memory with ``vectors``. If none, it has ``rows``."""
    if not vectors:
        return arrow().Table.from_batches([_blank_batch(rows)])
    return arrow().Table.from_arrays(_arrays(schema, vectors), schema=arrow_schema(schema))


def layout_of(schema: Schema) -> ArrowLayout:
    """Kept by the identity of the schema, since comparing types takes as long as a small query."""
    layout = _layouts.get(id(schema))
    if layout is None:
        if len(_layouts) >= _KEPT_LAYOUTS:
            _layouts.clear()
        layout = _layouts[id(schema)] = ArrowLayout(schema, arrow_schema(schema))
    return layout


def without_categories(schema: Schema) -> Schema:
    """The same stored columns, for a consumer that has no use for a dictionary in each batch."""
    columns = [Column(name, value_type(kind)) for name, kind in schema]
    return Schema(columns) if columns else schema


def arrow_stream(
    layout: ArrowLayout, next_batch: Callable[[], Batch | None], requested_schema: object = None
) -> object:
    """The capsule of ``__arrow_c_stream__``. A batch is fetched when the consumer asks for it."""
    if polars_scan_frame() is not None:
        next_batch = _for_one_polars_scan(next_batch)
    capsule = layout.stream(next_batch)
    if requested_schema is None:
        return capsule
    reader = arrow().RecordBatchReader._import_from_c_capsule(capsule)
    return reader.__arrow_c_stream__(requested_schema)


def polars_scan_frame() -> FrameType | None:
    """The frame of ``polars.scan_arrow_c_stream`` or of its reader, if that is what calls us."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ubtree."):
        frame = frame.f_back
    module = "" if frame is None else frame.f_globals.get("__name__", "")
    return frame if module.startswith("polars.io.") else None


def _for_one_polars_scan(next_batch: Callable[[], Batch | None]) -> Callable[[], Batch | None]:
    """Each use of that lazy frame goes on with the same stream, in a generator of its own."""
    first: list[FrameType | None] = []

    def checked() -> Batch | None:
        first.append(polars_scan_frame())
        if len(first) > 1 and first.pop() is not first[0]:
            raise ValueError(_POLARS_TWICE)
        return next_batch()

    return checked


class _Stream:
    def __init__(self, capsule: object) -> None:
        self._capsule = capsule

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._capsule


def to_polars(layout: ArrowLayout, batch: Batch | None, categories: Mapping[str, Any]) -> Any:
    """A ``polars.DataFrame`` that takes the memory of ``batch``, with these types of categories."""
    polars = require("polars", "polars")
    frame = polars.DataFrame(_Stream(layout.stream(partial(next, iter([batch]), None))))
    for name, dtype in categories.items():
        if name in layout.schema.names:  # as a series, since Polars takes some names for patterns
            frame = frame.with_columns(frame.get_column(name).cast(dtype))
    return frame


def polars_categories(
    schema: Schema, values_in: Callable[[str, CategoryType], Sequence[str]]
) -> dict[str, Any]:
    """The Polars types of the categories of text. It has none for other values.

    An ``Enum`` must list all its values, so ``values_in`` gives at least the undeclared ones.
    """
    polars, dtypes = require("polars", "polars"), {}
    for name, kind in schema:
        if isinstance(kind, CategoryType) and isinstance(kind.values, TextType):
            dtypes[name] = polars.Categorical()
            if kind.ranks:
                known = [*map(kind.restore, kind.categories), *sorted(values_in(name, kind))]
                dtypes[name] = polars.Enum(list(dict.fromkeys(known)))
    return dtypes


def to_pandas(
    schema: Schema, vectors: Sequence[Vector], rows: int = 0, made: Mapping[str, Any] | None = None
) -> Any:
    """A ``pandas.DataFrame``. Changing it does not change ``vectors``.

    ``made`` has the arrays of the columns that the caller has converted.
    """
    pandas = require("pandas", "pandas")
    if not vectors:
        return pandas.DataFrame({}, index=range(rows))
    is_old = _major_version(pandas) < 3
    if is_old:
        names = pandas.Index(schema.names)
    else:
        names = _index_of(pandas, schema.names, pandas.api.types.pandas_dtype("str")).view()
    arrays = [
        made[name] if made and name in made else _array(pandas, names.dtype, kind, vector)
        for (name, kind), vector in zip(schema, vectors, strict=True)
    ]
    if is_old:
        series = [pandas.Series(array, dtype=array.dtype, copy=False) for array in arrays]
        return pandas.DataFrame(dict(zip(names, series, strict=True)), copy=False)
    from pandas.api.internals import create_dataframe_from_blocks

    return create_dataframe_from_blocks(_blocks(arrays), pandas.RangeIndex(vectors[0].rows), names)


def _major_version(module: Any) -> int:
    return int(module.__version__.partition(".")[0])


@lru_cache(maxsize=_KEPT_LAYOUTS)
def _index_of(pandas: Any, names: tuple[str, ...], _text_type: object) -> Any:
    return pandas.Index(names)


def _blocks(arrays: Sequence[Any]) -> list[tuple[Any, Any]]:
    """Each with its places. Short columns of one NumPy type share one, since a block is slow."""
    places: dict[object, list[int]] = {}
    for place, array in enumerate(arrays):
        is_shared = isinstance(array, np.ndarray) and len(array) <= _STACKED_ROWS
        places.setdefault(array.dtype.str if is_shared else place, []).append(place)
    blocks = []
    for each in places.values():
        block = arrays[each[0]]
        if isinstance(block, np.ndarray):
            block = np.array([arrays[at] for at in each]) if each[1:] else block[np.newaxis]
        blocks.append((block, np.array(each)))
    return blocks


def _blank_batch(rows: int) -> Any:
    """No column, yet so many rows."""
    return arrow().RecordBatch.from_arrays([arrow().nulls(rows)], [""]).select([])


def _arrays(schema: Schema, vectors: Sequence[Vector]) -> list[Any]:
    return [kind.to_arrow(vector) for (_, kind), vector in zip(schema, vectors, strict=True)]


def _array(pandas: Any, text: Any, kind: ColumnType, vector: Vector) -> Any:
    """A NumPy or extension array with memory of its own. ``text`` is pandas' type for text."""
    if isinstance(kind, CategoryType):
        return _categorical(pandas, text, kind, vector)
    if isinstance(kind, TextType) and not isinstance(text, np.dtype):
        # Where pandas has a text type of its own, it takes Arrow's buffers as they are. Its name
        # will not do: before pandas 2.3, "str" is NumPy's, which spells a null as "None".
        if text.storage == "pyarrow" and _major_version(pandas) >= 3:
            return pandas.arrays.ArrowStringArray(kind.to_arrow(vector), dtype=text)
        return pandas.array(kind.to_arrow(vector), dtype=text)
    if type(kind) is DecimalType:
        scaled = partial(_EXACT.multiply, Decimal((0, (1,), -kind.scale)))
        values = np.fromiter(map(scaled, vector.values.tolist()), object, vector.rows)
        if vector.nulls is not None:
            values[vector.nulls] = None
        return values
    nulls = null_mask(vector)
    if nulls is not None and isinstance(kind, BoolType):
        return pandas.arrays.BooleanArray(filled(vector, 0) != 0, nulls.copy())
    if nulls is not None and isinstance(kind, IntegerType):
        return pandas.arrays.IntegerArray(filled(vector, 0), nulls.copy())
    values = np.asarray(kind.to_numpy(vector))
    if isinstance(kind, TimestampType) and kind.zone is not None:
        zone = clock.portable_zone(kind.zone)
        return pandas.array(values).tz_localize("UTC").tz_convert(zone)
    return values.astype("M8[s]") if isinstance(kind, DateType) else values.copy()


def _categorical(pandas: Any, text: Any, kind: CategoryType, vector: Vector) -> Any:
    if vector.values.dtype.kind == "f":
        # To pandas, NaN is a missing category and the two zeros are one.
        missing = np.isnan(filled(vector, np.nan))
        vector = Vector(np.where(vector.values == 0, 0, vector.values), missing)
        zeros = [category or 0.0 for category in kind.categories]
        kind = CategoryType(kind.values, zeros, kind.ordered)
    coded = kind.to_arrow(vector)
    stored = ArrowCells(coded.dictionary).convert(kind.values)
    known = _array(pandas, text, kind.values, stored)
    categories = pandas.Index(known, dtype=known.dtype)
    codes = coded.indices.fill_null(-1).to_numpy(zero_copy_only=False, writable=True)
    return pandas.Categorical.from_codes(codes, categories, ordered=kind.ordered)

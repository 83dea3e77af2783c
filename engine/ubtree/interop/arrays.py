"""Recognise the arrays and frames of NumPy, pandas, Polars and Arrow, and plain sequences.

Loads, batched queries and listed conditions all take their values from here, so that the same
values mean the same in each, whichever library holds them.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Iterator, KeysView, Mapping, Sequence, ValuesView
from typing import Any

import numpy as np

from ubtree.columns.base import ColumnType, arrow, brief
from ubtree.columns.category import value_type
from ubtree.columns.schema import listing, match_fields
from ubtree.columns.vector import Storage
from ubtree.interop.arrow_cells import ArrowCells
from ubtree.interop.cells import ArrayCells, NumpyCells, ObjectCells, Values
from ubtree.interop.pandas_cells import PandasCells

_SINGLE_VALUES = (str, bytes, bytearray, memoryview, np.generic)
_NUMBERS = (int, float)
_ARRAY_PROTOCOLS = ("__array__", "__arrow_c_array__", "__arrow_c_stream__")


def is_instance(value: object, module: str, *classes: str) -> bool:
    """``isinstance``, without importing a library that the user has not."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def is_array(value: object) -> bool:
    """Whether ``value`` is a one-dimensional array of some library, or a ``range``."""
    if isinstance(value, _SINGLE_VALUES):
        return False
    if isinstance(value, range):
        return True
    return (
        any(hasattr(value, protocol) for protocol in _ARRAY_PROTOCOLS)
        and hasattr(value, "__len__")
        and len(getattr(value, "shape", (0,))) == 1
    )


def cells_of(name: object, values: Any) -> ArrayCells:
    """The values of one column."""
    if isinstance(values, list | tuple | range):
        return ObjectCells(values)
    if is_instance(values, "pandas", "Series", "Index"):
        return PandasCells(values.array)
    if is_instance(values, "pandas.api.extensions", "ExtensionArray"):
        return PandasCells(values)
    if is_instance(values, "pyarrow", "Array", "ChunkedArray"):
        return ArrowCells(values)
    if is_instance(values, "polars", "Series"):
        return _polars_cells(values)
    if hasattr(values, "__arrow_c_stream__"):
        return ArrowCells(arrow().chunked_array(values))
    if hasattr(values, "__arrow_c_array__"):
        return ArrowCells(arrow().array(values))
    if hasattr(values, "__array__") and not isinstance(values, np.generic):
        array = np.asarray(values)
        if array.ndim != 1:
            raise ValueError(f"column {brief(name)} must have one dimension, not {array.ndim}")
        mask = np.ma.getmask(values) if type(values) is not np.ndarray else None
        nulls = mask if isinstance(mask, np.ndarray) and mask.dtype == np.bool_ else None
        return NumpyCells(array, nulls, NumpyCells.ANY_ZONE)
    if isinstance(values, Sequence | Iterator | KeysView | ValuesView) and not isinstance(
        values, str | bytes | bytearray
    ):
        return ObjectCells(list(values))
    raise TypeError(f"column {brief(name)} must be a list or array of values, not {brief(values)}")


def _polars_cells(series: Any) -> ArrayCells:
    try:
        arrow()
    except ImportError:
        # Polars does not need pyarrow, so its users may well lack it.
        if series.null_count() or series.dtype.is_decimal():
            return ObjectCells(series.to_list())
        zone = getattr(series.dtype, "time_zone", None)
        return NumpyCells(series.to_numpy(), None, zone)
    # The stream of early Polars 1 fails for dates and categories.
    return ArrowCells(series.to_arrow())


def values_of(kind: ColumnType, array: Any, argument: str, name: str) -> Values:
    """The bounds or coordinates that an ``argument`` of a batched call has for one column."""
    if isinstance(array, bytearray | memoryview) and kind.storage is not Storage.BYTES:
        array = np.asarray(array)  # a buffer of numbers, since it cannot be one value
    if isinstance(array, _SINGLE_VALUES) or not (
        is_array(array) or isinstance(array, Sequence | Iterator | KeysView | ValuesView)
    ):
        each = "coordinate for each point" if argument == "points" else "bound for each box"
        raise ValueError(f"{argument}[{brief(name)}] must hold one {each}")
    if np.ma.is_masked(array):  # element by element, so that a masked one is refused as such
        return Values(np.fromiter(array, object, len(array)), None)
    return cells_of(name, array).values_for(value_type(kind))


def named_arrays(
    data: Any,
    argument: str,
    index: Sequence[str],
    names: Collection[str],
    extent_of: Mapping[str, str],
) -> dict[str, Any]:
    """An array for each column or extent that ``data`` gives, out of a table's ``names``.

    A dict goes by its keys, and an (n, d) array in the order of ``index``. A frame, a structured
    array and a list of named rows go by their names if those are the table's, and else in that
    order too. Their fields that are keys of ``extent_of`` stand for those extents.
    """
    if isinstance(data, Mapping):
        return dict(data)

    def is_in_order(fields: tuple[Any, ...]) -> bool:
        extents = tuple(extent_of.get(field, field) for field in fields)
        order = tuple(index)
        return len(fields) == len(order) and match_fields(extents, order, tuple(names)) == order

    if isinstance(data, list | tuple):
        fields, arrays = _fields_of_rows(data, is_in_order)
    else:
        fields, arrays = _fields_of(data)
    if fields is None:
        return _unnamed_arrays(data, argument, index, names)
    extents = [extent_of.get(field, field) for field in fields]
    # A pandas frame can stand wherever a dict of arrays can, and then means the same.
    is_like_dict = hasattr(data, "keys") and set(fields) <= set(names)
    if len(set(extents)) == len(index) == len(fields) and not is_like_dict:
        fields = extents
    return dict(zip(match_fields(tuple(fields), tuple(index), tuple(names)), arrays, strict=True))


def _unnamed_arrays(
    data: Any, argument: str, index: Sequence[str], names: Collection[str]
) -> dict[str, Any]:
    """Those of anything that has no fields."""
    if _is_like_dict(data, names):
        return {name: data[name] for name in data.keys()}  # noqa: SIM118
    if len(index) == 1 and is_array(data) and not _has_rows(data):
        return {index[0]: data}
    if isinstance(data, list | tuple) and data and all(_is_row(row, len(index)) for row in data):
        return dict(zip(index, zip(*data, strict=True), strict=True))
    return dict(zip(index, _matrix(data, argument, index).T, strict=True))


def _matrix(data: Any, argument: str, index: Sequence[str]) -> Any:
    """An array with a column for each entry of ``index``."""
    # As objects, since a common type could round an integer.
    array = np.asanyarray(data) if hasattr(data, "__array__") else np.array(data, object)
    if array.ndim == 1 and (len(index) == 1 or not len(array)):
        array = array.reshape(len(array), len(index))
    if array.ndim != 2 or array.shape[1] != len(index):
        raise ValueError(
            f"{argument} must be a dict of arrays or have the shape (n, {len(index)}), for "
            f"{listing(index)}; its shape is {array.shape}"
        )
    return np.asarray(array) if type(array) is np.matrix else array


def _fields_of(data: Any) -> tuple[Sequence[Any] | None, Sequence[Any]]:
    """The names and the columns of anything that has both."""
    if isinstance(data, np.ndarray):
        fields = data.dtype.names
        return fields, [data[name] for name in fields or ()]
    if is_instance(data, "pandas", "DataFrame"):
        return list(data.columns), [column for _, column in data.items()]
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return data.column_names, data.columns
    has_columns = hasattr(type(data), "columns")
    if has_columns and hasattr(data, "__len__"):
        arrays = [data[name] for name in data.columns]
        if all(map(is_array, arrays)):
            return list(data.columns), arrays
    if is_instance(data, "pyarrow", "RecordBatchReader") or (
        has_columns and hasattr(data, "__arrow_c_stream__")
    ):
        return _fields_of(arrow().table(data))
    return None, []


def _fields_of_rows(
    rows: Sequence[Any], is_in_order: Callable[[tuple[Any, ...]], bool]
) -> tuple[Sequence[Any] | None, Sequence[Any]]:
    """Rows that are named in different ways go by position, if no name says otherwise."""
    if set(map(type, rows)) <= {list, tuple, np.ndarray, *_NUMBERS}:
        return None, []
    spellings = set(map(_fields_of_row, rows))
    fields = _fields_of_row(rows[0])
    if len({each and frozenset(each) for each in spellings}) > 1:
        if not any(isinstance(row, Mapping) for row in rows) and all(
            each is None or is_in_order(each) for each in spellings
        ):
            return None, []
        raise ValueError("the rows of one list must all have the same names")
    if fields is None:
        return None, []
    named = [row._asdict() if hasattr(row, "_asdict") else row for row in rows]
    return fields, [[row[name] for row in named] for name in fields]


def _fields_of_row(row: Any) -> tuple[Any, ...] | None:
    """Those of a named tuple, a dict, a pandas Series or a record of NumPy."""
    if isinstance(row, np.void):
        return row.dtype.names
    if isinstance(row, tuple):
        return getattr(row, "_fields", None)
    return tuple(row.keys()) if hasattr(row, "keys") else None


def _is_like_dict(data: Any, names: Collection[str]) -> bool:
    if is_instance(data, "pandas", "Series"):
        return bool(len(data)) and all(label in names for label in data.index)
    return hasattr(data, "keys")


def _has_rows(array: Any) -> bool:
    """A Polars series of arrays has its second dimension in its type."""
    return bool(getattr(getattr(array, "dtype", None), "shape", ()))


def _is_row(row: Any, width: int) -> bool:
    return (isinstance(row, list | tuple) or is_array(row)) and len(row) == width

"""Conditions that mean "any of these": lists, sets, dict views, ranges and arrays."""

from __future__ import annotations

from array import array as python_array
from collections import deque
from collections.abc import Collection, KeysView, ValuesView
from typing import Any

import numpy as np

from ubtree.columns.base import ColumnType, is_null, null_bound
from ubtree.columns.category import value_type
from ubtree.columns.vector import Storage, Vector
from ubtree.interop.arrays import cells_of, is_array
from ubtree.interop.casting import Misfit, either
from ubtree.interop.cells import ArrayCells, ObjectCells, Values
from ubtree.query.bound_arrays import stored_ends
from ubtree.query.conditions import warn_of_operator

MAX_LISTED = 10_000_000
LONG_LIST = 64
"""From this length on, values are converted as an array and found by hashing."""

_PIECE_ROWS = 1 << 18
_LISTS = (list, set, frozenset, KeysView, ValuesView, deque, python_array)
_PLAIN = frozenset({tuple, str, bytes, int, float, bool, type(None)})


def listed_count(condition: Any) -> int | None:
    """How many alternatives a condition lists, or None if it is no list."""
    if type(condition) in _PLAIN or not (isinstance(condition, _LISTS) or is_array(condition)):
        return None
    try:
        return len(condition)
    except OverflowError:  # a range
        return MAX_LISTED + 1


def too_many_values() -> ValueError:
    return ValueError(f"the lists of a query hold at most {MAX_LISTED} values")


def alternatives_in(kind: ColumnType, condition: Any) -> Collection[Any]:
    """Each as a condition of its own. A missing value in an array becomes None."""
    if listed_count(condition) is None:
        return (condition,)
    if type(condition) is list and len(condition) == 2:
        warn_of_operator(*condition)
    if isinstance(condition, (*_LISTS, range)):
        return condition
    array, nulls = _values(value_type(kind), cells_of("of the condition", condition))
    items = array.tolist() if array.dtype.kind in "biuO" else list(array)
    return items if nulls is None else [None if n else v for v, n in zip(items, nulls, strict=True)]


def stored_values(kind: ColumnType, condition: Any) -> list[Vector] | None:
    """The values of a list that the column can hold, and its nulls, in no order.

    None if the alternatives must be taken one by one, as ranges must.
    """
    kind = value_type(kind)
    if isinstance(condition, range) and max(abs(condition.start), abs(condition.stop)) < 2**62:
        condition = condition.start + condition.step * np.arange(len(condition))
    elif isinstance(condition, _LISTS) and type(condition) is not list:
        condition = list(condition)
    cells, vectors = cells_of("of the condition", condition), []
    for start in range(0, len(cells), _PIECE_ROWS):
        if (vector := _stored(kind, cells.slice(start, start + _PIECE_ROWS))) is None:
            return None
        vectors.append(vector)
    return vectors


def _values(kind: ColumnType, cells: ArrayCells) -> Values:
    """Among objects and times, NaN and NaT mark what is missing, as they do in a load."""
    array, nulls = values = cells.values_for(kind)
    if isinstance(cells, ObjectCells):
        return values
    if array.dtype.kind == "O" and kind.storage.dtype.kind != "f":
        return Values(array, either(nulls, np.fromiter(map(is_null, array), bool, len(array))))
    return Values(array, either(nulls, np.isnat(array))) if array.dtype.kind in "Mm" else values


def _stored(kind: ColumnType, cells: ArrayCells) -> Vector | None:
    is_list, is_text = isinstance(cells, ObjectCells), kind.storage is Storage.BYTES
    if isinstance(cells, ObjectCells) and is_text and not cells.has_only(str, bytes):
        return None
    if is_text or not is_list:
        try:
            vector = cells.convert(kind)
        except Misfit:
            pass  # as a condition, a value that the column cannot hold just finds nothing
        else:
            if is_text or (vector.nulls is None and not _has_nan(vector.values)):
                return vector
    if is_text:
        return None
    array, nulls = _values(kind, cells)
    if array.dtype.kind not in "biufMm":
        return None
    present = Values(array if nulls is None else array[~nulls], None)
    if _has_nan(present.array):
        raise null_bound(np.nan)
    try:
        first, last = stored_ends(kind, present, present)
    except Misfit as misfit:
        raise misfit.reason from None
    held = first.values[~first.beyond & ~last.beyond & (first.values == last.values)]
    if nulls is None or not nulls.any():
        return Vector(held)
    return Vector(np.append(held, np.zeros(1, held.dtype)), np.arange(len(held) + 1) == len(held))


def _has_nan(values: Any) -> bool:
    return values.dtype.kind == "f" and bool(np.isnan(values).any())

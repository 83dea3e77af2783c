"""Dicts and named tuples that each are one row, gathered into batches of columns."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, KeysView, Mapping, Sequence, ValuesView
from itertools import chain, islice
from typing import Any

import numpy as np

from ubtree.columns.base import brief
from ubtree.columns.schema import match_fields
from ubtree.interop.cells import ObjectCells
from ubtree.interop.load_request import NamedCells, Request

_FIRST_ROWS = 256
_BATCH_ROWS = 1 << 16
_BATCH_BYTES = 16 << 20


def is_row(item: object) -> bool:
    """A dict whose values are all sequences is a batch of columns instead."""
    if isinstance(item, Mapping):
        return not all(map(_is_column, item.values()))
    return isinstance(item, tuple) and hasattr(item, "_fields")


def _is_column(values: object) -> bool:
    if isinstance(values, str | bytes | bytearray | memoryview | np.generic | Mapping):
        return False
    protocols = ("__array__", "__arrow_c_array__", "__arrow_c_stream__")
    return isinstance(values, Sequence | Iterator | KeysView | ValuesView) or any(
        hasattr(values, protocol) for protocol in protocols
    )


def row_batches(rows: Iterable[Any], request: Request) -> Iterator[NamedCells]:
    """A list is one batch, so that all of it shows the types. Other rows come some at a time."""
    if isinstance(rows, list | tuple):
        if request.columns is not None and not request.settled:  # so that an error lists all
            named = (_as_dict(row, number, request) for number, row in enumerate(rows))
            request.check_chosen(dict.fromkeys(chain.from_iterable(named)))
        yield _columns(rows, 0, request)
        return
    rows, done = iter(rows), 0
    while some := _take(rows, _FIRST_ROWS):
        size = sum(cells.row_bytes() for _, cells in _columns(some, done, request))
        some += _take(rows, min(int(_BATCH_BYTES / max(size, 1)), _BATCH_ROWS))
        yield _columns(some, done, request)
        done += len(some)


def _take(rows: Iterator[Any], count: int) -> list[Any]:
    """Copies, since a generator may well give the same dict again with other values."""
    return [dict(row) if isinstance(row, Mapping) else row for row in islice(rows, count)]


def _columns(rows: Sequence[Any], first: int, request: Request) -> NamedCells:
    """In a new table, a column that some rows lack is null there, unless it has a default."""
    if set(map(type, rows)) != {dict}:
        rows = [_as_dict(row, number, request) for number, row in enumerate(rows, first)]
    known = request.types if request.settled else ()
    names = [n for n in dict.fromkeys(chain(known, chain.from_iterable(rows))) if request.wants(n)]
    defaults = request.defaults
    for name in () if request.is_new else request.types:
        for number, row in enumerate(() if name in defaults else rows, first):
            if name not in row:
                raise ValueError(f"row {number} lacks {brief(name)}; a null is None")
    return [
        (name, ObjectCells([row.get(name, default) for row in rows]))
        for name in names
        for default in [defaults.get(name)]
    ]


def _as_dict(row: Any, number: int, request: Request) -> Mapping[Any, Any]:
    if isinstance(row, Mapping):
        return row
    if not is_row(row):
        raise TypeError(f"row {number} is no dict or named tuple like the first, but {brief(row)}")
    fields, names = tuple(row._fields), tuple(request.types)
    if not request.is_new and request.columns is None and len(fields) == len(names):
        fields = match_fields(fields, names, names)  # as for an insert
    return dict(zip(fields, row, strict=True))

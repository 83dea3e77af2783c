"""The source of a load: each form of ``data``, read as batches of named cells.

Cells are a column's values as the source holds them, with nothing converted yet; only the text of
a file has been parsed (files/). sources.py gives them the table's types.
"""

from __future__ import annotations

import os
from collections.abc import Generator, Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np

from ubtree.interop.arrays import cells_of, is_instance
from ubtree.interop.arrow_tables import stream_batches, table_columns
from ubtree.interop.csv_file import CsvFile
from ubtree.interop.load_request import NamedCells, Request
from ubtree.interop.named_rows import is_row, row_batches
from ubtree.interop.pandas_cells import frame_columns

_FILE = (str, bytes, os.PathLike, CsvFile)


def batches_of(data: Any, request: Request) -> Generator[NamedCells, None, None]:
    """The batches in ``data``, which may have more columns than the request wants."""
    if data is None:
        return
    batches = _open(data, request)
    if batches is not None:
        yield from batches
        return
    if not isinstance(data, Iterable) or isinstance(data, np.ndarray):
        raise _not_a_batch(data)
    items, is_first = iter(data), True
    for item in items:
        if is_first and is_row(item):
            yield from row_batches(chain([item], items), request)
            return
        batches, is_first = _open(item, request), False
        if batches is None:
            raise _not_a_batch(item)
        yield from batches
        # Or two of the user's batches would be in memory while the next is made.
        del item, batches


def _open(data: Any, request: Request) -> Iterable[NamedCells] | None:
    """``None`` unless ``data`` is a single batch or stream, a list of rows, or files."""
    if isinstance(data, _FILE):
        data = [data]
    if type(data) in (list, tuple) and data:
        if all(isinstance(item, _FILE) for item in data):
            from ubtree.interop.files.file_sets import read_files

            return read_files([f if isinstance(f, CsvFile) else CsvFile(f) for f in data], request)
        if isinstance(data[0], Mapping | tuple) and any(map(is_row, data)):
            return row_batches(data, request)
    if isinstance(data, Mapping):
        return [[(name, cells_of(name, data[name])) for name in _chosen(data, request)]]
    if isinstance(data, np.ndarray) and data.dtype.names is not None:
        return [[(name, cells_of(name, data[name])) for name in _chosen(data.dtype.names, request)]]
    if is_instance(data, "pandas", "DataFrame"):
        return [frame_columns(data, request)]
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return [table_columns(data, request)]
    if hasattr(data, "__arrow_c_stream__"):
        return stream_batches(data, request)
    return None


def _chosen(names: Iterable[Any], request: Request) -> list[Any]:
    request.check_chosen(names)
    return list(filter(request.wants, names))


def _not_a_batch(data: object) -> TypeError:
    return TypeError(
        "data must be a dict of columns, a list of dicts or named tuples, a structured array, a "
        "data frame, an Arrow stream, the path of a file or folder, or an iterator of these, "
        f"not {type(data).__name__}"
    )

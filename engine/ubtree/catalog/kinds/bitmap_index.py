"""The bitmap index, `kind="bitmap"`: a heap file with bitmaps for each indexed column.

A column's values are sorted into bins, and a bitmap has a bit for each row that says whether its
value lies in certain bins. A query combines bitmaps, and reads only the pages of the rows that are
left. A load may first sort its rows along a curve, so that those lie together. See chapter 5 of
Widhopf-Fenk, "Advanced Concepts and Applications of the UB-Tree".

indexes/bitmaps.py keeps and combines the bitmaps, with bins.py, bitmap_encodings.py and
bitmap_chunks.pyx; bitmap_scan.pyx reads the rows. write/heap_load.py keeps the bins in step.
"""

from __future__ import annotations

import numbers
from dataclasses import replace
from typing import Any

from ubtree.catalog.kinds.heap_file import HEAP_FILE
from ubtree.catalog.kinds.kind import Option, choice
from ubtree.columns.base import brief
from ubtree.indexes.bins import MOST_BINS
from ubtree.interop.arguments import check_choice, check_number


def _check_bins(name: str, value: Any) -> int | None:
    if value is not None and not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {brief(value)}")
    return None if value is None else int(check_number(name, value, 2, MOST_BINS))


def _check_cluster(name: str, value: Any) -> str | list[str] | None:
    if not isinstance(value, list | tuple):
        return None if value is None else check_choice(name, value, ("compound", "z", "hilbert"))
    if len(value) != 2 or not isinstance(value[0], str):
        raise ValueError(f"as a pair, {name} is an indexed column and a curve, not {brief(value)}")
    return [value[0], check_choice(f"the curve of {name}", value[1], ("z", "hilbert"))]


BITMAP_INDEX = replace(
    HEAP_FILE,
    name="bitmap",
    options={
        **HEAP_FILE.options,
        "encoding": choice("equality", "range", "interval", "bitwise", whole_table=True),
        "bins": Option(None, _check_bins, whole_table=True),
        "cluster": Option(None, _check_cluster, whole_table=True, columns=1),
    },
    uses_key_maps=True,  # for the curve of "cluster"
    has_bitmaps=True,
)

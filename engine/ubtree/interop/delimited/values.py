"""What the fields of one column in one block come to, as typed values."""

from __future__ import annotations

from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ubtree.columns import ColumnType
from ubtree.columns.base import null_vector
from ubtree.columns.parsing import FLOAT64, INT64
from ubtree.columns.vector import Vector
from ubtree.interop.arrow_cells import ArrowCells

_EXACT_IN_FLOATS = 2**53


class Reading(NamedTuple):
    """The values of a block under one spelling. ``type`` is ``None`` if all are null.

    ``spellings`` are the decimal marks or date orders under which every field makes sense, or
    ``None`` if they all read alike. If there are several, ``doubt`` is a field that they read
    differently. ``floats`` says whether a float holds each value exactly. ``worded`` says that
    a block of nulls spells some of them out, as NA, which a column of text would keep. A
    ``pending`` block has no values until its spelling is settled. ``unit`` stood beside each
    number.
    """

    type: ColumnType | None
    vector: Vector
    spellings: tuple[str, ...] | None = None
    doubt: str | None = None
    floats: bool = True
    worded: bool = False
    pending: bool = False
    unit: str | None = None


def no_values(rows: int, target: ColumnType | None, worded: bool) -> Reading:
    return Reading(target, null_vector((target or INT64).storage, rows), worded=worded)


def plain_reading(array: Any, kind: ColumnType) -> Reading | None:
    """What Arrow has converted, unless a float is so large that its text needs a look."""
    if kind == INT64:
        return number_reading(array, kind)
    vector = ArrowCells(array).convert(kind)
    values = vector.values
    if kind == FLOAT64 and not -_EXACT_IN_FLOATS < values.min() <= values.max() < _EXACT_IN_FLOATS:
        return None
    return Reading(kind, vector)


def number_reading(numbers: Any, kind: ColumnType) -> Reading:
    vector = ArrowCells(numbers).convert(kind)
    values = vector.values
    if int(values.min()) >= -_EXACT_IN_FLOATS and int(values.max()) <= _EXACT_IN_FLOATS:
        return Reading(kind, vector)
    large = values[np.abs(values.astype(np.float64)) >= _EXACT_IN_FLOATS]
    return Reading(kind, vector, floats=exact_as_floats(map(int, large)))


def exact_as_floats(integers: Any) -> bool:
    """Whether floats keep these Python integers, either exactly or as their shortest form."""
    return all(n.bit_length() < 1000 and n in (float(n), Decimal(repr(float(n)))) for n in integers)

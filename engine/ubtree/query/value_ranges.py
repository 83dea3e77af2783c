"""The values that a condition on one column admits, as intervals, and how such sets combine.

Intervals hold stored values. They are closed, except that one of text leaves out its upper end,
which is None where there is no limit. A list of them is disjoint and in rising order.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.base import ColumnType, Interval, common
from ubtree.columns.vector import Storage, Vector
from ubtree.query.conditions import AllOf, Not, intervals_of
from ubtree.query.value_lists import MAX_LISTED, alternatives_in, listed_count, too_many_values


@dataclass(slots=True)
class ValueRanges:
    """Also a condition, for callers that have stored values already."""

    intervals: list[Interval]
    nulls: bool = False
    """Whether null and NaN belong to it."""


def ranges_of(kind: ColumnType, condition: Any) -> ValueRanges:
    """What any condition on a column of this type admits."""
    if condition is None:
        return ValueRanges([], True)
    if isinstance(condition, ValueRanges):
        return condition
    if isinstance(condition, Not):
        excluded = ranges_of(kind, condition.condition).intervals
        return ValueRanges(complement(kind.storage, excluded))
    if isinstance(condition, AllOf):
        parts = [ranges_of(kind, each) for each in condition.conditions]
        intervals = [whole_range(kind.storage)]
        for part in parts:
            intervals = intersection(kind.storage, intervals, part.intervals)
        return ValueRanges(intervals, all(part.nulls for part in parts))
    if (listed_count(condition) or 0) > MAX_LISTED:
        raise too_many_values()
    intervals, nulls = [], False
    for each in alternatives_in(kind, condition):
        if each is None or isinstance(each, Not | AllOf):
            part = ranges_of(kind, each)
            intervals += part.intervals
            nulls |= part.nulls
        else:
            intervals += intervals_of(kind, each)
    return ValueRanges(union(intervals), nulls)


@cache
def whole_range(storage: Storage) -> Interval:
    if storage is Storage.BYTES:
        return b"", None
    if storage.dtype.kind == "f":
        return -math.inf, math.inf
    limits = np.iinfo(storage.dtype)
    return int(limits.min), int(limits.max)


def union(intervals: list[Interval]) -> list[Interval]:
    """The same values, out of intervals that may overlap and come in any order."""
    if len(intervals) < 2:
        return intervals
    intervals, result = sorted(intervals, key=itemgetter(0)), []
    low, high = intervals[0]
    for start, end in intervals:
        if high is not None and start > high:
            result.append((low, high))
            low, high = start, end
        elif high is not None and (end is None or end > high):
            high = end
    return [*result, (low, high)]


def intersection(storage: Storage, a: Sequence[Interval], b: Sequence[Interval]) -> list[Interval]:
    result, i, j = [], 0, 0
    while i < len(a) and j < len(b):
        if (shared := common(storage, a[i], b[j])) is not None:
            result.append(shared)
        if b[j][1] is None or (a[i][1] is not None and a[i][1] < b[j][1]):
            i += 1
        else:
            j += 1
    return result


def complement(storage: Storage, intervals: Iterable[Interval]) -> list[Interval]:
    """All other values, of which null and NaN are none."""
    (start, most), result = whole_range(storage), []
    for low, high in intervals:
        if start < low:
            result.append((start, _neighbour(storage, low, -1)))
        if high == most:
            return result
        start = _neighbour(storage, high, 1)
    return [*result, (start, most)]


def _neighbour(storage: Storage, end: Any, direction: int) -> Any:
    """Where the gap beside an end of an interval ends."""
    if storage is Storage.BYTES:
        return end
    if isinstance(end, int):
        return end + direction
    return float(_next_floats(storage.dtype.type(end), direction))


def _next_floats(values: Any, direction: int) -> Any:
    with np.errstate(all="ignore"):
        return np.nextafter(values, values.dtype.type(direction * math.inf))


def gaps_around(storage: Storage, vectors: Sequence[Vector]) -> tuple[NDArray[Any], NDArray[Any]]:
    """`complement` of many single numbers, without an object for each: all low ends, all high."""
    present = [each.values if each.nulls is None else each.values[~each.nulls] for each in vectors]
    values = np.sort(np.concatenate(present))
    ends = np.array(whole_range(storage), storage.dtype)
    below, above = values[values > ends[0]], values[values < ends[1]]
    if storage.dtype.kind == "f":
        highs, lows = _next_floats(below, -1), _next_floats(above, 1)
    else:
        highs, lows = below - 1, above + 1
    # A value at either end of the type has no gap beyond it, which shifts the pairs.
    at_least, at_most = len(values) - len(below), len(values) - len(above)
    lows = np.concatenate([ends[:1], lows])[at_least:]
    highs = np.concatenate([highs, ends[1:]])[: len(highs) + 1 - at_most]
    return lows[lows <= highs], highs[lows <= highs]

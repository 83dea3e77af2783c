"""Streams and arrays of entries, as batches for a table."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.compat.rtree.coordinates import box_of
from ubtree.compat.rtree.exceptions import RTreeError
from ubtree.compat.rtree.table_schema import batch_of, batches_of

_BATCH_ROWS = 1 << 14
Batch = dict[str, Any]


def boxes_of(mins: Any, maxs: Any, dimension: int) -> NDArray[np.float64]:
    """One row for each box, with the low and the high end of each dimension in turn."""
    lows, highs = (np.atleast_2d(np.asarray(each, np.float64)) for each in (mins, maxs))
    shapes = f"{lows.shape} and {highs.shape}"
    # The first words of these are rtree's.
    if lows.ndim != 2 or highs.ndim != 2:
        raise ValueError(f"mins/maxs must have 2 dimensions: the shape (n, d), not {shapes}")
    if lows.shape != highs.shape:
        raise ValueError(f"mins and maxs shapes not equal: {shapes}")
    if lows.shape[1] != dimension:
        raise ValueError(f"mins and maxs must have the shape (n, {dimension}), not {lows.shape}")
    if not (ordered := (lows <= highs).all(axis=1)).all():
        raise RTreeError(
            "Coordinates must not have minimums more than maximums, nor NaN: "
            f"box {ordered.argmin()}"
        )
    return np.ascontiguousarray(np.stack([lows, highs], axis=2)).reshape(len(lows), 2 * dimension)


def reaches_of(max_dists: Any, count: int) -> NDArray[np.float64]:
    """One distance for each of `count` boxes; a single one stands for all."""
    given = np.asarray(0 if max_dists is None else max_dists, np.float64)
    try:
        return np.full(count, given)
    except ValueError:
        wanted = f"length {count}" if given.ndim == 1 else "1 dimension"
        raise ValueError(f"max_dists must have {wanted}, not the shape {given.shape}") from None


def are_arrays(source: Any) -> bool:
    """Whether `source` is (ids, mins, maxs), and not a stream of three entries."""
    return isinstance(source, tuple) and len(source) == 3 and hasattr(source[0], "__array__")


def from_arrays(ids: Any, mins: Any, maxs: Any, dimension: int) -> list[Batch]:
    boxes, ids = boxes_of(mins, maxs, dimension), np.asarray(ids)
    if ids.shape != (len(boxes),):
        raise ValueError(
            f"index and point counts different: there are {len(boxes)} boxes, "
            f"but ids has the shape {ids.shape}"
        )
    return [batch_of(ids, np.full(len(ids), None), boxes)]


def from_stream(
    stream: Iterable[Any], interleaved: bool, dimension: int, dumps: Callable[[Any], bytes]
) -> Iterator[Batch]:
    # A stream may hand out one list again and again, so each entry is converted as it comes.
    rows = (
        (
            operator.index(id),
            None if thing is None else dumps(thing),
            box_of(coordinates, interleaved, dimension),
        )
        for id, coordinates, thing in stream
    )
    while batch := list(islice(rows, _BATCH_ROWS)):
        yield from batches_of(batch)

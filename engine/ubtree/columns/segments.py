"""Join and part the bytes of many variable-length values at once, with Arrow's kernels.

A segment is one stretch of bytes from each row. The nested types are stored as a row's segments,
one after the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.base import arrow
from ubtree.columns.optional import require
from ubtree.columns.vector import Vector

Sizes = NDArray[Any]
Mask = NDArray[np.bool_]


def bounds_of(sizes: Sizes) -> NDArray[np.int64]:
    """Where each of some joined pieces starts, and where the last one ends."""
    bounds = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=bounds[1:])
    return bounds


def segment(values: NDArray[Any], counts: Sizes) -> Vector:
    """The bytes of ``values``, of which row ``i`` has the next ``counts[i]``."""
    data = np.ascontiguousarray(values).view(np.uint8)
    return Vector(data, None, bounds_of(counts) * values.itemsize)


def joined(segments: Sequence[Vector], nulls: Mask | None) -> Vector:
    """Each row's segments, end to end."""
    arrays = [_binary(each.values, each.offsets) for each in segments]
    nothing = _binary(np.empty(0, np.uint8), np.zeros(2, np.int64))[0]
    result = require("pyarrow.compute", "arrow").binary_join_element_wise(*arrays, nothing)
    offsets = np.frombuffer(result.buffers()[1], np.int64, len(result) + 1)
    return Vector(_data(result, int(offsets[-1])), nulls, offsets)


def gathered(data: NDArray[np.uint8], starts: Sizes, sizes: Sizes) -> NDArray[np.uint8]:
    """The pieces of ``data`` at rising ``starts``, end to end."""
    if not (total := int(sizes.sum())):
        return np.empty(0, np.uint8)
    pa = arrow()
    # The gaps between the pieces are the odd elements.
    pieces = _binary(data, np.column_stack([starts, starts + sizes]).ravel())
    even = pa.py_buffer(np.arange(0, len(pieces), 2))
    return _data(pieces.take(pa.Array.from_buffers(pa.int64(), len(starts), [None, even])), total)


class SegmentReader:
    """Takes one segment after the other from the rows that are not null."""

    def __init__(self, vector: Vector) -> None:
        assert vector.offsets is not None
        self.present = np.ones(vector.rows, np.bool_) if vector.nulls is None else ~vector.nulls
        self._data = vector.values
        self._at, self._ends = vector.offsets[:-1].copy(), vector.offsets[1:]

    def take(self, counts: Sizes, dtype: Any = np.uint8) -> NDArray[Any]:
        """The next ``counts[i]`` numbers of each row ``i``, end to end."""
        sizes = counts.astype(np.int64) * np.dtype(dtype).itemsize
        if (sizes > self._ends - self._at).any():
            raise ValueError("a stored list, struct or map is cut short")
        data = gathered(self._data, self._at, sizes)
        self._at += sizes
        return np.frombuffer(data, dtype)

    def one(self, rows: Mask, dtype: Any) -> NDArray[Any]:
        """The next number of these rows, and zero for each other."""
        numbers = np.zeros(len(rows), dtype)
        numbers[rows] = self.take(rows, dtype)
        return numbers


def _binary(data: NDArray[np.uint8], offsets: Any) -> Any:
    pa = arrow()
    buffers = [pa.py_buffer(np.ascontiguousarray(each)) for each in (offsets, data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, [None, *buffers])


def _data(array: Any, size: int) -> NDArray[np.uint8]:
    return np.frombuffer(array.buffers()[2] or b"", np.uint8, size)

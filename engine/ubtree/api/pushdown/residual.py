"""Boxes as a `where`, and the test that the rows of that `where` must still pass."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.api.pushdown.filters import Admitted, Boxes
from ubtree.columns.base import ColumnType
from ubtree.columns.vector import Vector
from ubtree.query.rows import Rows
from ubtree.query.statistics import cells_of
from ubtree.query.value_ranges import ValueRanges


def where_of(boxes: Boxes) -> list[dict[str, ValueRanges]]:
    """It admits both null and NaN wherever the boxes admit one of them."""
    return [
        {name: ValueRanges(each.intervals, each.null or each.nan) for name, each in box.items()}
        for box in boxes
    ]


class Residual:
    """Drops the rows of `where_of(boxes)` that lie in none of `boxes`, or fail any of `others`."""

    def __init__(self, types: Mapping[str, ColumnType], boxes: Boxes, others: list[Boxes]) -> None:
        self._ambiguous = {
            name
            for box in boxes
            for name, each in box.items()
            if each.null != each.nan and types[name].storage.dtype.kind == "f"
        }
        if not self._ambiguous:
            boxes = []
        elif len(boxes) == 1:
            boxes = [{name: boxes[0][name] for name in self._ambiguous}]
        self._boxes, self._others = boxes, others
        self.columns = {name for part in (boxes, *others) for box in part for name in box}
        """Those that the rows must have."""

    def passing(self, rows: Rows) -> Rows:
        if not self.columns:
            return rows
        vectors = dict(zip(rows.columns, rows._vectors(), strict=True))
        tests = self._others
        if any(_has_missing(vectors[name]) for name in self._ambiguous):
            tests = [*tests, self._boxes]
        if not tests:
            return rows
        values = {name: cells_of(vectors[name]) for name in self.columns}
        keep = np.ones(len(rows), bool)
        for boxes in tests:
            found = np.zeros(len(rows), bool)
            for box in boxes:
                masks = [_admits(each, values[name], vectors[name]) for name, each in box.items()]
                found |= np.logical_and.reduce(masks)
            keep &= found
        return rows if keep.all() else rows._picked(np.flatnonzero(keep).astype(np.uint64))


def _has_missing(vector: Vector) -> bool:
    return vector.nulls is not None or bool(np.isnan(vector.values).any())


def _admits(admitted: Admitted, values: NDArray[Any], vector: Vector) -> NDArray[np.bool_]:
    """A value lies in an interval if more have begun than have ended before it."""
    starts = np.fromiter((start for start, _ in admitted.intervals), values.dtype)
    ends = np.fromiter((end for _, end in admitted.intervals if end is not None), values.dtype)
    ended = np.searchsorted(ends, values, "left" if vector.offsets is None else "right")
    found: NDArray[np.bool_] = np.searchsorted(starts, values, "right") > ended
    if admitted.nan:
        found |= np.isnan(values)
    if vector.nulls is not None:
        found[vector.nulls] = admitted.null
    return found

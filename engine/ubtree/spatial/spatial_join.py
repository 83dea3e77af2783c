"""The spatial join: each row of one table, the outer, is a query on the other, the inner.

The outer is read in batches and in its own order, so that one query after the other finds its pages
cached. Whatever boxes and vertices cannot settle goes to Shapely once for each batch.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.geometry import parsed
from ubtree.columns.vector import Vector
from ubtree.query.geometry.exact import CONVERSES, holds, shapes_from
from ubtree.query.geometry.spatial_term import Scratch, SpatialTerm
from ubtree.query.geometry.spatial_where import DEMANDS
from ubtree.query.rows import Rows
from ubtree.spatial.gathering import Gathered, probe
from ubtree.spatial.located_rows import LocatedRows

_FAR_FEWER = 8  # times
_SAMPLE_ROWS = 64


def is_left_outer(left: LocatedRows, right: LocatedRows) -> bool:
    """A far smaller table is the outer one. Otherwise that with the larger geometries is, since
    a query's geometry is prepared once, and the inner rows are mostly judged by their boxes.
    """
    if min(len(left), len(right)) * _FAR_FEWER <= max(len(left), len(right)):
        return len(left) < len(right)
    sizes = _mean_bytes(left), _mean_bytes(right)
    if max(sizes) > 2 * min(sizes):
        return sizes[0] > sizes[1]
    return right.is_indexed if left.is_indexed != right.is_indexed else len(left) < len(right)


def _mean_bytes(side: LocatedRows) -> float:
    rows = next(side.reader(limit=_SAMPLE_ROWS), None)
    return 0 if rows is None else len(side.wkb_of(rows).values) / len(rows)


def joined(
    outer: LocatedRows,
    inner: LocatedRows,
    predicate: str,
    distance: float | None,
    outer_is_left: bool,
) -> tuple[Rows, Rows]:
    """The pairs for which `predicate(left, right)` holds, or that lie within the distance."""
    predicate = CONVERSES[predicate] if outer_is_left else predicate
    location, plan = inner.location, inner.locations.plan
    term = SpatialTerm(plan, Scratch(plan.tree), location.column, location.sides, False)
    term.in_plane(None, DEMANDS[predicate], 0, False)
    sides = location.sides if location.sides and location.is_double else None
    search = inner.pool, inner.state, plan, sides, term, distance or 0, inner.wanted
    outers, inners, reader = Gathered(outer.wanted), Gathered(inner.wanted), outer.reader()
    for rows in reader:
        shapes, start = outer.wkb_of(rows), 0
        while start < len(rows):
            found, counts, doubtful = probe(*search, shapes, start)
            owners, kept = np.repeat(np.arange(start, start + len(counts)), counts), None
            if doubtful:
                numbers, values = map(list, zip(*doubtful, strict=True))
                others = _shapes_at(shapes, owners[numbers])
                matches = np.ones(len(owners), bool)
                matches[numbers] = holds(
                    predicate, _shared(values), others, distance, outer_is_left
                )
                kept = np.flatnonzero(matches)
            outers.add(rows, owners if kept is None else owners[kept])
            inners.add(found, kept)
            inners.count(found.stats)
            start += len(counts)
    outers.count(reader.stats)
    return (outers.rows(), inners.rows()) if outer_is_left else (inners.rows(), outers.rows())


def _shapes_at(shapes: Vector, rows: NDArray[np.intp]) -> Any:
    """Each is parsed once, however often it is asked for."""
    assert shapes.offsets is not None
    distinct, places = np.unique(rows, return_inverse=True)
    ends = shapes.offsets[distinct].tolist(), shapes.offsets[distinct + 1].tolist()
    data = shapes.values.data
    values = (bytes(data[start:stop]) for start, stop in zip(*ends, strict=True))
    return parsed(np.fromiter(values, object, len(distinct)))[places]


def _shared(values: list[Any]) -> Any:
    """The same for the inner rows."""
    numbers: dict[Any, int] = {}
    places = [numbers.setdefault(value, len(numbers)) for value in values]
    return shapes_from(list(numbers))[places]

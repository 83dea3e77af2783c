"""The spatial join: each row of one table, the outer, is a query on the other, the inner.

The outer is read in batches and in its own order, so that one query after the other finds its pages
cached. Whatever boxes and vertices cannot settle goes to Shapely once for each batch.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ubtree.columns.geometry import shapes_at
from ubtree.query.geometry.exact import CONVERSES, holds, shapes_from
from ubtree.query.geometry.spatial_term import Scratch, SpatialTerm
from ubtree.query.geometry.spatial_where import DEMANDS
from ubtree.query.rows import Rows
from ubtree.spatial.gathering import Gathered
from ubtree.spatial.join_probes import Prober
from ubtree.spatial.located_rows import LocatedRows
from ubtree.trees.measures import survey
from ubtree.trees.page_choices import SomePages

_FAR_FEWER = 8  # times
_SAMPLE_ROWS = 64
_SAMPLE_QUERIES = 16
_QUERY_BYTES = 2000  # of WKB, which take as long to test as a small query takes
_SHAPELY_COST = 4  # times that of testing its bytes here
_NARROW_BYTES = 512  # of a row that is cheap to read for nothing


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


def is_cheaper_swapped(
    outer: LocatedRows,
    inner: LocatedRows,
    predicate: str,
    distance: float | None,
    outer_is_left: bool,
) -> bool:
    """Whether the queries would read the inner's long geometries again and again.

    One continent among a million islands does that, and no mean size shows it.
    """
    if len(outer) <= _SAMPLE_ROWS:
        return False
    predicate = CONVERSES[predicate] if outer_is_left else predicate
    cost, swapped = _rereading(outer, inner, predicate, distance), _QUERY_BYTES * len(inner)
    if cost <= swapped:
        return False
    pages = survey(inner.pool, inner.state.plan.tree, inner.state.root)["overflow_pages"]
    swapped += pages * inner.pool.page_size
    if cost > swapped and outer.is_indexed:
        swapped += _rereading(inner, outer, CONVERSES[predicate], distance)
    return bool(cost > 2 * swapped)


def _rereading(
    outer: LocatedRows, inner: LocatedRows, predicate: str, distance: float | None
) -> float:
    """The bytes of long geometries that all queries would read, by those of a few."""
    if inner.location.column < 0:
        return 0
    scratch, sample = Scratch(inner.state.plan.tree), _sample(outer)
    prober = Prober(inner, _term(inner, scratch, predicate), distance or 0, False)
    shapes, done, parsed = outer.wkb_of(sample), 0, 0
    while done < len(sample):
        _, counts, doubtful = prober.probe(shapes, done)
        done += len(counts)
        parsed += sum(len(value) for _, value in doubtful)
    return (scratch.long_read + _SHAPELY_COST * parsed) * len(outer) / max(1, done)


def _sample(side: LocatedRows) -> Rows:
    """A few rows from all over the table, and no more than one in 64."""
    wanted = min(_SAMPLE_QUERIES, len(side) // _SAMPLE_ROWS + 1)
    share = min(1, wanted * side.state.plan.tree.leaf.expected_rows / len(side))
    step, seen, sample = max(1, int(share * len(side) / wanted)), 0, Gathered(side.read)
    for rows in side.reader(SomePages(share)):
        sample.add(rows, np.arange((step // 2 - seen) % step, len(rows), step))
        seen += len(rows)
    return sample.rows()


def _term(inner: LocatedRows, scratch: Scratch, predicate: str) -> SpatialTerm:
    term = SpatialTerm(inner.locations.plan, scratch, inner.location, False)
    term.in_plane(None, DEMANDS[predicate], 0, False)
    return term


def joined(
    outer: LocatedRows,
    inner: LocatedRows,
    predicate: str,
    distance: float | None,
    outer_is_left: bool,
) -> tuple[Rows, Rows]:
    """The pairs for which `predicate(left, right)` holds, or that lie within the distance."""
    predicate = CONVERSES[predicate] if outer_is_left else predicate
    term = _term(inner, Scratch(inner.state.plan.tree), predicate)
    rows = next(inner.reader(limit=_SAMPLE_ROWS), None)
    is_narrow = rows is not None and rows._batch.nbytes <= _NARROW_BYTES * len(rows)
    prober = Prober(inner, term, distance or 0, is_narrow)
    outers, inners, reader = Gathered(outer.wanted), Gathered(inner.wanted), outer.reader()
    for rows in reader:
        shapes, start = outer.wkb_of(rows), 0
        while start < len(rows):
            found, counts, doubtful = prober.probe(shapes, start)
            owners, kept = np.repeat(np.arange(start, start + len(counts)), counts), None
            if doubtful:
                numbers, values = map(list, zip(*doubtful, strict=True))
                distinct, places = np.unique(owners[numbers], return_inverse=True)
                others = shapes_at(shapes, distinct)[places]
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


def _shared(values: list[Any]) -> Any:
    """Each is parsed once, however often it is asked for."""
    numbers: dict[Any, int] = {}
    places = [numbers.setdefault(value, len(numbers)) for value in values]
    return shapes_from(list(numbers))[places]

"""The table that holds an index."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ubtree.api.database import Database
from ubtree.api.table import Table
from ubtree.catalog.definition import Definition
from ubtree.catalog.dimensions import Extent
from ubtree.compat.rtree.exceptions import RTreeError

TABLE = "rtree"
# On boxes it answers sooner than a BUB-tree, and finds neighbours in about half the time.
KIND = "rstar"
SMALL_INDEX = 1000
"""Up to this many entries, an index gives them in the order of their insertion."""
SEQUENCE = "sequence"
"""The last column. It numbers from 1 the entries that came while the index was small, and is 0
for others. The files of release 0.1.0 lack it."""


def schema_of(dimension: int) -> dict[str, str]:
    """The columns of an entry, which are all but the sequence."""
    ends = {f"{end}{axis}": "float64" for axis in range(dimension) for end in ("min", "max")}
    return {"id": "int64", "object": "bytes", **ends}


def _extents(dimension: int) -> tuple[Extent, ...]:
    return tuple(Extent(f"axis{axis}", f"min{axis}", f"max{axis}") for axis in range(dimension))


def create(db: Database, dimension: int, batches: Iterable[Any] | None) -> Table:
    """A new table in place of any old one, in one commit."""
    with db.transaction():
        if TABLE in db:
            db.drop_table(TABLE)
        schema = {**schema_of(dimension), SEQUENCE: "uint32"}
        data = None if batches is None else _numbered(batches)
        return db.create_table(TABLE, data, schema=schema, index=_extents(dimension), kind=KIND)


def _numbered(batches: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    done = 0
    for batch in batches:
        sequence = np.zeros(len(batch["id"]), np.uint32)
        numbers = range(done + 1, min(done + len(sequence), SMALL_INDEX) + 1)
        sequence[: len(numbers)] = numbers
        done += len(sequence)
        yield {**batch, SEQUENCE: sequence}


def check_layout(definition: Definition, dimension: int) -> bool:
    """The compiled walks read pages on this promise. Returns whether there is a sequence."""
    columns = list(definition.schema.to_dict().items())
    if has_sequence := columns[-1] == (SEQUENCE, "uint32"):
        columns.pop()
    if (
        columns != list(schema_of(dimension).items())
        or definition.entries != _extents(dimension)
        or definition.kind.ordered
    ):
        raise RTreeError(f"the table {TABLE!r} is not an rtree index of {dimension} dimensions")
    return has_sequence


def batch_of(ids: Any, payloads: Any, boxes: Any) -> dict[str, Any]:
    """`boxes` is an array with a row for each entry, of the low and high end of each dimension."""
    return dict(zip(schema_of(boxes.shape[1] // 2), (ids, payloads, *boxes.T), strict=True))


def batches_of(entries: list[tuple[int, bytes | None, list[float]]]) -> list[dict[str, Any]]:
    """One batch of entries, which are (id, payload, box), or none if there are none."""
    if not entries:
        return []
    ids, payloads, boxes = zip(*entries, strict=True)
    return [batch_of(ids, payloads, np.array(boxes))]

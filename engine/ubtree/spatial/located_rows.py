"""One table as a spatial join or a search for neighbours reads it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ubtree.columns import ragged, wkb
from ubtree.columns.base import filled
from ubtree.columns.vector import Vector
from ubtree.query.reading import Reader
from ubtree.query.rows import Rows
from ubtree.trees.selector import Selector

if TYPE_CHECKING:
    from ubtree.indexes.table_state import TableState
    from ubtree.query.geometry.locations import Location
    from ubtree.storage.buffer_pool import Pool


class LocatedRows:
    """`wanted` are the columns to return. `read` has those, and then any that the location adds."""

    def __init__(self, pool: Pool, state: TableState, location: Location, columns: Any) -> None:
        self.pool, self.state, self.location = pool, state, location
        self.locations = state.definition.locations
        self.wanted = state.plan.project(columns)
        self.read = state.plan.project(dict.fromkeys((*self.wanted.names, *location.names)))

    def __len__(self) -> int:
        return self.state.root.rows

    @property
    def is_indexed(self) -> bool:
        """Whether it can be searched by its location without reading every row."""
        kind = self.state.definition.kind
        is_quick = kind.uses_key_maps and not kind.has_bitmaps
        return is_quick and self.locations.is_indexed(self.location)

    def reader(self, selector: Selector | None = None, limit: int | None = None) -> Reader:
        state = self.state
        return Reader(self.pool, state.plan, state.root, selector or Selector(), self.read, limit)

    def wkb_of(self, rows: Rows) -> Vector:
        """The geometry of each of some rows that were read."""
        vectors = rows._vectors()
        places = list(map(self.read.names.index, self.location.names))
        if len(places) == 1:
            return vectors[places[0]]
        coordinates = np.empty((len(rows), 2))
        for axis, place in enumerate(places):
            vector, step = vectors[place], getattr(self.read.schema[place].type, "step", 1)
            values = Vector(vector.values.astype(np.float64), vector.nulls)
            coordinates[:, axis] = filled(values, np.nan) * step.numerator / step.denominator
        return ragged.as_wkb(wkb.POINT, coordinates, (), None)

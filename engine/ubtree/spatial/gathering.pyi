from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.vector import Vector
from ubtree.indexes.table_state import TableState
from ubtree.query.geometry.spatial_term import SpatialTerm
from ubtree.query.plan import Plan, Projection
from ubtree.query.rows import Rows
from ubtree.storage.buffer_pool import Pool
from ubtree.storage.stats import Stats

class Gathered:
    def __init__(self, projection: Projection) -> None: ...
    def __len__(self) -> int: ...
    def add(self, rows: Rows, picked: NDArray[Any] | None = None) -> None: ...
    def count(self, stats: Stats) -> None: ...
    def rows(
        self, distances: NDArray[Any] | None = None, offsets: NDArray[Any] | None = None
    ) -> Rows: ...

def probe(
    pool: Pool,
    state: TableState,
    plan: Plan,
    sides: tuple[str, ...] | None,
    term: SpatialTerm,
    distance: float,
    projection: Projection,
    vector: Vector,
    start: int,
) -> tuple[Rows, NDArray[np.int64], list[tuple[int, Any]]]: ...

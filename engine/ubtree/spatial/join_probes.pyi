from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.vector import Vector
from ubtree.query.geometry.spatial_term import SpatialTerm
from ubtree.query.rows import Rows
from ubtree.spatial.located_rows import LocatedRows

class Prober:
    def __init__(
        self, inner: LocatedRows, term: SpatialTerm, distance: float, in_groups: bool
    ) -> None: ...
    def probe(
        self, vector: Vector, start: int
    ) -> tuple[Rows, NDArray[np.int64], list[tuple[int, Any]]]: ...

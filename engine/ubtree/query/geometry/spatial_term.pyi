from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.query.geometry.locations import Location
from ubtree.query.plan import Plan
from ubtree.trees.tree import Tree

class Demand(IntEnum):
    MEETS = 0
    LIES_WITHIN = 1
    ENCLOSES = 2
    CUTS = 3

class Scratch:
    @property
    def long_read(self) -> int: ...
    def __init__(self, tree: Tree) -> None: ...

class SpatialTerm:
    exact: Callable[[list[Any]], NDArray[np.bool_]]
    is_collection: bool
    def __init__(self, plan: Plan, scratch: Scratch, location: Location, negated: bool) -> None: ...
    def in_plane(
        self, wkb: bytes | None, demand: Demand, distance: float, may_overlap: bool
    ) -> tuple[float, float, float, float]: ...
    def on_sphere(self, longitude: float, latitude: float, metres: float) -> None: ...

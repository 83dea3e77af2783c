from ubtree.query.geometry.spatial_term import SpatialTerm
from ubtree.trees.selector import Selector

class SpatialSelector(Selector):
    def __init__(self, others: Selector, term: SpatialTerm) -> None: ...

class AnyOf(Selector):
    def __init__(self, parts: list[Selector]) -> None: ...

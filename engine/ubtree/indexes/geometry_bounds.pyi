from collections.abc import Iterable

from ubtree.columns.batch import Batch
from ubtree.query.geometry.locations import HiddenColumns
from ubtree.query.plan import Deriver

class GeometryBounds(Deriver):
    def __init__(self, columns: Iterable[HiddenColumns], own: Deriver | None) -> None: ...

def fill_bounds(columns: tuple[HiddenColumns, ...], batch: Batch, start: int) -> None: ...

from collections.abc import Iterable

from ubtree.columns.batch import Batch
from ubtree.query.plan import Deriver

class GeometryBounds(Deriver):
    def __init__(self, columns: Iterable[tuple[int, int]], own: Deriver | None) -> None: ...

def fill_bounds(columns: tuple[tuple[int, int], ...], batch: Batch, start: int) -> None: ...

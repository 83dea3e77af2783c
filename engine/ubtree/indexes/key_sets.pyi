from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.batch import Batch
from ubtree.storage.buffer_pool import Pool
from ubtree.trees.selector import Selector
from ubtree.trees.tree import Tree

class Repeats:
    def __init__(self, tree: Tree, losers: NDArray[np.uint8]) -> None: ...
    def distinct(self, block: Batch, limit: int) -> tuple[Batch, Batch]: ...

def digest_of(key: Iterable[object]) -> bytes: ...
def add_numbered_keys(keys: Batch, rows: Batch, columns: Sequence[int], first: int) -> None: ...
def address_in(tree: Tree, places: Sequence[int], batch: Batch) -> None: ...
def rows_with_keys(
    pool: Pool,
    tree: Tree,
    columns: Sequence[int],
    batch: Batch,
    key_places: Sequence[int],
    axis_places: Sequence[int],
) -> Selector: ...

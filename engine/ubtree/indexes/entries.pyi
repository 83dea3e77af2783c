from collections.abc import Iterator, Sequence

from ubtree.codecs.packing import Packing
from ubtree.columns.batch import Batch
from ubtree.storage.buffer_pool import Pool
from ubtree.storage.page_history import PageHistory
from ubtree.trees.selector import Selector
from ubtree.trees.tree import Root, Tree

class Excerpt:
    @property
    def columns(self) -> tuple[int, ...]: ...
    @property
    def cuts(self) -> tuple[int, ...]: ...
    def __init__(self, columns: Sequence[int], cuts: Sequence[int]) -> None: ...
    def take(self, pool: Pool, target: Batch, rows: Batch, start: int) -> None: ...

class Index:
    @property
    def tree(self) -> Tree: ...
    @property
    def excerpt(self) -> Excerpt: ...
    @property
    def key_columns(self) -> tuple[int, ...]: ...
    def __init__(
        self,
        main: Tree,
        key_columns: Sequence[int],
        unique: bool,
        page_size: int,
        node_capacity: int | None,
    ) -> None: ...

def compound_tree(
    storages: bytes,
    columns: Sequence[int],
    page_size: int,
    node_capacity: int | None = None,
    unique: bool = False,
    min_fill: float = 0.4,
    packing: Packing | None = None,
    history: PageHistory | None = None,
) -> Tree: ...
def stored_blocks(
    pool: Pool, tree: Tree, root: Root, selector: Selector | None = None
) -> Iterator[Batch]: ...
def difference(a: Batch, b: Batch) -> tuple[Batch, Batch]: ...
def fingerprint(batch: Batch) -> int: ...

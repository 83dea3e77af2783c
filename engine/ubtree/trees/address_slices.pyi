from ubtree.columns.batch import Batch
from ubtree.storage.buffer_pool import Pool
from ubtree.trees.selector import Selector
from ubtree.trees.tree import Root, Tree

END: int

class Slice(Selector):
    def __init__(self, tree: Tree, low: int, high: int, marks: bytes | None = None) -> None: ...
    def keep(self, rows: Batch, kept: Batch) -> None: ...
    def end_after(self, pool: Pool, root: Root, pages: int) -> int: ...

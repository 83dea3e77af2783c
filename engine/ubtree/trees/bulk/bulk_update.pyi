from collections.abc import Callable, Iterable, Sequence

from ubtree.columns.batch import Batch
from ubtree.storage.writer import Writer
from ubtree.trees.bulk.rewrite import Rewrite
from ubtree.trees.selector import Selector
from ubtree.trees.tree import Tree

class Update(Rewrite):
    def __init__(
        self,
        tree: Tree,
        writer: Writer,
        selector: Selector,
        fill: float,
        read: Sequence[int],
        changed: Sequence[int],
        new_values: Callable[[Batch], Iterable[Batch]],
    ) -> None: ...
    @property
    def count(self) -> int: ...

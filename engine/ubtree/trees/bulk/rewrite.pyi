from ubtree.storage.writer import Writer
from ubtree.trees.bulk.builder import Builder
from ubtree.trees.selector import Selector
from ubtree.trees.tree import Root, Tree

class Relocate(Rewrite):
    since: int
    def __init__(
        self,
        tree: Tree,
        writer: Writer,
        boundary: int,
        start: int = 0,
        most_reads: int = ...,
        most_writes: int = ...,
    ) -> None: ...
    @property
    def position(self) -> int: ...
    @property
    def reads(self) -> int: ...
    @property
    def writes(self) -> int: ...

class Rewrite:
    builder: Builder
    def __init__(self, tree: Tree, writer: Writer, selector: Selector, fill: float) -> None: ...
    def apply(self, root: Root, clustered: bool = False) -> Root: ...

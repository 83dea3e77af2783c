from ubtree.columns.batch import Batch
from ubtree.storage.writer import Writer
from ubtree.trees.tree import Tree

def shorten(tree: Tree, writer: Writer, batch: Batch, start: int) -> int: ...

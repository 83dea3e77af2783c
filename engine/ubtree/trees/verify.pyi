from collections.abc import Callable

from ubtree.storage.buffer_pool import Pool
from ubtree.trees.tree import Root, Tree

def verify(
    pool: Pool,
    tree: Tree,
    root: Root,
    claim: Callable[[int, int], object],
    claim_part: Callable[[int, int], object],
    problems: list[str],
    owns_values: bool = True,
) -> None: ...

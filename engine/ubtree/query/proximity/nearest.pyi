from collections.abc import Iterable
from typing import Any

from ubtree.query.plan import Plan
from ubtree.query.rows import Rows
from ubtree.storage.buffer_pool import Pool
from ubtree.trees.selector import Selector
from ubtree.trees.tree import Root

def nearest(
    pool: Pool,
    plan: Plan,
    root: Root,
    selector: Selector,
    point: Any,
    k: int | None,
    columns: Iterable[str] | None,
    metric: str,
    max_distance: Any,
) -> Rows: ...
def nearest_many(
    pool: Pool,
    plan: Plan,
    root: Root,
    selector: Selector,
    points: Any,
    k: int | None,
    columns: Iterable[str] | None,
    metric: str,
    max_distance: Any,
) -> Rows: ...

from ubtree.catalog import TableState
from ubtree.query.conditions import Where
from ubtree.query.predicate import Predicate
from ubtree.storage.pool import Pool
from ubtree.trees.selector import Selector

def select(pool: Pool, state: TableState, where: Where | None) -> Selector: ...
def narrowed(pool: Pool, state: TableState, predicate: Predicate) -> Selector: ...

from typing import Final

from ubtree.catalog.state_map import StateMap
from ubtree.indexes.table_state import TableState
from ubtree.storage.buffer_pool import Pool
from ubtree.storage.commit_log import Snapshot

MAX_NAME_BYTES: Final[int]
MALFORMED: Final[tuple[type[Exception], ...]]

class Catalog:
    tables: StateMap
    @property
    def snapshot(self) -> Snapshot: ...
    def __init__(self, pool: Pool, snapshot: Snapshot, tables: StateMap) -> None: ...
    def state(self, name: str) -> TableState: ...
    def make_room(self) -> None: ...

def read_catalog(pool: Pool, snapshot: Snapshot, previous: Catalog | None = None) -> Catalog: ...
def check_name(name: object) -> None: ...

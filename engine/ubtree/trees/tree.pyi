from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, Final

from ubtree.codecs.packing import Packing
from ubtree.curves.keymap import KeyMap
from ubtree.curves.learning import Interleaving
from ubtree.storage.page_history import PageHistory
from ubtree.storage.slotted import Layout

FULL: Final[int]
OWNS_OVERFLOW: Final[int]
MAX_ZONES: Final[int]
CHILD: Final[int]
ROWS: Final[int]
FLAGS: Final[int]
FILL: Final[int]
BOX: Final[int]

class Ordering(IntEnum):
    Z_ORDER = 0
    HILBERT_ORDER = 1
    KEY_ORDER = 2

class Root:
    @property
    def height(self) -> int: ...
    @property
    def rows(self) -> int: ...
    def __init__(
        self, page: int = 0, nonce: int = 0, epoch: int = 0, height: int = 0, rows: int = 0
    ) -> None: ...
    def fields(self) -> list[int]: ...

class Tree:
    @property
    def leaf(self) -> Layout: ...
    @property
    def index(self) -> Layout: ...
    @property
    def row_storages(self) -> bytes: ...
    @property
    def columns(self) -> tuple[int, ...]: ...
    @property
    def tie_columns(self) -> tuple[int, ...]: ...
    @property
    def packing(self) -> Packing | None: ...
    @property
    def zone_columns(self) -> tuple[int, ...]: ...
    @property
    def maps(self) -> tuple[KeyMap, ...]: ...
    @property
    def dimensions(self) -> int: ...
    @property
    def ordering(self) -> Ordering: ...
    @property
    def ordered(self) -> bool: ...
    @property
    def min_fill(self) -> float: ...
    @property
    def options(self) -> Mapping[str, Any]: ...
    @property
    def bounded(self) -> bool: ...
    @property
    def unique(self) -> bool: ...
    @property
    def key_bytes(self) -> int: ...
    @property
    def heap_limit(self) -> int: ...
    @property
    def cell_bits(self) -> int: ...
    def __init__(
        self,
        storages: bytes,
        columns: Sequence[int],
        maps: Sequence[KeyMap],
        interleaving: Interleaving,
        *,
        page_size: int,
        ordering: Ordering,
        ordered: bool,
        bounded: bool,
        unique: bool,
        node_capacity: int | None,
        options: Mapping[str, Any],
        extents: Sequence[tuple[int, bool]] = (),
        tie_columns: Sequence[int] = (),
        packing: Packing | None = None,
        history: PageHistory | None = None,
    ) -> None: ...

def entry_columns(
    axes: Sequence[object], bounded: bool, ordered: bool, zones: Sequence[object] = ()
) -> list[tuple[str, int]]: ...

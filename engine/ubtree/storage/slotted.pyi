from ubtree.codecs.packing import Packing
from ubtree.storage.page_history import PageHistory

GENERATIONS: int
MOST_GENERATION: int
MOST_RATIO: int

class Layout:
    @property
    def plain_rows(self) -> int: ...
    @property
    def packs(self) -> bool: ...
    @property
    def generation(self) -> int: ...
    @property
    def most_rows(self) -> int: ...
    @property
    def expected_rows(self) -> int: ...
    def __init__(
        self,
        page_type: int,
        storages: bytes,
        page_size: int,
        nullable: bool,
        longest: int,
        row_limit: int,
        dropped: bytes | None = None,
        packing: Packing | None = None,
        history: PageHistory | None = None,
    ) -> None: ...

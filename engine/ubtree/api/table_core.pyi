from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ubtree.query.rows import Rows
from ubtree.session.transactions import Session
from ubtree.write.single_row import RowInserter

class TableCore:
    @property
    def _session(self) -> Session: ...
    @property
    def _inserter(self) -> RowInserter: ...
    @property
    def name(self) -> str: ...
    def __init__(self, session: Session, name: str) -> None: ...
    def query(
        self,
        where: Mapping[Any, Any] | Sequence[Mapping[Any, Any]] | None = None,
        *,
        columns: Iterable[str] | None = None,
        order_by: str | Sequence[str] | None = None,
        descending: bool | Sequence[bool] = False,
        limit: int | None = None,
        offset: int = 0,
    ) -> Rows: ...
    def count(
        self, where: Mapping[Any, Any] | Sequence[Mapping[Any, Any]] | None = None
    ) -> int: ...
    def __len__(self) -> int: ...
    def get(self, *key: object) -> dict[str, Any] | None: ...
    def insert(self, row: Mapping[str, Any] | Sequence[Any]) -> None: ...

"""The calls of a table that read many rows."""

from __future__ import annotations

from collections.abc import Iterable

from ubtree.query.conditions import Where
from ubtree.scan import Scan
from ubtree.table_core import TableCore


class Queries(TableCore):
    def scan(
        self,
        where: Where | None = None,
        *,
        columns: Iterable[str] | None = None,
        limit: int | None = None,
    ) -> Scan:
        """As `query`, but in batches of bounded size."""
        return Scan(self._session, self.name, where, columns, limit)

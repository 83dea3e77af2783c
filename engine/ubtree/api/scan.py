"""A query whose rows come in batches."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ubtree.api.streaming import READ_TWICE, Stream
from ubtree.columns.base import brief
from ubtree.errors import Error
from ubtree.indexes.access_paths import select
from ubtree.query.in_order import OrderedReader
from ubtree.query.offsets import rows_from, window_of
from ubtree.query.reading import Reader
from ubtree.query.rows import Rows
from ubtree.query.slices import Slicer
from ubtree.write.load import sort_memory

if TYPE_CHECKING:
    from collections.abc import Callable

    from ubtree.columns.batch import Batch
    from ubtree.columns.schema import Schema
    from ubtree.session.transactions import Session
    from ubtree.storage.stats import Stats


class Scan(Stream[Rows]):
    """An iterator of `Rows` in bounded memory, on the table as it was when the scan began.

    Until it is read to its end, closed or dropped, the pages that it may need are not reused.
    """

    _NOUN = "scan"
    _reader: Reader | OrderedReader

    def __init__(
        self,
        session: Session,
        name: str,
        where: Any,
        columns: Any,
        order: list[tuple[str, bool]],
        limit: Any,
        offset: Any = 0,
        *,
        on_behalf_of: int | None = None,
        planned: Schema | None = None,
    ) -> None:
        """It sees what the thread `on_behalf_of` would, whose context must be the current one.

        A caller that has `planned` for a schema of the table gets an error if that has changed.
        """
        self._session = session
        self._to_skip, limit = window_of(offset, limit)
        with session as catalog:
            if on_behalf_of is not None:
                catalog, pin = session.freeze_for(on_behalf_of)
                self._pins = () if pin is None else ((session, pin),)
            state = catalog.state(name)
            self._table_schema = state.plan.all_columns.schema
            if planned not in (None, self._table_schema):
                raise Error(f"the columns of {brief(name)} have changed since the query was made")
            projection, selector = state.plan.project(columns), select(session.pool, state, where)
            source = session.pool, state.plan, state.root, selector, projection
            if order:
                slicer = Slicer(*source, order, limit, sort_memory(session))
                self._reader = self._spool = OrderedReader(slicer, session.folder)
            else:
                self._reader = Reader(*source, limit)
            Stream.__init__(self, (session,), (catalog,), freeze=on_behalf_of is None)

    @property
    def columns(self) -> list[str]:
        """The names of the columns that each batch has."""
        return list(self._reader.projection.names)

    @property
    def stats(self) -> Stats:
        """What the scan has read so far."""
        return self._reader.stats

    def _read(self) -> Rows | None:
        with self._session:
            if self._pins:
                self._check_standing()
            for rows in self._reader:
                skipped = min(self._to_skip, len(rows))
                self._to_skip -= skipped
                if skipped < len(rows):
                    return rows_from(rows, skipped) if skipped else rows
            return None

    def _batches(self) -> Callable[[], Batch | None]:
        """What gives one Arrow stream its batches."""
        # Some readers ask for several streams and read only one, so asking claims nothing.
        if self._consumer is not None:
            raise ValueError(READ_TWICE)
        consumer = object()

        def next_batch() -> Batch | None:
            try:
                return self._next_for(consumer)._batch
            except StopIteration:
                return None

        return next_batch

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        from ubtree.interop.exports import arrow_stream, layout_of

        layout = layout_of(self._reader.projection.schema)
        return arrow_stream(layout, self._batches(), requested_schema)

"""A query whose rows come in batches."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ubtree.errors import Error
from ubtree.loading import sort_memory
from ubtree.query.in_order import OrderedReader
from ubtree.query.reading import Reader
from ubtree.query.slices import Slicer
from ubtree.selection import select

if TYPE_CHECKING:
    from ubtree.catalog import Catalog
    from ubtree.query.rows import Rows
    from ubtree.session import Session
    from ubtree.storage.locks import Pin
    from ubtree.storage.stats import Stats


class Scan:
    """An iterator of `Rows` in bounded memory, on the table as it was when the scan began.

    Until it is read to its end, closed or dropped, the pages that it may need are not reused.
    """

    _pin: Pin | None = None
    _reader: Reader | OrderedReader

    def __init__(
        self,
        session: Session,
        name: str,
        where: Any,
        columns: Any,
        order: list[tuple[str, bool]],
        limit: Any,
    ) -> None:
        self._session = session
        self._turn = threading.RLock()
        self._ending: str | None = None
        self._begun = False
        with session as catalog:
            state = catalog.state(name)
            projection, selector = state.plan.project(columns), select(session.pool, state, where)
            source = session.pool, state.plan, state.root, selector, projection
            if order:
                memory = sort_memory(session)
                self._reader = OrderedReader(Slicer(*source, order, limit, memory), session.folder)
            else:
                self._reader = Reader(*source, limit)
            self._catalog: Catalog | None = catalog  # keeps its snapshot pinned
            self._pin = session.freeze()

    @property
    def columns(self) -> list[str]:
        return list(self._reader.projection.names)

    @property
    def stats(self) -> Stats:
        """What the scan has read so far."""
        return self._reader.stats

    def __iter__(self) -> Iterator[Rows]:
        return self

    def __next__(self) -> Rows:
        with self._turn:
            if self._catalog is None:
                if self._ending is None:
                    raise StopIteration
                raise ValueError(self._ending)
            pin, self._begun = self._pin, True
            try:
                with self._session:
                    _check_standing(pin)
                    return next(self._reader)
            except StopIteration:
                self._end(None)
                raise
            except BaseException:
                # Rows may have been lost with the batch, so the scan must not go on.
                self._end("the scan has failed")
                raise
            finally:
                _check_standing(pin)

    def close(self) -> None:
        with self._turn:
            if self._catalog is not None:
                self._end("the scan is closed")

    def _end(self, reason: str | None) -> None:
        self._catalog, self._ending = None, reason
        self.__del__()
        if isinstance(self._reader, OrderedReader):
            self._reader.close()

    def __del__(self) -> None:
        if self._pin is not None:
            self._pin.release()  # the writer still refers to it

    def __enter__(self) -> Scan:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        from ubtree.interop.frames import arrow_stream

        # A second stream would be silently empty. Some readers ask twice before they read.
        if self._begun:
            raise ValueError("a scan can be read only once; call scan() again")
        batches = ((rows._vectors(), len(rows)) for rows in self)
        return arrow_stream(self._reader.projection.schema, batches, requested_schema)


def _check_standing(pin: Pin | None) -> None:
    if pin is not None and pin.rolled_back:
        raise Error("the transaction in which this scan began was rolled back") from None

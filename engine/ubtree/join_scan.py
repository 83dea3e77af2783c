"""A join whose pairs come in batches."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

from ubtree.errors import Error

if TYPE_CHECKING:
    from ubtree.catalog import Catalog
    from ubtree.query.proximity.join import Join
    from ubtree.query.rows import Rows
    from ubtree.session import Session
    from ubtree.storage.locks import Pin
    from ubtree.storage.stats import Stats


class JoinScan:
    """An iterator of aligned pairs of `Rows`, on both tables as they were when it began.

    Until it is read to its end, closed or dropped, the pages that it may need are not reused.
    """

    def __init__(
        self, join: Join, sessions: tuple[Session, Session], catalogs: tuple[Catalog, Catalog]
    ) -> None:
        self._pins: list[Pin] = []
        self._join, self._sessions = join, sessions
        self._catalogs: tuple[Catalog, Catalog] | None = catalogs  # they pin their snapshots
        self._turn = threading.RLock()
        self._ending: str | None = None
        for session in set(sessions):
            if (pin := session.freeze()) is not None:
                self._pins.append(pin)

    @property
    def stats(self) -> tuple[Stats, Stats]:
        """What has been read of each table so far."""
        return self._join.left.stats, self._join.right.stats

    def __iter__(self) -> Iterator[tuple[Rows, Rows]]:
        return self

    def __next__(self) -> tuple[Rows, Rows]:
        with self._turn:
            if self._catalogs is None:
                if self._ending is None:
                    raise StopIteration
                raise ValueError(self._ending)
            try:
                with self._sessions[0], self._sessions[1]:
                    self._check_standing()
                    pairs = self._join.read_batch()
            except BaseException:
                # Pairs may have been lost with the batch, so the join must not go on.
                self._end("the join has failed")
                raise
            finally:
                self._check_standing()
            if not len(pairs[0]):
                self._end(None)
                raise StopIteration
            return pairs

    def _check_standing(self) -> None:
        if any(pin.rolled_back for pin in self._pins):
            raise Error("the transaction in which this join began was rolled back") from None

    def close(self) -> None:
        with self._turn:
            if self._catalogs is not None:
                self._end("the join is closed")

    def _end(self, reason: str | None) -> None:
        self._catalogs, self._ending = None, reason
        self.__del__()

    def __del__(self) -> None:
        for pin in self._pins:
            pin.release()  # the writer still refers to it

    def __enter__(self) -> JoinScan:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

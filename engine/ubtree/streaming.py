"""What scans of queries and of joins share: the state that they hold, and how they end."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from threading import RLock
from typing import TYPE_CHECKING, Generic, TypeVar

from ubtree.errors import Error

if TYPE_CHECKING:
    from ubtree.catalog import Catalog
    from ubtree.query.in_order import OrderedReader
    from ubtree.session import Session
    from ubtree.storage.locks import Pin

_Batch = TypeVar("_Batch")
_Self = TypeVar("_Self")


class Stream(Generic[_Batch]):
    """An iterator of batches, which threads may share. Make it inside its sessions."""

    _NOUN: str
    _pins: tuple[Pin, ...] = ()
    """Only a stream that began in a transaction has any."""
    _spool: OrderedReader | None = None
    """A reader whose temporary files go at the end."""

    def __init__(self, sessions: Iterable[Session], catalogs: Sequence[Catalog]) -> None:
        self._catalogs = catalogs  # they keep their snapshots pinned, until the end
        self._turn = RLock()
        self._ending: str | None = None
        for session in sessions:
            if (pin := session.freeze()) is not None:
                self._pins += (pin,)

    def _read(self) -> _Batch | None:
        """Enter the sessions, call `_check_standing`, and give a batch, or None at the end."""
        raise NotImplementedError

    def __iter__(self) -> Iterator[_Batch]:
        return self

    def __next__(self) -> _Batch:
        with self._turn:
            if not self._catalogs:
                if self._ending is None:
                    raise StopIteration
                raise ValueError(self._ending)
            try:
                if (batch := self._read()) is not None:
                    return batch
                self._end(None)
            except BaseException:
                # Rows may have been lost with the batch, so it must not go on.
                self._end(f"the {self._NOUN} has failed")
                raise
            finally:
                if self._pins:
                    self._check_standing()
        raise StopIteration

    def _check_standing(self) -> None:
        for pin in self._pins:
            if pin.rolled_back:
                began = f"the transaction in which this {self._NOUN} began"
                raise Error(f"{began} was rolled back") from None

    def close(self) -> None:
        with self._turn:
            if self._catalogs:
                self._end(f"the {self._NOUN} is closed")

    def _end(self, reason: str | None) -> None:
        self._catalogs, self._ending = (), reason
        if self._pins:
            self.__del__()
        if self._spool is not None:
            self._spool.close()

    def __del__(self) -> None:
        for pin in self._pins:
            pin.release()  # the writer still refers to it

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

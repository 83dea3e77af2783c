"""What scans of queries and of joins share: the state that they hold, and how they end."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from threading import RLock
from typing import TYPE_CHECKING, Generic, NoReturn, TypeVar

from ubtree.errors import Error

if TYPE_CHECKING:
    from ubtree.catalog.tables import Catalog
    from ubtree.query.in_order import OrderedReader
    from ubtree.session.transactions import Session
    from ubtree.storage.file import File
    from ubtree.storage.locks import Pin

_Batch = TypeVar("_Batch")
_Self = TypeVar("_Self")
_ITERATION = object()

READ_TWICE = (
    "a scan can be read only once; call scan() again, or use query(), whose rows can be read "
    "any number of times"
)


class Stream(Generic[_Batch]):
    """An iterator of batches, which threads may share. Make it inside its sessions."""

    _NOUN: str
    _file: File
    """That of any of its sessions, which tells of a fork."""
    _pins: tuple[tuple[Session, Pin], ...] = ()
    """Only a stream that began in a transaction has any."""
    _consumer: object = None
    """Stands for whoever has asked for a batch: plain iteration, or one Arrow stream."""
    _spool: OrderedReader | None = None
    """A reader whose temporary files go at the end."""

    def __init__(
        self, sessions: Iterable[Session], catalogs: Sequence[Catalog], freeze: bool = True
    ) -> None:
        self._catalogs = catalogs  # they keep their snapshots pinned, until the end
        self._turn = RLock()
        self._ending: str | None = None
        for session in sessions:
            self._file = session.pool.file
            if freeze and (pin := session.freeze()) is not None:
                self._pins += ((session, pin),)

    def _read(self) -> _Batch | None:
        """Enter the sessions, call `_check_standing`, and give a batch, or None at the end."""
        raise NotImplementedError

    def __iter__(self) -> Iterator[_Batch]:
        return self

    def __next__(self) -> _Batch:
        return self._next_for(_ITERATION)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        """Or pandas and NumPy would take each batch for one row."""
        raise TypeError(
            f"a {self._NOUN} gives batches of rows, so it makes no frame or array itself; call "
            "to_pandas() on each batch, or on the result of query() or join()"
        )

    def _next_for(self, consumer: object) -> _Batch:
        """The first consumer gets every batch. A second is refused, since both would miss some."""
        if self._file.inherited:
            raise ValueError(f"the {self._NOUN} began before a fork; begin another in this process")
        with self._turn:
            if self._consumer is not consumer:
                if self._consumer is not None:
                    raise ValueError(READ_TWICE)
                self._consumer = consumer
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
        for _, pin in self._pins:
            if pin.rolled_back:
                began = f"the transaction in which this {self._NOUN} began"
                raise Error(f"{began} was rolled back") from None

    def close(self) -> None:
        """Stop reading, and let go of the snapshot and of any temporary files."""
        if self._file.inherited:
            self._turn = RLock()  # the thread that held it may be gone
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
        for session, pin in self._pins:
            session.release(pin)  # the writer still refers to it

    def __enter__(self: _Self) -> _Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

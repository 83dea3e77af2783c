"""rtree's handles on C objects. There are none here, but programs test and destroy them."""

from __future__ import annotations

from typing import Protocol


class _Closable(Protocol):
    def flush(self) -> None: ...
    def close(self) -> None: ...


class Handle:
    """What `handle` of an index or of its properties gives."""

    def destroy(self) -> None:
        """Release what it stands for."""


class PropertyHandle(Handle):
    """That of a `Property`. It holds nothing."""


class IndexHandle(Handle):
    """That of an open `Index`."""

    def __init__(self, index: _Closable) -> None:
        self._index = index

    def flush(self) -> None:
        """Flush the index."""
        self._index.flush()

    def destroy(self) -> None:
        """Close the index."""
        self._index.close()


IndexStreamHandle = IndexArrayHandle = IndexHandle

"""From a path to a session."""

from __future__ import annotations

from ubtree.session.transactions import Session
from ubtree.storage.opening import DEFAULT_PAGE_SIZE, open_file, open_temporary
from ubtree.storage.pager import Pager


def open_session(
    path: str | None,
    readonly: bool,
    cache_size: int,
    page_size: int = DEFAULT_PAGE_SIZE,
    direct_io: bool | None = None,
    prefetch: bool = True,
    timeout: float = 5.0,
) -> Session:
    """The arguments are those of `ubtree.open`, checked."""

    def open_pager() -> Pager:
        if path is None:
            file = open_temporary(cache_size, page_size, direct_io)
        else:
            file = open_file(path, readonly, page_size, direct_io)
        return Pager(file, readonly, cache_size, prefetch, timeout)

    return Session(open_pager(), path, cache_size, timeout, open_pager if readonly else None)

"""What each page of a file is used for, and what points to it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubtree.maintenance.check import free_ranges
from ubtree.recovery import inspection
from ubtree.storage.overflow import Blob
from ubtree.storage.page import PageType
from ubtree_tools.inspector.inspected_file import Source, TreeView, label

HEADER_BYTES = 32
FOLLOWED = 1  # in the flags of a stub
LOG = 7  # the type of its blocks
TYPE_NAMES: dict[int, str] = {
    PageType.META_PAGE: "meta",
    PageType.DATA_PAGE: "data",
    PageType.INDEX_PAGE: "index",
    PageType.OVERFLOW_PAGE: "overflow",
    PageType.CATALOG_PAGE: "catalog",
    PageType.FREE_LIST_PAGE: "free list",
    LOG: "log",
}
# A page of a table's own tree or of a run has the number of its type.
USES = ("unreached", *TYPE_NAMES.values(), "secondary", "bitmap", "free")


class Runs(NamedTuple):
    """Runs of one type, with the fields of `inspection.RUN`."""

    type: PageType
    what: str
    items: NDArray[Any]
    table: str | None = None


class Owner(NamedTuple):
    """What the commit expects of a page."""

    what: str
    type: int | None = None
    table: str | None = None
    stamp: tuple[int, int] | None = None
    parent: int | None = None
    view: TreeView | None = None
    place: Any = None
    length: int | None = None
    """The bytes that a page of a run holds."""
    run_offset: int = 0


class Uses:
    """With `names`, the trees of all other tables count as unreached."""

    def __init__(self, source: Source, names: list[str] | None = None) -> None:
        self._source = source
        self.views = [view for name in names or source.names for view in source.trees(name)]
        self._free: list[tuple[int, int]] = []
        self._segments: list[Blob] = []
        self.pages, self._log = source.pages, range(0)
        if source.snapshot is not None:
            meta = source.snapshot.meta
            self._log = range(meta.log_page, meta.log_page + meta.log_pages)
            self.pages = min(self.pages, source.snapshot.pages)
            with source.noting():
                self._free, self._segments = free_ranges(source.pool, source.snapshot)

    def _runs(self) -> Iterator[Runs]:
        def listed(*blobs: Blob) -> NDArray[Any]:
            runs = [(*blob[:3], min(blob.length, 2**32 - 1), 0, 0, 0) for blob in blobs]
            return np.array(runs, inspection.RUN)

        meta, catalog = self._source.meta, self._source.catalog
        if meta is not None and not isinstance(meta.catalog, bytes):
            yield Runs(PageType.CATALOG_PAGE, "the catalog", listed(meta.catalog))
        for name, state in catalog.tables.items() if catalog else ():
            what = f"the definition of {label(name)}"
            yield Runs(PageType.CATALOG_PAGE, what, listed(state.blob), name)
        # The newest segment is known even if the log cannot be read.
        segments = self._segments or ([meta.free_segment] if meta and meta.free_segment else [])
        yield Runs(PageType.FREE_LIST_PAGE, "a segment of the free list", listed(*segments))
        for view in self.views:
            what = f"a long value of {label(view.table)}"
            yield Runs(PageType.OVERFLOW_PAGE, what, view.runs, view.table)

    def _ends(self, runs: NDArray[Any]) -> NDArray[np.int64]:
        lengths = runs["length"].astype(np.int64) + runs["offset"]
        ends: NDArray[np.int64] = runs["page"] - -lengths // self._room
        return ends

    @property
    def _room(self) -> int:
        return self._source.page_size - HEADER_BYTES

    def by_page(self) -> NDArray[np.uint8]:
        """For each page of the commit that the file holds, its place in `USES`."""
        uses = np.zeros(self.pages, np.uint8)
        for first, count in self._free:
            uses[first : first + count] = USES.index("free")
        for runs in self._runs():
            ends = self._ends(runs.items).tolist()
            for first, end in zip(runs.items["page"].tolist(), ends, strict=True):
                uses[first:end] = runs.type
        for view in self.views:
            pages, levels = view.places["page"], view.places["level"]
            held = pages < self.pages
            if view.role == "rows":
                uses[pages[held]] = np.where(levels[held], PageType.INDEX_PAGE, PageType.DATA_PAGE)
            else:
                uses[pages[held]] = USES.index(view.role)
        uses[self._log.start : self._log.stop] = LOG
        uses[:2] = PageType.META_PAGE
        return uses

    def owner(self, page: int) -> Owner:
        if page < 2:
            return Owner("a meta page", PageType.META_PAGE)
        if page in self._log:
            return Owner("the commit log", LOG)
        for view in self.views:
            for place in view.places[view.places["page"] == page]:
                return Owner(
                    f"{view.title} of {label(view.table)}",
                    PageType.INDEX_PAGE if place["level"] else PageType.DATA_PAGE,
                    view.table,
                    (int(place["nonce"]), int(place["epoch"])),
                    int(place["parent"]) or None,
                    view,
                    place,
                )
        for runs in self._runs():
            for run in runs.items[(runs.items["page"] <= page) & (page < self._ends(runs.items))]:
                first, nonce, epoch, length, offset, flags, parent = run.tolist()
                at = (page - first) * self._room - offset
                end = min(at + self._room, length)
                is_shared = at < 0 or (end == length and flags & FOLLOWED)
                return Owner(
                    f"{runs.what}, bytes {max(at, 0):,} to {end - 1:,} of {length:,}"
                    + (", in a page that it shares" if is_shared else ""),
                    *(runs.type, runs.table, (nonce, epoch), parent or None),
                    length=None if is_shared else end - at,
                    run_offset=at,
                )
        if self._is_free(page):
            return self._base(page) or Owner("free")
        snapshot = self._source.snapshot
        return Owner("beyond the commit" if snapshot and page >= snapshot.pages else "unreached")

    def _is_free(self, page: int) -> bool:
        return any(first <= page < first + count for first, count in self._free)

    def _base(self, page: int) -> Owner | None:
        """A free page from which one that is in use is rebuilt."""
        raw_pages = self._source.raw_pages
        for number in sorted(raw_pages.logged):
            base, nonce, epoch = raw_pages.chain(number)[0].base
            if base == page and not self._is_free(number):
                return Owner(f"the base of logged page {number}", stamp=(nonce, epoch))
        return None

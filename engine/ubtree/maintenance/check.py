"""Checking a commit: its trees are sound, its indexes agree, and every page has one use."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ubtree.catalog.definition_runs import HEADER_BYTES
from ubtree.catalog.internal_tables import shadowed
from ubtree.catalog.tables import Catalog, read_catalog
from ubtree.columns.schema import listing
from ubtree.errors import CorruptionError, damaged
from ubtree.indexes.secondary import disagreeing
from ubtree.indexes.table_state import TableState
from ubtree.session.transactions import Session
from ubtree.storage.buffer_pool import Pool
from ubtree.storage.commit_log import Snapshot
from ubtree.storage.free_list import logged_records, read_records
from ubtree.storage.free_space import Space
from ubtree.storage.overflow import Blob, blob_pages, read_blob
from ubtree.storage.page import PageType
from ubtree.trees.verify import verify
from ubtree.write import shadows

UNSEEN, IN_USE, FREE = 0, 1, 2
CHECK_CACHE = 16 << 20


def free_ranges(
    pool: Pool, snapshot: Snapshot, pages: int | None = None
) -> tuple[list[tuple[int, int]], list[Blob]]:
    """The free pages of a commit as (first, count), and the pages of the free list itself."""
    space, segments = _free_space(pool, snapshot, pages)
    return space.free_ranges(), segments


def _free_space(pool: Pool, snapshot: Snapshot, pages: int | None) -> tuple[Space, list[Blob]]:
    pages = max(2, pages or snapshot.present_pages())
    records, segments = read_records(pool, snapshot.meta._replace(pages=pages))
    return Space(pool, pages, records + logged_records(snapshot.records)), segments


class Census:
    """Reads a commit from the disk and finds each page's one use."""

    def __init__(self, session: Session, snapshot: Snapshot) -> None:
        self.problems: list[str] = []
        self._meta = snapshot.meta
        self._shared: dict[int, int] = {}  # the bytes in use of pages that long values share
        file_pages = session.pool.file.size() // self._meta.page_size
        self.uses = bytearray(snapshot.present_pages())
        # A pool of its own, because the handle's may hide what has happened to the disk since.
        pool = Pool(session.pool.file, self._meta.page_size, CHECK_CACHE, session.pool.window > 0)
        pool.allow_pages(file_pages)
        try:
            self._count(pool, snapshot.read_by(pool))
        finally:
            pool.close()
            session.pool.absorb(pool)

    def _count(self, pool: Pool, snapshot: Snapshot) -> None:
        self.uses[:2] = bytes([IN_USE]) * len(self.uses[:2])
        if self._meta.log_pages:
            with self._noting():
                self._claim_log()
        with self._noting():
            catalog = read_catalog(pool, snapshot)
            if not isinstance(self._meta.catalog, bytes):
                self._claim_blob(pool, self._meta.catalog)
            for name in catalog.tables:
                with self._noting():
                    state = catalog.state(name)
                    self._claim_blob(pool, state.blob)
                    with self._noting():  # one copy of the definition was enough to open it
                        read_blob(pool, PageType.CATALOG_PAGE, state.blob)
                    if (table := shadowed(name)) is None or table not in catalog.tables:
                        self._check_table(pool, name, state)
                    else:
                        self._check_shadow(pool, catalog, table, state)
        with self._noting():
            space, segments = _free_space(pool, snapshot, len(self.uses))
            for blob in segments:
                self._claim_blob(pool, blob)
            for first, count in space.free_ranges():
                with self._noting():
                    self._claim(first, count, FREE)
            if not self.problems:
                self._compare_shared(space.unused)
        # Below a page that cannot be read, all would seem lost.
        if not self.problems and (page := self.uses.find(UNSEEN)) >= 0:
            count = self.uses.count(UNSEEN)
            self.problems.append(f"page {page}: it is neither in use nor free ({count} in all)")

    def _check_table(self, pool: Pool, name: str, state: TableState) -> None:
        known, plan = len(self.problems), state.plan
        for tree, root in state.trees():
            verify(pool, tree, root, self._claim, self._claim_part, self.problems)
        if len(self.problems) > known:
            return
        for index in disagreeing(pool, plan.tree, state.root, plan.indexes, state.auxiliaries):
            names = state.definition.schema.names
            columns = listing(
                [names[column] for column in index.key_columns if column < len(names)]
            )
            self.problems.append(f"table {name!r}: its index on {columns} disagrees with its rows")
        if plan.bitmaps is not None and not plan.bitmaps.agree(pool, state):
            self.problems.append(f"table {name!r}: its bitmaps disagree with its rows")

    def _check_shadow(self, pool: Pool, catalog: Catalog, name: str, shadow: TableState) -> None:
        known = len(self.problems)
        for tree, root in shadow.trees():
            verify(pool, tree, root, self._claim, self._claim_part, self.problems, False)
        if len(self.problems) == known and not shadows.agrees(pool, catalog.state(name), shadow):
            self.problems.append(f"table {name!r}: its shadow disagrees with its rows")

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except CorruptionError as error:
            self.problems.append(str(error))

    def _claim_log(self) -> None:
        """A reader does not keep it in the file, so a compaction may have cut it off since."""
        first = min(self._meta.log_page, len(self.uses))
        self._claim(first, min(self._meta.log_pages, len(self.uses) - first))

    def _claim_blob(self, pool: Pool, blob: Blob) -> None:
        pages = blob_pages(pool, blob)
        self._claim(pages.start, len(pages))

    def _claim_part(self, page: int, size: int) -> None:
        if page not in self._shared:
            self._claim(page, 1)
        self._shared[page] = self._shared.get(page, 0) + size

    def _compare_shared(self, unused: dict[int, int]) -> None:
        room = self._meta.page_size - HEADER_BYTES
        for page in sorted(self._shared.keys() | unused.keys()):
            if self._shared.get(page, 0) + unused.get(page, 0) != room:
                raise damaged(page, "its long values and its free bytes do not add up")

    def _claim(self, first: int, count: int, use: int = IN_USE) -> None:
        if first + count > len(self.uses):
            raise damaged(max(first, len(self.uses)), "it lies beyond the end of the file")
        if self.uses.count(UNSEEN, first, first + count) < count:
            page = next(page for page in range(first, first + count) if self.uses[page])
            raise damaged(page, "it is both in use and free" if use == FREE else "it is used twice")
        self.uses[first : first + count] = bytes([use]) * count


def check(session: Session) -> list[str]:
    with session:
        snapshot, snapshots = session.snapshot, session.pager.snapshots
        metas, pool = snapshots.read_metas(), session.pool
        problems = snapshots.problems() + Census(session, snapshot).problems
        pages = pool.file.size() // pool.page_size
        # Another handle's commits change the size, so it counts only if there were none.
        short = pages < min(meta.pages for meta in metas.sound)
        if not problems and short and metas == snapshots.read_metas():
            problems.append(f"page {pages}: it lies beyond the end of the file")
        return problems

"""Copying all that is still readable in a damaged database into a new one.

A row counts as live only if an unbroken chain of stamps leads to it from the commit. The remains
of a damaged index page can be a link of that chain. Data pages that are not free but have no such
chain may hold an older version that a lost write has left there, so their rows are kept apart.
"""

from __future__ import annotations

import errno
import os
import struct
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain

from ubtree.api import database
from ubtree.catalog.definition import Definition
from ubtree.catalog.internal_tables import (
    SEPARATOR,
    has_internal_tables,
    internal_tables_of,
    is_internal,
    shadowed,
)
from ubtree.catalog.tables import MAX_NAME_BYTES, read_catalog
from ubtree.columns.base import build_vector
from ubtree.columns.batch import Batch
from ubtree.columns.vector import Storage, Stored, Vector
from ubtree.errors import CorruptionError
from ubtree.indexes.table_state import TableState
from ubtree.maintenance.check import UNSEEN, Census, free_ranges
from ubtree.query.plan import Plan
from ubtree.query.reading import Reader
from ubtree.recovery.catalog_remains import with_remaining_tables
from ubtree.recovery.raw_pages import RawPages
from ubtree.session.transactions import Session
from ubtree.storage.commit_log import Snapshot
from ubtree.storage.meta import BLOB, PAGE_SIZES
from ubtree.storage.opening import open_file
from ubtree.storage.overflow import Blob, free_blob, read_blob
from ubtree.storage.page import PageType, crc32c
from ubtree.storage.pager import Pager
from ubtree.storage.untrusted_page import UntrustedColumn, UntrustedPage
from ubtree.trees.cursor import all_rows
from ubtree.trees.long_values import spilled_rows
from ubtree.trees.selector import Selector
from ubtree.trees.tree import CHILD, Root
from ubtree.write.changes import emptied, new_load
from ubtree.write.load import store_definition

CACHE_BYTES = 64 << 20
_REF = struct.Struct("<IIQ")  # a reference: page, nonce and epoch


@dataclass
class TableReport:
    """`rows` is what the commit says the table had; `saved` of them are in the copy."""

    name: str
    rows: int
    saved: int = 0
    unverified: int = 0
    unverified_name: str | None = None
    problems: list[str] = field(default_factory=list)


@dataclass
class Report:
    """`problems` are those of the whole file: they mean that commits or tables may be missing."""

    problems: list[str]
    tables: list[TableReport]

    @property
    def complete(self) -> bool:
        return not self.problems and all(
            table.saved == table.rows and not table.problems for table in self.tables
        )


def _is_intact(page: UntrustedPage) -> bool:
    return int.from_bytes(page.raw[:4], "little") == crc32c(page.raw[4:])


class _BadSectors:
    """Reads zeros where the disk gives an error, which makes it damage like any other."""

    def preadv(self, descriptor: int, buffers: list[memoryview], offset: int) -> int:
        with suppress(OSError):
            return os.preadv(descriptor, buffers, offset)
        block = buffers[0][: PAGE_SIZES[0]]
        try:
            return os.preadv(descriptor, [block], offset)
        except OSError as error:
            if error.errno not in (errno.EIO, errno.EBADMSG, errno.ENODATA):
                raise
        block[:] = bytes(len(block))
        return len(block)


def _readable_commit(pager: Pager, problems: list[str]) -> tuple[Snapshot, Snapshot]:
    """The newest, or the one before it if only that has a sound list of tables.

    It comes twice: as it is, and with the tables that can be found.
    """
    pager.snapshots.accepts_gaps = True
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        newest = pager.snapshots.newest()
    problems += pager.snapshots.problems()
    try:
        read_catalog(pager.pool, newest)
    except CorruptionError as error:
        with suppress(CorruptionError):
            if (older := pager.snapshots.before(newest)) is not None:
                read_catalog(pager.pool, older)
                problems.append(f"{error}; the copy is of the commit before the last")
                return older, older
        if (remains := with_remaining_tables(pager.pool, newest)) is None:
            raise
        problems.append(f"{error}; it is a part of the list of tables, so some may be missing")
        return newest, remains
    return newest, newest


class _Wreck:
    """The damaged file. A `Root` stands for any subtree; only a leaf's must count its rows."""

    def __init__(self, session: Session, snapshot: Snapshot, pages: RawPages) -> None:
        self._session, self._snapshot, self._pages = session, snapshot, pages
        self._pool = session.pool
        self._seen: set[int] = set()

    def rows(self, plan: Plan, root: Root, problems: list[str]) -> Iterator[list[Vector]]:
        """Those that can be read below `root`."""
        if not root.height or (number := root.fields()[0]) in self._seen:
            return
        self._seen.add(number)
        try:
            for _ in self._reader(plan, root):
                pass
        except CorruptionError as error:
            if str(error) not in problems:
                problems.append(str(error))
        else:
            yield from (rows._vectors() for rows in self._reader(plan, root))
            return
        if root.height == 1:
            yield from self._rows_one_by_one(plan, root, problems)
        else:
            for child in self._children(root):
                yield from self.rows(plan, child, problems)

    def unverified_rows(self, plan: Plan) -> Iterator[list[Vector]]:
        """Those of the data pages that nothing has led to, and that fit the table."""
        for root in self._orphans.values():
            if root.height == 1 and root.fields()[0] not in self._proven:
                yield from _Wreck(self._session, self._snapshot, self._pages).rows(plan, root, [])

    @cached_property
    def _proven(self) -> set[int]:
        """All pages from the seen ones down. Only for after the last call of `rows`."""
        roots = [root for root in self._orphans.values() if root.fields()[0] in self._seen]
        proven: set[int] = set()
        while roots:
            if (number := (root := roots.pop()).fields()[0]) not in proven:
                proven.add(number)
                roots += self._children(root) if root.height > 1 else []
        return proven

    def _reader(self, plan: Plan, root: Root) -> Reader:
        return Reader(self._pool, plan, root, Selector(), plan.all_columns)

    def _read(self, number: int) -> UntrustedPage:
        return UntrustedPage(self._pages.read(number).ljust(self._pool.page_size, b"\0"))

    def _children(self, root: Root) -> list[Root]:
        page = self._read(root.fields()[0])
        if list(page.ref) != root.fields()[:3]:
            return []
        if _is_intact(page):
            refs = UntrustedColumn(page, CHILD, Storage.WIDE, page.count).values()
            return [
                Root(number, nonce, epoch, root.height - 1, self._read(number).count or 1)
                for number, nonce, epoch in map(_REF.unpack, refs)
            ]
        # No offset in the page can be trusted, but 16 bytes do not equal a stamp by chance.
        found = (_REF.unpack_from(page.raw, at) for at in range(0, len(page.raw) - 8, 8))
        children = filter(None, map(self._orphans.get, found))
        return [child for child in children if child.height == root.height - 1]

    @cached_property
    def _orphans(self) -> dict[tuple[int, ...], Root]:
        """The sound pages of trees that no sound page leads to, and that are not free."""
        snapshot, orphans = self._snapshot, {}
        uses = Census(self._session, snapshot).uses
        try:
            for first, count in free_ranges(self._pool, snapshot)[0]:
                uses[first : first + count] = b"\xff" * count
        except CorruptionError:
            return {}  # free pages are full of deleted rows
        number = 0
        while (number := uses.find(UNSEEN, number + 1)) >= 0:
            page = self._read(number)
            wanted = PageType.INDEX_PAGE if page.level else PageType.DATA_PAGE
            if (page.ref[0], page.type) == (number, wanted) and _is_intact(page):
                with suppress(ValueError):
                    orphans[page.ref] = Root(*page.ref, page.level + 1, page.count)
        return {ref: root for ref, root in orphans.items() if ref[2] <= snapshot.epoch}

    def _rows_one_by_one(
        self, plan: Plan, root: Root, problems: list[str]
    ) -> Iterator[list[Vector]]:
        """A damaged long value costs its own row, not the others of the page."""
        batch = Batch(plan.tree.row_storages)
        try:
            all_rows(self._pool, plan.tree, root).read_stored(batch, 1)
        except CorruptionError:
            return
        storages = [Storage(code) for code in plan.tree.row_storages[: len(plan.all_columns.names)]]
        spilled = {(c, row) for c in range(len(storages)) for row in spilled_rows(batch, c)}
        for row in range(len(batch)):
            values: list[Stored | None] = [batch.cell(c, row) for c in range(len(storages))]
            try:
                for column, stub in enumerate(values):
                    if isinstance(stub, bytes) and (column, row) in spilled:
                        blob = Blob(*BLOB.unpack_from(stub))
                        values[column] = read_blob(self._pool, PageType.OVERFLOW_PAGE, blob)
            except CorruptionError as error:
                if str(error) not in problems:
                    problems.append(str(error))
            else:
                yield [build_vector(*pair) for pair in zip(storages, zip(values), strict=True)]


def salvage(source: str | os.PathLike[str], target: str | os.PathLike[str]) -> Report:
    """`source` is only read. `target` must not exist, and does not if this fails."""
    if os.path.lexists(target):
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), os.fspath(target))
    path = os.path.realpath(source)
    file = open_file(path, True, PAGE_SIZES[0], direct_io=False)
    file.call_through(_BadSectors())
    pager, problems = Pager(file, True, CACHE_BYTES, prefetch=False, timeout=5.0), list[str]()
    try:
        snapshot, listed = _readable_commit(pager, problems)
    except BaseException:
        pager.close()
        raise
    session = Session(pager, path, CACHE_BYTES, 5.0, first=lambda: listed)
    with database.Database(session) as damaged:
        wreck = _Wreck(session, snapshot, RawPages(file, damaged.page_size, snapshot))
        copy = database.open(target, page_size=damaged.page_size)
        try:
            with copy, copy.transaction():
                reports = _copy_tables(wreck, session, copy._session)
                _mend_collections(copy, reports, may_lack_parts=listed is not snapshot)
                return Report(problems, reports)
        except BaseException:
            os.unlink(target)
            raise


def _copy_tables(wreck: _Wreck, source: Session, target: Session) -> list[TableReport]:
    reports, short = [], []
    with source as catalog:
        for name in sorted(name for name in catalog.tables if not shadowed(name)):
            reports.append(report := TableReport(name, catalog.tables[name].root.rows))
            try:
                state = catalog.state(name)
            except CorruptionError as error:
                report.problems.append(f"{error}; without its definition the table is lost")
                continue
            rows = wreck.rows(state.plan, state.root, report.problems)
            report.saved = _create(target, name, state.definition, rows)
            if report.saved < report.rows and state.root.height > 1 and not is_internal(name):
                short.append((report, state.definition))
        for report, definition in short:
            name = _spare_name(report.name, {*catalog.tables, *target.draft.tables})
            rows = wreck.unverified_rows(definition.plan)
            if (first := next(rows, None)) is not None:
                # An old version of a row may stand beside another.
                options = replace(definition.options, unique=False)
                loose = replace(definition, options=options, secondaries=())
                report.unverified = _create(target, name, loose, chain([first], rows))
                report.unverified_name = name
    return reports


def _mend_collections(
    copy: database.Database, reports: list[TableReport], may_lack_parts: bool
) -> None:
    """An index that lacks pieces would miss objects without a sign, so it is built anew."""
    session, names = copy._session, [report.name for report in reports]
    harmed = {each.name for each in reports if each.problems or each.saved < each.rows}
    for report in reports:
        internal = internal_tables_of(names, report.name)
        if internal and (may_lack_parts or harmed & {report.name, *internal}):
            with suppress(CorruptionError, KeyError, ImportError):
                if has_internal_tables(session.draft.tables, report.name):
                    copy[report.name].reorganize()
                    continue
            report.problems.append("its index is lost; what was saved is a table of id and value")
            with session.change() as catalog:
                for name in internal_tables_of(catalog.tables, report.name):
                    free_blob(session.writer, emptied(session, catalog.state(name)).blob)
                    del catalog.tables[name]
    for report in reports:
        if is_internal(report.name):
            report.name = "{} ({})".format(*report.name.split(SEPARATOR))


def _spare_name(name: str, taken: set[str]) -> str:
    name = name.encode()[: MAX_NAME_BYTES - 32].decode(errors="ignore") + "_unverified"
    names = (f"{name}_{number}" if number > 1 else name for number in range(1, len(taken) + 2))
    return next(name for name in names if name not in taken)


def _create(
    session: Session, name: str, definition: Definition, batches: Iterable[list[Vector]]
) -> int:
    definition = replace(definition, history=None)  # it goes by the epochs of another file
    with session.change() as catalog:
        state = TableState(store_definition(session, definition, None), definition, Root(), 0)
        with new_load(session, state) as load:
            load.add_vectors(batches)
            catalog.tables[name], result = load.into(state)
    return result.rows

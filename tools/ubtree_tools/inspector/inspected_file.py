"""A file opened for reading as far as its damage allows, and the trees that it holds."""

from __future__ import annotations

import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

from ubtree.catalog.definition import Definition
from ubtree.catalog.internal_tables import SEPARATOR, internal_tables_of, shadowed
from ubtree.catalog.tables import Catalog, read_catalog
from ubtree.columns.base import ColumnType
from ubtree.errors import CorruptionError, FormatError
from ubtree.indexes.table_state import TableState
from ubtree.recovery import inspection
from ubtree.recovery.raw_pages import RawPages
from ubtree.storage.buffer_pool import Pool
from ubtree.storage.commit_log import Snapshot
from ubtree.storage.file import File
from ubtree.storage.meta import PAGE_SIZES, Meta, stated_page_size
from ubtree.storage.opening import DEFAULT_PAGE_SIZE, open_file
from ubtree.storage.page import crc32c
from ubtree.storage.pager import Pager
from ubtree.storage.untrusted_page import UntrustedPage
from ubtree.trees.tree import Root, Tree
from ubtree_tools.text import unknown

_CACHE_BYTES = 256 << 20
_LOCK_SECONDS = 5.0
_PROBED_PAGES = 64


class Stored(NamedTuple):
    """A column of a tree. One that the engine keeps for itself has no type."""

    name: str
    type: ColumnType | None = None


@dataclass
class TreeView:
    """One tree of a table. `role` is "rows", "secondary" or "bitmap"."""

    table: str
    role: str
    title: str
    tree: Tree
    root: Root
    columns: list[Stored]
    pool: Pool
    problems: list[str] = field(default_factory=list)
    definition: Definition | None = None
    """Only for the tree of the rows."""

    def held_in(self, page: UntrustedPage) -> list[tuple[int, int]]:
        """The storage of each column of a data page, and its number today, or -1 if dropped."""
        if self.definition is None:
            return [(storage, c) for c, storage in enumerate(self.tree.row_storages[:-1])]
        return list(zip(*self.definition.columns_in(page.ref[2]), strict=True))

    def column(self, number: int) -> Stored:
        return Stored("(dropped)") if number < 0 else self.columns[number]

    @cached_property
    def _outline(self) -> tuple[NDArray[Any], NDArray[Any]]:
        return inspection.outline(self.pool, self.tree, self.root, self.problems)

    @property
    def places(self) -> NDArray[Any]:
        """Every page, before its children. Those of one level are in the tree's order."""
        return self._outline[0]

    @property
    def runs(self) -> NDArray[Any]:
        return self._outline[1]


def label(name: str) -> str:
    """A table's name as it can be typed: a part of shapes or sequences is `name/part`."""
    if (table := shadowed(name)) is not None:
        return f"{label(table)} (shadow)"
    return name.replace(SEPARATOR, "/")


def is_sealed(raw: bytes) -> bool:
    return len(raw) > 4 and crc32c(raw[4:]).to_bytes(4, "little") == raw[:4]


class Source(ExitStack):
    """One pinned commit. Whatever cannot be read is None or missing, and is in `problems`."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        if not path.exists():
            raise FileNotFoundError(errno.ENOENT, "no such database", str(path))
        self.path = os.path.realpath(path)
        self.problems: list[str] = []
        self.meta: Meta | None = None
        self.snapshot: Snapshot | None = None
        self.catalog: Catalog | None = None
        self._trees: dict[str, list[TreeView]] = {}
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        try:
            pager = Pager(self._open_file(), True, _CACHE_BYTES, True, _LOCK_SECONDS)
            self.callback(pager.close)
            self.problems += pager.snapshots.problems()
            pager.snapshots.accepts_gaps = True
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # of the problems just noted
                snapshot = pager.snapshots.newest()
        except (CorruptionError, FormatError) as error:
            self.file = self._open_file()
            self.callback(self.file.close)
            if (size := _guess_page_size(self.file)) is None:
                raise
            self.page_size = size
            self.problems.append(str(error))
            return
        self.callback(snapshot.log.pin.release)
        self.file, self.pool, self.meta = pager.file, pager.pool, snapshot.meta
        self.snapshot, self.page_size = snapshot, self.pool.page_size
        with self.noting():
            self.catalog = read_catalog(self.pool, snapshot)
        # As in a check, the size counts only if no commit has changed it meanwhile.
        pages, metas = self.file.size() // self.page_size, pager.snapshots.read_metas().sound
        if pages < min(meta.pages for meta in metas) and metas[-1] == self.meta:
            self.problems.append(f"page {pages}: it lies beyond the end of the file")

    def _open_file(self) -> File:
        return open_file(self.path, True, DEFAULT_PAGE_SIZE, None)

    @contextmanager
    def noting(self) -> Iterator[None]:
        try:
            yield
        except CorruptionError as error:
            self.problems.append(str(error))

    @property
    def file_pages(self) -> int:
        """With one that is cut short."""
        return -(-self.file.size() // self.page_size)

    @property
    def pages(self) -> int:
        """Those of the file, and those beyond its end that the log has added."""
        logged = self.snapshot.present_pages() if self.snapshot and self.snapshot.length else 0
        return max(self.file_pages, logged)

    @cached_property
    def raw_pages(self) -> RawPages:
        return RawPages(self.file, self.page_size, self.snapshot)

    def read(self, page: int) -> bytes:
        """A page as the disk or the log has it. One that a writer is replacing gets more tries."""
        for _ in range(3):
            if is_sealed(raw := self.raw_pages.read(page)):
                break
        return raw

    @property
    def names(self) -> list[str]:
        return sorted(self.catalog.tables) if self.catalog else []

    def find(self, given: str) -> list[str]:
        """The table that a user names, followed by its parts if it has any."""
        if self.catalog is None:
            raise CorruptionError(f"the tables cannot be listed: {self.problems[-1]}")
        by_label = {label(name): name for name in self.names}
        if (name := given if given in self.catalog.tables else by_label.get(given)) is None:
            raise KeyError(unknown("table", given, by_label))
        return [name, *internal_tables_of(self.names, name)]

    def state(self, name: str) -> TableState | None:
        assert self.catalog is not None
        with self.noting():
            return self.catalog.state(name)
        return None

    def trees(self, name: str) -> list[TreeView]:
        """That of the rows comes first. There are none if the definition is damaged."""
        if name not in self._trees:
            state = self.state(name)
            self._trees[name] = [] if state is None else self._views(name, state)
        return self._trees[name]

    def _views(self, name: str, state: TableState) -> list[TreeView]:
        plan, definition = state.plan, state.definition
        columns = [Stored(*column) for column in definition.schema]
        columns += [Stored(f"({name})") for name in definition.hidden]
        described = [("rows", "rows", columns)]
        for index in plan.indexes:
            key = ", ".join(columns[column].name for column in index.key_columns)
            held = [columns[column] for column in index.excerpt.columns]
            described.append(("secondary", f"index on {key}", held))
        if plan.bitmaps is not None:
            described.append(("bitmap", "bitmaps", [Stored("(key)"), Stored("(container)")]))
        views = [
            TreeView(name, role, title, tree, root, held, self.pool, self.problems)
            for (role, title, held), (tree, root) in zip(described, state.trees(), strict=True)
        ]
        views[0].definition = definition
        return views

    def all_problems(self) -> list[str]:
        return list(dict.fromkeys(self.problems))


def _guess_page_size(file: File) -> int | None:
    """From any page with a right checksum, or else from what a meta page claims."""
    for page in range(_PROBED_PAGES):
        for size in PAGE_SIZES:
            raw = file.read(page * size, size)
            if len(raw) == size and is_sealed(raw):
                return size
    claims = [stated_page_size(file.read(at, PAGE_SIZES[0])) for at in (0, *PAGE_SIZES)]
    marked = [size for size in claims if size is not None]
    return next((n for n in marked if n in PAGE_SIZES), DEFAULT_PAGE_SIZE if marked else None)

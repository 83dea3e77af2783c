"""Adding rows to a table in bulk, and keeping its key maps in step with its data.

The maps are looked at whenever half the rows are new since the last look. If they have drifted,
the table is rewritten under new ones, which costs each row a constant on average.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ubtree.catalog import TableState
from ubtree.columns.base import brief
from ubtree.definition import Definition
from ubtree.errors import DuplicateKeyError
from ubtree.query.reading import Reader, count_rows
from ubtree.query.row_input import check_extents, fill_row
from ubtree.query.where import same_key_as
from ubtree.session import Session
from ubtree.storage.batch import Batch
from ubtree.storage.overflow import Blob, free_blob, write_blob
from ubtree.storage.page import PageType
from ubtree.trees import methods
from ubtree.trees.cursor import all_rows
from ubtree.trees.long_values import shorten
from ubtree.trees.merge import Duplicate
from ubtree.trees.selector import Selector
from ubtree.trees.sorter import BLOCK_BYTES, Sorter
from ubtree.trees.tree import Root
from ubtree.vector import Vector

Progress = Callable[[str, int, int | None], object]
"""Called with the stage, the rows done in it, and their total if that is known."""

METHODS = ("auto", "incremental", "merge")
LEAST_SORT_MEMORY = 4 << 20
MOST_SORT_MEMORY = 128 << 20
TINY_PAGES = 8  # so small a table may get new maps even in an incremental load


@dataclass(frozen=True)
class LoadResult:
    """`pages_updated` data pages took the place of old ones, and `pages_created` are more."""

    rows: int
    pages_created: int
    pages_updated: int


def store_definition(session: Session, definition: Definition, old: Blob | None) -> Blob:
    if old is not None:
        free_blob(session.writer, old)
    return write_blob(session.writer, PageType.CATALOG_PAGE, definition.to_bytes())


class Load(Sorter):
    """The rows of one call on their way into a table, inside that call's transaction."""

    def __init__(
        self, session: Session, definition: Definition, progress: Progress | None = None
    ) -> None:
        memory = min(max(session.cache_size // 2, LEAST_SORT_MEMORY), MOST_SORT_MEMORY)
        super().__init__(definition.tree, memory, session.folder)
        self._session = session
        self._definition = definition
        self._progress = progress
        self._row: Any = None  # if it is the only one

    def add_vectors(self, batches: Iterable[Sequence[Vector]]) -> None:
        for vectors in batches:
            start = len(self.batch)
            self.batch.add(vectors)
            del vectors  # the caller's batch is free before the next is made
            earlier = len(self) - len(self.batch) + start
            check_extents(self._definition.plan, self.batch, start, earlier)
            self._admit(start)
            self._report("reading", len(self), None)

    def add_row(self, row: Any) -> None:
        fill_row(self._definition.plan, self.batch, row)
        self._row = row
        self._admit(0)

    def _admit(self, start: int) -> None:
        if self._definition.options.unique:
            self._refuse_missing_keys(start)
        shorten(self._definition.tree, self._session.writer, self.batch, start)
        self.added()

    def _refuse_missing_keys(self, start: int) -> None:
        for column in self._definition.columns:
            name = self._definition.schema.names[column]
            values, nulls, _ = self.batch.vector(column)
            for missing in (
                None if nulls is None else nulls[start:],
                np.isnan(values[start:]) if values.dtype.kind == "f" else None,
            ):
                if missing is not None and missing.any():
                    row = len(self) - len(missing) + int(missing.argmax())
                    raise ValueError(
                        f"row {row}, column {brief(name)}: the index of a unique table holds "
                        "no null or NaN"
                    )

    def into(
        self, state: TableState, method: str = "auto", fill: float | None = None
    ) -> tuple[TableState, LoadResult]:
        count, capacity = len(self), state.plan.tree.leaf.capacity
        fill = fill or state.definition.options.fill
        if not count and method != "merge":
            return state, LoadResult(0, 0, 0)
        added = state.added + count
        if not state.root.rows or (
            state.maps_are_due(count)
            and (method != "incremental" or state.root.rows <= TINY_PAGES * capacity)
        ):
            state, added = self._with_fresh_maps(state, insist=False), 0
        state, written = self._write(state, fill, method, added)
        return state, LoadResult(count, written.pages_created, written.pages_updated)

    def rebuild(self, state: TableState, fill: float) -> TableState:
        """Write the whole table anew, under the best maps for it."""
        return self._write(self._with_fresh_maps(state, insist=True), fill, "merge", 0)[0]

    def _with_fresh_maps(self, state: TableState, insist: bool) -> TableState:
        """If the maps change, the table's rows join the new ones and its tree is left empty."""
        old, session = state.definition, self._session
        if not any(old.learned):
            return state
        sample, batch = self.sample(), Batch(old.tree.row_storages)
        self.sampling = False
        cursor = all_rows(session.pool, old.tree, state.root)
        while cursor.read_stored(batch, BLOCK_BYTES):
            sample.add(batch)
            batch.clear()
        new = old.learned_from(sample)
        if state.root.rows and not insist and not old.has_drifted_from(new):
            return state
        cursor, before = all_rows(session.pool, old.tree, state.root), len(self)
        while cursor.read_stored(self.batch, BLOCK_BYTES):
            self.added()
            self._report("collecting", len(self) - before, state.root.rows)
        methods.delete(old.tree, session.writer, state.root, Selector(), 1.0, moving=True)
        return TableState(store_definition(session, new, state.blob), new, Root(), 0)

    def _write(
        self, state: TableState, fill: float, method: str, added: int
    ) -> tuple[TableState, methods.Written]:
        tree, total = state.plan.tree, len(self)
        try:
            written = methods.add(
                tree, self._session.writer, state.root, self, fill, method,
                lambda done: self._report("writing", done, total),
            )  # fmt: skip
        except Duplicate as duplicate:
            key = [duplicate.args[0].cell(column, 0) for column in tree.columns]
            raise _duplicate(state.definition, key) from None
        state = state.changed(written.root, added)
        if written.doubtful and not self._is_lone_and_new(state):
            _refuse_long_duplicates(self._session, state)
        return state, written

    def _is_lone_and_new(self, state: TableState) -> bool:
        if self._row is None:
            return False
        same = same_key_as(state.plan, self._row)
        return count_rows(self._session.pool, state.plan, state.root, same) == 1

    def _report(self, stage: str, done: int, total: int | None) -> None:
        if self._progress is not None:
            self._progress(stage, done, total)


def _duplicate(definition: Definition, key: Sequence[object]) -> DuplicateKeyError:
    values = ", ".join(
        f"{name}={brief(kind.restore(value))}"
        for (name, kind), value in zip(
            definition.schema.select(definition.columns), key, strict=True
        )
    )
    return DuplicateKeyError(f"two rows of a unique table would have {values}")


def _refuse_long_duplicates(session: Session, state: TableState) -> None:
    """Compare the whole values of the keys that the tree had to cut off."""
    plan, seen = state.plan, set()
    key_columns = plan.project([plan.all_columns.names[column] for column in plan.key_columns])
    for rows in Reader(session.pool, plan, state.root, Selector(), key_columns):
        for key in rows._stored():
            # A zero byte takes two in a key, and a number nine.
            size = sum(2 * len(part) + 3 if isinstance(part, bytes) else 9 for part in key)
            if size >= plan.tree.key_bytes:
                exact = [part + 0.0 if isinstance(part, float) else part for part in key]
                digest = hashlib.blake2b(repr(exact).encode(), digest_size=20).digest()
                if digest in seen:
                    raise _duplicate(state.definition, key)
                seen.add(digest)

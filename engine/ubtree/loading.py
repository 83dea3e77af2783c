"""Adding rows to a table in bulk, and keeping its key maps in step with its data.

The maps are looked at whenever half the rows are new since the last look. If they have drifted,
the table is rewritten under new ones, which costs each row a constant on average.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ubtree.catalog import TableState
from ubtree.columns.base import brief
from ubtree.definition import Definition
from ubtree.errors import DuplicateKeyError
from ubtree.query.reading import Reader
from ubtree.session import Session
from ubtree.storage.batch import Batch
from ubtree.storage.overflow import Blob, free_blob, write_blob
from ubtree.storage.page import PageType
from ubtree.trees import sorted_rows
from ubtree.trees.cursor import all_rows
from ubtree.trees.delete import Delete
from ubtree.trees.long_values import shorten
from ubtree.trees.merge import Duplicate, Merge, ranks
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
CLUSTERED_PAGES = 16  # from this size on, a load asks for runs of neighbouring pages
PROBES = 512
MERGE_ALLOWANCE = 1.1  # a merge may write this much more, as it also restores fill and order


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

    def add_vectors(self, batches: Iterable[Sequence[Vector]]) -> None:
        for vectors in batches:
            start = len(self.batch)
            self.batch.add(vectors)
            del vectors  # the caller's batch is free before the next is made
            self._admit(start)
            self._report("reading", len(self), None)

    def add_row(self, row: Any) -> None:
        self._definition.plan.fill_row(self.batch, row)
        self._admit(0)

    def _admit(self, start: int) -> None:
        if self._definition.options.unique:
            self._refuse_missing_keys(start)
        shorten(self._definition.tree, self._session.writer, self.batch, start)
        self.added()

    def _refuse_missing_keys(self, start: int) -> None:
        for column, name in zip(self._definition.columns, self._definition.index, strict=True):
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
        elif method == "auto" and self._merge_is_cheaper(state, fill):
            method = "merge"
        state, merge = self._write(state, fill, method == "merge", added)
        return state, LoadResult(count, merge.pages_created, merge.pages_updated)

    def rebuild(self, state: TableState, fill: float) -> TableState:
        """Write the whole table anew, under the best maps for it."""
        return self._write(self._with_fresh_maps(state, insist=True), fill, True, 0)[0]

    def _with_fresh_maps(self, state: TableState, insist: bool) -> TableState:
        """If the maps change, the table's rows join the new ones and its tree is left empty."""
        old, session = state.definition, self._session
        if all(old.declared):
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
        Delete(old.tree, session.writer, Selector(), 1.0, moving=True).apply(state.root)
        return TableState(store_definition(session, new, state.blob), new, Root(), 0)

    def _merge_is_cheaper(self, state: TableState, fill: float) -> bool:
        """Estimates the pages that the new rows touch from where a few of them fall."""
        tree, count = state.plan.tree, len(self)
        if count < max(PROBES, state.root.rows // tree.leaf.capacity // 2) or state.root.height < 2:
            return False
        sample, probes = self.sample().batch, Batch(tree.row_storages)
        sorted_rows.pick(probes, sample, np.arange(0, len(sample), len(sample) // PROBES + 1))
        per_page = tree.leaf.capacity * fill
        places = np.sort(ranks(tree, self._session.writer, state.root, probes)) / per_page
        # Each probe stands for some rows, which can touch no more pages than lie before the next.
        touched = 1 + np.minimum(np.diff(places), count / max(1, len(probes))).sum()
        new_pages = count / per_page
        whole = state.root.rows / per_page + new_pages
        return bool(whole <= MERGE_ALLOWANCE * (touched + new_pages))

    def _write(
        self, state: TableState, fill: float, whole: bool, added: int
    ) -> tuple[TableState, Merge]:
        tree, writer = state.plan.tree, self._session.writer
        bulk = whole or len(self) >= CLUSTERED_PAGES * tree.leaf.capacity
        merge = Merge(tree, writer, fill, self._counted(self.sorted(tree)), whole)
        try:
            state = state.changed(merge.apply(state.root, clustered=bulk), added)
        except Duplicate as duplicate:
            key = [duplicate.args[0].cell(column, 0) for column in tree.columns]
            raise _duplicate(state.definition, key) from None
        if merge.doubtful:
            _refuse_long_duplicates(self._session, state)
        return state, merge

    def _counted(self, blocks: Iterable[Batch]) -> Iterator[Batch]:
        done, total = 0, len(self)
        for block in blocks:
            yield block
            done += len(block)
            self._report("writing", done, total)

    def _report(self, stage: str, done: int, total: int | None) -> None:
        if self._progress is not None:
            self._progress(stage, done, total)


def _duplicate(definition: Definition, key: Sequence[object]) -> DuplicateKeyError:
    values = ", ".join(
        f"{name}={brief(definition.schema[column].type.restore(value))}"
        for name, column, value in zip(definition.index, definition.columns, key, strict=True)
    )
    return DuplicateKeyError(f"two rows of a unique table would have {values}")


def _refuse_long_duplicates(session: Session, state: TableState) -> None:
    """Compare the whole values of the keys that the tree had to cut off."""
    plan, seen = state.plan, set()
    key_columns = plan.project(state.definition.index)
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

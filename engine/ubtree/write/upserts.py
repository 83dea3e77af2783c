"""Upserts that are bulk changes: a delete of the rows that have the new keys, and a load.

Memory is bounded, but for a bit for each row. The rows wait as they came, while their keys are
sorted. That shows which rows a later one overrides, and is the order of the unique index, whose
entries say where the old rows lie. Sorted again by that, they are deleted in one pass.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubtree.columns.batch import Batch
from ubtree.columns.vector import Storage
from ubtree.indexes.access_paths import narrowed
from ubtree.indexes.entries import compound_tree, stored_blocks
from ubtree.indexes.key_sets import Repeats, add_numbered_keys, address_in, rows_with_keys
from ubtree.indexes.table_state import TableState
from ubtree.indexes.terms import equal_to_any
from ubtree.interop.csv_file import CsvFile
from ubtree.session.transactions import Session
from ubtree.trees.sort.external_sort import LEAST_MEMORY, Sorter
from ubtree.trees.sort.sorted_rows import pick
from ubtree.trees.tree import Tree
from ubtree.write import few_rows
from ubtree.write.changes import new_load, without_each, without_rows
from ubtree.write.load import Piece, Progress, add_piece, sort_memory
from ubtree.write.row_changes import insert_by_load
from ubtree.write.row_values import add_row, check_extents, is_row_list
from ubtree.write.uniqueness import refuse_missing_keys, upsert_key

KEYS_IN_A_QUERY = 1024
KEY_PAGE_SIZE = 65536  # of a tree that only sorts, and so should keep as much of a key as any does


def is_one_row(data: object) -> bool:
    """A list is the values of one row, unless it holds rows, frames or paths that are no str."""
    if not isinstance(data, list):
        return data is None or isinstance(data, Mapping | tuple)
    return not is_row_list(data) and not all(
        isinstance(item, PathLike | CsvFile) or hasattr(item, "columns") for item in data
    )


def upsert(session: Session, name: str, data: Any, on: Any) -> None:
    state = session.draft.state(name)
    key = upsert_key(state.definition, name, on)
    if is_row_list(data):
        pieces = few_rows.pieces_of_list(state, data)
    else:
        pieces = few_rows.pieces_of_data(session, state, data, None)
    head = few_rows.write_few(session, name, pieces, few_rows.MOST_UPSERTS, key)
    if head.rest is not None:
        with Upsert(session, name, key) as bulk:
            bulk.add(head.rest, head.rows)
            bulk.finish()


def upsert_by_load(session: Session, name: str, row: Any, on: Any) -> None:
    """For a row that could not go in place."""
    state = session.draft.state(name)
    key, batch = upsert_key(state.definition, name, on), Batch(state.plan.tree.row_storages)
    add_row(state.plan, batch, row, 0)
    refuse_missing_keys(state.definition, batch, 0, 0)
    _delete_by_query(session, name, key, batch, key)
    insert_by_load(session, name, row)


def _delete_by_query(
    session: Session, name: str, columns: Sequence[int], keys: Batch, places: Sequence[int]
) -> None:
    """Slower for each key than `rows_with_keys`, but for keys of any length, and among any ties."""
    for start in range(0, len(keys), KEYS_IN_A_QUERY):
        state = session.draft.state(name)
        rows = range(start, min(len(keys), start + KEYS_IN_A_QUERY))
        values = [[keys.cell(place, row) for place in places] for row in rows]
        selector = narrowed(session.pool, state, equal_to_any(state.plan.tree, columns, values))
        session.draft.tables[name] = without_rows(session, state, selector)


class Upsert(ExitStack):
    """The rows of one call, inside that call's transaction."""

    def __init__(
        self, session: Session, name: str, key: tuple[int, ...], progress: Progress | None = None
    ) -> None:
        super().__init__()
        self._session, self._name, self._progress = session, name, progress
        plan = self._state.plan
        self._place = None
        """That of the unique index among the table's; None if the tree of the rows is unique."""
        self._columns = plan.tree.columns
        if not (plan.tree.unique and key == self._state.definition.columns):
            keys = [index.tree.unique and index.key_columns for index in plan.indexes]
            self._place, self._columns = keys.index(key), key
        storages = bytes([*(plan.tree.row_storages[c] for c in self._columns), Storage.U64])
        self._key_tree = compound_tree(storages, range(len(self._columns)), KEY_PAGE_SIZE)
        self._rows, self._keys = self._sorter(plan.tree), self._sorter(self._key_tree)

    @property
    def _state(self) -> TableState:
        return self._session.draft.state(self._name)

    def _sorter(self, tree: Tree) -> Sorter:
        memory = max(sort_memory(self._session) // 4, LEAST_MEMORY)
        sorter = self.enter_context(Sorter(tree, memory, self._session.folder))
        sorter.sampling = False
        return sorter

    def add(self, pieces: Iterable[Piece], first: int = 0) -> None:
        """Errors call the first row by the number `first`."""
        definition, plan = self._state.definition, self._state.plan
        for piece in pieces:
            rows, count = Batch(plan.tree.row_storages), len(self._rows)
            add_piece(rows, piece)
            del piece
            check_extents(plan, rows, 0, first + count)
            refuse_missing_keys(definition, rows, 0, first + count)
            if self._place is None and plan.deriver is not None:  # an axis is hidden
                plan.deriver.derive(rows, 0, {})
            add_numbered_keys(self._keys.batch, rows, self._columns, count)
            self._keys.added()
            self._rows.batch.extend(rows)
            self._rows.added()
            if self._progress is not None:
                self._progress("reading", len(self._rows), None)

    def finish(self, method: str = "auto", fill: float | None = None) -> int:
        """Returns the number of rows that were added here."""
        session, count = self._session, len(self._rows)
        losers = np.zeros(count // 8 + 1, np.uint8)
        self._delete_old_rows(Repeats(self._key_tree, losers))
        with new_load(session, self._state, self._progress) as load:
            load.add_vectors(self._winners(losers))
            session.draft.tables[self._name] = load.into(self._state, method, fill)[0]
        return count

    def _delete_old_rows(self, repeats: Repeats) -> None:
        session, plan = self._session, self._state.plan
        keys = range(len(self._columns))
        if self._place is None:
            unique, found, axes = plan.tree, self._sorter(self._key_tree), list(keys)
            is_cut = False
        else:
            index = plan.indexes[self._place]
            unique, found = index.tree, self._sorter(index.tree)
            axes = [index.excerpt.columns.index(column) for column in plan.tree.columns]
            is_cut = any(  # then an entry may not lead to its row
                index.tree.row_storages[place] == Storage.BYTES
                and index.excerpt.cuts[place] < plan.tree.key_bytes
                for place in axes
            )
        is_few = len(self._rows) <= KEYS_IN_A_QUERY and plan.tree.tie_columns
        limit = 0 if is_cut or is_few else unique.key_bytes
        for block in self._keys.sorted(self._key_tree):
            whole, cut = repeats.distinct(block, limit)
            if self._state.root.rows:
                for entries in self._locators(whole):
                    found.batch.extend(entries)
                    found.added()
                _delete_by_query(session, self._name, self._columns, cut, keys)
        own = self._key_tree if self._place is None else unique
        selectors = (
            rows_with_keys(session.pool, plan.tree, self._columns, block, keys, axes)
            for block in found.sorted(own, partial(address_in, plan.tree, axes))
        )
        if len(found):
            session.draft.tables[self._name] = without_each(session, self._state, selectors)

    def _locators(self, keys: Batch) -> Iterable[Batch]:
        """The entries that the unique index has for these keys; without one, the keys do."""
        if self._place is None or not len(keys):
            return [keys]
        pool, state, places = self._session.pool, self._state, range(len(self._columns))
        tree = state.plan.indexes[self._place].tree
        selector = rows_with_keys(pool, tree, places, keys, places, places)
        return stored_blocks(pool, tree, state.auxiliaries[self._place], selector)

    def _winners(self, losers: NDArray[np.uint8]) -> Iterator[Batch]:
        storages, done = self._state.plan.tree.row_storages, 0
        for block in self._rows.as_they_came():
            bits = np.unpackbits(
                losers[done // 8 : (done + len(block)) // 8 + 1], bitorder="little"
            )
            lost = bits[done % 8 :][: len(block)]
            done += len(block)
            if not lost.any():
                yield block
            elif not lost.all():
                kept = Batch(storages)
                pick(kept, block, np.flatnonzero(lost == 0))
                yield kept
        self._rows.close()
        self._rows.batch = Batch(storages)

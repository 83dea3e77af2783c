"""Changes that reach all the trees of a table. Each gives the table's next state."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ubtree.catalog.definition import Definition
from ubtree.catalog.dimensions import Secondary
from ubtree.columns.base import brief
from ubtree.columns.schema import listing
from ubtree.indexes.entries import stored_blocks
from ubtree.indexes.table_state import TableState
from ubtree.indexes.terms import wants_all
from ubtree.session.transactions import Session
from ubtree.trees.bulk import operations
from ubtree.trees.bulk.operations import DEFAULT_FILL
from ubtree.trees.selector import Selector
from ubtree.trees.tree import Root
from ubtree.write.heap_load import HeapLoad
from ubtree.write.load import (
    Load,
    Progress,
    entries_for,
    sorter_for,
    store_definition,
    with_entries,
    with_ordered_ties,
)
from ubtree.write.uniqueness import first_missing

MOST_INDEXES = 64


def new_load(session: Session, state: TableState, progress: Progress | None = None) -> Load:
    return (HeapLoad if state.definition.kind.numbers_rows else Load)(session, state, progress)


def redefined(session: Session, state: TableState, new: Definition, **fields: Any) -> TableState:
    after = state.but(blob=store_definition(session, new, state.blob), definition=new, **fields)
    if new.tree.tie_columns != state.plan.tree.tie_columns:
        return with_ordered_ties(session, after)
    return after


def emptied(session: Session, state: TableState) -> TableState:
    for tree, root in state.trees():
        operations.delete(tree, session.writer, root, Selector(), 1.0)
    return TableState(state.blob, state.definition, Root(), state.added)


def without_rows(session: Session, state: TableState, selector: Selector) -> TableState:
    if wants_all(selector):
        return emptied(session, state)
    return without_each(session, state, [selector])


def without_each(session: Session, state: TableState, selectors: Iterable[Selector]) -> TableState:
    """The rows go for one selector after the other, and their entries in the indexes at the end."""
    plan, writer, fill = state.plan, session.writer, state.definition.options.fill
    root = state.root
    if not state.auxiliaries:
        for selector in selectors:
            root = operations.delete(plan.tree, writer, root, selector, fill)
        return (
            state.changed(root, state.added) if root.rows else state.but(root=root, statistics={})
        )
    deaths: dict[int, Any] = {}
    with entries_for(session, state) as entries:
        for selector in selectors:
            for rows in stored_blocks(session.pool, plan.tree, root, selector):
                entries.add(rows)
                if plan.bitmaps is not None:
                    plan.bitmaps.note_deaths(deaths, rows, state.statistics.get("covered", 0))
            root = operations.delete(plan.tree, writer, root, selector, fill)
        if root.rows == state.root.rows:
            return state
        if not root.rows:
            return emptied(session, state.changed(root, state.added))
        roots = list(state.auxiliaries)
        for place in entries.indexes:
            roots[place] = entries.remove(writer, place, roots[place])
    state = state.but(root=root, auxiliaries=roots)
    if plan.bitmaps is not None and deaths:
        with sorter_for(session, plan.bitmaps.tree) as records:
            state = plan.bitmaps.bury(writer, state, deaths, records)
    return state


def with_packed_indexes(session: Session, state: TableState) -> TableState:
    roots = [
        operations.repack(tree, session.writer, root, Selector(), DEFAULT_FILL)
        for tree, root in state.trees()[1:]
    ]
    return state.but(auxiliaries=roots)


def with_index(session: Session, state: TableState, wanted: Secondary) -> TableState:
    old = state.definition
    if any(known.columns == wanted.columns for known in old.secondaries):
        raise ValueError(f"there is an index on {listing(wanted.columns)} already")
    if len(old.secondaries) >= MOST_INDEXES:
        raise ValueError(f"a table has at most {MOST_INDEXES} secondary indexes")
    new, place = replace(old, secondaries=(*old.secondaries, wanted)), len(old.secondaries)
    index = new.plan.indexes[place]
    roots = (*state.auxiliaries[:place], Root(), *state.auxiliaries[place:])
    state = redefined(session, state, new, auxiliaries=roots)
    with entries_for(session, state, [place]) as entries:
        for rows in stored_blocks(session.pool, state.plan.tree, state.root):
            for column in index.key_columns if wanted.unique else ():
                if first_missing(rows, column) is not None:
                    name = brief(new.schema.names[column])
                    raise ValueError(f"column {name}: a unique index holds no null or NaN")
            entries.add(rows)
        return with_entries(session, state, entries)


def without_index(session: Session, state: TableState, columns: tuple[str, ...]) -> TableState:
    old = state.definition
    known = [secondary.columns for secondary in old.secondaries]
    if columns not in known:
        others = "; ".join(map(listing, known))
        raise KeyError(
            f"no secondary index on {listing(columns)}; "
            + (f"there are those on {others}" if known else "the table has none")
        )
    place, roots = known.index(columns), list(state.auxiliaries)
    operations.delete(old.auxiliaries[place], session.writer, roots.pop(place), Selector(), 1.0)
    new = replace(old, secondaries=old.secondaries[:place] + old.secondaries[place + 1 :])
    return redefined(session, state, new, auxiliaries=roots)

"""Adding, dropping and renaming a column. Each gives the table's next state.

They change the definition alone, whose history says how the older pages are to be read. Only where
those could not be, as when their rows would outgrow a page, is the table written anew.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from ubtree.catalog.definition import Definition
from ubtree.catalog.dimensions import Entry, Extent, Secondary, check_index, columns_of
from ubtree.catalog.history import MOST_CHANGES, History, Lifetime
from ubtree.codecs.packing import Codebook, Packing
from ubtree.columns import Column, Schema
from ubtree.columns.base import brief, repeated_vector
from ubtree.columns.schema import check_names, listing
from ubtree.columns.vector import Storage, Vector
from ubtree.indexes.entries import stored_blocks
from ubtree.indexes.table_state import TableState
from ubtree.session.transactions import Session
from ubtree.storage.slotted import GENERATIONS
from ubtree.trees.long_values import free_column
from ubtree.trees.page_choices import PagesWithLongValues, StampSurvey
from ubtree.write.load import store_definition
from ubtree.write.rewriting import like, rewritten

PIECE_BYTES = 4 << 20


def with_column(
    session: Session, state: TableState, name: str, spec: Any, default: Any
) -> TableState:
    old = state.definition
    _check_free(old, name)
    (column,) = Schema.parse({str(name): spec})
    schema = Schema([*old.schema, column], old.schema.defaults).with_defaults({name: default})
    storage, value = column.type.storage, schema.defaults[name]
    size = len(value) if isinstance(value, bytes) else 0
    history, epoch = _history_so_far(session, state)
    history = replace(history.with_column(storage, epoch), row_heap=history.row_heap + size)
    if (new := _reading_old_pages(state, schema, history, old.packing)) is not None:
        return _stored(session, state, new)

    def widened(vectors: list[Vector]) -> Iterable[list[Vector]]:
        step = PIECE_BYTES // (1 + size)
        for start in range(0, vectors[0].rows, step):
            piece = [vector.slice(start, min(start + step, vector.rows)) for vector in vectors]
            yield [*piece, repeated_vector(storage, value, piece[0].rows)]

    return rewritten(session, state, like(old, schema), widened)


def without_column(session: Session, state: TableState, name: str) -> TableState:
    old, position = state.definition, state.definition.position(name)
    if position in old.columns:
        raise ValueError(
            f"column {brief(name)} is in the table's index; first cluster the table on other "
            "columns, with reorganize(index=[...])"
        )
    for secondary in old.secondaries:
        if name in secondary.columns:
            raise ValueError(
                f"column {brief(name)} is in the secondary index on {listing(secondary.columns)}; "
                "first remove that, with drop_index"
            )
    defaults = {other: value for other, value in old.schema.defaults.items() if other != name}
    schema = Schema([column for column in old.schema if column.name != name], defaults)
    history, epoch = _history_so_far(session, state)
    history, packing = history.without_column(position, epoch), _without(old.packing, position)
    if (new := _reading_old_pages(state, schema, history, packing)) is None:
        return rewritten(
            session, state, like(old, schema), lambda row: [row[:position] + row[position + 1 :]]
        )
    if old.schema[position].type.storage is Storage.BYTES:
        # From here on no one follows its stubs, so this is the time to free what they point to.
        for rows in stored_blocks(session.pool, state.plan.tree, state.root, PagesWithLongValues()):
            free_column(session.writer, rows, position)
    return _stored(session, state, new)


def with_column_renamed(session: Session, state: TableState, name: str, to: str) -> TableState:
    old = state.definition
    old.position(name)
    if isinstance(to, str) and to == name:
        return state
    _check_free(old, to)

    def called(column: str) -> str:
        return str(to) if column == name else column

    def renamed(entry: Entry) -> Entry:
        if isinstance(entry, Extent):
            low, high = map(called, columns_of(entry))
            return replace(entry, low_column=low, high_column=high)
        return replace(entry, column=called(entry.column))

    schema = Schema(
        [Column(called(column), kind) for column, kind in old.schema],
        {called(column): value for column, value in old.schema.defaults.items()},
    )
    entries = tuple(map(renamed, old.entries))
    check_index(entries, schema)
    secondaries = [Secondary(tuple(map(called, names)), one) for names, one in old.secondaries]
    options = old.options.with_names(called)
    new = replace(old, schema=schema, entries=entries, options=options, secondaries=(*secondaries,))
    return _stored(session, state, new.checked())


def with_short_history(session: Session, state: TableState) -> TableState:
    """Forget the columns that no data page has any more. Only index pages are read."""
    old = state.definition
    if old.history is None or not old.history.changes:
        return state
    history = old.history.for_pages_of(_page_epochs(session, state))
    return (
        state if history == old.history else _stored(session, state, replace(old, history=history))
    )


def _check_free(definition: Definition, name: str) -> None:
    check_names([name])
    if name in definition.schema.names:
        raise ValueError(f"there is a column {brief(name)} already")
    if name in definition.index:
        raise ValueError(f"there is an extent {brief(name)} already")


def _history_so_far(session: Session, state: TableState) -> tuple[History, int]:
    """With the epoch of a change that is made now: all pages so far have an earlier one."""
    old, tree = state.definition, state.plan.tree
    first = tuple(Lifetime(kind.storage) for _, kind in old.schema)
    history = old.history or History(first, tree.key_bytes, 0)
    if Storage.BYTES in tree.row_storages:
        history = replace(history, row_heap=max(history.row_heap, tree.heap_limit))
    if history.changes and state.root.fields()[2] < history.changes[-1]:
        return history, history.changes[-1]  # no page has been written since
    if len(history.changes) >= MOST_CHANGES:
        history = history.for_pages_of(_page_epochs(session, state))
    # The pin lasts as long as the transaction, which therefore changes none of its earlier pages in
    # place: that would leave new columns under an old stamp.
    pin = session.freeze()
    assert pin is not None
    return history, pin.epoch + 1


def _page_epochs(session: Session, state: TableState) -> set[int]:
    if state.root.height < 2:
        return {state.root.fields()[2]} if state.root.height else set()
    survey = StampSurvey()
    for _ in stored_blocks(session.pool, state.plan.tree, state.root, survey):
        pass
    if survey.epochs is None:
        raise MemoryError
    return survey.epochs


def _reading_old_pages(
    state: TableState, schema: Schema, history: History, packing: Packing | None
) -> Definition | None:
    """None if the table has to be written anew, or may as well be since it is empty."""
    if not state.root.rows:
        return None
    packing = packing and _with_same_entries(state, packing, schema)
    try:
        return replace(state.definition, schema=schema, history=history, packing=packing).checked()
    except ValueError:
        return None


def _with_same_entries(state: TableState, packing: Packing, schema: Schema) -> Packing:
    """The width of an entry's flags goes by whether there is text, unless the packing fixes it."""
    tree = state.plan.tree
    had_text = Storage.BYTES in tree.row_storages
    has_text = any(kind.storage is Storage.BYTES for _, kind in schema)
    if packing.generation_flags is not None or had_text == has_text:
        return packing
    has_room = had_text or tree.dimensions // 8 == (tree.dimensions + GENERATIONS) // 8
    return replace(packing, generation_flags=has_room)


def _without(packing: Packing | None, position: int) -> Packing | None:
    def moved(column: int) -> int:
        return -1 if column == position else column - (column > position)

    if packing is None:
        return None
    codebooks = [
        Codebook(generation, {moved(c): codec for c, codec in codecs.items() if c != position})
        for generation, codecs in packing.codebooks
    ]
    return replace(packing, codebooks=tuple(codebooks), zones=tuple(map(moved, packing.zones)))


def _stored(session: Session, state: TableState, new: Definition) -> TableState:
    return state.but(blob=store_definition(session, new, state.blob), definition=new)

"""Extending the key map of a text column whose values rise, such as times or serial numbers.

Text has no scale by which a map could go on, so all beyond its last knot shares a position. Every
few pages, those rows are taken out, get knots of their own, and are put back. No other row moves.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ubtree.catalog.internal_tables import shadow_name
from ubtree.columns.batch import Batch
from ubtree.columns.vector import Storage, Stored
from ubtree.curves import learning
from ubtree.curves.keymap import KeyMap
from ubtree.indexes.entries import stored_blocks
from ubtree.indexes.table_state import TableState
from ubtree.indexes.terms import texts_from
from ubtree.session.transactions import Session
from ubtree.trees.bulk import operations
from ubtree.trees.sort.sorted_rows import indexed_texts
from ubtree.write import shadows
from ubtree.write.load import store_definition

FEW_VALUES = 64  # so many new ones are categories, and no rising key


def extend_text_maps(session: Session, name: str, pages: int) -> None:
    """Those of a table and of its shadow. No more rows move than would fill so many `pages`."""
    tables, definition = session.draft.tables, session.draft.state(name).definition
    for place, side in enumerate(definition.mapped_sides):
        is_text = definition.maps[place].storage == Storage.BYTES
        if not (is_text and definition.learned[place] and len(side) == 1):
            continue
        before, shadow = session.draft.state(name), shadow_name(name)
        tables[name], moved = _extended(session, before, before, place, pages)
        if shadow in tables:
            shadows.follow_moves(session, name, before, moved)
            state = session.draft.state(shadow)
            tables[shadow] = _extended(session, state, tables[name], place, pages)[0]


def _extended(
    session: Session, state: TableState, table: TableState, place: int, pages: int
) -> tuple[TableState, Batch]:
    """`state` with knots for the rows of `table`, and those of its own rows that have moved."""
    old, tree, writer = state.definition, state.plan.tree, session.writer
    key_map, (column,) = old.maps[place], old.mapped_sides[place]
    last, moved, texts = key_map.knots[-1], Batch(tree.row_storages), list[bytes]()
    for block in _rows(session, table, column, last):
        texts += indexed_texts(tree, block, column)
        if len(texts) > 2 * table.text_step + pages * tree.leaf.expected_rows:
            # Too many have piled up for one step, so only new maps can help.
            rises = len({text[: learning.TEXT_KNOT_BYTES] for text in texts}) > FEW_VALUES
            return state.made_due() if rises and state is table else state, moved
    if len(texts) < table.text_step // 4:
        return state, moved
    scale, count = _scale(session, table, key_map, column), 2 + 2 * len(texts) // table.text_step
    if (longer := learning.extended_text(key_map, np.array(texts, object), scale, count)) is None:
        return state, moved
    new = replace(old, maps=(*old.maps[:place], longer, *old.maps[place + 1 :]))
    for block in _rows(session, state, column, last):
        moved.extend(block)
    beyond = texts_from(tree, column, last, None)
    root = operations.delete(tree, writer, state.root, beyond, old.options.fill, moving=True)
    state = state.but(blob=store_definition(session, new, state.blob), definition=new, root=root)
    return state.but(root=shadows.with_rows(session, state, [moved])), moved


def _rows(
    session: Session, state: TableState, column: int, start: Stored, end: Stored | None = None
) -> Iterator[Batch]:
    tree = state.plan.tree
    return stored_blocks(session.pool, tree, state.root, texts_from(tree, column, start, end))


def _scale(session: Session, table: TableState, key_map: KeyMap, column: int) -> float:
    """The positions for each row, as the last few pieces of the map have them."""
    first = max(0, len(key_map.knots) - 4)
    rows = sum(map(len, _rows(session, table, column, key_map.knots[first], key_map.knots[-1])))
    if first and rows > table.plan.tree.leaf.expected_rows // 8:
        return (key_map.positions[-2] - key_map.positions[first]) / rows
    return learning.home_size(table.definition.interleaving.spare) / table.root.rows

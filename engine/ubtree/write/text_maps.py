"""Extending the key map of a text column whose values rise, such as times or serial numbers.

Text has no scale by which a map could go on, so all beyond its last knot shares a position. Every
few pages, those rows are taken out, get knots of their own, and are put back. No other row moves.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ubtree.columns.vector import Storage
from ubtree.curves import learning
from ubtree.curves.keymap import MAX_KNOTS
from ubtree.indexes.entries import stored_blocks
from ubtree.indexes.table_state import TableState
from ubtree.indexes.terms import texts_from
from ubtree.session.transactions import Session
from ubtree.trees.bulk import operations
from ubtree.trees.sort.external_sort import Sorter
from ubtree.trees.sort.sorted_rows import indexed_texts
from ubtree.write.load import sort_memory, store_definition


def with_longer_text_maps(session: Session, state: TableState, pages: int) -> TableState:
    """A map stays as it is if its rows would fill more than so many `pages`."""
    definition = state.definition
    for place, side in enumerate(definition.mapped_sides):
        is_text = definition.maps[place].storage == Storage.BYTES
        if is_text and definition.learned[place] and len(side) == 1:
            state = _with_longer_map(session, state, place, side[0], pages)
    return state


def _with_longer_map(
    session: Session, state: TableState, place: int, column: int, pages: int
) -> TableState:
    old, tree, pool = state.definition, state.plan.tree, session.pool
    key_map, most = old.maps[place], 2 * state.text_step + pages * tree.leaf.expected_rows
    beyond, texts = texts_from(tree, column, key_map.knots[-1], None), list[bytes]()
    with Sorter(tree, sort_memory(session), session.folder) as rows:
        rows.sampling = False
        for block in stored_blocks(pool, tree, state.root, beyond):
            texts += indexed_texts(tree, block, column)
            if len(texts) > most:
                return state
            rows.batch.extend(block)
            rows.added()
        if len(texts) < state.text_step // 4:
            return state
        longer = learning.extended_text(
            key_map, np.array(texts, object), _scale(session, state, place, column),
            2 + 2 * len(texts) // state.text_step,
        )  # fmt: skip
        if longer is None:
            is_full = len(key_map.knots) > MAX_KNOTS // 2
            return state.made_due() if is_full else state
        new = replace(old, maps=(*old.maps[:place], longer, *old.maps[place + 1 :]))
        writer, fill = session.writer, old.options.fill
        beyond = texts_from(tree, column, key_map.knots[-1], None)
        root = operations.delete(tree, writer, state.root, beyond, fill, moving=True)
        root = operations.add(new.tree, writer, root, rows, fill, "incremental", bool).root
    return state.but(blob=store_definition(session, new, state.blob), definition=new, root=root)


def _scale(session: Session, state: TableState, place: int, column: int) -> float:
    """The positions for each row, as the last few pieces of the map have them."""
    key_map, tree = state.definition.maps[place], state.plan.tree
    first = max(0, len(key_map.knots) - 4)
    last_pieces = texts_from(tree, column, key_map.knots[first], key_map.knots[-1])
    rows = sum(map(len, stored_blocks(session.pool, tree, state.root, last_pieces)))
    if first and rows >= tree.leaf.expected_rows // 8:
        return (key_map.positions[-2] - key_map.positions[first]) / rows
    return learning.home_size(state.definition.interleaving.spare) / state.root.rows

"""Packing the pages of a table afresh, all or some, and changing its options on the way."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ubtree.catalog.options import check_fill
from ubtree.indexes.access_paths import select
from ubtree.indexes.table_state import TableState
from ubtree.interop.arguments import check_flag
from ubtree.query.conditions import Where
from ubtree.session.transactions import Session
from ubtree.trees.bulk import operations
from ubtree.write import changes
from ubtree.write.altering import with_short_history
from ubtree.write.load import Progress
from ubtree.write.rewriting import reclustered, rewritten
from ubtree.write.tuning import generations_of


def reorganized(
    session: Session,
    state: TableState,
    where: Where | None,
    fill: float | None,
    progress: Progress | None,
    options: Mapping[str, Any],
    compress: bool | None = None,
    index: Any = None,
    kind: str | None = None,
    unique: bool | None = None,
) -> TableState:
    definition, blob = state.definition, state.blob
    if not (index is None and kind is None and unique is None):
        if where is not None and where != {}:
            raise ValueError("index, kind and unique can change only for the whole table")
        if compress is not None:
            definition = replace(definition, compresses=check_flag("compress", compress))
        new = reclustered(definition, index, kind, unique, options)
        fill = check_fill(fill, new.options.fill)
        return rewritten(session, state, new, progress=progress, fill=fill)
    fill = check_fill(fill, definition.options.fill)
    if compress is not None and (where is None or where == {}):
        definition = replace(definition, compresses=check_flag("compress", compress))
    if options or definition.compresses != state.definition.compresses:
        definition = replace(definition, options=definition.options.changed(options))
        state = changes.redefined(session, state, definition.checked())
    if where is None or where == {}:
        with changes.new_load(session, state, progress) as load:
            load.compress(definition.compresses)
            state = load.rebuild(state, fill)
        if not definition.kind.numbers_rows:  # else new numbers have made new entries
            state = changes.with_packed_indexes(session, state)
        state = _without_unused_codebooks(session, state, state.blob != blob)
        state = with_short_history(session, state)
    else:
        if compress is not None:
            raise ValueError("compress can change only for the whole table")
        definition.options.refuse_for_part(options)
        selector = select(session.pool, state, where)
        root = operations.repack(state.plan.tree, session.writer, state.root, selector, fill)
        state = state.changed(root, state.added)
    return state


def _without_unused_codebooks(session: Session, state: TableState, is_fresh: bool) -> TableState:
    """A definition with codebooks is written anew unless it `is_fresh`, to mend a damaged copy."""
    packing = state.definition.packing
    if packing is None or len(packing.codebooks) < (2 if is_fresh else 1):
        return state
    kept = packing.keeping({*generations_of(session, state), packing.codebooks[-1].generation})
    return changes.redefined(session, state, replace(state.definition, packing=kept))

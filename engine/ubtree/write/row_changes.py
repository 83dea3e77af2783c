"""Insert, load, update and delete, inside the transaction of their call.

Beyond the rows that go in place, each is made of two bulk changes at most: a delete of the rows
that a selector wants, and a load. An update of columns that no index uses is a single one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ubtree.indexes.access_paths import select
from ubtree.query.conditions import Where
from ubtree.query.reading import Reader
from ubtree.session.transactions import Session
from ubtree.trees.bulk import operations
from ubtree.trees.selector import Selector
from ubtree.write import few_rows
from ubtree.write.changes import new_load, without_rows
from ubtree.write.few_rows import Head, most_inserts
from ubtree.write.load import LoadResult, Piece, Progress
from ubtree.write.new_values import NewValues


def insert_by_load(session: Session, name: str, row: Any) -> None:
    """For a row that could not go in place."""
    state = session.draft.state(name)
    with new_load(session, state) as load:
        load.add_row(row)
        session.draft.tables[name] = load.into(state)[0]


def insert_rows(session: Session, name: str, rows: list[Any]) -> None:
    state = session.draft.state(name)
    pieces = few_rows.pieces_of_list(state, rows)
    _load_rest(session, name, few_rows.write_few(session, name, pieces, most_inserts(state)))


def load_pieces(
    session: Session,
    name: str,
    pieces: Iterator[Piece],
    method: str,
    fill: float | None,
    progress: Progress | None,
) -> LoadResult:
    """Rows go in place only where the caller has said nothing of how pages are to be written."""
    state = session.draft.state(name)
    head = Head(0, 0, 0, pieces)
    # An R*-tree and a heap have their own quick ways with a few rows.
    is_merged = state.plan.tree.ordered and not state.definition.kind.numbers_rows
    if is_merged and method == "auto" and fill is None and progress is None:
        head = few_rows.write_few(session, name, pieces, most_inserts(state))
    return _load_rest(session, name, head, method, fill, progress)


def _load_rest(
    session: Session,
    name: str,
    head: Head,
    method: str = "auto",
    fill: float | None = None,
    progress: Progress | None = None,
) -> LoadResult:
    if head.rest is None:
        return LoadResult(head.rows, head.pages_created, head.pages_updated)
    state = session.draft.state(name)
    with new_load(session, state, progress) as bulk:
        bulk.add_vectors(head.rest, head.rows)
        session.draft.tables[name], rest = bulk.into(state, method, fill)
    return LoadResult(
        head.rows + rest.rows,
        head.pages_created + rest.pages_created,
        head.pages_updated + rest.pages_updated,
    )


def delete(session: Session, name: str, where: Where) -> int:
    return _delete(session, name, select(session.pool, session.draft.state(name), where))


def update(session: Session, name: str, where: Where, values: Any) -> int:
    """Rows that may move are deleted and loaded again with their new values."""
    state = session.draft.state(name)
    plan, new = state.plan, NewValues(state.definition, values)
    selector = select(session.pool, state, where)
    if not new.move_rows:
        return _update_in_place(session, name, selector, new)
    reader = Reader(session.pool, plan, state.root, selector, plan.all_columns)
    with new_load(session, state) as load:
        for rows in reader:
            load.add_vectors(new.whole_rows(rows._vectors()))
        count = _delete(session, name, selector)
        session.draft.tables[name] = load.into(session.draft.state(name))[0]
    return count


def _update_in_place(session: Session, name: str, selector: Selector, new: NewValues) -> int:
    state = session.draft.state(name)
    tree, fill = state.plan.tree, state.definition.options.fill
    root, count = operations.update(
        tree, session.writer, state.root, selector, fill, new.stored_columns, new.batches
    )
    if count:  # new text counts towards the next codebook
        session.draft.tables[name] = state.changed(root, state.added + count * new.has_text)
    return count


def _delete(session: Session, name: str, selector: Selector) -> int:
    state = session.draft.state(name)
    after = session.draft.tables[name] = without_rows(session, state, selector)
    return state.root.rows - after.root.rows

"""Insert, load, update and delete, inside the transaction of their call.

Beyond the rows that go in place, each is made of two bulk changes at most: a delete of the rows
that a selector wants, and a load.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ubtree.catalog.definition import Definition
from ubtree.columns.base import brief, build_vector
from ubtree.columns.schema import restate
from ubtree.columns.vector import Storage, Stored, Vector
from ubtree.indexes.access_paths import select
from ubtree.query.conditions import Where
from ubtree.query.reading import Reader
from ubtree.session.transactions import Session
from ubtree.trees.selector import Selector
from ubtree.write import few_rows
from ubtree.write.changes import new_load, without_rows
from ubtree.write.few_rows import Head, most_inserts
from ubtree.write.load import LoadResult, Piece, Progress

UPDATE_BYTES = 4 << 20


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
    """The rows may move, so they are deleted and loaded again with their new values."""
    state = session.draft.state(name)
    plan, stored = state.plan, _stored_values(state.definition, values)
    selector = select(session.pool, state, where)
    reader = Reader(session.pool, plan, state.root, selector, plan.all_columns)
    with new_load(session, state) as load:
        for rows in reader:
            load.add_vectors(_with_values(state.definition, rows._vectors(), stored))
        count = _delete(session, name, selector)
        session.draft.tables[name] = load.into(session.draft.state(name))[0]
    return count


def _delete(session: Session, name: str, selector: Selector) -> int:
    state = session.draft.state(name)
    after = session.draft.tables[name] = without_rows(session, state, selector)
    return state.root.rows - after.root.rows


def _stored_values(definition: Definition, values: Any) -> dict[int, Stored | None]:
    if not isinstance(values, Mapping):
        raise TypeError(f"values is a dict from column to new value, not {brief(values)}")
    stored = {}
    for name, value in values.items():
        column = definition.position(name)
        try:
            stored[column] = definition.schema[column].type.store(value)
        except (TypeError, ValueError) as error:
            raise restate(error, f"column {brief(name)}: {error}") from None
    return stored


def _with_values(
    definition: Definition, vectors: list[Vector], stored: Mapping[int, Stored | None]
) -> Iterator[list[Vector]]:
    """The rows with their new values, in pieces that stay small however long those are."""
    size = sum(len(value) for value in stored.values() if isinstance(value, bytes))
    step, rows = max(1, UPDATE_BYTES // (1 + size)), vectors[0].rows
    for start in range(0, rows, step):
        stop = min(rows, start + step)
        piece = [vector.slice(start, stop) for vector in vectors]
        for column, value in stored.items():
            piece[column] = _repeated(definition.schema[column].type.storage, value, stop - start)
        yield piece


def _repeated(storage: Storage, value: Stored | None, count: int) -> Vector:
    values, nulls, offsets = build_vector(storage, [value])
    return Vector(
        np.tile(values, count),
        None if nulls is None else np.ones(count, bool),
        None if offsets is None else np.arange(count + 1, dtype=np.int64) * len(values),
    )

"""The rows of one call: a few go into their pages one by one, and more make a bulk change.

A bulk change encodes each page that it touches anew, which pays only if a page gets many rows.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ubtree.columns.batch import Batch
from ubtree.indexes.table_state import TableState
from ubtree.session.transactions import Session
from ubtree.trees.sort.external_sort import BLOCK_BYTES
from ubtree.write.load import Piece, Progress, add_piece, rows_in, sort_memory
from ubtree.write.row_values import batches_of_rows, check_extents
from ubtree.write.single_row import write_rows

MOST_INSERTS = 256
MOST_UPSERTS = 1024  # whose bulk change is a search, a delete and a load


class Head(NamedTuple):
    """What was written in place, and the rows that are left for a bulk change, if any."""

    rows: int
    pages_created: int
    pages_updated: int
    rest: Iterator[Piece] | None


def pieces_of_list(state: TableState, rows: list[Any]) -> Iterator[Piece]:
    return batches_of_rows(state.plan, rows, BLOCK_BYTES)


def pieces_of_data(
    session: Session, state: TableState, data: Any, progress: Progress | None, **options: Any
) -> Iterator[Piece]:
    from ubtree.interop.sources import read

    memory = sort_memory(session) // 2
    return read(data, state.definition.schema, progress=progress, memory=memory, **options)[1]


def most_inserts(state: TableState) -> int:
    """Rows that would fill much of a page are better off with the even cuts of a load."""
    return min(MOST_INSERTS, state.plan.tree.leaf.expected_rows // 2)


def write_few(
    session: Session,
    name: str,
    pieces: Iterator[Piece],
    most: int,
    key: tuple[int, ...] | None = None,
) -> Head:
    """Insert or upsert the rows in place if they are no more than `most`, as far as that goes."""
    state = session.draft.state(name)
    few = Batch(state.plan.tree.row_storages)
    for piece in pieces:
        if len(few) + rows_in(piece) > most or few.nbytes > BLOCK_BYTES:
            return Head(0, 0, 0, _chained([piece, few], pieces))
        add_piece(few, piece)
        del piece
    check_extents(state.plan, few, 0, 0)
    done, created, updated = write_rows(session, name, few, key)
    if done == len(few):
        return Head(done, created, updated, None)
    rest = Batch(state.plan.tree.row_storages)
    rest.extend(few, done)
    return Head(done, created, updated, iter([rest]))


def _chained(stack: list[Piece], others: Iterable[Piece]) -> Iterator[Piece]:
    """It keeps no piece that it has given, since the caller's must be free before the next."""
    if not rows_in(stack[-1]):
        stack.pop()
    while stack:
        yield stack.pop()
    yield from others

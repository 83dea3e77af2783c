"""Building a table's tree anew over many commits, beside the one that is in use.

The **shadow** is an internal table with the new definition. It gets a slice of the rows at a time,
in the order of the old tree, and takes that tree's place when it has them all. Queries never see
it, and nor do writes: each commit compares the pages that it has replaced with their replacements,
and passes on the difference. Long values stay where they are, and belong to the table.

Of a table with bitmaps, only those are built anew. Its rows never change their numbers.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator

from ubtree.catalog.definition import Definition
from ubtree.catalog.internal_tables import shadow_name
from ubtree.columns.base import brief
from ubtree.columns.batch import Batch
from ubtree.errors import CorruptionError, damaged
from ubtree.indexes.entries import difference, fingerprint, stored_blocks
from ubtree.indexes.located import EntryRemoval
from ubtree.indexes.table_state import TableState
from ubtree.session.transactions import Session
from ubtree.storage.buffer_pool import Pool
from ubtree.storage.overflow import free_blob
from ubtree.trees.address_slices import END, Slice
from ubtree.trees.bulk import operations
from ubtree.trees.selector import Selector
from ubtree.trees.sort.external_sort import Sorter
from ubtree.trees.sort.sorted_rows import Order
from ubtree.trees.tree import Root, Tree
from ubtree.write.load import sort_memory, sorter_for, store_definition

COMPARED_PAGES = 256  # at a time
BINNED_PAGES = 4  # of a heap take as long, and as much room in bitmaps, as one that is copied


def start(session: Session, name: str, new: Definition) -> None:
    blob = store_definition(session, new, None)
    session.draft.tables[shadow_name(name)] = TableState(blob, new, Root(), 0)


def discard(session: Session, name: str) -> None:
    """A damaged one is only forgotten, or its sound table could never be changed again."""
    session.writer.savepoint()
    try:
        shadow = session.draft.state(shadow_name(name))
        for tree, root in shadow.trees():
            _free(session, tree, root)
        free_blob(session.writer, shadow.blob)
    except CorruptionError as error:
        session.writer.rollback()
        lost = f"table {brief(name)} is whole, but its shadow is damaged and its pages stay unused"
        warnings.warn(f"{lost}: {error}", RuntimeWarning, stacklevel=2)
    except BaseException:
        session.writer.rollback()
        raise
    else:
        session.writer.release()
    del session.draft.tables[shadow_name(name)]


def advance(session: Session, name: str, pages: int) -> None:
    """Take in about so many more of the table's data pages, and finish if those are the last."""
    tables = session.draft.tables
    state, shadow = session.draft.state(name), session.draft.state(shadow_name(name))
    step = _next_rows if state.plan.bitmaps is None else _next_bitmaps
    shadow, finished = step(session, state, shadow, pages)
    if finished is None:
        tables[shadow_name(name)] = shadow
    else:
        free_blob(session.writer, state.blob)
        tables[name] = finished.but(blob=shadow.blob, definition=shadow.definition)
        del tables[shadow_name(name)]


def _next_rows(
    session: Session, state: TableState, shadow: TableState, pages: int
) -> tuple[TableState, TableState | None]:
    tree, low = state.plan.tree, _copied(shadow)
    high = Slice(tree, low, END).end_after(session.pool, state.root, pages)
    root = with_rows(session, shadow, _rows(session.pool, tree, state.root, low, high))
    if high < END:
        return shadow.but(root=root, statistics={"high": high >> 64, "low": high % 2**64}), None
    if root.rows != state.root.rows:
        raise damaged(shadow.blob.page, "the new tree defined here has not the rows of its table")
    _free(session, tree, state.root)
    return shadow, state.but(root=root, added=state.added + shadow.added)


def _next_bitmaps(
    session: Session, state: TableState, shadow: TableState, pages: int
) -> tuple[TableState, TableState | None]:
    bitmaps, writer = shadow.plan.bitmaps, session.writer
    assert bitmaps is not None
    rows = BINNED_PAGES * pages * state.plan.tree.leaf.expected_rows
    with sorter_for(session, bitmaps.tree) as records:
        shadow = bitmaps.rebuild_part(writer, state, shadow, rows, records)
    if shadow.statistics["covered"] < state.statistics.get("covered", 0):
        return shadow, None
    _free(session, bitmaps.tree, state.auxiliaries[-1])
    return shadow, state.but(
        auxiliaries=(*state.auxiliaries[:-1], shadow.auxiliaries[-1]),
        statistics=shadow.statistics | {"numbered": state.statistics["numbered"]},
    )


def follow(session: Session, name: str, before: TableState) -> None:
    """Pass on what the transaction has changed in the rows that the shadow has already."""
    state, shadow = session.draft.state(name), session.draft.state(shadow_name(name))
    if state.plan.bitmaps is not None or state.root is before.root:
        return
    pool, tree, marks = session.pool, state.plan.tree, bytes(session.writer.space.free_or_changed())
    # A root that the transaction has not touched lies, with all below it, in the other tree too.
    old, new = (root if marks[root.fields()[0]] else Root() for root in (before.root, state.root))
    low, end = 0, _copied(shadow)
    while low < end:
        rest = Slice(tree, low, end, marks)
        high = min(rest.end_after(pool, root, COMPARED_PAGES) for root in (old, new))
        sides = Batch(tree.row_storages), Batch(tree.row_storages)
        for root, side in zip((old, new), sides, strict=True):
            for rows in _rows(pool, tree, root, low, high, marks):
                side.extend(rows)
        _replace_rows(session, name, *sides)
        low = high


def follow_moves(session: Session, name: str, before: TableState, rows: Batch) -> None:
    """These rows have got new addresses, which may lie on the other side of what is copied."""
    end = _copied(session.draft.state(shadow_name(name)))
    if end and len(rows):
        trees = before.plan.tree, session.draft.state(name).plan.tree
        sides = [Batch(tree.row_storages) for tree in trees]
        for tree, side in zip(trees, sides, strict=True):
            Slice(tree, 0, end).keep(rows, side)
        _replace_rows(session, name, *sides)


def _replace_rows(session: Session, name: str, old: Batch, new: Batch) -> None:
    shadow, (removed, added) = session.draft.state(shadow_name(name)), difference(old, new)
    shadow = shadow.but(root=_without_rows(session, shadow, removed))
    session.draft.tables[shadow_name(name)] = shadow.but(root=with_rows(session, shadow, [added]))


def agrees(pool: Pool, state: TableState, shadow: TableState) -> bool:
    """Whether the shadow has just the rows that it should."""
    own = stored_blocks(pool, shadow.plan.tree, shadow.root)
    end = 0 if state.plan.bitmaps is not None else _copied(shadow)
    wanted = _rows(pool, state.plan.tree, state.root, 0, end) if end else iter(())
    return (sum(map(fingerprint, own)) - sum(map(fingerprint, wanted))) % 2**64 == 0


def _copied(shadow: TableState) -> int:
    """The address in the old tree from which on the shadow has no rows."""
    return shadow.statistics.get("high", 0) << 64 | shadow.statistics.get("low", 0)


def _rows(
    pool: Pool, tree: Tree, root: Root, low: int, high: int, marks: bytes | None = None
) -> Iterator[Batch]:
    part = Slice(tree, low, high, marks)
    for block in stored_blocks(pool, tree, root, part):
        part.keep(block, rows := Batch(tree.row_storages))
        yield rows


def with_rows(session: Session, shadow: TableState, blocks: Iterable[Batch]) -> Root:
    """Its tree with these stored rows, which keep their long values."""
    tree, fill = shadow.plan.tree, shadow.definition.options.fill
    with Sorter(tree, sort_memory(session), session.folder) as rows:
        rows.sampling = False
        for block in blocks:
            rows.batch.extend(block)
            rows.added()
        if not len(rows):
            return shadow.root
        return operations.add(
            tree, session.writer, shadow.root, rows, fill, "incremental", bool
        ).root


def _without_rows(session: Session, shadow: TableState, rows: Batch) -> Root:
    if not len(rows):
        return shadow.root
    tree, fill = shadow.plan.tree, shadow.definition.options.fill
    ordered = next(Order(tree, rows, False).blocks(len(rows), Batch(tree.row_storages)))
    doomed = EntryRemoval(tree, ordered)
    root = operations.delete(tree, session.writer, shadow.root, doomed, fill, moving=True)
    if root.rows != shadow.root.rows - len(rows):
        raise damaged(shadow.blob.page, "the new tree defined here lacks rows of its table")
    return root


def _free(session: Session, tree: Tree, root: Root) -> None:
    operations.delete(tree, session.writer, root, Selector(), 1.0, moving=True)

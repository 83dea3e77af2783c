"""Shrinking the file: pages at its end move into free ones, and the end is cut off."""

from __future__ import annotations

from ubtree.catalog.internal_tables import shadowed
from ubtree.catalog.tables import Catalog
from ubtree.errors import Error
from ubtree.indexes.table_state import TableState
from ubtree.session.transactions import Session
from ubtree.storage.overflow import blob_pages
from ubtree.trees.bulk import operations
from ubtree.write.load import store_definition
from ubtree.write.upkeep import discard_shadows

MOST_ROUNDS = 8
# A commit closes gaps of at least so many pages, and this part of the file.
LEAST_GAP, GAP_SHARE = 16, 10


def compact(session: Session) -> int:
    """Move pages forward by ordinary commits, then cut the file. Readers keep what they need."""
    if session.in_transaction:
        raise Error("compact() commits as it goes, so it cannot be part of a transaction")
    _read_definitions(session)
    with session:
        before = session.pool.file.size()
        with session.change():
            session.skips_upkeep = True
            discard_shadows(session)
        pages = _age(session)
        for _ in range(MOST_ROUNDS):
            if not _move_forward(session):
                break
            pages, previous = _age(session), pages
            if pages >= previous:
                break
        with session.change():
            session.pager.shorten_file()
        return max(0, before - session.pool.file.size())


def _read_definitions(session: Session) -> None:
    """Refuse a table that cannot be moved before the first commit, and leave nothing pinned."""
    with session as catalog:
        for name in catalog.tables:
            catalog.state(name)


def _age(session: Session) -> int:
    """Commit until what was freed lies behind both meta pages; return the pages then left."""
    for _ in range(3):
        with session.change():
            session.compacting = True
    return session.snapshot.pages


def _move_forward(session: Session) -> bool:
    with session.change() as catalog:
        session.skips_upkeep, space = True, session.writer.space
        boundary = space.pages - space.ready_pages
        if not space.ready_pages or space.is_end_held():
            return False
        _relocate(session, catalog, list(catalog.tables), boundary)
        return space.changed


def close_gaps(session: Session, catalog: Catalog, committed: Catalog) -> None:
    """Just before a commit. If the transaction has grown the file and then freed much of it, as
    when it wrote a table anew, its own pages at the end move forward. No older page does."""
    space = session.writer.space
    if space.ready_pages < max(LEAST_GAP, space.pages // GAP_SHARE):
        return
    boundary = max(space.pages - space.ready_pages, committed.snapshot.pages)
    if space.pages - boundary >= LEAST_GAP:
        changed = [n for n in catalog.tables.differences(committed.tables) if n in catalog.tables]
        _relocate(session, catalog, changed, boundary)


def _relocate(session: Session, catalog: Catalog, names: list[str], boundary: int) -> None:
    for name in names:
        if shadowed(name) is not None:  # its long values are not its own to move
            continue
        state = catalog.state(name)
        root, *auxiliaries = (
            operations.relocate(tree, session.writer, old, boundary) for tree, old in state.trees()
        )
        state = with_definition_before(session, state, boundary)
        catalog.tables[name] = state.but(root=root, auxiliaries=auxiliaries)


def with_definition_before(session: Session, state: TableState, boundary: int) -> TableState:
    if blob_pages(session.pool, state.blob).stop <= boundary:
        return state
    return state.but(blob=store_definition(session, state.definition, state.blob))

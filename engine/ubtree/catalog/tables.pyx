"""The tables of one commit, or of the transaction that builds on it.

A logged commit stores the entries of the tables that it changed. So does a checkpoint, for all that
have changed since the catalog was last written whole, while they fit in its meta page.
"""

cimport cython
from libc.stdint cimport uint64_t

from ubtree.catalog.stored_form cimport encode_entries
from ubtree.storage.log_records cimport Record
from ubtree.trees.tree cimport Root

import json

from ubtree.catalog.definition import Definition
from ubtree.catalog.definition_runs import read_definition
from ubtree.catalog.internal_tables import is_internal, shadowed
from ubtree.catalog.unloading import unload_excess
from ubtree.columns.base import brief
from ubtree.columns.schema import listing
from ubtree.errors import damaged
from ubtree.storage.meta import INLINE_CATALOG
from ubtree.storage.overflow import Blob, read_blob
from ubtree.storage.page import PageType

MAX_NAME_BYTES = 1024
# What parsing may raise on a page that has a right checksum and wrong content.
MALFORMED = (ValueError, TypeError, LookupError, ArithmeticError, RecursionError, AttributeError)


cdef enum:
    MOST_OUTDATED = 32  # more entries never fit in a meta page


@cython.final
cdef class Catalog:
    def __cinit__(self, Pool pool not None, Snapshot snapshot not None, StateMap tables not None):
        self.pool = pool
        self.snapshot = snapshot
        self.tables = tables

    cpdef TableState state(self, name):
        cdef TableState state = self.tables.get(name)
        if state is None:
            names = sorted([each for each in self.tables if not is_internal(each)])
            known = f"there are {listing(names)}" if names else "there is none"
            raise KeyError(f"no table {brief(name)}; {known}")
        if state.plan is None:
            self.make_room()
            raw = read_definition(self.pool, state.blob)
            try:
                definition = Definition.from_bytes(raw, self.pool.page_size)
                definition.check_state(state.root, state.auxiliaries, state.statistics)
                plan = definition.plan
                if state.plan is None:  # else another thread was quicker, and is using its own
                    state.definition, state.plan = definition, plan
            except MALFORMED as error:
                raise damaged(
                    state.blob.page, f"the table defined here is malformed: {brief(error)}"
                ) from None
        return state

    def make_room(self):
        """Before a definition is loaded or made, unload others if there are too many."""
        maps = [self.tables] if self.base is None else [self.base, self.tables]
        unload_excess(self.pool, self.pool.frames.capacity * self.pool.page_size, maps)

    cdef Catalog draft(self):
        cdef Catalog draft = Catalog.__new__(Catalog, self.pool, self.snapshot, self.tables.copy())
        draft.base = self.tables
        return draft

    cdef Catalog followed_by(self, StateMap tables, list changed):
        cdef Catalog catalog = Catalog.__new__(Catalog, self.pool, self.snapshot, tables)
        catalog.outdated = with_names(self.outdated, changed)
        return catalog

    cdef tuple for_checkpoint(self, bint whole):
        if not (whole or self.outdated is None or len(self.tables) <= len(self.outdated)):
            changes = encode_entries(self.tables, sorted(self.outdated))
            if len(changes) <= INLINE_CATALOG:
                return None, changes
        raw = encode_entries(self.tables, self.tables)
        self.outdated = frozenset() if len(raw) > INLINE_CATALOG else None
        return raw, b""


cdef frozenset with_names(frozenset outdated, names):
    if outdated is None or outdated.issuperset(names):
        return outdated
    outdated = outdated.union(names)
    return outdated if len(outdated) <= MOST_OUTDATED else None


cpdef Catalog read_catalog(Pool pool, Snapshot snapshot, Catalog previous=None):
    """With `previous`, another commit of the same pool, only what has changed is read."""
    cdef Catalog catalog
    cdef Record record
    cdef Py_ssize_t first = 0, at
    if (
        previous is not None and previous.snapshot.log is snapshot.log
        and previous.snapshot.length <= snapshot.length
    ):
        if previous.snapshot.length == snapshot.length:
            return previous
        catalog = Catalog(pool, snapshot, previous.tables.copy())
        first, catalog.outdated = previous.snapshot.length, previous.outdated
    else:
        catalog = read_checkpoint(pool, snapshot, previous)
    changes = {}
    for at in range(snapshot.length - 1, first - 1, -1):
        record = snapshot.log.records[at]
        page = snapshot.log.page_of(record.first_block)
        for name, entry in parse(record.catalog, page).items():
            changes.setdefault(name, (entry, page))
    for name, (entry, page) in changes.items():
        apply_entry(catalog, name, entry, page, previous)
    catalog.outdated = with_names(catalog.outdated, changes)
    return catalog


cdef Catalog read_checkpoint(Pool pool, Snapshot snapshot, Catalog previous):
    meta, slot = snapshot.log.meta, snapshot.log.slot
    changes, raw = parse(meta.catalog_changes, slot), meta.catalog
    cdef Catalog catalog = Catalog(pool, snapshot, StateMap({}))
    if (
        previous is not None and previous.outdated is not None
        and previous.snapshot.log.meta.catalog == raw and previous.outdated.issubset(changes)
    ):
        catalog.tables = previous.tables.copy()
    else:
        page = slot if isinstance(raw, bytes) else raw.page
        stored = raw if isinstance(raw, bytes) else read_blob(pool, PageType.CATALOG_PAGE, raw)
        catalog.tables = StateMap({
            name: state_of(catalog, name, entry, page, previous)
            for name, entry in parse(stored, page).items()
        })
    for name, entry in changes.items():
        apply_entry(catalog, name, entry, slot, previous)
    catalog.outdated = None if isinstance(raw, bytes) else frozenset(changes)
    return catalog


cdef dict parse(bytes raw, page):
    if not raw:
        return {}
    try:
        entries = json.loads(raw)
        if not isinstance(entries, dict):
            raise ValueError("it is no JSON object")
        return entries
    except MALFORMED as error:
        raise malformed(page, error) from None


cdef int apply_entry(Catalog catalog, name, entry, page, Catalog previous) except -1:
    if entry is not None:
        catalog.tables[name] = state_of(catalog, name, entry, page, previous)
    elif name in catalog.tables:
        del catalog.tables[name]
    return 0


cdef TableState state_of(Catalog catalog, name, entry, page, Catalog previous):
    """A definition that `previous` has loaded is not read again."""
    cdef TableState known = None if previous is None else previous.tables.get(name)
    cdef Root root, each
    cdef uint64_t most_rows = catalog.snapshot.pages * catalog.pool.page_size
    try:
        check_name(shadowed(name) or name)
        blob, added = Blob(*entry["definition"]), entry["added"]
        if not all([type(n) is int and 0 <= n < 2**62 for n in (*blob, added)]):
            raise ValueError("a number is out of range")
        root = Root(*entry["root"])
        auxiliaries = [Root(*stored) for stored in entry.get("companions", ())]
        if max(blob.page, blob.nonce) >= 2**32 or any(
            [each.rows > most_rows for each in (root, *auxiliaries)]
        ):
            raise ValueError("a number is out of range")
        statistics = entry.get("facts", {})
        if not all([type(statistic) is int for statistic in statistics.values()]):
            raise ValueError("a statistic is no integer")
        definition = None
        if known is not None and known.plan is not None and known.blob == blob:
            definition = known.definition
            definition.check_state(root, auxiliaries, statistics)
        return TableState(blob, definition, root, added, auxiliaries, statistics)
    except MALFORMED as error:
        raise malformed(page, error) from None


cdef object malformed(page, error):
    return damaged(page, f"the catalog here is malformed: {brief(error)}")


def check_name(name):
    if not isinstance(name, str):
        raise TypeError(f"a table name must be a str, not {brief(name)}")
    if not 0 < len(name[:MAX_NAME_BYTES + 1].encode()) <= MAX_NAME_BYTES:
        raise ValueError(f"a table name has 1 to {MAX_NAME_BYTES} bytes, unlike {brief(name)}")

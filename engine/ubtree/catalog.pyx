"""The tables of one commit, or of the transaction that builds on it."""

cimport cython

from ubtree.trees.tree cimport KEY_ORDER

import json

from ubtree.columns.base import brief
from ubtree.columns.schema import listing
from ubtree.definition import Definition
from ubtree.errors import damaged
from ubtree.storage.overflow import Blob, read_blob
from ubtree.storage.page import PageType

MAX_NAME_BYTES = 1024
# What parsing may raise on a page that has a right checksum and wrong content.
MALFORMED = (ValueError, TypeError, LookupError, ArithmeticError, RecursionError, AttributeError)


@cython.final
@cython.freelist(4)
cdef class TableState:
    """One version of a table. A change makes a new one."""

    def __init__(self, blob, definition, Root root not None, int64_t added):
        self.blob = blob
        self.definition = definition
        self.plan = None if definition is None else definition.plan
        self.root = root
        self.added = added

    cpdef bint maps_are_due(self, int64_t more) noexcept:
        """Whether half the rows are new, so that they pay for a look at the key maps."""
        if self.plan.tree.ordering == KEY_ORDER:
            return False
        return self.added + more >= (<int64_t>self.root.rows + more + 1) // 2

    cpdef TableState changed(self, Root root, int64_t added):
        cdef TableState state = TableState.__new__(TableState)
        state.blob, state.definition, state.plan = self.blob, self.definition, self.plan
        state.root, state.added = root, added
        return state


@cython.final
cdef class Catalog:
    def __cinit__(self, Pool pool not None, snapshot, dict tables not None):
        self.pool = pool
        self.snapshot = snapshot
        self.tables = tables

    cpdef TableState state(self, name):
        cdef TableState state = self.tables.get(name)
        if state is None:
            known = f"there are {listing(sorted(self.tables))}" if self.tables else "there is none"
            raise KeyError(f"no table {brief(name)}; {known}")
        if state.plan is None:
            raw = read_blob(self.pool, PageType.CATALOG_PAGE, state.blob)
            try:
                state.definition = Definition.from_bytes(raw, self.pool.page_size)
                state.plan = state.definition.plan
            except MALFORMED as error:
                raise damaged(
                    state.blob.page, f"the table defined here is malformed: {brief(error)}"
                ) from None
        return state

    def to_bytes(self):
        cdef TableState state
        entries = {
            name: {"definition": state.blob, "root": state.root.fields(), "added": state.added}
            for name, state in self.tables.items()
        }
        return json.dumps(entries, separators=(",", ":")).encode() if entries else b""


def read_catalog(Pool pool not None, snapshot, Catalog previous=None):
    """Definitions that `previous` has loaded are not read again."""
    cdef TableState state
    known = {} if previous is None else {
        state.blob: state.definition for state in previous.tables.values() if state.plan is not None
    }
    meta = snapshot.meta
    raw = meta.catalog
    if not isinstance(raw, bytes):
        raw = read_blob(pool, PageType.CATALOG_PAGE, raw)
    tables = {}
    try:
        for name, entry in json.loads(raw or b"{}").items():
            check_name(name)
            blob = Blob(*entry["definition"])
            if not all([type(n) is int and 0 <= n < 2**62 for n in (*blob, entry["added"])]):
                raise ValueError("a number is out of range")
            root = Root(*entry["root"])
            if max(blob.page, blob.nonce) >= 2**32 or root.rows > meta.pages * meta.page_size:
                raise ValueError("a number is out of range")
            tables[name] = TableState(blob, known.get(blob), root, entry["added"])
    except MALFORMED as error:
        page = getattr(meta.catalog, "page", meta.generation % 2)
        raise damaged(page, f"the catalog here is malformed: {brief(error)}") from None
    return Catalog(pool, snapshot, tables)


def check_name(name):
    if not isinstance(name, str):
        raise TypeError(f"a table name must be a str, not {brief(name)}")
    if not 0 < len(name[:MAX_NAME_BYTES + 1].encode()) <= MAX_NAME_BYTES:
        raise ValueError(f"a table name has 1 to {MAX_NAME_BYTES} bytes, unlike {brief(name)}")

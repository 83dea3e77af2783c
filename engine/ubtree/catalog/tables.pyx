"""The tables of one commit, or of the transaction that builds on it."""

cimport cython

from ubtree.trees.tree cimport Root

import json
from json.encoder import encode_basestring_ascii as quoted

from ubtree.catalog.definition import Definition
from ubtree.catalog.definition_runs import read_definition
from ubtree.catalog.internal_tables import is_internal
from ubtree.catalog.unloading import unload_excess
from ubtree.columns.base import brief
from ubtree.columns.schema import listing
from ubtree.errors import damaged
from ubtree.storage.overflow import Blob, read_blob
from ubtree.storage.page import PageType

MAX_NAME_BYTES = 1024
# What parsing may raise on a page that has a right checksum and wrong content.
MALFORMED = (ValueError, TypeError, LookupError, ArithmeticError, RecursionError, AttributeError)


@cython.final
cdef class Catalog:
    def __cinit__(self, Pool pool not None, snapshot, dict tables not None):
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
            unload_excess(self.pool, self.pool.frames.capacity * self.pool.page_size, self.tables)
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

    def to_bytes(self):
        entries = [f"{quoted(name)}:{stored_form(state)}" for name, state in self.tables.items()]
        return f"{{{','.join(entries)}}}".encode() if entries else b""


cdef str stored_form(TableState state):
    """As JSON, but for the statistics without its encoder, which is slow beside a small commit."""
    cdef Root root
    page, nonce, epoch, length = state.blob
    text = (
        f'"definition":[{page},{nonce},{epoch},{length}],'
        f'"root":{stored_root(state.root)},"added":{state.added}'
    )
    if state.auxiliaries:
        text += f',"companions":[{",".join([stored_root(root) for root in state.auxiliaries])}]'
    if state.statistics:
        text += f',"facts":{json.dumps(state.statistics, separators=(",", ":"))}'
    return f"{{{text}}}"


cdef str stored_root(Root root):
    return f"[{root.ref.page},{root.ref.nonce},{root.ref.epoch},{root.height},{root.rows}]"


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
            root, *auxiliaries = [Root(*r) for r in (entry["root"], *entry.get("companions", ()))]
            rows = max([each.rows for each in (root, *auxiliaries)])
            if max(blob.page, blob.nonce) >= 2**32 or rows > meta.pages * meta.page_size:
                raise ValueError("a number is out of range")
            statistics = entry.get("facts", {})
            if not all([type(statistic) is int for statistic in statistics.values()]):
                raise ValueError("a statistic is no integer")
            if (definition := known.get(blob)) is not None:
                definition.check_state(root, auxiliaries, statistics)
            tables[name] = TableState(
                blob, definition, root, entry["added"], auxiliaries, statistics
            )
    except MALFORMED as error:
        page = getattr(meta.catalog, "page", meta.generation % 2)
        raise damaged(page, f"the catalog here is malformed: {brief(error)}") from None
    return Catalog(pool, snapshot, tables)


def check_name(name):
    if not isinstance(name, str):
        raise TypeError(f"a table name must be a str, not {brief(name)}")
    if not 0 < len(name[:MAX_NAME_BYTES + 1].encode()) <= MAX_NAME_BYTES:
        raise ValueError(f"a table name has 1 to {MAX_NAME_BYTES} bytes, unlike {brief(name)}")

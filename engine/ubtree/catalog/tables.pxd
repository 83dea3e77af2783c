from ubtree.catalog.state_map cimport StateMap
from ubtree.indexes.table_state cimport TableState
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.commit_log cimport Snapshot


cdef class Catalog:
    cdef public StateMap tables
    cdef readonly Snapshot snapshot
    cdef Pool pool
    cdef StateMap base  # for a transaction's draft, the tables of the commit that it builds on
    # For a commit, the tables that have changed since the catalog was last written whole. None if
    # the next checkpoint is to write it whole in any case.
    cdef frozenset outdated

    cpdef TableState state(self, name)
    cdef Catalog draft(self)
    # The next commit, but for its snapshot.
    cdef Catalog followed_by(self, StateMap tables, list changed)
    # The whole catalog, or None to keep the stored one, and the changes beside it.
    cdef tuple for_checkpoint(self, bint whole)


cpdef Catalog read_catalog(Pool pool, Snapshot snapshot, Catalog previous=*)

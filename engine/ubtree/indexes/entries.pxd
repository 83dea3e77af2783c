from libc.stdint cimport uint32_t, uint64_t

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport Rowset
from ubtree.curves.zorder cimport MAX_AXES
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.stats cimport DATA, INDEX, Counters, add_counters
from ubtree.trees.tree cimport MAX_TIE_COLUMNS, Tree


# Some columns of a tree's rows, with text cut short, so that it never needs an overflow page.
cdef class Excerpt:
    cdef readonly tuple columns
    cdef readonly tuple cuts  # for each column, the most bytes that are kept of a text

    # Append the excerpt of the rows from `start` on.
    cpdef take(self, Pool pool, Batch target, Batch rows, Py_ssize_t start)
    # The same, adding the reads of long values to `total` and not to the pool's counters.
    cdef int take_counting(
        self, Pool pool, Batch target, Batch rows, Py_ssize_t start, Counters* total
    ) except -1


# A B+-tree with an entry for each row of a table: the key columns, then the locator. That is
# the row's values on the axes of the table's tree, which no split and no new key map changes.
cdef class Index:
    cdef readonly Tree tree
    cdef readonly Excerpt excerpt
    cdef readonly tuple key_columns
    cdef dict places  # from a column of the table to that of an entry
    # The column of an entry that holds each axis, and after those its other columns.
    cdef int locator[MAX_AXES + MAX_TIE_COLUMNS]
    cdef bytes locator_storages  # of the axes, and an address
    # If an entry has the table's tie columns: all of it in the order of `locator`. Else None.
    cdef Excerpt long_locator
    cdef bytes long_locator_storages


cdef struct Copies:
    uint32_t row  # plus one; 0 in an empty slot
    uint32_t left


# A multiset of entries, in a hash table.
cdef class Tally:
    cdef Batch batch
    cdef Copies* slots
    cdef uint64_t mask

    cdef Copies* slot_of(self, const Rowset* rows, Py_ssize_t row) noexcept nogil
    # Remove one copy of a row, if there is one left.
    cdef bint take(self, const Rowset* rows, Py_ssize_t row) noexcept nogil


cdef Tally new_tally(Batch batch, Py_ssize_t start, Py_ssize_t stop)
# Of all but the address.
cdef uint64_t hash_row(const Rowset* rows, Py_ssize_t row) noexcept nogil


cdef inline void add_index_reads(Counters* total, const Counters* walk) noexcept:
    """The leaves of an index only lead to data, so they count as index pages."""
    cdef Counters part = walk[0]
    part.logical_reads[<int>INDEX] += part.logical_reads[<int>DATA]
    part.physical_reads[<int>INDEX] += part.physical_reads[<int>DATA]
    part.logical_reads[<int>DATA] = part.physical_reads[<int>DATA] = 0
    part.false_data_reads = part.rows_examined = 0
    add_counters(total, &part, 1)

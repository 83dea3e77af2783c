from libc.stdint cimport uint8_t, uint64_t

from ubtree.curves.zorder cimport MAX_AXES
from ubtree.native cimport Address
from ubtree.storage.rowset cimport Rowset
from ubtree.trees.tree cimport Tree


# What an index entry says of the rows below it. An axis with only nulls has low > high.
cdef struct Summary:
    Address first
    Address last
    uint64_t rows
    uint64_t flags
    uint64_t lows[MAX_AXES]
    uint64_t highs[MAX_AXES]


cdef void summarise_rows(
    Tree tree, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop, Summary* summary
) noexcept nogil
cdef void summarise_entries(Tree tree, const uint8_t* page, Summary* summary) noexcept nogil

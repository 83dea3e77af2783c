from libc.stdint cimport uint8_t, uint32_t, uint64_t

from ubtree.native cimport Address
from ubtree.storage.rowset cimport Rowset
from ubtree.trees.tree cimport Tree


# What an index entry says of the rows below it. A dimension with only nulls has low > high.
cdef struct Summary:
    Address first
    Address last
    uint64_t rows
    uint32_t flags
    uint64_t lows[16]
    uint64_t highs[16]


cdef void summarise_rows(
    Tree tree, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop, Summary* summary
) noexcept nogil
cdef void summarise_entries(Tree tree, const uint8_t* page, Summary* summary) noexcept nogil

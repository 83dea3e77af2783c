from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from ubtree.columns.rowset cimport Rowset
from ubtree.curves.zorder cimport MAX_AXES
from ubtree.native cimport Address
from ubtree.storage.page cimport Ref
from ubtree.trees.tree cimport FULL, MAX_ZONES, Tree


# What an index entry says of the rows below it. An axis with only nulls has low > high.
cdef struct Summary:
    Address first
    Address last
    uint64_t rows
    uint64_t flags
    uint64_t lows[MAX_AXES]
    uint64_t highs[MAX_AXES]
    uint32_t zone_lows[MAX_ZONES]
    uint32_t zone_highs[MAX_ZONES]


cdef inline uint16_t stored_fill(double load) noexcept nogil:
    return <uint16_t>(min(load, 1) * FULL + 0.5)


cdef void summarise_rows(
    Tree tree, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop, Summary* summary
) noexcept nogil
# Add to the summary of a data page's rows what depends on their encoding.
cdef void summarise_encoding(Tree tree, const uint8_t* page, Summary* summary) noexcept nogil
cdef void summarise_entries(Tree tree, const uint8_t* page, Summary* summary) noexcept nogil
# Complete the next entry, for which room is reserved and which has its separator if it needs one.
cdef void put_entry(
    Tree tree, Rowset* entries, const Ref* child, const Summary* summary, double load
) noexcept nogil

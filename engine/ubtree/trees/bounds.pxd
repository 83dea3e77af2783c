from libc.stdint cimport uint8_t, uint64_t

from ubtree.columns.rowset cimport BYTES, Text, compare_texts
from ubtree.curves.zorder cimport MAX_AXES
from ubtree.native cimport Address
from ubtree.trees.selector cimport Node
from ubtree.trees.tree cimport KEY_BYTES, Tree


cdef struct Part:
    bint missing  # null or NaN, which sort last
    bint whole  # else the separator ends within this value, and says nothing of later axes
    uint64_t ordinal
    Text text

# Rows compare with it axis by axis. Beyond `count` parts, it sets no limit.
cdef struct Limit:
    Part parts[MAX_AXES]
    int count
    bint strict  # an upper limit that no row reaches on its last axis
    uint8_t texts[KEY_BYTES + 16]


# The limits of the rows below an entry. `upper` is the highest address there. On a curve they
# hold only if that is also the lowest.
cdef void read_limits(
    Tree tree, const uint8_t* page, Py_ssize_t entry, Address upper, Limit* low, Limit* high
) noexcept nogil


cdef inline bint is_one_value(int storage, const Part* a, const Part* b) noexcept nogil:
    """Whether two limits, of which either may be NULL, leave their axis just one value."""
    if a == NULL or b == NULL or not (a.whole and b.whole) or a.missing != b.missing:
        return False
    if a.missing:
        return True
    return compare_texts(a.text, b.text) == 0 if storage == BYTES else a.ordinal == b.ordinal


# For each axis: ordinals within the column's range, or for text positions under its key map.
# They say nothing of null and NaN. A low above its high means that there is no other value.
cdef struct Bounds:
    uint64_t lows[MAX_AXES]
    uint64_t highs[MAX_AXES]
    uint64_t flags  # as in an index entry


# Bounds that enclose the values below `child`, which is an entry of this index page.
cdef void entry_bounds(
    Tree tree, const uint8_t* page, const Node* child, Bounds* bounds
) noexcept nogil

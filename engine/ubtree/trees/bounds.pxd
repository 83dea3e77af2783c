# What an index entry of any kind of tree says about the values below it.

from libc.stdint cimport uint8_t, uint64_t

from ubtree.curves.zorder cimport MAX_AXES
from ubtree.trees.selector cimport Node
from ubtree.trees.tree cimport Tree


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

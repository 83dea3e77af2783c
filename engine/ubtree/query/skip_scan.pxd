from libc.stdint cimport uint8_t

from ubtree.native cimport Address
from ubtree.query.boxes cimport Box, Overlap
from ubtree.trees.tree cimport Tree


cdef void place_among_keys(Tree tree, Box* box) noexcept nogil
# `upper` is the highest address below the entry.
cdef Overlap overlap_with_keys(
    Tree tree, const Box* box, const uint8_t* page, Py_ssize_t entry, Address upper
) noexcept nogil

from libc.stdint cimport uint8_t

from ubtree.curves.zorder cimport Corners
from ubtree.native cimport Address
from ubtree.query.filter cimport Term
from ubtree.trees.selector cimport Node
from ubtree.trees.tree cimport Tree


cdef enum Overlap:
    APART = 0
    PARTLY = 1
    INSIDE = 2

# Terms that must all hold.
cdef struct Box:
    Address first  # every matching row has its address from here to `last`
    Address last
    Corners outer  # every matching row has its keys in here
    Corners inner  # every row with its keys in here matches
    Term* terms
    Py_ssize_t count
    Py_ssize_t family  # boxes of one family differ only in their hints
    bint has_inner
    bint all_indexed
    bint any_indexed
    bint any_zoned


# Fill in all but the terms. False if no row can match.
cdef bint place_box(Tree tree, Box* box) noexcept nogil
# How the rows below an entry of the index page `parent` can lie to the box.
cdef Overlap overlap(
    Tree tree, const Box* box, const uint8_t* page, const Node* parent, Py_ssize_t entry
) noexcept nogil

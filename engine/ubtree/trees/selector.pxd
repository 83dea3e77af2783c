from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from ubtree.native cimport Address
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.page cimport Ref
from ubtree.storage.stats cimport Counters
from ubtree.trees.tree cimport Root


# A page that may hold wanted rows, with what its parent knows of it.
cdef struct Node:
    Ref ref
    Address upper  # no row below has a higher address
    uint64_t rows
    int level
    int entry  # its place in the parent
    int first_box  # the stretch of the selector's boxes that can matter here
    int end_box
    bint inside  # every row below is wanted
    uint32_t settled  # for a data page under one box: the terms that all its rows meet


# Says which rows a walk wants. This base class wants all.
cdef class Selector:
    cdef bint everything
    cdef bint nothing
    cdef bint shareable  # several threads may choose rows at once, of pages in any order
    cdef Counters counters  # what it took to make; the first walk reports them as its own
    cdef bint counted  # whether the number of wanted rows is known without a walk
    cdef uint64_t count

    # Fill `chosen` with the children worth a visit, in order, and return their number.
    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil
    # List the wanted rows of a data page, and return their number.
    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil
    # Whether a chosen child has become needless through the rows chosen since. Only changes ask.
    cdef bint is_spent(self, const Node* node) noexcept nogil


cdef Node root_node(Root root, Selector selector) noexcept nogil
cdef Node child_node(const uint8_t* page, const Node* parent, Py_ssize_t entry) noexcept nogil

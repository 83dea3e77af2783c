from libc.stdint cimport int64_t, uint8_t, uint16_t, uint64_t

from ubtree.columns.rowset cimport Rowset
from ubtree.storage.writer cimport Writer
from ubtree.trees.bulk.cuts cimport Filling
from ubtree.trees.bulk.parallel_pages cimport Segments
from ubtree.trees.tree cimport KEY_BYTES, MAX_HEIGHT, Root, Separator, Tree


# The rows of one data page in the order of the tree, if it has one, with their addresses.
cdef struct Leaf:
    Rowset rows
    Rowset unsorted
    uint64_t* order
    Py_ssize_t order_room


cdef class Builder:
    cdef Tree tree
    cdef Writer writer
    cdef Filling filling
    # What waits to become pages: rows on level 0, index entries above.
    cdef Rowset levels[MAX_HEIGHT + 1]
    cdef int height  # the levels that have been set up
    cdef Separator lead  # the separator before the waiting rows
    cdef uint8_t lead_tail[KEY_BYTES + 16]
    cdef Leaf neighbour
    cdef Segments segments  # None until there are many rows
    cdef bint measured  # the waiting rows, all together, and they have not changed since
    cdef int64_t leaves_written
    cdef int64_t leaves_replaced

    # Before the rows of an old data page: its separator.
    cdef void begin_leaf(self, const Separator* separator) noexcept nogil
    cdef int add_rows(self, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop) except -1 nogil
    # Keep the subtrees below these entries of an index page.
    cdef int add_entries(
        self, const uint8_t* page, Py_ssize_t start, Py_ssize_t stop
    ) except -1 nogil
    cdef int pack(self, int level, bint last) except -1 nogil
    # All that is left of an old page has been added. Only a tree without order need know.
    # The root has no parent.
    cdef int end_page(self, int level, const uint8_t* parent, Py_ssize_t entry) except -1 nogil
    cdef Root finish(self)


cdef int read_leaf(
    Tree tree, Leaf* leaf, const uint8_t* page, const uint16_t* chosen, Py_ssize_t count
) except -1 nogil
# Give the leaf's rows their addresses, and put them in order.
cdef int sort_leaf(Tree tree, Leaf* leaf) except -1 nogil
cdef void free_leaf(Leaf* leaf) noexcept nogil

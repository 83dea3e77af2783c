# An item is what a page holds: on level 0 a row, above it an entry. In memory both kinds have an
# address in an extra, last column, by which they can be sorted.

from libc.stdint cimport int64_t, uint8_t, uint64_t

from ubtree.columns.rowset cimport Rowset, addresses
from ubtree.native cimport join_halves
from ubtree.storage.frames cimport Frame
from ubtree.storage.writer cimport Writer
from ubtree.trees.summary cimport Summary
from ubtree.trees.tree cimport MAX_HEIGHT, Tree


# Items for each level. All zeros is empty.
cdef struct Levels:
    Rowset items[MAX_HEIGHT + 1]
    int height  # no level from here on has been set up


cdef Rowset* on_level(Tree tree, Levels* levels, int level) except NULL nogil
cdef Rowset* emptied(Tree tree, Levels* levels, int level) except NULL nogil
cdef void free_levels(Levels* levels) noexcept nogil

cdef int read_items(
    Tree tree, Rowset* items, const uint8_t* page, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil
cdef void summarise_item(
    Tree tree, const Rowset* items, int level, Py_ssize_t item, Summary* summary
) noexcept nogil
# What the items take of a page, exactly. It corrects the estimates of `load_of`.
cdef double measure_items(
    Tree tree, Writer writer, const Rowset* items, int level, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil
# Put the items in the place of a writable page's, and return the end of those that fit. Only rows
# of a packed page can be left over.
cdef Py_ssize_t fill_page(
    Tree tree, Writer writer, Frame* frame, const Rowset* items, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil
# The same for a new page, whose entry is appended to `entries`.
cdef Py_ssize_t write_page(
    Tree tree, Writer writer, const Rowset* items, int level, Py_ssize_t start, Py_ssize_t stop,
    Rowset* entries,
) except -1 nogil
# The end of the most items from `start` on that take no more than `load` of a page.
cdef Py_ssize_t reach(
    Tree tree, const Rowset* items, int level, Py_ssize_t start, double load
) noexcept nogil


cdef inline int fewest(int level) noexcept nogil:
    """No page holds fewer items."""
    return 2 if level else 1


cdef inline double load(Tree tree, int level, Py_ssize_t count, int64_t heap) noexcept nogil:
    return tree.index.load(count, 0) if level else tree.leaf.load(count, heap)


cdef inline double load_of(
    Tree tree, const Rowset* items, int level, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    return tree.index.load(stop - start, 0) if level else tree.leaf.load_of(items, start, stop)


cdef inline void set_rank(Rowset* items, Py_ssize_t item, uint64_t rank) noexcept nogil:
    """Ties keep their order, so the sort never looks for a key, which an entry lacks."""
    addresses(items)[item] = join_halves(rank, item)

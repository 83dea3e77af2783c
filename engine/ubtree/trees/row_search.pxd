from libc.stdint cimport uint8_t

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport Rowset
from ubtree.curves.zorder cimport MAX_AXES
from ubtree.storage.frames cimport Frame
from ubtree.storage.page cimport Ref
from ubtree.storage.writer cimport Writer
from ubtree.trees.path cimport Path, page_of
from ubtree.trees.summary cimport Summary
from ubtree.trees.tree cimport Root, Tree


cdef enum Finding:
    SEARCH_FAILED = -1
    ABSENT
    FOUND
    UNDECIDED  # it takes a query

# The columns by which a row is recognised.
cdef struct Key:
    int count
    int columns[MAX_AXES]
    bint whole_row  # the row must also have the same bits in all other columns
    bint has_ties  # the row that is sought has its true values in the tree's tie columns


cdef class RowFinder:
    cdef Tree tree
    cdef Writer writer
    cdef Path path  # pinned if a row was found, until the caller releases it
    cdef Py_ssize_t at  # the row's place in its data page
    cdef Batch row  # the same with its values and its address
    cdef const Rowset* sought
    cdef const Key* key
    cdef Summary point  # of the row that is sought, in an R*-tree
    cdef int visits

    # `sought` has the row's values on the axes and in the key, and some value in each other column.
    cdef Finding find(self, Root root, Rowset* sought, const Key* key) except SEARCH_FAILED


# Whether the box of an entry, and what it says of nulls on the axes, allow for these rows.
cdef bint encloses(
    Tree tree, const uint8_t* page, Py_ssize_t entry, const Summary* rows
) noexcept nogil
# Whether the first rows of the two have the same bits in a column.
cdef bint same_cell(const Rowset* a, const Rowset* b, int column) noexcept nogil


cdef inline Frame* fetch(Tree tree, Writer writer, const Ref* ref, int level) except NULL:
    """It keeps the GIL if the page is cached, since releasing it would take longer."""
    cdef Frame* frame = page_of(tree, writer.pool, ref, level, &writer.counters, False)
    if frame == NULL:
        with nogil:
            frame = tree.fetch(writer.pool, ref, level, &writer.counters)
    return frame

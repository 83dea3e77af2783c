from libc.stdint cimport int64_t, uint64_t

from ubtree.columns.rowset cimport Rowset
from ubtree.native cimport SignalTimer
from ubtree.storage.page cimport Ref
from ubtree.storage.writer cimport Writer
from ubtree.trees.rstar.choices cimport Chooser
from ubtree.trees.rstar.items cimport Levels
from ubtree.trees.tree cimport Root, Tree


cdef class Inserter:
    cdef Tree tree
    cdef Writer writer
    cdef Ref ref
    cdef int height
    cdef uint64_t rows
    cdef double reinsert  # the share of an overfull page
    cdef uint64_t reinserted  # a bit for each level that has done so for the current item
    cdef Chooser chooser
    cdef SignalTimer timer
    cdef Levels held  # what a page holds
    cdef Levels arranged  # the same in the order chosen
    cdef Levels evicted  # what waits to be reinserted
    cdef Levels unplaced  # rows for which their packed page had no room after all
    cdef Levels risen  # the entries of new pages
    cdef readonly int64_t pages_created
    cdef readonly int64_t pages_updated
    cdef readonly bint doubtful

    # Add a row, or above level 0 a subtree, which must be no higher than the tree unless that is
    # empty.
    cdef int add(self, const Rowset* items, int level, Py_ssize_t item) except -1 nogil
    cpdef Root root(self)


# All or nothing, also outside a savepoint. None if the key of a unique tree needs a closer look.
cdef Root insert_one(Tree tree, Writer writer, Root root, const Rowset* row)

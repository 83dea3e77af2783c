from ubtree.columns.batch cimport Batch
from ubtree.query.plan cimport Projection
from ubtree.query.rows cimport Rows
from ubtree.storage.buffer_pool cimport Pool
from ubtree.trees.tree cimport Root, Tree


cdef enum Outcome:
    FAILED = -1
    ABSENT = 0
    FOUND = 1
    UNDECIDED = 2  # it takes a query
    UNCACHED = 3


# The memory for finding one key after another, in one thread.
cdef class Lookup:
    # Stands for the plan. To hold the plan itself would keep an unloaded table in memory.
    cdef Projection columns
    cdef bint applies
    cdef Batch key
    cdef Rows found

    cdef Outcome find(self, Pool pool, Tree tree, Root root, tuple key) except FAILED

from ubtree.query.predicate cimport Predicate
from ubtree.storage.batch cimport Batch
from ubtree.trees.tree cimport Tree


# The columns that a query returns.
cdef class Projection:
    cdef readonly object schema
    cdef readonly tuple names
    cdef tuple types
    cdef dict places
    cdef bytes storages
    cdef bytes plain
    cdef int* columns
    cdef int width


cdef class Plan:
    cdef readonly Tree tree
    cdef readonly Projection all_columns
    cdef dict projections

    cdef int position(self, name) except -1
    cpdef Projection project(self, columns)
    cpdef Predicate predicate(self, where)
    cpdef Predicate key_predicate(self, key)
    cpdef fill_row(self, Batch batch, row)

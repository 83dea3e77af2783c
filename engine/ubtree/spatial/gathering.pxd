from ubtree.columns.batch cimport Batch
from ubtree.query.plan cimport Projection
from ubtree.storage.stats cimport Counters


cdef class Gathered:
    cdef Projection projection
    cdef Batch batch
    cdef Counters counters

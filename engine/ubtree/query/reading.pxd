from libc.stdint cimport int64_t

from ubtree.columns.batch cimport Batch
from ubtree.query.plan cimport Plan, Projection
from ubtree.query.rows cimport Rows
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.stats cimport Counters
from ubtree.trees.cursor cimport Cursor
from ubtree.trees.selector cimport Selector
from ubtree.trees.tree cimport Root


cdef class Reader:
    cdef Cursor cursor
    cdef readonly Projection projection
    cdef Counters counters
    cdef Batch unread  # rows whose long values have yet to be fetched, from `at` on
    cdef Py_ssize_t at
    cdef Py_ssize_t batch_pages  # how many the last batch took that was read alone
    cdef list ready  # what threads have read ahead: batches, and cursors that have more


cdef int64_t limit_of(limit) except -1
cdef int64_t count_of(str name, count) except -1
cdef Rows read_all(
    Pool pool, Plan plan, Root root, Selector selector, Projection projection, int64_t limit
)
cpdef int64_t count_rows(Pool pool, Plan plan, Root root, Selector selector) except -1

from libc.stdint cimport int64_t

from ubtree.columns.batch cimport Batch
from ubtree.query.plan cimport Projection
from ubtree.trees.cursor cimport Cursor


# Call each of `works` with a cursor, on threads of their own, until no page is left.
cdef int share_out(Cursor cursor, list works) except -1
cdef int64_t count_together(Cursor cursor) except -1
# Append all the rows to the batch, in order.
cdef int read_together(Cursor cursor, int threads, Projection projection, Batch batch) except -1
# The rows of the next `threads * pages` pages, in order, as batches of at most about twice `size`
# bytes. Where rows are left beyond that, the cursor that has them follows their batch.
cdef list read_batches(
    Cursor cursor, int threads, Py_ssize_t pages, Projection projection, int64_t size
)

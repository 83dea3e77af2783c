from ubtree.columns.batch cimport Batch
from ubtree.query.plan cimport Plan, Projection
from ubtree.session.transactions cimport Session


# Keeps the batch of the last row for the next, since making one would be most of an insert.
cdef class RowInserter:
    cdef Batch row
    # Stands for the plan of `row`. To hold the plan itself would keep an unloaded table in memory.
    cdef Projection columns
    cdef double fill  # for splitting a page; a heap splits none

    # In the caller's open transaction. False if the row takes a load; then nothing has changed.
    cpdef bint insert(self, Session session, str name, row) except -1


cpdef fill_row(Plan plan, Batch batch, row)
cpdef check_extents(Plan plan, Batch batch, Py_ssize_t start, Py_ssize_t first_number)

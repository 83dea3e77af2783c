from ubtree.query.plan cimport Plan, Projection
from ubtree.storage.batch cimport Batch
from ubtree.storage.rowset cimport Rowset


cpdef fill_row(Plan plan, Batch batch, row)
# Set one cell of the next row to a caller's value.
cdef int put_value(Projection table, Rowset* rows, int column, value) except -1
cpdef check_extents(Plan plan, Batch batch, Py_ssize_t start, Py_ssize_t first_number)

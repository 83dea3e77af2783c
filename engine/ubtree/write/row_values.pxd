from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport Rowset, Series
from ubtree.query.plan cimport Plan


cpdef bint is_row_list(data) except -1
cpdef add_row(Plan plan, Batch batch, row, Py_ssize_t number)
cpdef check_extents(Plan plan, Batch batch, Py_ssize_t start, Py_ssize_t first_number)

# These two set a cell of the next row.
# To the one value that meets a condition. False if there may be more, or none.
cdef bint put_only_match(Plan plan, Rowset* rows, int column, condition) except -1
# To the first value of `source`, which is not spilled.
cdef int copy_cell(Rowset* rows, int column, const Series* source) except -1

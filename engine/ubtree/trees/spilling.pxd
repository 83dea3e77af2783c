from libc.stdint cimport int64_t

from ubtree.columns.rowset cimport Rowset
from ubtree.storage.writer cimport Writer
from ubtree.trees.tree cimport Tree


# Spill the longest values of each row from `start` on, until the row is short enough.
cdef int shorten_rows(Tree tree, Writer writer, Rowset* rows, Py_ssize_t start) except -1 nogil
# Spill each value that is too long for any row. The rows have some columns that are no axes.
cdef int spill_longest(Tree tree, Writer writer, Rowset* rows) except -1 nogil

# These two are for the rows of a data page that is to be written anew. They change the rows' stubs,
# and return whether they have. The first gathers values that waste room into tight runs.
cdef bint pack_long_values(Writer writer, Rowset* rows) except -1 nogil
# The second moves those that reach `boundary` forward too, about `most` bytes of them at most.
cdef bint move_long_values(
    Writer writer, Rowset* rows, int64_t boundary, int64_t most
) except -1 nogil

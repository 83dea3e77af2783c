from libc.stdint cimport uint8_t, uint16_t

from ubtree.columns.rowset cimport Rowset
from ubtree.storage.slotted cimport Layout


# Append `count` rows of a page: those listed in `chosen`, or from `start` on if it is NULL.
# `columns` says where each of the first `width` series comes from; NULL means in order.
cdef int read_rows(
    Layout layout, Rowset* rows, const uint8_t* page, const int* columns, int width,
    const uint16_t* chosen, Py_ssize_t start, Py_ssize_t count,
) except -1 nogil

from libc.stdint cimport uint8_t, uint64_t

from ubtree.codecs.draft cimport Draft, Scratch
from ubtree.columns.rowset cimport Rowset
from ubtree.storage.slotted cimport Layout


cdef enum Pending:
    NOTHING
    PLAIN_PAGE
    PACKED_PAGE
    PLAIN_ROW
    PACKED_ROW


# Makes data pages and adds to them, each in two steps. The first may fail and changes no page. The
# second cannot fail, and needs the layout and the rows of the first as they were.
cdef class Encoder:
    cdef Draft* drafts  # one for each column
    cdef uint64_t* codes  # of the row to append
    cdef int draft_count
    cdef Scratch scratch
    cdef Rowset decoded  # a page that has to be encoded anew
    cdef uint64_t decoded_layout

    cdef Pending pending
    cdef const Rowset* rows
    cdef Py_ssize_t start
    cdef Py_ssize_t stop
    cdef double load  # of those rows
    cdef double scale  # their size as a share of the plain size

    # The share of a page that the rows take. If that is at most 1, they can be written.
    cdef double measure(
        self, Layout layout, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
    ) except -1 nogil
    # The same for as many of the rows as fit, of which there is at least one. Returns their end.
    cdef Py_ssize_t measure_fitting(
        self, Layout layout, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
    ) except -1 nogil
    # Whether the page has room for the row, if need be with all its rows encoded anew.
    cdef bint measure_with(
        self, Layout layout, const uint8_t* page, const Rowset* rows, Py_ssize_t row
    ) except -1 nogil
    # Put what was measured in the place of the page's rows, or after `measure_with` beside them.
    cdef void write(self, Layout layout, uint8_t* page) noexcept nogil

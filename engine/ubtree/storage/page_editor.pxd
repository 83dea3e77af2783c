from libc.stdint cimport uint8_t, uint64_t

from ubtree.codecs.draft cimport Draft
from ubtree.columns.rowset cimport Rowset
from ubtree.storage.encoder cimport Encoder
from ubtree.storage.slotted cimport Layout


# Overwrites one row of a data page in two steps, as an `Encoder` appends one: the first may fail
# and changes no page, and the second cannot fail.
cdef class PageEditor:
    cdef Encoder encoder
    cdef int columns
    cdef Draft* drafts  # one for each column, for its new string
    cdef uint64_t* codes
    cdef Rowset decoded
    cdef uint64_t decoded_layout
    cdef bint anew  # all the rows are to be encoded again
    cdef const Rowset* row
    cdef const uint8_t* changed
    cdef Py_ssize_t at

    # Whether the page has room for the first of `row` in place of its row `at`. `changed` says for
    # each column whether the two differ. Where they do, neither value is spilled.
    cdef bint measure(
        self, Layout layout, const uint8_t* page, Py_ssize_t at, const Rowset* row,
        const uint8_t* changed,
    ) except -1 nogil
    cdef void overwrite(self, Layout layout, uint8_t* page) noexcept nogil


# The page keeps at least one row. Unless `in_order`, the last row takes the place of this one.
cdef void remove_row(Layout layout, uint8_t* page, Py_ssize_t at, bint in_order) noexcept nogil
# About the share of the page that is in use once it has one row fewer.
cdef double load_after_removal(Layout layout, const uint8_t* page) noexcept nogil

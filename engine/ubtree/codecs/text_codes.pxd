from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from ubtree.codecs.packed cimport Packed, Parts
from ubtree.columns.rowset cimport Rowset, Series, Text


cdef enum:
    LONGEST_TEXT = 32768  # bytes; no value that lies in a page is longer
    TEXT_SCRATCH = LONGEST_TEXT + 8

# The keys of the table's dictionary from `first` up to but without `end`.
cdef struct KeySpan:
    uint32_t first
    uint32_t end

# A condition on text. It is asked about the first `enough` bytes of a value, or a few more.
cdef struct TextTest:
    bint (*passes)(const void* condition, Text text) noexcept nogil
    const void* condition
    Py_ssize_t enough
    # What is known of the values of the table's dictionary; either may be NULL.
    const KeySpan* span  # just these pass
    uint8_t* verdicts  # for each, 0 until it is tested, then 1 if it fails and 2 if it passes


# Append to `series` the rows `chosen[start:]`, or those from `start` on if that is NULL. Their
# states say already which are null.
cdef int decode_texts(
    const Packed* column, const uint16_t* chosen, Py_ssize_t start, Py_ssize_t count, Rowset* rows,
    Series* series,
) except -1 nogil
# One value, or its stub. `scratch` holds TEXT_SCRATCH bytes; for a stub it may be NULL.
cdef Text decode_text(const Packed* column, Py_ssize_t row, uint8_t* scratch) noexcept nogil
# Where this text is among the column's listed values, or -1.
cdef Py_ssize_t listed_place(const Packed* column, const Parts* parts, Text text) noexcept nogil

# These clear bits of a mask of all rows, in which those of nulls and stubs are clear already.
cdef void filter_tested(const Packed* column, const TextTest* test, uint64_t* mask) noexcept nogil
cdef void filter_equal(const Packed* column, Text text, uint64_t* mask) noexcept nogil

from libc.stdint cimport uint16_t, uint64_t

from ubtree.codecs.draft cimport Draft, Scratch
from ubtree.codecs.packed cimport Packed, Parts
from ubtree.columns.rowset cimport Series


cdef int draft_numbers(
    Draft* draft, Scratch* scratch, const Series* series, Py_ssize_t start, Py_ssize_t count
) except -1 nogil
# The code of a value in a column as it is. False if it has none.
cdef bint find_number(
    const Packed* column, const Parts* parts, const void* value, uint64_t* code
) noexcept nogil
# Plain values of the rows `chosen[start:]`, or of those from `start` on if that is NULL.
cdef void decode_numbers(
    const Packed* column, const uint16_t* chosen, Py_ssize_t start, Py_ssize_t count, void* target
) noexcept nogil
# Clear the bits of `mask` whose values lie outside a closed range of doubles, or of the keys of
# integers, which are their ordinals. Bit 0 is row `start`, a multiple of 64.
cdef void filter_floats(
    const Packed* column, Py_ssize_t start, Py_ssize_t count, double low, double high,
    uint64_t* mask,
) noexcept nogil
cdef void filter_keys(
    const Packed* column, Py_ssize_t start, Py_ssize_t count, uint64_t low, uint64_t high,
    uint64_t* mask,
) noexcept nogil

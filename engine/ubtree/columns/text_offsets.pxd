# The offsets of a text column, when its values move.

from libc.stdint cimport int64_t


cdef inline void shift_offsets(
    int64_t* target, const int64_t* source, Py_ssize_t count, int64_t shift
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        target[i] = source[i] + shift

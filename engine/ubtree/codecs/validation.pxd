from libc.stdint cimport uint8_t

from ubtree.codecs.packed cimport Packed


# What is wrong with a column whose area ends at `end`, or NULL. OVERREAD bytes after that can be
# read. No string may take more than `longest` bytes, and no stub fewer than `shortest_stub`.
cdef const char* validate_column(
    const Packed* column, const uint8_t* end, Py_ssize_t longest, Py_ssize_t shortest_stub
) noexcept nogil

from libc.stdint cimport uint64_t


# Clear the bits of `mask` whose values lie outside the closed range of ordinals.
cdef void filter_range(
    int storage, const void* values, size_t rows, uint64_t low, uint64_t high, uint64_t* mask
) noexcept nogil

# Declarations of the vector loops in include/ub_distance.h, and masks over their results.

from libc.stdint cimport UINT64_MAX, uint16_t, uint64_t

from ubtree.native cimport lowest_bit


cdef extern from "ub_distance.h" nogil:
    enum:
        BLOCK "UB_BLOCK"

    int add_gaps "ub_add_gaps"(
        double* sums, const double* lows, const double* highs, size_t count,
        double start, double end, bint squared, bint first,
    )
    int plane_squares "ub_plane_squares"(
        double* sums, const double* xs, const double* ys, size_t count, double x, double y
    )
    void pad "ub_pad"(double* sums, size_t count)
    Py_ssize_t place_of_least "ub_least"(const double* sums, size_t count)
    double cutoff_for "ub_cutoff"(const double* sums, size_t count, size_t k)
    void keep_between "ub_filter_f64"(
        const void* values, size_t count, double low, double high, uint64_t* mask
    )


cdef inline Py_ssize_t words_for(Py_ssize_t count) noexcept nogil:
    return (count + 63) >> 6


cdef inline void fill_mask(uint64_t* mask, Py_ssize_t count) noexcept nogil:
    """Bits beyond the count are cleared by the first `keep_between`."""
    cdef Py_ssize_t word
    for word in range(words_for(count)):
        mask[word] = UINT64_MAX


cdef inline Py_ssize_t list_mask(
    const uint64_t* mask, Py_ssize_t count, uint16_t* places
) noexcept nogil:
    cdef Py_ssize_t listed = 0, word
    cdef uint64_t left
    for word in range(words_for(count)):
        left = mask[word]
        while left:
            places[listed] = 64 * word + lowest_bit(left)
            listed += 1
            left &= left - 1
    return listed

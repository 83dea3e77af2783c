# Declarations of the vector loops in include/ub_distance.h.

from libc.stdint cimport uint64_t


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
    Py_ssize_t place_of_least "ub_least"(const double* sums, size_t count, double limit)
    double cutoff_for "ub_cutoff"(const double* sums, size_t count, size_t k)
    void keep_between "ub_filter_f64"(
        const void* values, size_t count, double low, double high, uint64_t* mask
    )

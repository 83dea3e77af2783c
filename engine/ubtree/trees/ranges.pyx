"""The vector test of one column of a page against a range."""

from libc.stdint cimport uint8_t, uint16_t, uint32_t

from ubtree.columns.rowset cimport F32, F64, I64, width_of


cdef extern from "ub_filter.h" nogil:
    void ub_filter_u8(const void* values, size_t rows, uint8_t low, uint8_t high, uint64_t* mask)
    void ub_filter_u16(const void* values, size_t rows, uint16_t low, uint16_t high, uint64_t* mask)
    void ub_filter_u32(const void* values, size_t rows, uint32_t low, uint32_t high, uint64_t* mask)
    void ub_filter_u64(const void* values, size_t rows, uint64_t low, uint64_t high, uint64_t* mask)
    void ub_filter_f32(const void* values, size_t rows, float low, float high, uint64_t* mask)
    void ub_filter_f64(const void* values, size_t rows, double low, double high, uint64_t* mask)


cdef void filter_range(
    int storage, const void* values, size_t rows, uint64_t low, uint64_t high, uint64_t* mask
) noexcept nogil:
    cdef int width = width_of(storage)
    cdef uint64_t sign = <uint64_t>(storage == I64) << 63  # narrower types cut it off anyway
    if storage == F64:
        ub_filter_f64(values, rows, float_of(low), float_of(high), mask)
    elif storage == F32:
        ub_filter_f32(values, rows, float_of(low), float_of(high), mask)
    elif width == 8:
        ub_filter_u64(values, rows, low ^ sign, high ^ sign, mask)
    elif width == 4:
        ub_filter_u32(values, rows, low, high, mask)
    elif width == 2:
        ub_filter_u16(values, rows, low, high, mask)
    else:
        ub_filter_u8(values, rows, low, high, mask)

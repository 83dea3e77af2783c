from libc.stdint cimport uint64_t

from ubtree.codecs.number_codes cimport filter_floats, filter_keys
from ubtree.codecs.packed cimport Packed
from ubtree.columns.rowset cimport width_of
from ubtree.curves.ordinals cimport float_of, is_float
from ubtree.storage.column_view cimport ColumnView, _packed_numbers


# Clear the bits of `mask` whose values, in a plain array, lie outside the closed range of ordinals.
cdef void filter_range(
    int storage, const void* values, size_t rows, uint64_t low, uint64_t high, uint64_t* mask
) noexcept nogil


cdef inline void filter_column(
    const ColumnView* column, Py_ssize_t start, Py_ssize_t count, uint64_t low, uint64_t high,
    uint64_t* mask,
) noexcept nogil:
    """The same for `count` rows of a page, tested as they are stored. Bit 0 is row `start`, which
    is a multiple of 64."""
    cdef Packed packed
    if column._cells != NULL:
        filter_range(
            column.storage, column._cells + start * width_of(column.storage), count, low, high, mask
        )
        return
    packed = _packed_numbers(column)
    if is_float(column.storage):
        filter_floats(&packed, start, count, float_of(low), float_of(high), mask)
    else:
        filter_keys(&packed, start, count, low, high, mask)

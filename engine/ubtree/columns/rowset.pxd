# Rows in memory, column by column: what is sorted, packed into pages and returned by queries.

from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

from ubtree.native cimport Address


# The physical types of columns. The numbers are part of the file format; Python code has them as
# `vector.Storage`.
cpdef enum:
    I8 = 0
    I16 = 1
    I32 = 2
    I64 = 3
    U8 = 4
    U16 = 5
    U32 = 6
    U64 = 7
    F32 = 8
    F64 = 9
    BYTES = 10
    WIDE = 11  # addresses and references, which no column of a table holds

cdef enum:
    PRESENT = 0
    NULL_VALUE = 1
    SPILLED = 2  # the bytes are a stub, and for an indexed column the start of the value

cdef struct Series:
    uint8_t* values  # for BYTES, all the values end to end
    int64_t* offsets
    uint8_t* states  # NULL while all are PRESENT
    int64_t room  # of `values`, for BYTES
    int storage
    int width  # 0 for BYTES

cdef struct Rowset:
    Series* series
    int columns
    bint spilled  # false only if no value is
    Py_ssize_t rows
    Py_ssize_t room

cdef struct Text:
    const uint8_t* start
    Py_ssize_t length


cdef inline int width_of(int storage) noexcept nogil:
    if storage < F32:
        return 1 << (storage & 3)
    return 4 if storage == F32 else 8 if storage == F64 else 0 if storage == BYTES else 16


cdef inline int state_at(const Series* series, Py_ssize_t row) noexcept nogil:
    return series.states[row] if series.states != NULL else <int>PRESENT


cdef inline Text text_at(const Series* series, Py_ssize_t row) noexcept nogil:
    return Text(series.values + series.offsets[row], series.offsets[row + 1] - series.offsets[row])


cdef inline int compare_texts(Text a, Text b) noexcept nogil:
    cdef Py_ssize_t common = min(a.length, b.length)
    cdef int order = memcmp(a.start, b.start, common) if common else 0
    return order if order else (a.length > b.length) - (a.length < b.length)


cdef inline Address* addresses(const Rowset* rows) noexcept nogil:
    """Rows on their way into a tree carry their addresses in an extra, last column."""
    return <Address*>rows.series[rows.columns - 1].values


cdef inline void copy_value(uint8_t* target, const uint8_t* source, int width) noexcept nogil:
    # A constant size compiles to one move.
    if width == 8:
        memcpy(target, source, 8)
    elif width == 4:
        memcpy(target, source, 4)
    else:
        memcpy(target, source, width)


cdef int init_rows(Rowset* rows, const uint8_t* storages, int columns) except -1 nogil
cdef int init_like(Rowset* rows, const Rowset* model) except -1 nogil
cdef void free_rows(Rowset* rows) noexcept nogil
cdef int reserve_rows(Rowset* rows, Py_ssize_t more) except -1 nogil
cdef int reserve_text(Series* series, int64_t size) except -1 nogil
cdef int need_states(Rowset* rows, Series* series) except -1 nogil
cdef int64_t bytes_of(const Rowset* rows) noexcept nogil

# These set the cells of the next row, for which room is reserved; the caller then counts it.
cdef int put_text(Rowset* rows, int column, Text text, int state) except -1 nogil
cdef int put_null(Rowset* rows, int column) except -1 nogil
cdef void put_fixed(Rowset* rows, int column, const void* value) noexcept nogil

# These copy the columns that both have. Any more in `rows` must be of fixed width, and stay unset.
cdef int append_range(
    Rowset* rows, const Rowset* source, Py_ssize_t start, Py_ssize_t stop
) except -1 nogil
# The low halves of `order` are row numbers.
cdef int append_picked(
    Rowset* rows, const Rowset* source, const uint64_t* order, Py_ssize_t count
) except -1 nogil
# The same on one thread.
cdef int append_few(
    Rowset* rows, const Rowset* source, const uint64_t* order, Py_ssize_t count
) except -1 nogil
# Point `view`, which has the same columns and owns no values, at some of the rows.
cdef void look_at(
    Rowset* view, const Rowset* rows, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil
cdef void drop_front(Rowset* rows, Py_ssize_t count) noexcept nogil


cdef inline uint32_t row_of(uint64_t item) noexcept nogil:
    return <uint32_t>item

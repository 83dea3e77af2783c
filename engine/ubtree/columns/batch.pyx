"""Rows in memory as a Python object: in from NumPy arrays, and out again without a copy."""

cimport cython
cimport numpy as cnp
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from ubtree.columns.rowset cimport (
    F32,
    F64,
    I8,
    I16,
    I32,
    I64,
    NULL_VALUE,
    PRESENT,
    U8,
    U16,
    U32,
    U64,
    Series,
    Text,
    append_range,
    bytes_of,
    free_rows,
    init_like,
    init_rows,
    need_states,
    reserve_rows,
    reserve_text,
    state_at,
    text_at,
)
from ubtree.columns.text_offsets cimport shift_offsets
from ubtree.native.workers cimport in_parallel, threads_for

import numpy as np

from ubtree.columns.vector import Storage, Vector

cnp.import_array()

cdef int[11] NUMPY_TYPES = [
    cnp.NPY_INT8, cnp.NPY_INT16, cnp.NPY_INT32, cnp.NPY_INT64,
    cnp.NPY_UINT8, cnp.NPY_UINT16, cnp.NPY_UINT32, cnp.NPY_UINT64,
    cnp.NPY_FLOAT32, cnp.NPY_FLOAT64, cnp.NPY_UINT8,
]


@cython.final
@cython.freelist(8)
cdef class Batch:
    def __init__(self, bytes storages not None):
        free_rows(&self.data)
        init_rows(&self.data, storages, len(storages))

    def __dealloc__(self):
        free_rows(&self.data)

    def __len__(self):
        return self.data.rows

    @property
    def nbytes(self):
        return bytes_of(&self.data)

    def rows_in(self, size):
        """How many rows like these fit in `size` bytes; at least one."""
        return max(1, size * self.data.rows // max(1, bytes_of(&self.data)))

    def clear(self):
        self.data.rows = 0
        self.data.spilled = False

    def reserve(self, Py_ssize_t more):
        reserve_rows(&self.data, more)

    def extend(self, Batch source not None, Py_ssize_t start=0, stop=None):
        """Append rows of a batch that has the same columns."""
        cdef Py_ssize_t end = source.data.rows if stop is None else min(stop, source.data.rows)
        append_range(&self.data, &source.data, start, end)

    def add(self, vectors):
        """Append a copy of the vectors, which fill the leading columns."""
        cdef Py_ssize_t count = vectors[0].rows
        cdef int c
        reserve_rows(&self.data, count)
        for c, vector in enumerate(vectors):
            if c >= self.data.columns or vector.rows != count:
                raise ValueError("the columns differ in length")
            add_vector(&self.data, &self.data.series[c], vector, count)
        self.data.rows += count

    cdef object array(self, void* start, Py_ssize_t length, int storage):
        cdef cnp.npy_intp size = length
        result = cnp.PyArray_SimpleNewFromData(1, &size, NUMPY_TYPES[storage], start)
        if start != NULL:
            cnp.set_array_base(result, self)
        return result

    cpdef vector(self, int column):
        cdef Py_ssize_t rows = self.data.rows
        cdef Series* series = &self.data.series[column]
        reserve_rows(&self.data, 0)
        nulls = None
        if series.states != NULL:
            nulls = self.array(series.states, rows, U8) == <int>NULL_VALUE
            if not nulls.any():
                nulls = None
        if series.width:
            return Vector(self.array(series.values, rows, series.storage), nulls)
        offsets = self.array(series.offsets, rows + 1, I64)
        return Vector(self.array(series.values, series.offsets[rows], U8), nulls, offsets)

    cpdef cell(self, int column, Py_ssize_t row):
        """One stored value: an int, a float, bytes or None."""
        cdef Series* series = &self.data.series[column]
        cdef void* values = series.values
        cdef int storage = series.storage
        cdef Text text
        if state_at(series, row) == NULL_VALUE:
            return None
        if storage == F64:
            return (<double*>values)[row]
        if storage == I64:
            return (<int64_t*>values)[row]
        if storage == F32:
            return (<float*>values)[row]
        if storage == I32:
            return (<int32_t*>values)[row]
        if storage == I16:
            return (<int16_t*>values)[row]
        if storage == I8:
            return (<int8_t*>values)[row]
        if storage == U64:
            return (<uint64_t*>values)[row]
        if storage == U32:
            return (<uint32_t*>values)[row]
        if storage == U16:
            return (<uint16_t*>values)[row]
        if storage == U8:
            return (<uint8_t*>values)[row]
        text = text_at(series, row)
        return (<const char*>text.start)[:text.length]


cdef Batch new_batch(bytes storages):
    cdef Batch batch = Batch.__new__(Batch)
    init_rows(&batch.data, storages, len(storages))
    return batch


cdef Batch batch_like(const Rowset* model):
    cdef Batch batch = Batch.__new__(Batch)
    init_like(&batch.data, model)
    return batch


cdef cnp.ndarray exactly(array, dtype):
    if array.dtype != dtype:
        raise TypeError(f"a vector of {dtype} was expected, not {array.dtype}")
    return np.ascontiguousarray(array)


cdef struct Copy:
    uint8_t* target
    const uint8_t* source
    Py_ssize_t size


cdef void copy_share(void* work, int part, int parts) noexcept nogil:
    cdef Copy* copy = <Copy*>work
    cdef Py_ssize_t start = copy.size * part // parts, stop = copy.size * (part + 1) // parts
    memcpy(copy.target + start, copy.source + start, stop - start)


cdef int add_vector(Rowset* rows, Series* series, vector, Py_ssize_t count) except -1:
    """Copy with the GIL held: the caller's arrays cannot change between two looks at them."""
    cdef cnp.ndarray values = exactly(vector.values, Storage(series.storage).dtype)
    cdef cnp.ndarray nulls
    cdef const uint8_t* is_null = NULL
    cdef Py_ssize_t at = rows.rows, i
    if vector.nulls is not None:
        nulls = exactly(vector.nulls, np.bool_)
        if len(nulls) != count:
            raise ValueError("a column and its null mask differ in length")
        is_null = <const uint8_t*>cnp.PyArray_DATA(nulls)
        need_states(rows, series)
        for i in range(count):
            series.states[at + i] = is_null[i] != 0
        is_null = series.states + at
    elif series.states != NULL:
        memset(series.states + at, PRESENT, count)
    if not series.width:
        return add_texts(series, at, values, exactly(vector.offsets, np.int64), is_null)
    cdef Copy copy = Copy(
        series.values + at * series.width, <uint8_t*>cnp.PyArray_DATA(values), count * series.width
    )
    in_parallel(copy_share, &copy, threads_for(count // 8))  # mostly to share the page faults
    for i in range(count if is_null != NULL else 0):
        if is_null[i]:
            memset(series.values + (at + i) * series.width, 0, series.width)
    return 0


cdef bint are_rising(const int64_t* ends, Py_ssize_t count) noexcept nogil:
    cdef uint64_t falls = 0
    cdef Py_ssize_t i
    for i in range(count):
        falls |= <uint64_t>ends[i + 1] | (<uint64_t>ends[i + 1] - <uint64_t>ends[i])
    return not falls >> 63


cdef int add_texts(
    Series* series, Py_ssize_t at, cnp.ndarray values, cnp.ndarray offsets, const uint8_t* is_null
) except -1:
    cdef const int64_t* ends = <const int64_t*>cnp.PyArray_DATA(offsets)
    cdef const uint8_t* source = <const uint8_t*>cnp.PyArray_DATA(values)
    cdef int64_t size = len(values), end = series.offsets[at], start, stop
    cdef Py_ssize_t count = len(offsets) - 1, i
    if is_null == NULL and 0 <= ends[0] and ends[count] <= size and are_rising(ends, count):
        reserve_text(series, end + ends[count] - ends[0])
        memcpy(series.values + end, source + ends[0], ends[count] - ends[0])
        shift_offsets(series.offsets + at + 1, ends + 1, count, end - ends[0])
        return 0
    for i in range(count):
        if is_null == NULL or not is_null[i]:
            start, stop = ends[i], ends[i + 1]
            if not 0 <= start <= stop <= size:
                raise ValueError("the offsets of a text column point outside its data")
            if end + stop - start > series.room:
                reserve_text(series, end + stop - start)
            memcpy(series.values + end, source + start, stop - start)
            end += stop - start
        series.offsets[at + i + 1] = end
    return 0

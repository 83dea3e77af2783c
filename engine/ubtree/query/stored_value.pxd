# A caller's value as a stored one, for a key or a row. Plain numbers are converted here, all else
# by the column's type.

from cpython.long cimport PyLong_AsLongLongAndOverflow
from libc.stdint cimport int64_t, uint64_t

from ubtree.columns.rowset cimport (
    BYTES,
    F32,
    F64,
    I64,
    PRESENT,
    Rowset,
    Text,
    put_fixed,
    put_null,
    put_text,
)
from ubtree.curves.ordinals cimport highest_ordinal, lowest_ordinal, signed_ordinal
from ubtree.query.plan cimport Projection


cdef inline int put_value(Projection table, Rowset* rows, int column, value) except -1:
    """Set one cell of the next row."""
    cdef int storage = rows.series[column].storage, overflow = 0
    cdef bint plain = (<const char*>table.plain)[column]
    cdef int64_t integer
    cdef uint64_t bits
    if plain and storage <= I64 and type(value) is int:
        integer = PyLong_AsLongLongAndOverflow(value, &overflow)
        bits = signed_ordinal(integer)
        if not overflow and lowest_ordinal(storage) <= bits <= highest_ordinal(storage):
            put_fixed(rows, column, &integer)
            return 0
    if not (plain and storage == F64 and isinstance(value, float)):
        value = table.types[column].store(value)
    return put_stored(rows, column, value)


cdef inline int put_stored(Rowset* rows, int column, value) except -1:
    cdef int storage = rows.series[column].storage
    cdef uint64_t bits
    cdef double number
    cdef float single
    if value is None:
        put_null(rows, column)
    elif storage == BYTES:
        put_text(rows, column, Text(<bytes?>value, len(value)), PRESENT)
    elif storage == F64:
        number = value
        put_fixed(rows, column, &number)
    elif storage == F32:
        single = value
        put_fixed(rows, column, &single)
    else:
        bits = <uint64_t><int64_t>value if storage <= I64 else <uint64_t>value
        put_fixed(rows, column, &bits)  # little-endian: a narrower type takes the low bytes
    return 0

# One cell of a packed column: the code that it would have for a value, and storing that code.

from libc.stdint cimport uint8_t, uint64_t

from ubtree.codecs.bitpack cimport code_at, put_code
from ubtree.codecs.draft cimport Draft
from ubtree.codecs.number_codes cimport find_number
from ubtree.codecs.packed cimport (
    ALL_NULL,
    HAS_NULLS,
    Packed,
    Parts,
    has_row_strings,
    number_in_page,
)
from ubtree.codecs.text_codec cimport prepare_codec
from ubtree.codecs.text_drafts cimport find_text
from ubtree.columns.rowset cimport NULL_VALUE, SPILLED, Series, state_at


cdef inline bint find_code(
    const Packed* column, const Parts* parts, const Series* series, Py_ssize_t row, Draft* draft,
    uint64_t* code,
) except -1 nogil:
    """False if the column has no code for the value. A row's string goes to the tail of `draft`."""
    draft.tail_size = 0
    if state_at(series, row) == NULL_VALUE:
        if not column.entry.flags & (HAS_NULLS | ALL_NULL):
            return False
        if has_row_strings(column.entry.encoding):
            code[0] = 0
            return not parts.base
        code[0] = code_at(&parts.codes, 0)
        return True
    if column.entry.flags & ALL_NULL:
        return False
    if series.width:
        if not find_number(column, parts, series.values + row * series.width, code):
            return False
    else:
        prepare_codec(column.codec)
        if not find_text(column, parts, series, row, draft, code):
            return False
    return number_in_page(parts, code)


cdef inline void put_bit(const uint8_t* bitmap, Py_ssize_t row, bint value) noexcept nogil:
    cdef uint8_t* byte = <uint8_t*>bitmap + (row >> 3)
    byte[0] = byte[0] & ~(1 << (row & 7)) | value << (row & 7)


cdef inline void put_cell(
    const Packed* column, const Parts* parts, Py_ssize_t row, uint64_t code, int state
) noexcept nogil:
    """All of it but its string."""
    put_code(&parts.codes, row, code)
    if column.entry.flags & HAS_NULLS:
        put_bit(column.area, row, state == NULL_VALUE)
    if parts.stubs != NULL:
        put_bit(parts.stubs, row, state == SPILLED)

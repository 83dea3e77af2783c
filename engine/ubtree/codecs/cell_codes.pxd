# One cell of a packed column: the code that it would have for a value, and storing that code.

from libc.stdint cimport uint8_t, uint16_t, uint64_t
from libc.string cimport memcpy, memmove

from ubtree.codecs.bitpack cimport Codes, bits_for, bytes_for, code_at, put_code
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
    const Packed* column, const Parts* parts, const uint8_t* end, const Series* series,
    Py_ssize_t row, Draft* draft, uint64_t* code,
) except -1 nogil:
    """False if the column, whose area reaches to `end`, has no code for the value.

    A row's string goes to the tail of `draft`, and a new entry of the page dictionary to its base.
    """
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
    if number_in_page(parts, code):
        return True
    draft.base, code[0] = code[0], parts.entry_count
    return can_add_entry(column, parts, end, draft.base)


cdef inline bint can_add_entry(
    const Packed* column, const Parts* parts, const uint8_t* end, uint64_t code
) noexcept nogil:
    """Only at the top, where times and ids go. Any other would change what the rows store."""
    cdef Py_ssize_t count = parts.entry_count
    cdef int bits = column.entry.bits
    return (
        not column.entry.listed
        and code > code_at(&parts.entries, count - 1)
        and bits_for(count) == parts.row_bits
        and bytes_for(count + 1, bits) - bytes_for(count, bits) <= end - parts.tail
    )


cdef inline int add_entry(
    const Packed* column, const Parts* parts, uint64_t place, const Draft* draft
) noexcept nogil:
    """If `find_code` has given a place beyond the page dictionary. Returns the bits added."""
    cdef uint16_t last = parts.entry_count
    if not parts.entry_count or place < <uint64_t>parts.entry_count:
        return 0
    cdef Codes entries = parts.entries
    cdef uint8_t* rows = parts.codes.rest if parts.codes.lead == NULL else parts.codes.lead
    if entries.lead != NULL:
        memmove(entries.rest + 1, entries.rest, bytes_for(last, entries.rest_bits))
        entries.rest += 1
    put_code(&entries, last, draft.base)
    memcpy(rows - sizeof(last), &last, sizeof(last))
    return column.entry.bits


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

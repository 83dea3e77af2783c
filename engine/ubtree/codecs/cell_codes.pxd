# One cell of a packed column: the code that it would have for a value, and storing that code.

from libc.stdint cimport uint8_t, uint16_t, uint64_t
from libc.string cimport memcpy, memmove

from ubtree.codecs.bitpack cimport (
    POWERS_OF_TEN,
    Codes,
    bits_for,
    bytes_for,
    code_at,
    decimal_key,
    make_keys,
    put_code,
)
from ubtree.codecs.draft cimport Draft
from ubtree.codecs.number_codes cimport find_number
from ubtree.codecs.packed cimport (
    ALL_NULL,
    DECIMALS,
    HAS_NULLS,
    Packed,
    PackedEntry,
    Parts,
    has_row_strings,
    number_in_page,
)
from ubtree.codecs.text_codec cimport prepare_codec
from ubtree.codecs.text_drafts cimport find_text
from ubtree.columns.rowset cimport NULL_VALUE, SPILLED, Series, state_at, width_of


cdef inline bint find_code(
    const Packed* column, const Parts* parts, const uint8_t* end, const Series* series,
    Py_ssize_t row, Draft* draft, uint64_t* code,
) except -1 nogil:
    """False if the column, whose area reaches to `end`, has no code for the value.

    A row's string goes to the tail of `draft`. If the page dictionary or the listed values have to
    get one more, that goes to its `base`, and its `entry_count` is 1.
    """
    draft.tail_size = draft.entry_count = 0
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
            return find_listed_code(column, parts, end, series, row, draft, code)
    else:
        prepare_codec(column.codec)
        if not find_text(column, parts, series, row, draft, code):
            return False
    if number_in_page(parts, code):
        return True
    draft.base, draft.entry_count, code[0] = code[0], 1, parts.entry_count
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


cdef inline bint find_listed_code(
    const Packed* column, const Parts* parts, const uint8_t* end, const Series* series,
    Py_ssize_t row, Draft* draft, uint64_t* code,
) noexcept nogil:
    """A float that is no decimal can be listed under the highest other code, if no row has that."""
    cdef uint64_t listed = column.entry.listed, key = 0
    cdef const uint8_t* value = series.values + row * series.width
    cdef Py_ssize_t other
    if column.entry.encoding != DECIMALS or parts.entry_count or listed >= parts.top:
        return False
    make_keys(series.storage, value, 1, &key)
    if decimal_key(key, POWERS_OF_TEN[parts.exponent], series.width == 4):
        return False
    if (<Py_ssize_t>listed + 1) * series.width > end - parts.tail:
        return False
    draft.base, draft.entry_count, code[0] = 0, 1, parts.top - listed
    memcpy(&draft.base, value, series.width)
    for other in range(column.rows):
        if code_at(&parts.codes, other) == code[0]:
            return False
    return True


cdef inline int extend_lists(
    const Packed* column, const Parts* parts, const Draft* draft
) noexcept nogil:
    """Add what `find_code` has left in the draft, if anything. Returns its bits."""
    cdef int width = width_of(column.entry.storage)
    if not draft.entry_count:
        return 0
    if parts.entry_count:
        return add_entry(column, parts, draft.base)
    memcpy(<uint8_t*>parts.tail + column.entry.listed * width, &draft.base, width)
    (<PackedEntry*>column.entry).listed += 1
    return 8 * width


cdef inline int add_entry(const Packed* column, const Parts* parts, uint64_t code) noexcept nogil:
    cdef uint16_t last = parts.entry_count
    cdef Codes entries = parts.entries
    cdef uint8_t* rows = parts.codes.rest if parts.codes.lead == NULL else parts.codes.lead
    if entries.lead != NULL:
        memmove(entries.rest + 1, entries.rest, bytes_for(last, entries.rest_bits))
        entries.rest += 1
    put_code(&entries, last, code)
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

# One column of a packed page. Each row has a code, and the encoding says what a code stands for:
#
#     row --(page dictionary, if any)--> code --> base + step * code --(encoding)--> value
#
# The highest `listed` codes stand for values that the page lists instead: floats that are no
# decimals, and text that the table's dictionary lacks. The column's bytes, its area, are in order:
#
#     null bitmap, stub bitmap, base, step, exponent, number of entries,
#     the rows' codes, the entries of the page dictionary, the listed values or the strings

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memcpy, memset

from ubtree.codecs.bitpack cimport (
    SIGN,
    Codes,
    bit_is_set,
    bits_for,
    bytes_for,
    code_at,
    codes_at,
    filter_codes,
    gather,
    load_word,
    ones,
    unpack,
)
from ubtree.codecs.text_codec cimport Codec
from ubtree.columns.rowset cimport F64, I64, width_of


cdef extern from "ub_format.h" nogil:
    ctypedef struct PackedEntry "ub_packed_column":
        uint16_t area
        uint16_t listed  # for STRINGS, the bytes of all the strings
        uint8_t storage
        uint8_t encoding
        uint8_t flags
        uint8_t bits


cdef enum:
    PLAIN = 0  # not packed: an array of values, or of slots
    INTEGERS = 1
    FLOAT_BITS = 2  # the float's bits, changed so that they sort
    DECIMALS = 3
    STRINGS = 4  # one for each row, end to end; the code gives its length
    FSST_STRINGS = 5
    DICTIONARY = 6  # an entry of the table's dictionary
    FSST_DICTIONARY = 7  # the same; the listed strings are compressed

cdef enum:
    HAS_NULLS = 1
    ALL_NULL = 2
    HAS_STEP = 4
    HAS_STUBS = 4  # for strings, which have no step
    HAS_ENTRIES = 8  # of a page dictionary: the codes in use, rising, which the rows then number
    BASE_SHIFT = 4  # above these flags lies the number of bytes of the base

cdef enum:
    MOST_ROWS = 32768
    MOST_EXPONENT = 22
    CHUNK = 256  # rows that are decoded at once, on the stack

cdef struct Packed:
    const PackedEntry* entry
    const uint8_t* area
    Py_ssize_t rows
    Py_ssize_t capacity
    const Codec* codec  # for text

cdef struct Parts:
    Codes codes
    Codes entries
    Py_ssize_t entry_count  # 0 without a page dictionary
    int row_bits
    int exponent
    uint64_t base  # as a key
    uint64_t step
    uint64_t top  # the highest code
    const uint8_t* stubs  # or NULL
    const uint8_t* tail  # the listed values or the strings

# The lowest and the highest key that codes may stand for, and the key of a stored base of 0.
cdef struct KeyRange:
    uint64_t lowest
    uint64_t highest
    uint64_t zero


cdef inline bint has_row_strings(int encoding) noexcept nogil:
    return encoding == STRINGS or encoding == FSST_STRINGS


cdef inline bint uses_fsst(int encoding) noexcept nogil:
    return encoding == FSST_STRINGS or encoding == FSST_DICTIONARY


cdef inline uint64_t zero_key(int encoding, int storage) noexcept nogil:
    return SIGN if storage <= I64 or storage == F64 or encoding == DECIMALS else 0


cdef inline KeyRange key_range(int encoding, int storage) noexcept nogil:
    cdef uint64_t zero = zero_key(encoding, storage), span
    if encoding >= STRINGS:
        return KeyRange(0, ones(20), 0)
    span = ones(52 if encoding == DECIMALS else 8 * width_of(storage))
    if not zero:
        return KeyRange(0, span, 0)
    return KeyRange(zero - (span >> 1) - 1, zero + (span >> 1), zero)


cdef inline int bitmaps_of(const PackedEntry* entry) noexcept nogil:
    return (entry.flags & HAS_NULLS) + (
        has_row_strings(entry.encoding) and entry.flags & HAS_STUBS != 0
    )


cdef inline Parts parts_of(const Packed* column) noexcept nogil:
    cdef const PackedEntry* entry = column.entry
    cdef Py_ssize_t bitmap = bytes_for(column.capacity, 1)
    cdef const uint8_t* at = column.area + (entry.flags & HAS_NULLS) * bitmap
    cdef int size = entry.flags >> BASE_SHIFT
    cdef Parts parts
    parts.stubs, parts.step, parts.entry_count, parts.exponent = NULL, 1, 0, 0
    if entry.flags & HAS_STUBS and has_row_strings(entry.encoding):
        parts.stubs = at
        at += bitmap
    parts.base = zero_key(entry.encoding, entry.storage)
    if size:
        parts.base ^= <uint64_t>(<int64_t>(load_word(at) << 64 - 8 * size) >> 64 - 8 * size)
        at += size
    if entry.flags & HAS_STEP and parts.stubs == NULL:
        parts.step = load_word(at)
        at += 8
    if entry.encoding == DECIMALS:
        parts.exponent = at[0]
        at += 1
    parts.row_bits, parts.top = entry.bits, ones(entry.bits)
    if entry.flags & HAS_ENTRIES:
        parts.entry_count = short_at(at, 0) + 1
        parts.row_bits = bits_for(parts.entry_count - 1)
        at += 2
    parts.codes = codes_at(at, parts.row_bits, column.capacity)
    at += bytes_for(column.capacity, parts.row_bits)
    parts.entries = codes_at(at, entry.bits, parts.entry_count)
    parts.tail = at + bytes_for(parts.entry_count, entry.bits)
    return parts


cdef inline Py_ssize_t short_at(const uint8_t* shorts, Py_ssize_t place) noexcept nogil:
    cdef uint16_t value = 0
    memcpy(&value, shorts + 2 * place, 2)
    return value


cdef inline bint is_null(const Packed* column, Py_ssize_t row) noexcept nogil:
    if column.entry.flags & HAS_NULLS:
        return bit_is_set(column.area, row)
    return column.entry.flags & ALL_NULL != 0


cdef inline void read_row_codes(
    const Parts* parts, const uint16_t* chosen, Py_ssize_t start, Py_ssize_t count, uint64_t add,
    uint64_t flip, uint64_t* out,
) noexcept nogil:
    """`(code + add) ^ flip` for the rows `chosen[start:]`, or from `start` on if that is NULL."""
    cdef Py_ssize_t i
    cdef uint64_t first_add = 0 if parts.entry_count else add
    cdef uint64_t first_flip = 0 if parts.entry_count else flip
    if chosen == NULL:
        unpack(&parts.codes, start, count, first_add, first_flip, out)
    else:
        gather(&parts.codes, chosen + start, count, first_add, first_flip, out)
    if parts.entry_count:
        for i in range(count):
            out[i] = (code_at(&parts.entries, out[i]) + add) ^ flip


cdef inline Py_ssize_t entries_below(const Parts* parts, uint64_t code) noexcept nogil:
    cdef Py_ssize_t low = 0, high = parts.entry_count, middle
    while low < high:
        middle = (low + high) >> 1
        if code_at(&parts.entries, middle) < code:
            low = middle + 1
        else:
            high = middle
    return low


cdef inline bint number_in_page(const Parts* parts, uint64_t* code) noexcept nogil:
    """Turn a code into what a row stores. False if the page dictionary lacks it."""
    if not parts.entry_count:
        return True
    cdef Py_ssize_t place = entries_below(parts, code[0])
    if place == parts.entry_count or code_at(&parts.entries, place) != code[0]:
        return False
    code[0] = place
    return True


cdef inline void clear_mask(uint64_t* mask, Py_ssize_t count) noexcept nogil:
    memset(mask, 0, (count + 63) // 64 * 8)


cdef inline void keep_codes(
    const Parts* parts, Py_ssize_t start, Py_ssize_t count, uint64_t low, uint64_t high,
    uint64_t* mask,
) noexcept nogil:
    """Clear the bits of the rows whose codes lie outside a range, which may be empty."""
    cdef uint64_t top = parts.top
    cdef Py_ssize_t end
    if parts.entry_count and low <= high:
        end = parts.entry_count if high >= top else entries_below(parts, high + 1)
        top = parts.entry_count - 1
        low, high = entries_below(parts, low) + (not end), max(end, 1) - 1
    high = min(high, top)
    if low > high:
        clear_mask(mask, count)
    elif low or high < top:
        filter_codes(&parts.codes, start, count, low, high, mask)

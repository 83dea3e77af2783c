"""Verifying all that the decoders trust of a packed column, as its page enters the cache.

A column that passes is read within its area, and filters agree with decoding on every row. Any
bytes are a valid FSST string, so only one that could expand beyond all limits needs a look.
"""

from libc.stdint cimport uint8_t, uint64_t

from ubtree.codecs.bitpack cimport Codes, bit_is_set, bytes_for, code_at, extremes, ones, unpack
from ubtree.codecs.dictionary cimport LONGEST_VALUE
from ubtree.codecs.fsst cimport ESCAPE, SYMBOL_BYTES, Symbols
from ubtree.codecs.packed cimport (
    ALL_NULL,
    BASE_SHIFT,
    CHUNK,
    DECIMALS,
    DICTIONARY,
    FLOAT_BITS,
    FSST_DICTIONARY,
    HAS_ENTRIES,
    HAS_NULLS,
    HAS_STEP,
    INTEGERS,
    MOST_EXPONENT,
    STRINGS,
    KeyRange,
    PackedEntry,
    Parts,
    bitmaps_of,
    has_row_strings,
    is_null,
    key_range,
    parts_of,
    short_at,
    uses_fsst,
)
from ubtree.codecs.text_codes cimport LONGEST_TEXT
from ubtree.columns.rowset cimport BYTES, F32, width_of


cdef const char* validate_column(
    const Packed* column, const uint8_t* end, Py_ssize_t longest, Py_ssize_t shortest_stub
) noexcept nogil:
    cdef const PackedEntry* entry = column.entry
    if not suits(entry.encoding, entry.storage):
        return "a column has an unknown encoding"
    if entry.bits > 64 or entry.flags >> BASE_SHIFT > 8:
        return "a column has codes of an impossible width"
    if entry.flags & ALL_NULL:
        if entry.flags != ALL_NULL or entry.bits or entry.listed:
            return "a column of nulls has values"
        if entry.encoding == DECIMALS or has_row_strings(entry.encoding):
            return "a column of nulls has values"
        return NULL
    if bitmaps_of(entry) * bytes_for(column.capacity, 1) > end - column.area:
        return "a column overlaps the next"
    cdef Parts parts = parts_of(column)
    if parts.tail > end:
        return "a column overlaps the next"
    if not keys_are_in_range(entry, &parts):
        return "a column has codes that stand for no value"
    if parts.entry_count and not entries_are_sound(column, &parts):
        return "a column has a damaged page dictionary"
    if has_row_strings(entry.encoding):
        return validate_strings(column, &parts, end, longest, shortest_stub)
    if entry.listed > (parts.top + 1 if entry.encoding >= DICTIONARY else parts.top):
        return "a column lists more values than it has codes"
    if entry.encoding >= DICTIONARY:
        return validate_dictionary(column, &parts, end)
    if entry.listed and entry.encoding != DECIMALS:
        return "a column lists values though its encoding has none"
    if entry.listed * width_of(entry.storage) > end - parts.tail:
        return "a column overlaps the next"
    return NULL


cdef inline bint suits(int encoding, int storage) noexcept nogil:
    if storage == BYTES:
        return STRINGS <= encoding <= FSST_DICTIONARY
    return encoding == INTEGERS if storage < F32 else encoding == FLOAT_BITS or encoding == DECIMALS


cdef inline bint keys_are_in_range(const PackedEntry* entry, const Parts* parts) noexcept nogil:
    cdef KeyRange keys = key_range(entry.encoding, entry.storage)
    return (
        parts.step > 0
        and parts.exponent <= MOST_EXPONENT
        and not (entry.encoding >= DICTIONARY and entry.flags & HAS_STEP)
        and keys.lowest <= parts.base <= keys.highest
        and parts.top <= (keys.highest - parts.base) // parts.step
    )


cdef uint64_t highest_code(
    const Codes* codes, Py_ssize_t count, uint64_t add, int bits
) noexcept nogil:
    """Of `code + add`, which wraps around at so many bits."""
    cdef uint64_t words[CHUNK]
    cdef uint64_t highest = 0, low = 0, high = 0, mask = ones(bits)
    cdef Py_ssize_t done = 0, size, i
    while (size := min(count - done, <Py_ssize_t>CHUNK)) > 0:
        unpack(codes, done, size, add, 0, words)
        if add:
            for i in range(size):
                words[i] &= mask
        extremes(words, size, &low, &high)
        highest = max(highest, high)
        done += size
    return highest


cdef bint entries_are_sound(const Packed* column, const Parts* parts) noexcept nogil:
    cdef Py_ssize_t place
    if has_row_strings(column.entry.encoding):
        return False
    for place in range(1, parts.entry_count):
        if code_at(&parts.entries, place - 1) >= code_at(&parts.entries, place):
            return False
    return ones(parts.row_bits) < <uint64_t>parts.entry_count or (
        highest_code(&parts.codes, column.rows, 0, 64) < <uint64_t>parts.entry_count
    )


cdef const char* validate_dictionary(
    const Packed* column, const Parts* parts, const uint8_t* end
) noexcept nogil:
    cdef const PackedEntry* entry = column.entry
    cdef Py_ssize_t start = 0, longest = LONGEST_VALUE * (1 + uses_fsst(entry.encoding)), place
    cdef uint64_t known = column.codec.dictionary.count, highest
    if 2 * entry.listed > end - parts.tail or entry.listed > column.capacity:
        return "a column overlaps the next"
    for place in range(entry.listed):
        if not start <= short_at(parts.tail, place) <= start + longest:
            return "a column lists a text of an impossible length"
        start = short_at(parts.tail, place)
    if 2 * entry.listed + start > end - parts.tail:
        return "a column overlaps the next"
    if parts.base + parts.top + 1 - entry.listed <= known:
        return NULL
    # The listed codes wrap around to the lowest, so the highest is the one that matters.
    if entry.flags & HAS_ENTRIES:
        highest = highest_code(&parts.entries, parts.entry_count, entry.listed, entry.bits)
    else:
        highest = highest_code(&parts.codes, column.rows, entry.listed, entry.bits)
    if highest >= entry.listed and parts.base + highest - entry.listed >= known:
        return "a code lies beyond the table's dictionary"
    return NULL


cdef const char* validate_strings(
    const Packed* column, const Parts* parts, const uint8_t* end, Py_ssize_t longest,
    Py_ssize_t shortest_stub,
) noexcept nogil:
    cdef uint64_t lengths[CHUNK]
    cdef uint64_t total = 0, low = 0, high = 0, highest = 0
    cdef Py_ssize_t done = 0, size, i
    cdef bint has_bitmaps = column.entry.flags & HAS_NULLS or parts.stubs != NULL
    while (size := min(column.rows - done, <Py_ssize_t>CHUNK)) > 0:
        unpack(&parts.codes, done, size, parts.base, 0, lengths)
        extremes(lengths, size, &low, &high)
        if high > <uint64_t>longest * (1 + uses_fsst(column.entry.encoding)):
            return "a column has a text of an impossible length"
        highest = max(highest, high)
        for i in range(size):
            total += lengths[i]
        if has_bitmaps:
            for i in range(size):
                if lengths[i] and is_null(column, done + i):
                    return "a null has text"
                if parts.stubs != NULL and bit_is_set(parts.stubs, done + i):
                    if lengths[i] < <uint64_t>shortest_stub:
                        return "a column holds half a stub"
        done += size
    if total != column.entry.listed or column.entry.listed > end - parts.tail:
        return "a column's texts overlap the next column"
    if uses_fsst(column.entry.encoding) and highest * SYMBOL_BYTES >= LONGEST_TEXT:
        if longest_expansion(column, parts) >= LONGEST_TEXT:
            return "a column has a text of an impossible length"
    return NULL


cdef Py_ssize_t longest_expansion(const Packed* column, const Parts* parts) noexcept nogil:
    """Of the rows' compressed strings."""
    cdef const Symbols* symbols = &column.codec.symbols
    cdef const uint8_t* at
    cdef const uint8_t* end = parts.tail
    cdef Py_ssize_t longest = 0, length, row
    for row in range(column.rows):
        at, length = end, 0
        end += parts.base + code_at(&parts.codes, row)
        if parts.stubs != NULL and bit_is_set(parts.stubs, row):
            continue
        while at < end:
            length += 1 if at[0] == ESCAPE else symbols.lengths[at[0]]
            at += 1 + (at[0] == ESCAPE)
        longest = max(longest, length)
    return longest

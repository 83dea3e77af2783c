"""Reading and testing the text of a packed column.

A value of a dictionary is tested once, and then its code stands for it. Of a compressed string
only as much is decoded as the test needs.
"""

from libc.stdint cimport INT64_MAX, int64_t
from libc.string cimport memcpy, memset

from ubtree.codecs.bitpack cimport bit_is_set, unpack
from ubtree.codecs.dictionary cimport PADDING, Dictionary, same_text, value_at, values_below
from ubtree.codecs.fsst cimport SYMBOL_BYTES, Symbols, expand, expands_to
from ubtree.codecs.packed cimport (
    ALL_NULL,
    CHUNK,
    HAS_NULLS,
    MOST_ROWS,
    clear_mask,
    has_row_strings,
    keep_codes,
    parts_of,
    read_row_codes,
    short_at,
    uses_fsst,
)
from ubtree.columns.rowset cimport SPILLED, need_states, reserve_text
from ubtree.native cimport lowest_bit


cdef enum:
    FAILS = 1
    PASSES = 2


cdef inline void find_starts(const Parts* parts, Py_ssize_t rows, uint16_t* starts) noexcept nogil:
    """Where the string of each of the first rows starts in the tail, and where the last ends."""
    cdef uint64_t lengths[CHUNK]
    cdef Py_ssize_t done = 0, size, i
    cdef uint64_t at = 0
    starts[0] = 0
    while (size := min(rows - done, <Py_ssize_t>CHUNK)) > 0:
        unpack(&parts.codes, done, size, parts.base, 0, lengths)
        for i in range(size):
            at += lengths[i]
            starts[done + i + 1] = at
        done += size


cdef inline Text string_at(
    const Parts* parts, const uint16_t* starts, Py_ssize_t row
) noexcept nogil:
    return Text(parts.tail + starts[row], starts[row + 1] - starts[row])


cdef inline Text listed_string(
    const Packed* column, const Parts* parts, Py_ssize_t place
) noexcept nogil:
    cdef Py_ssize_t start = short_at(parts.tail, place - 1) if place else 0
    return Text(parts.tail + 2 * column.entry.listed + start, short_at(parts.tail, place) - start)


cdef inline const Symbols* symbols_of(const Packed* column) noexcept nogil:
    """NULL if the page's strings are not compressed."""
    return &column.codec.symbols if uses_fsst(column.entry.encoding) else NULL


cdef inline Text expanded(
    const Symbols* symbols, Text string, uint8_t* scratch, Py_ssize_t enough
) noexcept nogil:
    if symbols == NULL:
        return string
    return Text(scratch, expand(symbols, string, scratch, min(enough, <Py_ssize_t>LONGEST_TEXT)))


cdef inline int64_t append_string(
    Series* series, int64_t end, const Symbols* symbols, Text string
) except -1 nogil:
    """The string lies in a page or a dictionary, so PADDING bytes from its start can be read."""
    cdef int64_t most = end + (SYMBOL_BYTES if symbols != NULL else 1) * string.length + PADDING
    if most > series.room:
        reserve_text(series, most)
    if symbols != NULL:
        return end + expand(symbols, string, series.values + end, INT64_MAX)
    if string.length <= PADDING:
        memcpy(series.values + end, string.start, PADDING)
    else:
        memcpy(series.values + end, string.start, string.length)
    return end + string.length


cdef int decode_texts(
    const Packed* column, const uint16_t* chosen, Py_ssize_t start, Py_ssize_t count, Rowset* rows,
    Series* series,
) except -1 nogil:
    cdef int64_t* ends = series.offsets + rows.rows + 1
    cdef Py_ssize_t i
    if column.entry.flags & ALL_NULL:
        for i in range(count):
            ends[i] = series.offsets[rows.rows]
        return 0
    if has_row_strings(column.entry.encoding):
        return decode_strings(column, chosen, start, count, rows, series)
    return decode_dictionary(column, chosen, start, count, rows.rows, series)


cdef int decode_strings(
    const Packed* column, const uint16_t* chosen, Py_ssize_t start, Py_ssize_t count, Rowset* rows,
    Series* series,
) except -1 nogil:
    cdef uint16_t starts[MOST_ROWS + 1]
    cdef Parts parts = parts_of(column)
    cdef const Symbols* symbols = symbols_of(column)
    cdef int64_t* ends = series.offsets + rows.rows + 1
    cdef int64_t end = series.offsets[rows.rows]
    cdef Py_ssize_t needed = start + count if chosen == NULL else 0, row, i
    if chosen != NULL:
        for i in range(start, start + count):
            needed = max(needed, chosen[i] + 1)
    find_starts(&parts, needed, starts)
    for i in range(count):
        row = start + i if chosen == NULL else chosen[start + i]
        if parts.stubs != NULL and bit_is_set(parts.stubs, row):
            need_states(rows, series)
            series.states[rows.rows + i], rows.spilled = SPILLED, True
            end = append_string(series, end, NULL, string_at(&parts, starts, row))
        else:
            end = append_string(series, end, symbols, string_at(&parts, starts, row))
        ends[i] = end
    return 0


cdef int decode_dictionary(
    const Packed* column, const uint16_t* chosen, Py_ssize_t start, Py_ssize_t count,
    Py_ssize_t at, Series* series,
) except -1 nogil:
    cdef uint64_t codes[CHUNK]
    cdef Parts parts = parts_of(column)
    cdef Dictionary dictionary = column.codec.dictionary
    cdef const uint8_t* nulls = series.states + at if column.entry.flags & HAS_NULLS else NULL
    cdef int64_t* ends = series.offsets + at + 1
    cdef int64_t end = series.offsets[at]
    cdef uint64_t listed = column.entry.listed
    cdef Py_ssize_t done = 0, size, i
    while (size := min(count - done, <Py_ssize_t>CHUNK)) > 0:
        read_row_codes(&parts, chosen, start + done, size, 0, 0, codes)
        for i in range(size):
            if nulls != NULL and nulls[done + i]:
                pass
            elif parts.top - codes[i] >= listed:
                end = append_string(series, end, NULL, value_at(&dictionary, parts.base + codes[i]))
            else:
                end = append_string(
                    series, end, symbols_of(column),
                    listed_string(column, &parts, parts.top - codes[i]),
                )
            ends[done + i] = end
        done += size
    return 0


cdef Text decode_text(const Packed* column, Py_ssize_t row, uint8_t* scratch) noexcept nogil:
    cdef uint16_t starts[MOST_ROWS + 1]
    cdef Parts parts = parts_of(column)
    cdef uint64_t code = 0
    if column.entry.flags & ALL_NULL:
        return Text(column.area, 0)
    if not has_row_strings(column.entry.encoding):
        read_row_codes(&parts, NULL, row, 1, 0, 0, &code)
        return text_of_code(column, &parts, code, scratch, LONGEST_TEXT)
    find_starts(&parts, row + 1, starts)
    if parts.stubs != NULL and bit_is_set(parts.stubs, row):
        return string_at(&parts, starts, row)
    return expanded(symbols_of(column), string_at(&parts, starts, row), scratch, LONGEST_TEXT)


cdef inline Text text_of_code(
    const Packed* column, const Parts* parts, uint64_t code, uint8_t* scratch, Py_ssize_t enough
) noexcept nogil:
    if parts.top - code >= column.entry.listed:
        return value_at(&column.codec.dictionary, parts.base + code)
    return expanded(
        symbols_of(column), listed_string(column, parts, parts.top - code), scratch, enough
    )


cdef inline bint is_text(const Symbols* symbols, Text string, Text text) noexcept nogil:
    return same_text(string, text) if symbols == NULL else expands_to(symbols, string, text)


cdef Py_ssize_t listed_place(const Packed* column, const Parts* parts, Text text) noexcept nogil:
    cdef Py_ssize_t place
    for place in range(column.entry.listed):
        if is_text(symbols_of(column), listed_string(column, parts, place), text):
            return place
    return -1


cdef inline void keep_span(
    const Packed* column, const Parts* parts, uint64_t first, uint64_t end, uint64_t* mask
) noexcept nogil:
    """Keep the rows that have these keys of the table's dictionary."""
    first, end = first - min(first, parts.base), end - min(end, parts.base)
    end = min(end, parts.top + 1 - column.entry.listed)
    if first < end:
        keep_codes(parts, 0, column.rows, first, end - 1, mask)
    else:
        clear_mask(mask, column.rows)


cdef void find_endings(const Symbols* symbols, Text text, uint8_t* endings) noexcept nogil:
    """For each byte, whether a string that stands for the text may end in it."""
    cdef Py_ssize_t size = min(text.length, 8)
    cdef uint64_t last_bytes = 0
    cdef int code, unused
    memset(endings, symbols != NULL, 256)
    if size:
        memcpy(<uint8_t*>&last_bytes + 8 - size, text.start + text.length - size, size)
    if symbols != NULL:
        for code in range(256):
            unused = 64 - 8 * symbols.lengths[code]
            if unused < 64:
                endings[code] = not (symbols.words[code] << unused ^ last_bytes) >> unused
    if size:
        endings[text.start[text.length - 1]] = True


cdef void filter_equal(const Packed* column, Text text, uint64_t* mask) noexcept nogil:
    cdef uint16_t starts[MOST_ROWS + 1]
    cdef Parts parts = parts_of(column)
    cdef const Dictionary* dictionary = &column.codec.dictionary
    cdef const Symbols* symbols = symbols_of(column)
    cdef uint8_t endings[256]
    cdef Py_ssize_t word, key
    cdef uint64_t left
    cdef Text string
    if has_row_strings(column.entry.encoding):
        find_starts(&parts, column.rows, starts)
        find_endings(symbols, text, endings)  # the keys of one page tend to begin alike
        for word in range((column.rows + 63) // 64):
            left = mask[word]
            while left:
                string = string_at(&parts, starts, 64 * word + lowest_bit(left))
                if string.length and not endings[string.start[string.length - 1]]:
                    mask[word] ^= left & (~left + 1)
                elif not is_text(symbols, string, text):
                    mask[word] ^= left & (~left + 1)
                left &= left - 1
    elif (key := listed_place(column, &parts, text)) >= 0:
        keep_codes(&parts, 0, column.rows, parts.top - key, parts.top - key, mask)
    else:
        key = values_below(dictionary, text)
        keep_span(
            column, &parts, key,
            key + (key < dictionary.count and same_text(value_at(dictionary, key), text)), mask,
        )


cdef void filter_tested(const Packed* column, const TextTest* test, uint64_t* mask) noexcept nogil:
    cdef uint8_t scratch[TEXT_SCRATCH]
    cdef Parts parts = parts_of(column)
    if has_row_strings(column.entry.encoding):
        test_strings(column, &parts, test, mask, scratch)
    elif not column.entry.flags & ALL_NULL:
        test_dictionary(column, &parts, test, mask, scratch)


cdef void test_strings(
    const Packed* column, const Parts* parts, const TextTest* test, uint64_t* mask, uint8_t* scratch
) noexcept nogil:
    cdef uint16_t starts[MOST_ROWS + 1]
    cdef const Symbols* symbols = symbols_of(column)
    cdef Py_ssize_t word
    cdef uint64_t left
    cdef Text string
    find_starts(parts, column.rows, starts)
    for word in range((column.rows + 63) // 64):
        left = mask[word]
        while left:
            string = string_at(parts, starts, 64 * word + lowest_bit(left))
            if not test.passes(test.condition, expanded(symbols, string, scratch, test.enough)):
                mask[word] ^= left & (~left + 1)
            left &= left - 1


cdef inline uint8_t verdict_on(
    const Packed* column, const Parts* parts, const TextTest* test, uint64_t code, uint8_t* scratch
) noexcept nogil:
    cdef Text text = text_of_code(column, parts, code, scratch, test.enough)
    return PASSES if test.passes(test.condition, text) else FAILS


cdef void test_dictionary(
    const Packed* column, const Parts* parts, const TextTest* test, uint64_t* mask, uint8_t* scratch
) noexcept nogil:
    cdef uint8_t of_listed[MOST_ROWS]
    cdef uint64_t codes[64]
    cdef uint64_t listed = column.entry.listed, place = 0, left, code
    cdef uint8_t unknown
    cdef uint8_t* verdict
    cdef Py_ssize_t word
    memset(of_listed, 0, listed)
    if test.span != NULL:
        while place < listed:
            of_listed[place] = verdict_on(column, parts, test, parts.top - place, scratch)
            if of_listed[place] == PASSES:
                break
            place += 1
        if place == listed:
            keep_span(column, parts, test.span.first, test.span.end, mask)
            return
    for word in range((column.rows + 63) // 64):
        left = mask[word]
        if left:
            read_row_codes(parts, NULL, 64 * word, min(column.rows - 64 * word, 64), 0, 0, codes)
        while left:
            code, unknown, verdict = codes[lowest_bit(left)], 0, &unknown
            if parts.top - code < listed:
                verdict = &of_listed[parts.top - code]
            elif test.verdicts != NULL:
                verdict = &test.verdicts[parts.base + code]
            elif test.span != NULL:
                unknown = PASSES if test.span.first <= parts.base + code < test.span.end else FAILS
            if not verdict[0]:
                verdict[0] = verdict_on(column, parts, test, code, scratch)
            mask[word] ^= left & (~left + 1) & -<uint64_t>(verdict[0] == FAILS)
            left &= left - 1

"""Encoding text: by dictionaries where values repeat, and otherwise as a string for each row.

Either way the strings that a page holds are compressed with FSST, if that makes them shorter.
"""

from libc.stdint cimport UINT64_MAX, int64_t, uint8_t, uint16_t
from libc.string cimport memchr, memcpy

from ubtree.codecs.bitpack cimport bits_for, extremes
from ubtree.codecs.dictionary cimport LONGEST_VALUE, key_of_text, same_text, word_of
from ubtree.codecs.draft cimport (
    add_distinct,
    begin_draft,
    choose_codes,
    clear_distinct,
    fill_nulls,
    probes_for,
)
from ubtree.codecs.fsst cimport SPARE_BYTES, compress, compress_all
from ubtree.codecs.packed cimport (
    DICTIONARY,
    FSST_DICTIONARY,
    FSST_STRINGS,
    HAS_STUBS,
    STRINGS,
    has_row_strings,
    uses_fsst,
)
from ubtree.codecs.text_codes cimport listed_place
from ubtree.columns.rowset cimport NULL_VALUE, PRESENT, SPILLED, Text, state_at, text_at
from ubtree.native.growing cimport grow

# About what FSST leaves of a text, for choosing between the two ways before compressing.
cdef double FSST_SHARE = 0.5


cdef int draft_texts(
    Draft* draft, Scratch* scratch, const Codec* codec, const Series* series, Py_ssize_t start,
    Py_ssize_t count,
) except -1 nogil:
    cdef Py_ssize_t first = begin_draft(draft, series, start, count)
    cdef Series rows = series[0]  # whose row 0 is `start`
    if first == count:
        return 0
    rows.offsets, rows.states = rows.offsets + start, <uint8_t*>draft.states
    if rows.states != NULL and memchr(rows.states, SPILLED, count) != NULL:
        draft.entry.flags |= HAS_STUBS
    elif codec.dictionary.count or has_repeats(scratch, &rows, count):
        if draft_dictionary(draft, scratch, codec, &rows, first):
            return 0
    return draft_strings(draft, scratch, codec, &rows)


cdef inline const uint8_t* end_of(const Series* series, Py_ssize_t count) noexcept nogil:
    return series.values + series.offsets[count]


cdef bint has_repeats(Scratch* scratch, const Series* series, Py_ssize_t count) noexcept nogil:
    """To judge by a few pairs of neighbouring rows."""
    cdef Py_ssize_t pairs = probes_for(count) // 2, present = 0, probe, row
    clear_distinct(scratch, 2 * pairs)
    for probe in range(2 * pairs):
        row = probe // 2 * (count // pairs) + probe % 2
        if state_at(series, row) == PRESENT:
            add_distinct(
                scratch, word_of(scratch.seed, text_at(series, row), end_of(series, count)), 0
            )
            present += 1
    return scratch.distinct_count < present or present < pairs


cdef bint draft_dictionary(
    Draft* draft, Scratch* scratch, const Codec* codec, const Series* series, Py_ssize_t first
) except -1 nogil:
    """False, and the draft is as it was begun, unless that takes less room than strings would."""
    cdef Py_ssize_t count = draft.rows, listed_bytes = 0, known = 0, row, key, place
    cdef const uint8_t* readable = end_of(series, count)
    cdef uint64_t low = UINT64_MAX, high = 0
    cdef uint64_t* words = draft.words
    cdef Text text
    for row in range(first, count):
        scratch.marks[row] = 0
        if state_at(series, row) == NULL_VALUE:
            continue
        text = text_at(series, row)
        key = key_of_text(&codec.dictionary, text, readable)
        if key >= 0:
            words[row] = key
            low, high = min(low, <uint64_t>key), max(high, <uint64_t>key)
            continue
        if not known:
            clear_distinct(scratch, count)
        place = add_distinct(scratch, word_of(scratch.seed, text, readable), row)
        if place == known:
            known += 1
            listed_bytes += text.length
        elif text.length >= 8 and not same_text(text, text_at(series, scratch.firsts[place])):
            return False  # two values with one hash
        if text.length > LONGEST_VALUE:
            return False
        words[row], scratch.marks[row] = 0, place + 1
    if known and not dictionary_pays(draft, codec, series, low, high, known, listed_bytes):
        return False
    fill_nulls(draft, scratch.marks, first)
    if known and not list_strings(draft, scratch, codec, series, listed_bytes):
        return False
    choose_codes(draft, scratch, low, high, known)
    return True


cdef bint dictionary_pays(
    const Draft* draft, const Codec* codec, const Series* series, uint64_t low, uint64_t high,
    Py_ssize_t listed, Py_ssize_t listed_bytes,
) noexcept nogil:
    cdef int64_t total = series.offsets[draft.rows] - series.offsets[0]
    cdef int code_bits = bits_for(listed + (high - low if low <= high else <uint64_t>-1))
    cdef int length_bits = bits_for(total // draft.rows)
    cdef double saved = (total - listed_bytes) * (FSST_SHARE if codec.symbols.count else 1)
    return 2 * listed + draft.rows * (code_bits - length_bits) / 8.0 <= saved


cdef bint list_strings(
    Draft* draft, const Scratch* scratch, const Codec* codec, const Series* series, Py_ssize_t size
) except -1 nogil:
    """Where each ends, and then the strings. False if they are too long for any page."""
    cdef Py_ssize_t listed = scratch.distinct_count, place
    cdef bint compressing = codec.symbols.count > 0
    cdef uint8_t* strings
    cdef uint8_t* at
    cdef uint16_t end
    cdef Text text
    grow(&draft.tail, &draft.tail_room, 2 * listed + 2 * size + 2, 1)
    strings = draft.tail + 2 * listed
    while True:
        at = strings
        for place in range(listed):
            text = text_at(series, scratch.firsts[place])
            at = put_string(codec, compressing, text, end_of(series, draft.rows), at)
            end = at - strings
            memcpy(draft.tail + 2 * place, &end, 2)
        if not compressing or at - strings < size:
            break
        compressing = False
    if at - strings > 65535:
        return False
    draft.entry.encoding = FSST_DICTIONARY if compressing else DICTIONARY
    draft.tail_size = at - draft.tail
    return True


cdef inline uint8_t* put_string(
    const Codec* codec, bint compressing, Text text, const uint8_t* readable, uint8_t* out
) noexcept nogil:
    if compressing:
        return compress(codec.symbols.matcher, text, readable, out)
    memcpy(out, text.start, text.length)
    return out + text.length


cdef int draft_strings(
    Draft* draft, Scratch* scratch, const Codec* codec, const Series* series
) except -1 nogil:
    cdef Py_ssize_t count = draft.rows, size = series.offsets[count] - series.offsets[0], row
    cdef const uint8_t* readable = end_of(series, count)
    cdef uint64_t low = 0, high = 0
    cdef uint8_t* at
    cdef uint8_t* end
    grow(&draft.tail, &draft.tail_room, 2 * size + SPARE_BYTES, 1)
    at = draft.tail
    if codec.symbols.count and not draft.entry.flags & HAS_STUBS:
        at = compress_all(
            codec.symbols.matcher, series.values, series.offsets, count, at, draft.words
        )
    elif codec.symbols.count:
        for row in range(count):
            end = put_string(
                codec, series.states[row] != SPILLED, text_at(series, row), readable, at
            )
            draft.words[row], at = end - at, end
    draft.entry.encoding, draft.tail_size = FSST_STRINGS, at - draft.tail
    if not codec.symbols.count or draft.tail_size >= size:
        draft.entry.encoding, draft.tail_size = STRINGS, size
        memcpy(draft.tail, series.values + series.offsets[0], size)
        for row in range(count):
            draft.words[row] = series.offsets[row + 1] - series.offsets[row]
    draft.entry.listed = draft.tail_size
    extremes(draft.words, count, &low, &high)
    return choose_codes(draft, scratch, low, high, 0)


cdef bint find_text(
    const Packed* column, const Parts* parts, const Series* series, Py_ssize_t row, Draft* draft,
    uint64_t* code,
) except -1 nogil:
    cdef Text text = text_at(series, row)
    cdef const uint8_t* readable = text.start + text.length
    cdef bint spilled = state_at(series, row) == SPILLED
    cdef bint compressing = uses_fsst(column.entry.encoding) and not spilled
    cdef uint64_t codes = parts.top + 1
    cdef uint8_t* end
    cdef Py_ssize_t key
    if spilled and parts.stubs == NULL:
        return False
    if has_row_strings(column.entry.encoding):
        grow(&draft.tail, &draft.tail_room, 2 * text.length + 2, 1)
        end = put_string(column.codec, compressing, text, readable, draft.tail)
        key = draft.tail_size = end - draft.tail
    else:
        codes -= column.entry.listed
        key = key_of_text(&column.codec.dictionary, text, readable)
        if key < 0:
            key = listed_place(column, parts, text)
            code[0] = parts.top - key
            return key >= 0
    code[0] = key - parts.base
    return code[0] < codes

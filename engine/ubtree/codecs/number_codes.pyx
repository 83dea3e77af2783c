"""The encodings of numbers: integers, floats by their bits, and floats that were decimals.

In each, values rise with their codes. So a range of values is a range of codes, which is found
once for a page, and no row is decoded to be tested.
"""

from libc.math cimport fabs
from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy, memset

from ubtree.codecs.bitpack cimport (
    POWERS_OF_TEN,
    SIGN,
    bits_float,
    bits_for,
    decimal_bits,
    decimal_key,
    decimals_to_floats,
    extremes,
    f32_of_key,
    f64_of_key,
    float_bits,
    key_of_f32,
    key_of_f64,
    keys_to_floats,
    make_decimals,
    make_keys,
    narrow,
)
from ubtree.codecs.draft cimport add_distinct, begin_draft, choose_codes, clear_distinct, fill_nulls
from ubtree.codecs.packed cimport (
    CHUNK,
    DECIMALS,
    FLOAT_BITS,
    MOST_EXPONENT,
    clear_mask,
    keep_codes,
    parts_of,
    read_row_codes,
    zero_key,
)
from ubtree.columns.rowset cimport F32, width_of
from ubtree.native cimport bits_double, double_bits
from ubtree.native.growing cimport grow


cdef enum:
    PROBES = 16  # floats whose digits are counted
    NO_DECIMAL = MOST_EXPONENT + 1

cdef double BITS_PER_DIGIT = 3.33


cdef inline double float_in(uint64_t bits, bint single) noexcept nogil:
    return bits_float(<uint32_t>bits) if single else bits_double(bits)


cdef inline uint64_t bits_of_key(uint64_t key, bint single) noexcept nogil:
    return f32_of_key(<uint32_t>key) if single else f64_of_key(key)


# Encoding.


cdef int draft_numbers(
    Draft* draft, Scratch* scratch, const Series* series, Py_ssize_t start, Py_ssize_t count
) except -1 nogil:
    cdef Py_ssize_t first = begin_draft(draft, series, start, count)
    cdef uint64_t low = 0, high = 0
    if first == count:
        return 0
    make_keys(series.storage, series.values + start * series.width, count, draft.words)
    fill_nulls(draft, NULL, first)
    extremes(draft.words, count, &low, &high)
    if draft.entry.encoding == FLOAT_BITS and draft_decimals(draft, scratch, bits_for(high - low)):
        return 0
    return choose_codes(draft, scratch, low, high, 0)


cdef int places_of(uint64_t key, bint single) noexcept nogil:
    """The decimal places of a float, tried at more digits than chance would pass."""
    cdef double size = fabs(float_in(bits_of_key(key, single), single))
    cdef double limit = 1e7 if single else 1e14
    cdef int exponent = 0
    while exponent < MOST_EXPONENT and size * POWERS_OF_TEN[exponent + 1] < limit:
        exponent += 1
    cdef uint64_t decimal = decimal_key(key, POWERS_OF_TEN[exponent], single)
    cdef int64_t digits = decimal ^ SIGN
    if not decimal:
        return NO_DECIMAL
    while exponent and digits % 10 == 0:
        digits //= 10
        exponent -= 1
    return exponent


cdef int exponent_for(const uint64_t* keys, Py_ssize_t count, bint single) noexcept nogil:
    """That which suits some of the keys best, or NO_DECIMAL."""
    cdef int found[NO_DECIMAL + 1]
    cdef int probes = min(count, <Py_ssize_t>PROBES), left = probes, best = NO_DECIMAL, exponent
    cdef int width_bits = 32 if single else 64
    cdef double least = probes * width_bits, cost
    cdef Py_ssize_t probe
    memset(found, 0, sizeof(found))
    for probe in range(probes):
        found[places_of(keys[probe * count // probes], single)] += 1
        if found[<int>NO_DECIMAL] > probe and probe == 5 and has_no_repeats(keys, count, probes):
            return NO_DECIMAL
    for exponent in range(<int>NO_DECIMAL):
        left -= found[exponent]
        cost = probes * exponent * BITS_PER_DIGIT + left * width_bits
        if found[exponent] and cost < least:
            best, least = exponent, cost
    return best


cdef inline bint has_no_repeats(const uint64_t* keys, Py_ssize_t count, int probes) noexcept nogil:
    """Among the first probes. A run of one value, such as NaN, says little of the others."""
    return keys[0] != keys[count // probes] and keys[count // probes] != keys[2 * count // probes]


cdef bint draft_decimals(Draft* draft, Scratch* scratch, int rival_bits) except -1 nogil:
    """False, and nothing has changed, unless they take fewer bits."""
    cdef bint single = draft.entry.storage == F32
    cdef Py_ssize_t count = draft.rows, listed = 0, regular = 0, row
    cdef int width = width_of(draft.entry.storage)
    cdef int exponent = exponent_for(draft.words, count, single)
    cdef uint64_t* decimals = scratch.words
    cdef uint64_t low = 0, high = 0, bits
    if exponent == NO_DECIMAL:
        return False
    make_decimals(draft.words, count, POWERS_OF_TEN[exponent], single, decimals)
    extremes(decimals, count, &low, &high)
    if not high:
        return False
    if not low:
        clear_distinct(scratch, count)
        while not decimals[regular]:
            regular += 1
        for row in range(count):
            scratch.marks[row] = 0
            if not decimals[row]:
                scratch.marks[row] = add_distinct(scratch, draft.words[row], row) + 1
                decimals[row] = decimals[regular]
        listed = scratch.distinct_count
        extremes(decimals, count, &low, &high)
    if count * bits_for(high - low + listed) + 8 * width * listed > count * rival_bits:
        return False
    grow(&draft.tail, &draft.tail_room, listed * width, 1)
    for row in range(listed):
        bits = bits_of_key(scratch.distinct[row], single)
        memcpy(draft.tail + row * width, &bits, width)
    memcpy(draft.words, decimals, count * sizeof(uint64_t))
    draft.entry.encoding, draft.exponent, draft.tail_size = DECIMALS, exponent, listed * width
    choose_codes(draft, scratch, low, high, listed)
    return True


cdef inline uint64_t listed_bits(const Parts* parts, Py_ssize_t place, bint single) noexcept nogil:
    cdef uint64_t bits = 0
    if single:
        memcpy(&bits, parts.tail + 4 * place, 4)
    else:
        memcpy(&bits, parts.tail + 8 * place, 8)
    return bits


cdef bint find_number(
    const Packed* column, const Parts* parts, const void* value, uint64_t* code
) noexcept nogil:
    cdef bint single = column.entry.storage == F32
    cdef Py_ssize_t listed = column.entry.listed, place
    cdef uint64_t key = 0
    make_keys(column.entry.storage, value, 1, &key)
    for place in range(listed):
        if listed_bits(parts, place, single) == bits_of_key(key, single):
            code[0] = parts.top - place
            return True
    if column.entry.encoding == DECIMALS:
        key = decimal_key(key, POWERS_OF_TEN[parts.exponent], single)
    if key < parts.base:
        return False
    code[0] = key - parts.base
    if parts.step > 1:
        if code[0] % parts.step:
            return False
        code[0] //= parts.step
    return code[0] <= parts.top - listed


# Decoding.


cdef void decode_numbers(
    const Packed* column, const uint16_t* chosen, Py_ssize_t start, Py_ssize_t count, void* target
) noexcept nogil:
    cdef uint64_t words[CHUNK]
    cdef Parts parts = parts_of(column)
    cdef int width = width_of(column.entry.storage)
    cdef Py_ssize_t done = 0, size
    cdef bint is_direct = width == 8 and parts.step == 1 and not column.entry.listed
    cdef Py_ssize_t most = count if is_direct else CHUNK
    while (size := min(count - done, most)) > 0:
        if width == 8:
            decode_chunk(column, &parts, chosen, start + done, size, <uint64_t*>target + done)
        else:
            decode_chunk(column, &parts, chosen, start + done, size, words)
            narrow(words, size, width, <char*>target + done * width)
        done += size


cdef inline void decode_chunk(
    const Packed* column, const Parts* parts, const uint16_t* chosen, Py_ssize_t start,
    Py_ssize_t count, uint64_t* out,
) noexcept nogil:
    """The bits of each value, in the low bytes of a word. With a step or a list, at most CHUNK."""
    cdef uint64_t codes[CHUNK]
    cdef int encoding = column.entry.encoding, storage = column.entry.storage
    cdef Py_ssize_t listed = column.entry.listed, i
    cdef bint single = storage == F32, is_key = False
    cdef uint64_t base = parts.base, step = parts.step, flip = zero_key(encoding, storage)
    if encoding == FLOAT_BITS:  # floats of one sign differ from their keys in the same bits
        flip = base ^ bits_of_key(base, single)
        is_key = (base ^ (base + step * parts.top)) >> (31 if single else 63)
        if is_key:
            flip = 0
    if step == 1 and not listed:
        read_row_codes(parts, chosen, start, count, base, flip, out)
    else:
        read_row_codes(parts, chosen, start, count, 0, 0, codes)
        for i in range(count):
            out[i] = (base + step * codes[i]) ^ flip
    if is_key:
        keys_to_floats(out, count, single)
    elif encoding == DECIMALS:
        decimals_to_floats(out, count, POWERS_OF_TEN[parts.exponent], single)
        if listed:
            for i in range(count):
                if parts.top - codes[i] < <uint64_t>listed:
                    out[i] = listed_bits(parts, parts.top - codes[i], single)


# Filtering.


cdef void filter_keys(
    const Packed* column, Py_ssize_t start, Py_ssize_t count, uint64_t low, uint64_t high,
    uint64_t* mask,
) noexcept nogil:
    cdef Parts parts = parts_of(column)
    if high < parts.base:
        clear_mask(mask, count)
        return
    low, high = low - min(low, parts.base), high - parts.base
    if parts.step > 1:
        low, high = low // parts.step + (low % parts.step != 0), high // parts.step
    keep_codes(&parts, start, count, low, high, mask)


cdef void filter_floats(
    const Packed* column, Py_ssize_t start, Py_ssize_t count, double low, double high,
    uint64_t* mask,
) noexcept nogil:
    cdef bint single = column.entry.storage == F32
    if single:
        low, high = <float>low, <float>high
    if column.entry.encoding == DECIMALS:
        filter_decimals(column, start, count, low, high, mask)
        return
    # The two zeros are equal, and have neighbouring keys.
    low, high = -0.0 if low == 0 else low, 0.0 if high == 0 else high
    filter_keys(column, start, count, key_of(low, single), key_of(high, single), mask)


cdef inline uint64_t key_of(double value, bint single) noexcept nogil:
    return key_of_f32(float_bits(<float>value)) if single else key_of_f64(double_bits(value))


cdef void filter_decimals(
    const Packed* column, Py_ssize_t start, Py_ssize_t count, double low, double high,
    uint64_t* mask,
) noexcept nogil:
    cdef Parts parts = parts_of(column)
    cdef bint single = column.entry.storage == F32
    cdef uint64_t regular = parts.top + 1 - column.entry.listed, end
    cdef Py_ssize_t place
    for place in range(column.entry.listed):
        if low <= float_in(listed_bits(&parts, place, single), single) <= high:
            filter_decoded(column, &parts, start, count, low, high, mask)
            return
    end = codes_before(&parts, regular, high, True, single)
    if end:
        keep_codes(
            &parts, start, count, codes_before(&parts, end, low, False, single), end - 1, mask
        )
    else:
        clear_mask(mask, count)


cdef inline bint is_before(
    const Parts* parts, uint64_t code, double bound, bint or_equal, bint single
) noexcept nogil:
    cdef uint64_t digits = (parts.base + parts.step * code) ^ SIGN
    cdef double value = float_in(
        decimal_bits(digits, POWERS_OF_TEN[parts.exponent], single), single
    )
    return value < bound or (or_equal and value == bound)


cdef uint64_t codes_before(
    const Parts* parts, uint64_t codes, double bound, bint or_equal, bint single
) noexcept nogil:
    """Of the first `codes`. A binary search, whose first two probes all but always settle it."""
    cdef double guess = (
        bound * POWERS_OF_TEN[parts.exponent] - <double><int64_t>(parts.base ^ SIGN)
    ) / parts.step + 0.5
    cdef uint64_t low = 0, high = codes, probe = 0
    cdef int tries = 0
    if guess > 0:
        probe = <uint64_t>min(guess, <double>(codes - 1))
    while low < high:
        if is_before(parts, probe, bound, or_equal, single):
            probe = low = probe + 1
        else:
            high = probe
            probe -= 1
        tries += 1
        if tries > 1:
            probe = low + (high - low) // 2
    return low


cdef void filter_decoded(
    const Packed* column, const Parts* parts, Py_ssize_t start, Py_ssize_t count, double low,
    double high, uint64_t* mask,
) noexcept nogil:
    cdef uint64_t values[64]
    cdef bint single = column.entry.storage == F32
    cdef Py_ssize_t word, rows, i
    cdef uint64_t hits
    cdef double value
    for word in range((count + 63) // 64):
        if mask[word]:
            rows, hits = min(count - 64 * word, 64), 0
            decode_chunk(column, parts, NULL, start + 64 * word, rows, values)
            for i in range(rows):
                value = float_in(values[i], single)
                hits |= <uint64_t>((low <= value) & (value <= high)) << i
            mask[word] &= hits

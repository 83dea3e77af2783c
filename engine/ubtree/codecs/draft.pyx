"""What all encodings share on the way into a page: from keys to the narrowest codes, and bytes."""

from libc.stdint cimport UINT64_MAX, int64_t
from libc.stdlib cimport free
from libc.string cimport memchr, memcpy, memset

from ubtree.codecs.bitpack cimport bits_for, bytes_for, codes_at, ones, pack, set_bit
from ubtree.codecs.packed cimport (
    ALL_NULL,
    BASE_SHIFT,
    DECIMALS,
    DICTIONARY,
    FLOAT_BITS,
    HAS_ENTRIES,
    HAS_NULLS,
    HAS_STEP,
    HAS_STUBS,
    INTEGERS,
    STRINGS,
    KeyRange,
    bitmaps_of,
    has_row_strings,
    key_range,
    zero_key,
)
from ubtree.columns.rowset cimport BYTES, F32, NULL_VALUE, SPILLED
from ubtree.native cimport lowest_bit, resize
from ubtree.native.growing cimport grow

import os

cdef uint64_t SEED = int.from_bytes(os.urandom(8), "little")
# A page dictionary makes reads and inserts slower, so it must leave no more than this share.
cdef double WORTH_ENTRIES = 0.9


cdef int reserve_scratch(Scratch* scratch, Py_ssize_t rows) except -1 nogil:
    if rows > scratch.room:
        rows += rows // 2 + 16
        resize(&scratch.words, rows * sizeof(uint64_t))
        resize(&scratch.distinct, rows * sizeof(uint64_t))
        resize(&scratch.marks, rows * sizeof(uint16_t))
        resize(&scratch.firsts, rows * sizeof(uint16_t))
        resize(&scratch.buckets, 8 * rows * sizeof(uint16_t))
        scratch.room, scratch.seed = rows, SEED
    return 0


cdef void free_scratch(Scratch* scratch) noexcept nogil:
    free(scratch.words)
    free(scratch.distinct)
    free(scratch.marks)
    free(scratch.firsts)
    free(scratch.buckets)
    memset(scratch, 0, sizeof(Scratch))


cdef void free_draft(Draft* draft) noexcept nogil:
    free(draft.words)
    free(draft.entries)
    free(draft.tail)
    memset(draft, 0, sizeof(Draft))


cdef void clear_distinct(Scratch* scratch, Py_ssize_t most) noexcept nogil:
    scratch.bucket_mask = ones(bits_for(4 * most))
    scratch.distinct_count = 0
    memset(scratch.buckets, 0, (scratch.bucket_mask + 1) * sizeof(uint16_t))


cdef Py_ssize_t begin_draft(
    Draft* draft, const Series* series, Py_ssize_t start, Py_ssize_t count
) except -1 nogil:
    cdef Py_ssize_t first = 0
    cdef int storage = series.storage
    cdef int encoding = DICTIONARY if storage == BYTES else (
        FLOAT_BITS if storage >= F32 else INTEGERS
    )
    grow(&draft.words, &draft.word_room, count, sizeof(uint64_t))
    draft.entry = PackedEntry(0, 0, storage, encoding, 0, 0)
    draft.rows, draft.step, draft.base = count, 1, zero_key(encoding, storage)
    draft.entry_count = draft.tail_size = draft.origin = 0
    draft.states = NULL if series.states == NULL else series.states + start
    if draft.states != NULL and memchr(draft.states, NULL_VALUE, count) != NULL:
        while first < count and draft.states[first] == NULL_VALUE:
            first += 1
        draft.entry.flags = HAS_NULLS if first < count else ALL_NULL
    return first


cdef void fill_nulls(Draft* draft, uint16_t* marks, Py_ssize_t model) noexcept nogil:
    cdef uint64_t* words = draft.words
    cdef const uint8_t* states = draft.states
    cdef uint64_t word = words[model]
    cdef Py_ssize_t row
    if not draft.entry.flags & HAS_NULLS:
        return
    for row in range(draft.rows):
        words[row] = word if states[row] == NULL_VALUE else words[row]
    if marks != NULL:
        for row in range(draft.rows):
            if states[row] == NULL_VALUE:
                marks[row] = marks[model]


cdef inline uint64_t common_divisor(uint64_t a, uint64_t b) noexcept nogil:
    while b:
        a, b = b, a % b
    return a


cdef inline uint64_t inverse_of(uint64_t odd) noexcept nogil:
    """Modulo 2**64, by Newton's method. A multiple of `odd` times this is the quotient."""
    cdef uint64_t inverse = odd
    cdef int _
    for _ in range(5):
        inverse *= 2 - odd * inverse
    return inverse


cdef uint64_t step_of(
    const uint64_t* keys, Py_ssize_t count, uint64_t low, uint64_t high
) noexcept nogil:
    """The greatest common divisor of the keys' distances from the lowest."""
    cdef uint64_t step = high - low, inverse, most, even
    cdef Py_ssize_t row = 0
    cdef int twos
    while step > 1:
        twos = lowest_bit(step)
        inverse, most, even = inverse_of(step >> twos), UINT64_MAX // step, ones(twos)
        while row < count and not (keys[row] - low) & even and (
            ((keys[row] - low) >> twos) * inverse <= most
        ):
            row += 1
        if row == count:
            return step
        step = common_divisor(keys[row] - low, step)
    return 1


cdef uint64_t binary_step_of(
    const uint64_t* keys, Py_ssize_t count, uint64_t low, uint64_t high
) noexcept nogil:
    """The same among powers of two, as floats have that were narrower once. One that saves less
    than a byte would not repay the slower decoding."""
    cdef uint64_t differing = high - low
    cdef Py_ssize_t row = 0
    while row < count and not differing & 255:
        differing |= keys[row] - low
        row += 1
    return differing & (~differing + 1) if differing and not differing & 255 else 1


cdef bint place_codes(
    Draft* draft, uint64_t low, uint64_t high, uint64_t step, Py_ssize_t listed
) noexcept nogil:
    """False if some code would stand for a key outside the type, which a step of 1 never does.

    The codes that are left over are headroom for inserts: mostly above, where ids and times go.
    """
    cdef KeyRange keys = key_range(draft.entry.encoding, draft.entry.storage)
    cdef uint64_t needed = (high - low) // step + listed, top = ones(bits_for(needed))
    cdef uint64_t most = min(top - needed, (low - keys.lowest) // step)
    cdef uint64_t least = top - min(top, (keys.highest - low) // step)
    cdef uint64_t below = (top - needed) // (8 if draft.entry.encoding == INTEGERS else 2)
    if least > most:
        return False
    if low >= keys.zero:
        below = min(below, (low - keys.zero) // step)
    draft.base, draft.step = low - step * max(least, min(below, most)), step
    draft.entry.bits = bits_for(needed)
    return True


cdef inline int base_bytes(const Draft* draft) noexcept nogil:
    cdef int64_t base = draft.base ^ zero_key(draft.entry.encoding, draft.entry.storage)
    return (bits_for(base ^ (base >> 63)) + 8) // 8 if base else 0


cdef int choose_codes(
    Draft* draft, Scratch* scratch, uint64_t low, uint64_t high, Py_ssize_t listed
) except -1 nogil:
    cdef uint64_t* words = draft.words
    cdef uint64_t step = 1, base, inverse, top
    cdef Py_ssize_t count = draft.rows, row
    cdef int twos
    if low > high:
        draft.entry.bits = bits_for(listed - 1)
    else:
        if draft.entry.encoding == FLOAT_BITS:
            step = binary_step_of(words, count, low, high)
        elif draft.entry.encoding < STRINGS:
            step = step_of(words, count, low, high)
        if not place_codes(draft, low, high, step, listed):
            place_codes(draft, low, high, 1, listed)
    base = draft.origin = draft.base
    draft.entry.flags |= base_bytes(draft) << BASE_SHIFT | (HAS_STEP if draft.step > 1 else 0)
    if draft.step > 1 or listed:
        twos = lowest_bit(draft.step)
        inverse, draft.origin = inverse_of(draft.step >> twos), 0
        for row in range(count):
            words[row] = ((words[row] - base) >> twos) * inverse
    if listed:
        draft.entry.listed, top = listed, ones(draft.entry.bits)
        for row in range(count):
            words[row] = top + 1 - scratch.marks[row] if scratch.marks[row] else words[row]
    if draft.entry.bits > 1 and not has_row_strings(draft.entry.encoding):
        try_entries(draft, scratch)
    return 0


cdef inline bint entries_pay(const Draft* draft, Py_ssize_t entries) noexcept nogil:
    cdef Py_ssize_t size = draft.rows * bits_for(entries - 1) + entries * draft.entry.bits + 16
    return size <= WORTH_ENTRIES * draft.rows * draft.entry.bits


cdef int try_entries(Draft* draft, Scratch* scratch) except -1 nogil:
    """Give the column a page dictionary if its codes are few and scattered."""
    cdef uint64_t* words = draft.words
    cdef Py_ssize_t count = draft.rows, probes = probes_for(count), stride = count // probes
    cdef Py_ssize_t most = min(<uint64_t>count // 2, ones(draft.entry.bits - 1) + 1), row, place
    clear_distinct(scratch, probes)
    for row in range(probes):
        add_distinct(scratch, words[row * stride], row)
        if scratch.distinct_count > most:
            return 0
    if scratch.distinct_count > probes - 2:
        return 0
    clear_distinct(scratch, most + 1)
    for row in range(count):
        scratch.marks[row] = add_distinct(scratch, words[row], row)
        if scratch.distinct_count > most:
            return 0
    if not entries_pay(draft, scratch.distinct_count):
        return 0
    grow(&draft.entries, &draft.entry_room, scratch.distinct_count, sizeof(uint64_t))
    draft.entry_count = scratch.distinct_count
    memcpy(draft.entries, scratch.distinct, draft.entry_count * sizeof(uint64_t))
    sort_words(draft.entries, draft.entry_count)
    for place in range(draft.entry_count):
        scratch.words[bucket_of(scratch, draft.entries[place])[0] - 1] = place
        draft.entries[place] -= draft.origin
    for row in range(count):
        words[row] = scratch.words[scratch.marks[row]]
    draft.origin = 0
    draft.entry.flags |= HAS_ENTRIES
    return 0


cdef void sort_words(uint64_t* words, Py_ssize_t count) noexcept nogil:
    """Shell's sort, since they are mostly a few dozen."""
    cdef Py_ssize_t gap = 1, row, at
    cdef uint64_t word
    while 9 * gap < count:
        gap = 3 * gap + 1
    while gap:
        for row in range(gap, count):
            word, at = words[row], row
            while at >= gap and words[at - gap] > word:
                words[at] = words[at - gap]
                at -= gap
            words[at] = word
        gap //= 3


cdef inline int row_bits(const Draft* draft) noexcept nogil:
    return bits_for(draft.entry_count - 1) if draft.entry_count else draft.entry.bits


cdef Py_ssize_t area_size(const Draft* draft, Py_ssize_t capacity) noexcept nogil:
    return (
        bitmaps_of(&draft.entry) * bytes_for(capacity, 1)
        + (draft.entry.flags >> BASE_SHIFT)
        + 8 * (draft.step > 1)
        + (draft.entry.encoding == DECIMALS)
        + 2 * (draft.entry_count > 0)
        + bytes_for(capacity, row_bits(draft))
        + bytes_for(draft.entry_count, draft.entry.bits)
        + draft.tail_size
    )


cdef uint8_t* write_bitmap(
    const Draft* draft, int state, uint8_t* bitmap, Py_ssize_t capacity
) noexcept nogil:
    cdef Py_ssize_t row
    for row in range(draft.rows):
        if draft.states[row] == state:
            set_bit(bitmap, row)
    return bitmap + bytes_for(capacity, 1)


cdef void write_area(const Draft* draft, uint8_t* area, Py_ssize_t capacity) noexcept nogil:
    cdef const PackedEntry* entry = &draft.entry
    cdef uint64_t base = draft.base ^ zero_key(entry.encoding, entry.storage)
    cdef uint16_t last_entry = draft.entry_count - 1
    if entry.flags & ALL_NULL:
        return
    if entry.flags & HAS_NULLS:
        area = write_bitmap(draft, NULL_VALUE, area, capacity)
    if has_row_strings(entry.encoding) and entry.flags & HAS_STUBS:
        area = write_bitmap(draft, SPILLED, area, capacity)
    area = put(area, &base, entry.flags >> BASE_SHIFT)
    area = put(area, &draft.step, 8 * (draft.step > 1))
    area = put(area, &draft.exponent, entry.encoding == DECIMALS)
    area = put(area, &last_entry, 2 * (draft.entry_count > 0))
    pack(codes_at(area, row_bits(draft), capacity), draft.words, draft.rows, draft.origin)
    area += bytes_for(capacity, row_bits(draft))
    pack(codes_at(area, entry.bits, draft.entry_count), draft.entries, draft.entry_count, 0)
    put(area + bytes_for(draft.entry_count, entry.bits), draft.tail, draft.tail_size)


cdef inline uint8_t* put(uint8_t* at, const void* source, Py_ssize_t size) noexcept nogil:
    if size:
        memcpy(at, source, size)
    return at + size

"""Testing the rows of a data page against the condition on one column, by their exact values."""

from libc.math cimport INFINITY
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.codecs.dictionary cimport Dictionary, values_below
from ubtree.codecs.text_codes cimport TextTest
from ubtree.columns.rowset cimport BYTES, I64, compare_texts
from ubtree.curves.ordinals cimport float_ordinal, is_float, read_ordinal
from ubtree.native cimport lowest_bit, resize
from ubtree.query.value_set cimport has_member, has_number
from ubtree.storage.column_view cimport (
    ColumnView,
    codebook_slot,
    has_dictionary,
    keep_equal_texts,
    keep_tested_texts,
    null_bits,
    open_column,
    spilled_text,
    take_spilled,
    word_values,
)
from ubtree.storage.overflow cimport check_stub, length_of, read_start
from ubtree.storage.page cimport OVERFLOW_PAGE, Stub
from ubtree.storage.slotted cimport MASK_WORDS, codec_of
from ubtree.trees.long_values cimport stub_in
from ubtree.trees.ranges cimport filter_column


cdef int filter_page(
    Layout layout, const Term* term, const uint8_t* page, uint64_t* mask, Pool pool,
    Counters* counters,
) except -1 nogil:
    cdef uint64_t missing[MASK_WORDS]
    if term.form == LENGTH or term.form == HINT:
        if term.form == LENGTH:
            filter_lengths(layout, term, page, mask)
        return 0
    cdef ColumnView column = open_column(layout, page, term.column)
    cdef Py_ssize_t words = words_for(&column), word
    cdef bint some_missing = column.has_nulls or (term.nulls and is_float(term.storage))
    if some_missing:
        find_missing(term, &column, missing)
        for word in range(words):
            missing[word] &= mask[word]
            mask[word] &= ~missing[word]
    if term.storage == BYTES:
        filter_texts(layout, term, &column, mask, pool, counters)
    elif term.members != NULL:
        if term.storage == I64:  # a constant compiles to a loop without its branches
            filter_members(term.members, I64, &column, mask)
        else:
            filter_members(term.members, term.storage, &column, mask)
    elif term.count == 1:
        filter_column(&column, 0, column.rows, term.intervals.low, term.intervals.high, mask)
    else:
        filter_list(term, &column, mask)
    if some_missing and term.nulls:
        for word in range(words):
            mask[word] |= missing[word]
    return 0


cdef inline Py_ssize_t words_for(const ColumnView* column) noexcept nogil:
    return (column.rows + 63) >> 6


cdef void find_missing(
    const Term* term, const ColumnView* column, uint64_t* missing
) noexcept nogil:
    cdef Py_ssize_t words = words_for(column), word
    for word in range(words):
        missing[word] = ~<uint64_t>0
    if term.nulls and is_float(term.storage):
        filter_column(
            column, 0, column.rows, float_ordinal(-INFINITY), float_ordinal(INFINITY), missing
        )
    for word in range(words):
        missing[word] = null_bits(column, word) | ~missing[word]


cdef void filter_list(const Term* term, const ColumnView* column, uint64_t* mask) noexcept nogil:
    cdef uint64_t scratch[64]
    cdef const Interval* interval
    cdef const void* values
    cdef uint64_t left, ordinal = 0
    cdef Py_ssize_t word
    for word in range(words_for(column)):
        left = mask[word]
        if not left:
            continue
        values = word_values(column, word, scratch)
        while left:
            interval = NULL
            if read_ordinal(term.storage, values, lowest_bit(left), &ordinal):
                interval = first_reaching(term, ordinal)
            if interval == NULL or interval.low > ordinal:
                mask[word] ^= left & (~left + 1)
            left &= left - 1


cdef inline void filter_members(
    const Members* members, int storage, const ColumnView* column, uint64_t* mask
) noexcept nogil:
    cdef Members own = members[0]  # which no store to `mask` can change
    cdef uint64_t scratch[64]
    cdef const void* values
    cdef uint64_t left, kept, ordinal = 0
    cdef Py_ssize_t word
    cdef int bit
    for word in range(words_for(column)):
        left, kept = mask[word], 0
        if not left:
            continue
        values = word_values(column, word, scratch)
        while left:
            bit = lowest_bit(left)
            if read_ordinal(storage, values, bit, &ordinal):
                kept |= <uint64_t>has_number(&own, ordinal) << bit
            left &= left - 1
        mask[word] = kept


cdef void filter_lengths(
    Layout layout, const Term* term, const uint8_t* page, uint64_t* mask
) noexcept nogil:
    cdef ColumnView starts = open_column(layout, page, term.column)
    cdef ColumnView ends = open_column(layout, page, term.other)
    cdef uint64_t scratch[2][64]
    cdef const void* lows
    cdef const void* highs
    cdef uint64_t left, nulls, low = 0, high = 0, length
    cdef Py_ssize_t word
    cdef bint found
    cdef int bit
    for word in range(words_for(&starts)):
        left = mask[word]
        if not left:
            continue
        lows, highs = word_values(&starts, word, scratch[0]), word_values(&ends, word, scratch[1])
        nulls = null_bits(&starts, word) | null_bits(&ends, word)
        while left:
            bit = lowest_bit(left)
            found = term.nulls
            if (
                not nulls >> bit & 1
                and read_ordinal(term.storage, lows, bit, &low)
                and read_ordinal(term.storage, highs, bit, &high)
            ):
                length = length_between(term.storage, low, high)
                found = term.count and term.intervals.low <= length <= term.intervals.high
            if not found:
                mask[word] ^= left & (~left + 1)
            left &= left - 1


cdef inline bint has_text(const Term* term, Text text) noexcept nogil:
    cdef Py_ssize_t low = 0, high = term.count, middle
    while low < high:
        middle = (low + high) >> 1
        if compare_texts(term.intervals[middle].start, text) <= 0:
            low = middle + 1
        else:
            high = middle
    return low and (
        term.intervals[low - 1].end.start == NULL
        or compare_texts(text, term.intervals[low - 1].end) < 0
    )


cdef bint matches(const void* condition, Text text) noexcept nogil:
    cdef const Term* term = <const Term*>condition
    return has_text(term, text) if term.members == NULL else has_member(term.members, text)


cdef bint has_long_text(
    const Term* term, Text spilled, Pool pool, Counters* counters
) except -1 nogil:
    """Only as much of the value is read as the longest bound can tell apart."""
    cdef Stub stub = stub_in(spilled)
    cdef Text known = Text(spilled.start + sizeof(Stub), spilled.length - sizeof(Stub))
    cdef Py_ssize_t needed = term.match.enough
    cdef uint8_t* start = NULL
    if needed <= known.length:
        return matches(term, known)
    check_stub(pool, &stub)
    needed = min(needed, length_of(&stub))
    resize(&start, needed)
    try:
        read_start(pool, OVERFLOW_PAGE, &stub, needed, start, counters)
        return matches(term, Text(start, needed))
    finally:
        free(start)


cdef int filter_texts(
    Layout layout, const Term* term, const ColumnView* column, uint64_t* mask, Pool pool,
    Counters* counters,
) except -1 nogil:
    cdef uint64_t spilled[MASK_WORDS]
    cdef bint has_spilled = take_spilled(column, mask, spilled)
    cdef const TextMatch* match = term.match
    cdef int slot = codebook_slot(column)
    cdef TextTest test = TextTest(matches, term, match.enough, NULL, match.verdicts[slot])
    cdef Py_ssize_t word, row
    if match.has_spans:
        test.span = &match.spans[slot]
    if match.is_equality and not has_dictionary(column):
        keep_equal_texts(layout, column, term.intervals.start, mask)
    else:
        keep_tested_texts(layout, column, &test, mask)
    if has_spilled:
        for word in range(words_for(column)):
            while spilled[word]:
                row = 64 * word + lowest_bit(spilled[word])
                if has_long_text(term, spilled_text(column, row), pool, counters):
                    mask[word] |= <uint64_t>1 << (row & 63)
                spilled[word] &= spilled[word] - 1
    return 0


cdef int prepare_match(
    Layout layout, const Term* term, TextMatch* match, bint remembering
) except -1:
    cdef const Interval* interval = term.intervals
    cdef const Dictionary* dictionary
    cdef Py_ssize_t i
    cdef int slot
    memset(match, 0, sizeof(TextMatch))
    if term.members != NULL:
        match.enough = term.members.longest + 1
    else:
        for i in range(term.count):
            match.enough = max(match.enough, interval[i].start.length, interval[i].end.length)
        match.has_spans = term.count == 1
        match.is_equality = match.has_spans and ends_at(interval, interval.start)
    for slot in range(1, GENERATIONS + 1):
        if not layout.generations[slot]:
            continue
        dictionary = &codec_of(layout, layout.generations[slot], term.column).dictionary
        if match.has_spans:
            match.spans[slot] = KeySpan(values_below(dictionary, interval.start), dictionary.count)
            if interval.end.start != NULL:
                match.spans[slot].end = values_below(dictionary, interval.end)
        elif remembering and dictionary.count:
            resize(&match.verdicts[slot], dictionary.count)
            memset(match.verdicts[slot], 0, dictionary.count)
    return 0


cdef void free_match(TextMatch* match) noexcept:
    cdef int slot
    for slot in range(GENERATIONS + 1):
        free(match.verdicts[slot])

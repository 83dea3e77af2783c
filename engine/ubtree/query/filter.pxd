from libc.stdint cimport uint8_t, uint64_t

from ubtree.codecs.text_codes cimport KeySpan
from ubtree.columns.rowset cimport Text, compare_texts
from ubtree.curves.ordinals cimport float_of, float_ordinal, is_float
from ubtree.query.value_set cimport Members
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.slotted cimport GENERATIONS, Layout
from ubtree.storage.stats cimport Counters


cdef struct Interval:
    # Closed, in what a box holds: ordinals, or the positions of text.
    uint64_t low
    uint64_t high
    # The same without the positions that text outside the interval may share.
    uint64_t sure_low
    uint64_t sure_high
    # Text from `start` up to but without `end`, whose `start` is NULL if there is no limit.
    Text start
    Text end

cdef enum Form:
    VALUE = 0
    LENGTH = 1  # of the extent from `column` to `other`: one interval, of plain numbers or floats
    HINT = 2  # on an axis alone: it narrows the search, and the other terms decide
    MEMBER = 3  # of a list too long to have an interval for each value; it has none, and no axis

# What a term on text has worked out before it meets a page. The arrays have an item for each slot
# of a codebook.
cdef struct TextMatch:
    Py_ssize_t enough  # the bytes of a value that decide
    bint is_equality
    bint has_spans
    KeySpan spans[GENERATIONS + 1]
    uint8_t* verdicts[GENERATIONS + 1]  # or NULL

# The condition on one column: any of some disjoint intervals in rising order, or null.
cdef struct Term:
    Interval* intervals
    Py_ssize_t count
    int column
    int storage
    int axis  # -1 if the column is not indexed
    bint nulls  # for LENGTH: whether a row with a missing end matches
    Py_ssize_t first  # where its intervals start among those of the predicate
    Form form
    int other
    const Members* members  # of a long list, or NULL; rows are tested against these instead
    int zone  # the zone map that can rule it out, or -1
    const TextMatch* match  # for text that judges rows


# Clear the bits of `mask` whose rows fail the term.
cdef int filter_page(
    Layout layout, const Term* term, const uint8_t* page, uint64_t* mask, Pool pool,
    Counters* counters,
) except -1 nogil
# With `remembering`, each value of a dictionary is tested once at most, for which it takes memory.
cdef int prepare_match(
    Layout layout, const Term* term, TextMatch* match, bint remembering
) except -1
cdef void free_match(TextMatch* match) noexcept


cdef inline uint64_t length_between(int storage, uint64_t low, uint64_t high) noexcept nogil:
    """Of two ordinals, as a LENGTH term holds it. It grows with `high` and falls with `low`."""
    if is_float(storage):
        return float_ordinal(float_of(high) - float_of(low) if low < high else 0)
    return high - low if low < high else 0


cdef inline const Interval* first_reaching(const Term* term, uint64_t bound) noexcept nogil:
    """The first interval that does not end before `bound`, or NULL."""
    cdef Py_ssize_t low = 0, high = term.count, middle
    while low < high:
        middle = (low + high) >> 1
        if term.intervals[middle].high < bound:
            low = middle + 1
        else:
            high = middle
    return &term.intervals[low] if low < term.count else NULL


cdef inline bint ends_at(const Interval* interval, Text text) noexcept nogil:
    """Whether this text is the last in the interval: a zero byte more is the next there is."""
    cdef Text end = interval.end
    return end.length == text.length + 1 and not end.start[text.length] and (
        compare_texts(Text(end.start, text.length), text) == 0
    )

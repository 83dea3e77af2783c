from libc.stdint cimport uint32_t, uint64_t

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport Rowset, Series, compare_texts, text_at
from ubtree.curves.ordinals cimport read_ordinal
from ubtree.native cimport SignalTimer


# The declared order of an ordered category.
cdef struct Ranking:
    const Series* values  # the declared ones, sorted by value
    const uint32_t* ranks  # the place of each in the declared order
    uint32_t count


cdef class Ranks:
    cdef Ranking ranking
    cdef Batch values
    cdef bytes ranks


# None unless the type is a category with an order of its own.
cpdef Ranks ranks_of(kind)


cdef inline uint32_t rank_of(
    const Ranking* ranking, const Series* series, Py_ssize_t row
) noexcept nogil:
    """Of a value that is present. Those that were not declared share the last rank."""
    cdef uint32_t low = 0, high = ranking.count, middle
    cdef uint64_t ordinal = 0, known = 0
    cdef int order
    if series.width:
        read_ordinal(series.storage, series.values, row, &ordinal)
    while low < high:
        middle = (low + high) >> 1
        if series.width:
            read_ordinal(series.storage, ranking.values.values, middle, &known)
            order = (known > ordinal) - (known < ordinal)
        else:
            order = compare_texts(text_at(ranking.values, middle), text_at(series, row))
        if not order:
            return ranking.ranks[middle]
        if order < 0:
            low = middle + 1
        else:
            high = middle
    return ranking.count


cdef struct Key:
    int column
    bint descending
    const Ranking* ranking  # to sort by the ranks of the values, not by the values; or NULL


# An order of rows by some of their columns, which must hold whole values and no stubs.
cdef class Keys:
    cdef Key* keys
    cdef int count
    cdef SignalTimer timer
    cdef list ranks  # keeps the rankings alive

    # Append the first `most` in this order of `count` rows: those listed in `chosen`, or if it is
    # NULL the leading ones. `target` may lack trailing columns of `rows`.
    cdef int append_sorted(
        self, Rowset* target, const Rowset* rows, const uint64_t* chosen, Py_ssize_t count,
        Py_ssize_t most,
    ) except -1 nogil
    cdef int compare(
        self, const Rowset* a, Py_ssize_t row_a, const Rowset* b, Py_ssize_t row_b
    ) noexcept nogil

"""The running totals of an aggregate: one output's count, sum or extreme in each group.

Null and NaN are left out.
"""

cimport cython
from libc.math cimport fabs, isfinite
from libc.stdint cimport UINT32_MAX, UINT64_MAX
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ubtree.columns.rowset cimport (
    BYTES,
    I64,
    PRESENT,
    Series,
    Text,
    compare_texts,
    put_null,
    put_text,
    text_at,
)
from ubtree.curves.ordinals cimport float_of, float_ordinal, is_float, ordinal_of, signed_ordinal
from ubtree.native cimport ADDRESS_MAX, resize
from ubtree.query.groups cimport STRETCH, Words, put_ordinal, read_words
from ubtree.query.ordering cimport rank_of, ranks_of

from ubtree.columns.base import brief
from ubtree.query.outputs import FUNCTIONS


cdef enum:
    LANES = 8

# 2**63 numbers below LARGE have a finite sum, and so have as many of any size times SHRINK.
cdef double LARGE = 2.0**959
cdef double SHRINK = 2.0**-65

# How the sum of a column's ordinals becomes a value.
cdef struct Scale:
    uint64_t zero  # the ordinal of 0
    uint64_t lowest  # the ordinals of the result's type
    uint64_t highest
    double factor  # of a decimal


@cython.final
cdef class Totals:
    def __cinit__(self, output, int place):
        self.output = output
        self.function = FUNCTIONS.index(output.function)
        self.place = place
        self.storage = I64 if place < 0 else output.source.storage
        self.ranks = ranks_of(output.type)

    def __dealloc__(self):
        cdef Py_ssize_t group
        for group in range(self.room if holds_text(self) else 0):
            free(self.totals[group].value.text.start)
        free(self.totals)

    cdef int make_room(self, Py_ssize_t groups) except -1 nogil:
        if groups > self.room:
            groups = max(groups, self.room + self.room // 2)
            resize(&self.totals, groups * sizeof(Total))
            memset(self.totals + self.room, 0, (groups - self.room) * sizeof(Total))
            self.room = groups
        return 0

    cdef int add(
        self, const Rowset* rows, Py_ssize_t start, Py_ssize_t count, const uint32_t* groups
    ) except -1 nogil:
        cdef Words words
        cdef Total only
        if self.place < 0:
            memset(words.missing, 0, count)
        elif is_plain_sum(self, &rows.series[self.place]):
            add_integers(
                self.totals, <const uint64_t*>rows.series[self.place].values + start, count, groups
            )
            return 0
        else:
            read_words(&rows.series[self.place], start, count, &words)
        if self.ranks is not None:
            keep_best_ranks(self, &rows.series[self.place], start, count, &words, groups)
        if holds_text(self):
            return add_texts(self, &rows.series[self.place], start, count, &words, groups)
        if groups != NULL:
            add_words(self, self.totals, &words, count, groups)
        else:
            only = self.totals[0]  # a local stays in registers
            add_words(self, &only, &words, count, NULL)
            self.totals[0] = only
        return 0

    cdef void merge(self, Py_ssize_t group, Total* other) noexcept nogil:
        cdef Total* total = &self.totals[group]
        if not other.count or (total.count and other.rank < total.rank):
            return
        if not total.count or other.rank > total.rank:
            total[0], other[0] = other[0], total[0]
            return
        total.count += other.count
        if self.function == COUNT:
            return
        if holds_text(self):
            if is_better(self, Text(other.value.text.start, other.value.text.length), total):
                total.value, other.value = other.value, total.value
        elif self.function == MIN or self.function == MAX:
            total.value.extreme = max(total.value.extreme, other.value.extreme)
        elif not is_float(self.storage):
            total.value.ordinals += other.value.ordinals
        elif other.shrunk:
            shrink(total)
            add_float(&total.value.floats.sum, &total.value.floats.lost, other.value.floats.sum)
            total.value.floats.lost += other.value.floats.lost
        else:
            add_to_total(total, other.value.floats.sum, other.value.floats.lost)

    cdef int finish(self, Rowset* result, int column) except -1:
        cdef Scale scale = Scale(signed_ordinal(0) if self.storage <= I64 else 0, 0, 0, 1)
        cdef Py_ssize_t groups = result.rows, group
        cdef bint fits = True
        kind = self.output.type
        if self.function == SUM and not is_float(self.storage):
            scale.lowest = ordinal_of(kind.storage, kind.minimum)
            scale.highest = ordinal_of(kind.storage, kind.maximum)
        scale.factor = getattr(self.output.source, "factor", 1)
        with nogil:
            for group in range(groups):
                result.rows = group
                fits &= put_total(self, &self.totals[group], &scale, result, column)
        result.rows = groups
        if not fits:
            raise OverflowError(
                f"output {brief(self.output.name)}: the sum of {brief(self.output.column)} "
                f"does not fit {kind}"
            )
        return 0


cdef inline bint holds_text(Totals totals) noexcept nogil:
    return totals.storage == BYTES and totals.function != COUNT


cdef inline bint is_plain_sum(Totals totals, const Series* series) noexcept nogil:
    return (totals.function == SUM or totals.function == MEAN) and (
        series.storage == I64 and series.states == NULL and totals.ranks is None
    )


cdef void add_integers(
    Total* totals, const uint64_t* values, Py_ssize_t count, const uint32_t* groups
) noexcept nogil:
    """Of storage I64. The halves of a stretch of them add up without a carry."""
    cdef uint64_t low = 0, high = 0
    cdef Address part
    cdef Py_ssize_t i
    if groups != NULL:
        for i in range(count):
            totals[groups[i]].value.ordinals += signed_ordinal(values[i])
            totals[groups[i]].count += 1
        return
    for i in range(count):
        low += <uint32_t>values[i]
        high += signed_ordinal(values[i]) >> 32
    part = high
    part <<= 32
    totals.value.ordinals += part + low
    totals.count += count


cdef void keep_best_ranks(
    Totals output, const Series* series, Py_ssize_t start, Py_ssize_t count, Words* words,
    const uint32_t* groups,
) noexcept nogil:
    """Leave only the values of each group's best rank so far, to be compared by value."""
    cdef uint32_t flip = UINT32_MAX if output.function == MIN else 0
    cdef uint32_t ranks[STRETCH]
    cdef Total* total
    cdef Py_ssize_t i
    for i in range(count):
        if not words.missing[i]:
            total = &output.totals[groups[i] if groups != NULL else 0]
            ranks[i] = rank_of(&output.ranks.ranking, series, start + i) ^ flip
            if ranks[i] > total.rank:
                total.rank, total.count = ranks[i], 0
                if series.width:
                    total.value.extreme = 0
    for i in range(count):
        if not words.missing[i]:
            words.missing[i] = ranks[i] < output.totals[groups[i] if groups != NULL else 0].rank


cdef inline void add_words(
    Totals output, Total* totals, const Words* words, Py_ssize_t count, const uint32_t* groups
) noexcept nogil:
    cdef uint64_t flip = UINT64_MAX if output.function == MIN else 0
    cdef Total* total
    cdef Py_ssize_t i
    if output.function == COUNT:
        for i in range(count):
            totals[groups[i] if groups != NULL else 0].count += not words.missing[i]
    elif output.function == MIN or output.function == MAX:
        for i in range(count):
            if not words.missing[i]:
                total = &totals[groups[i] if groups != NULL else 0]
                total.value.extreme = max(total.value.extreme, words.words[i] ^ flip)
                total.count += 1
    elif is_float(output.storage) and groups == NULL:
        add_floats(totals, words, count)
    elif is_float(output.storage):
        for i in range(count):
            if not words.missing[i]:
                add_to_total(&totals[groups[i]], float_of(words.words[i]), 0)
                totals[groups[i]].count += 1
    else:
        for i in range(count):
            total = &totals[groups[i] if groups != NULL else 0]
            total.value.ordinals += words.words[i]
            total.count += not words.missing[i]


cdef inline void add_float(double* total, double* lost, double number) noexcept nogil:
    """Knuth's two-sum, so that the order of the rows, which differs by kind, hardly shows."""
    cdef double before = total[0], rounded = before + number, taken = rounded - before
    total[0] = rounded
    lost[0] += (before - (rounded - taken)) + (number - taken)


cdef inline void shrink(Total* total) noexcept nogil:
    cdef Floats* floats = &total.value.floats
    if not total.shrunk:
        floats.sum, floats.lost, total.shrunk = floats.sum * SHRINK, floats.lost * SHRINK, True


cdef inline void add_to_total(Total* total, double number, double lost) noexcept nogil:
    """Shrinking costs only digits that are far too small to show beside a large number."""
    cdef Floats* floats = &total.value.floats
    if total.shrunk or fabs(number) >= LARGE:
        shrink(total)
        number, lost = number * SHRINK, lost * SHRINK
    add_float(&floats.sum, &lost, number)
    floats.lost += lost


cdef void add_floats(Total* total, const Words* words, Py_ssize_t count) noexcept nogil:
    """In lanes, whose additions do not wait for each other."""
    cdef double numbers[STRETCH + LANES]
    cdef double sums[LANES]
    cdef double lost[LANES]
    cdef Py_ssize_t missing = 0, i, lane
    for i in range(count):
        numbers[i] = 0 if words.missing[i] else float_of(words.words[i])
        missing += words.missing[i]
    for lane in range(LANES):
        numbers[count + lane] = sums[lane] = lost[lane] = 0
    for i in range((count + LANES - 1) // LANES):
        for lane in range(LANES):
            add_float(&sums[lane], &lost[lane], numbers[i * LANES + lane])
    for lane in range(LANES):
        if isfinite(sums[lane]) and isfinite(lost[lane]):
            add_to_total(total, sums[lane], lost[lane])
        else:
            for i in range((count + LANES - 1) // LANES):
                add_to_total(total, numbers[i * LANES + lane], 0)
    total.count += count - missing


cdef inline bint is_better(Totals output, Text text, const Total* total) noexcept nogil:
    cdef int order = compare_texts(text, Text(total.value.text.start, total.value.text.length))
    return order < 0 if output.function == MIN else order > 0


cdef int add_texts(
    Totals output, const Series* series, Py_ssize_t start, Py_ssize_t count, const Words* words,
    const uint32_t* groups,
) except -1 nogil:
    cdef OwnedText* best
    cdef Total* total
    cdef Text text
    cdef Py_ssize_t i
    for i in range(count):
        if words.missing[i]:
            continue
        total = &output.totals[groups[i] if groups != NULL else 0]
        text, best = text_at(series, start + i), &total.value.text
        if not total.count or is_better(output, text, total):
            resize(&best.start, text.length + 1)
            memcpy(best.start, text.start, text.length)
            best.length = text.length
        total.count += 1
    return 0


cdef bint put_total(
    Totals output, const Total* total, const Scale* scale, Rowset* result, int column
) except -1 nogil:
    """False if a sum does not fit."""
    cdef const Value* value = &total.value
    cdef double number
    if output.function == COUNT:
        put_ordinal(result, column, signed_ordinal(total.count))
    elif not total.count:
        put_null(result, column)
    elif output.storage == BYTES:
        put_text(result, column, Text(value.text.start, value.text.length), PRESENT)
    elif output.function == MIN or output.function == MAX:
        put_ordinal(result, column, ~value.extreme if output.function == MIN else value.extreme)
    elif is_float(output.storage):
        number = value.floats.sum + (value.floats.lost if isfinite(value.floats.lost) else 0)
        number /= total.count if output.function == MEAN else 1
        number /= SHRINK if total.shrunk else 1
        put_ordinal(result, column, float_ordinal(number))
    elif output.function == MEAN:
        put_mean(total, scale, result, column)
    else:
        return put_sum(total, scale, result, column)
    return True


cdef inline Address exact_sum(const Total* total, const Scale* scale) noexcept nogil:
    """In two's complement."""
    cdef Address zeros = scale.zero
    zeros *= <uint64_t>total.count
    return total.value.ordinals - zeros


cdef bint put_sum(
    const Total* total, const Scale* scale, Rowset* result, int column
) noexcept nogil:
    cdef Address ordinal = exact_sum(total, scale)
    ordinal += scale.zero if result.series[column].storage != I64 else signed_ordinal(0)
    put_ordinal(result, column, <uint64_t>ordinal)
    return scale.lowest <= ordinal and ordinal <= scale.highest


cdef void put_mean(
    const Total* total, const Scale* scale, Rowset* result, int column
) noexcept nogil:
    cdef Address count = total.count, whole = exact_sum(total, scale), negated = -whole
    cdef double number = -<double>negated if whole > ADDRESS_MAX >> 1 else <double>whole
    if is_float(result.series[column].storage):
        put_ordinal(result, column, float_ordinal(number / (total.count * scale.factor)))
    else:
        whole = (total.value.ordinals + (count >> 1)) // count
        put_ordinal(result, column, <uint64_t>whole)

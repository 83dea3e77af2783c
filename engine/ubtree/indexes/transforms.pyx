"""Extents as midpoints and lengths, and queries constricted by the longest extent (thesis 7.2.1).

Midpoints and lengths are hidden float64 columns. They only steer the search, by hints that are
rounded outwards, and the ends themselves decide which rows match. An extent with a missing end or
an infinite length is "endless": its length is infinite, and its midpoint means nothing.

Between midpoint and length a condition is a slanted strip. It is covered by one box for each band
of lengths. The longer the extents of a band, the wider is its box, so the fewer rows it is given.
"""

cimport cython
from libc.float cimport DBL_MAX, DBL_MIN
from libc.math cimport INFINITY, fabs, fmax, fmin, pow
from libc.stdint cimport uint64_t

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport Rowset
from ubtree.curves.ordinals cimport (
    float_of,
    float_ordinal,
    highest_ordinal,
    is_float,
    lowest_ordinal,
    number_of,
)
from ubtree.indexes.ends cimport Allowed, allowed_by, read_end
from ubtree.query.boxes cimport Box
from ubtree.query.filter cimport LENGTH, Term, length_between
from ubtree.query.plan cimport Deriver
from ubtree.query.predicate cimport Predicate, new_predicate
from ubtree.trees.home cimport home_size, home_start
from ubtree.trees.tree cimport Tree

import numpy as np


cdef enum:
    MISSING_END = 1  # in the statistic "endless"
    INFINITE_LENGTH = 2
    MOST_BANDS = 12  # of one extent
    MOST_BOXES = 40  # that cover one box of a condition
    MOST_IN_ALL = 4096  # beyond which a box is covered by as few as can be

cdef double SLACK = 1e-15  # several roundings of a float64


# An extent in the parameter space of a tree.
cdef struct Mapped:
    int low  # columns
    int high
    int storage
    int first  # axes: those of its two ends, or of its midpoint and its length
    int second

# What a box asks of one extent, and what is known of the stored ones.
cdef struct Asked:
    const Mapped* extent
    Allowed low
    Allowed high
    double shortest
    double longest  # finite
    uint64_t record  # the longest finite one stored, as `length_between` gives it
    uint64_t endless
    const double* cuts
    Py_ssize_t cut_count


@cython.final
cdef class ExtentTransform(Deriver):
    """`extents` are as `Mapped`, without the storage. Each has two statistics, numbered like it."""

    cdef Mapped extents[16]
    cdef int count
    cdef bint midpoints  # else the axes are the ends
    cdef bint shared  # one length for all extents: the greatest
    cdef bint constrict
    cdef tuple columns  # of the axes
    cdef tuple names  # of the two statistics of each extent
    cdef tuple cuts  # for each extent, an array of lengths that part the rows evenly

    def __cinit__(self, Tree tree not None, extents, transform, bint constrict):
        self.midpoints, self.shared = transform != "endpoints", transform == "midpoint_max"
        self.constrict, self.columns = constrict, tree.columns
        self.names = self.cuts = ()
        for low, high, first, second in extents[:16]:
            self.extents[self.count] = Mapped(low, high, tree.row_storages[low], first, second)
            self.names += ((f"longest{self.count}", f"endless{self.count}"),)
            self.cuts += (known_values(tree, second) if self.midpoints else b"",)
            self.count += 1

    cpdef dict derive(self, Batch batch, Py_ssize_t start, dict statistics):
        cdef uint64_t record, endless
        cdef int e
        new = {}
        for e in range(self.count):
            longest_name, endless_name = self.names[e]
            record, endless = statistics.get(longest_name, 0), statistics.get(endless_name, 0)
            measure(self, e, &batch.data, start, &record, &endless)
            new[longest_name], new[endless_name] = record, endless
        return new

    cdef int add_hints(self, Predicate predicate, dict statistics) except -1:
        return cover_boxes(self, predicate, statistics)


cdef bytes known_values(Tree tree, int axis):
    """The knots in the home cell of its map, which are quantiles of the rows."""
    cdef uint64_t home = home_start(), end = home + home_size(tree)
    pairs = zip(tree.maps[axis].knots, tree.maps[axis].positions)
    return np.array([knot for knot, at in pairs if home <= at < end], np.float64).tobytes()


cdef int measure(
    ExtentTransform self, int e, Rowset* rows, Py_ssize_t start, uint64_t* record, uint64_t* endless
) except -1:
    cdef const Mapped* extent = &self.extents[e]
    cdef int storage = extent.storage
    cdef double* midpoints = <double*>rows.series[<int>self.columns[extent.first]].values
    cdef double* lengths = <double*>rows.series[<int>self.columns[extent.second]].values
    cdef uint64_t low = 0, high = 0, exact
    cdef double length, midpoint
    cdef Py_ssize_t row
    for row in range(start, rows.rows):
        length, midpoint = INFINITY, 0
        if not (
            read_end(&rows.series[extent.low], row, &low)
            and read_end(&rows.series[extent.high], row, &high)
        ):
            endless[0] |= MISSING_END
        else:
            exact = length_between(storage, low, high)
            length = length_of(storage, exact)
            if length == INFINITY:
                endless[0] |= INFINITE_LENGTH
            else:
                record[0] = max(record[0], exact)
                midpoint = midpoint_of(storage, low, high)
        if self.midpoints:
            midpoints[row] = midpoint
            lengths[row] = fmax(length, lengths[row]) if self.shared and e else length
    return 0


cdef inline double length_of(int storage, uint64_t length) noexcept:
    return fmax(float_of(length), 0) if is_float(storage) else <double>length


cdef inline double midpoint_of(int storage, uint64_t low, uint64_t high) noexcept:
    if is_float(storage):
        return float_of(low) / 2 + float_of(high) / 2
    return number_of(storage, low + (high - low) // 2)


cdef inline double moved(int storage, uint64_t end, double distance, double side) noexcept:
    """The sum, rounded towards `side`, which is -1 or 1, by more than a stored midpoint can be."""
    cdef double value = number_of(storage, end)
    cdef double slack = (fabs(value) + fabs(distance)) * SLACK
    value += distance + side * (slack + (DBL_MIN if is_float(storage) else 1))
    return value if fabs(value) < INFINITY else side * INFINITY


cdef int cover_boxes(ExtentTransform transform, Predicate predicate, dict statistics) except -1:
    """Replace each box by those that say where in the parameter space its rows lie."""
    cdef Cover cover = Cover.__new__(Cover)
    cdef Predicate result = new_predicate(predicate.tree)
    cdef Py_ssize_t i
    for i in range(predicate.interval_count):
        result.add_numbers(0, 0)
        result.intervals[i] = predicate.intervals[i]
    result.open_intervals = 0
    cover.measuring, cover.result = transform, result
    cover.most = max(1, min(MOST_BOXES, MOST_IN_ALL // predicate.box_count))
    for i in range(predicate.box_count):
        cover.add(&predicate.boxes[i], statistics)
    result.finish()
    predicate.boxes, result.boxes = result.boxes, predicate.boxes
    predicate.terms, result.terms = result.terms, predicate.terms
    predicate.intervals, result.intervals = result.intervals, predicate.intervals
    predicate.matches, result.matches = result.matches, predicate.matches
    predicate.match_count, result.match_count = result.match_count, predicate.match_count
    predicate.box_count, predicate.box_room = result.box_count, result.box_room
    predicate.term_count, predicate.term_room = result.term_count, result.term_room
    predicate.interval_count, predicate.interval_room = result.interval_count, result.interval_room
    predicate.nothing = result.nothing
    return 0


@cython.final
cdef class Cover:
    """Adds to `result` the siblings that stand for one box after another."""

    cdef ExtentTransform measuring
    cdef Predicate result
    cdef Py_ssize_t most
    cdef const Box* box
    cdef Py_ssize_t siblings
    cdef Asked asked[16]
    cdef int count

    cdef int add(self, const Box* box, dict statistics) except -1:
        cdef int e
        self.box, self.siblings, self.count = box, 0, 0
        for e in range(self.measuring.count):
            self.count += self.read(e, statistics, &self.asked[self.count])
        if not self.count:
            self.open()
            return self.close()
        if not self.measuring.midpoints:
            return self.constrict_ends()
        return self.cover_greatest(statistics) if self.measuring.shared else self.cover_lengths()

    cdef bint read(self, int e, dict statistics, Asked* asked) except -1:
        """False if the box says nothing of this extent that could narrow the search."""
        cdef const Mapped* extent = &self.measuring.extents[e]
        cdef int storage = extent.storage
        cdef const Term* term
        cdef Py_ssize_t t
        cdef Allowed low = allowed_by(self.box, extent.low, storage)
        cdef Allowed high = allowed_by(self.box, extent.high, storage)
        cdef uint64_t shortest = length_between(storage, low.high, high.low)
        cdef uint64_t longest = length_between(storage, low.low, high.high)
        cdef bint limited = low.term != NULL or high.term != NULL
        for t in range(self.box.count):
            term = &self.box.terms[t]
            if term.form == LENGTH and term.column == extent.low and term.count:
                shortest = max(shortest, term.intervals.low)
                longest = min(longest, term.intervals.high)
                limited |= self.measuring.midpoints
        longest_name, endless_name = self.measuring.names[e]
        asked.extent, asked.low, asked.high = extent, low, high
        asked.record = statistics.get(longest_name, 0)
        asked.endless = statistics.get(endless_name, 0)
        if self.measuring.constrict:
            longest = min(longest, asked.record)
        asked.shortest = length_of(storage, shortest)
        asked.longest = fmin(length_of(storage, longest), DBL_MAX)
        if low.low > low.high or high.low > high.high:
            asked.shortest = INFINITY
        cdef bytes cuts = self.measuring.cuts[e]
        asked.cuts, asked.cut_count = <const double*><const char*>cuts, len(cuts) // sizeof(double)
        return limited and (self.measuring.midpoints or not asked.endless & INFINITE_LENGTH)

    cdef int open(self) except -1:
        cdef Py_ssize_t t
        for t in range(self.box.count):
            self.result.end_term(0, False)
            self.result.terms[self.result.term_count - 1] = self.box.terms[t]
        return 0

    cdef int close(self) except -1:
        self.siblings += 1
        return self.result.end_sibling() if self.siblings > 1 else self.result.end_box()

    cdef int hint(self, int axis, double low, double high) except -1:
        if low <= high:
            self.result.add_numbers(float_ordinal(low), float_ordinal(high))
        return self.result.end_hint(axis, False)

    cdef int hint_midpoint(self, const Asked* asked, double shortest, double longest) except -1:
        cdef int storage = asked.extent.storage
        return self.hint(
            asked.extent.first,
            fmax(
                moved(storage, asked.low.low, shortest / 2, -1),
                moved(storage, asked.high.low, -longest / 2, -1),
            ),
            fmin(
                moved(storage, asked.low.high, longest / 2, 1),
                moved(storage, asked.high.high, -shortest / 2, 1),
            ),
        )

    cdef int cover_lengths(self) except -1:
        """A box for each way to pick a band on every extent, and one for each endless kind."""
        cdef Py_ssize_t bands = min(MOST_BANDS, <int>(pow(self.most, 1.0 / self.count) + 1e-9))
        cdef Py_ssize_t boxes = 1, number, rest
        cdef double shortest, longest
        cdef const Asked* asked
        cdef int e
        for _ in range(self.count):
            boxes *= bands
        for number in range(boxes):
            self.open()
            rest = number
            for e in range(self.count):
                asked = &self.asked[e]
                shortest = fmax(asked.shortest, band_edge(asked, rest % bands, bands))
                longest = fmin(asked.longest, band_edge(asked, rest % bands + 1, bands))
                self.hint(asked.extent.second, shortest, longest)
                self.hint_midpoint(asked, shortest, longest)
                rest //= bands
            self.close()
        for e in range(self.count):
            if self.asked[e].endless:
                self.open()
                self.hint(self.asked[e].extent.second, INFINITY, INFINITY)
                self.close()
        return 0

    cdef int cover_greatest(self, dict statistics) except -1:
        """The greatest length limits each extent's from above only, unless there is just one."""
        cdef Py_ssize_t bands = min(MOST_BANDS, self.most), band
        cdef const Asked* asked = &self.asked[0]
        cdef double least = 0, most = 0, shortest, longest
        cdef bint endless = False
        cdef Asked other
        cdef int e
        for e in range(self.measuring.count):
            self.read(e, statistics, &other)
            least, most = fmax(least, other.shortest), fmax(most, other.longest)
            endless |= other.endless != 0
        for band in range(bands):
            shortest = fmax(least, band_edge(asked, band, bands))
            longest = fmin(most, band_edge(asked, band + 1, bands))
            self.open()
            self.hint(asked.extent.second, shortest, longest)
            for e in range(self.count):
                self.hint_midpoint(
                    &asked[e], shortest if self.measuring.count == 1 else asked[e].shortest,
                    fmin(longest, asked[e].longest),
                )
            self.close()
        if endless:
            self.open()
            self.hint(asked.extent.second, INFINITY, INFINITY)
            self.close()
        return 0

    cdef int constrict_ends(self) except -1:
        """No end lies further from the other than the longest extent is long, or it is missing."""
        cdef const Asked* asked
        cdef int e, storage, axis
        self.open()
        for e in range(self.count):
            asked, storage = &self.asked[e], self.asked[e].extent.storage
            self.result.add_numbers(reach(asked, asked.high.low, -1), highest_ordinal(storage))
            self.result.end_hint(asked.extent.first, False)
            self.result.add_numbers(lowest_ordinal(storage), reach(asked, asked.low.high, 1))
            self.result.end_hint(asked.extent.second, False)
        self.close()
        for e in range(self.count):
            asked = &self.asked[e]
            for axis in range(asked.extent.first, asked.extent.second + 1 if asked.endless else 0):
                self.open()
                self.result.end_hint(axis, True)
                self.close()
        return 0


cdef uint64_t reach(const Asked* asked, uint64_t end, int side) noexcept:
    """The ordinal as far to this side of an end as the longest extent is long."""
    cdef int storage = asked.extent.storage
    if is_float(storage):
        return float_ordinal(moved(storage, end, side * length_of(storage, asked.record), side))
    end = min(max(end, lowest_ordinal(storage)), highest_ordinal(storage))
    if side < 0:
        return end - min(asked.record, end - lowest_ordinal(storage))
    return end + min(asked.record, highest_ordinal(storage) - end)


cdef double band_edge(const Asked* asked, Py_ssize_t edge, Py_ssize_t bands) noexcept:
    """The last band lies beyond all the lengths that the key map has seen."""
    if edge == bands:
        return DBL_MAX
    if not edge or not asked.cut_count:
        return 0
    cdef double longer = pow(1 - <double>edge / (bands - 1), 3)  # a share of the rows
    cdef double cut = asked.cuts[<Py_ssize_t>((asked.cut_count - 1) * (1 - longer))]
    return cut if longer else fmin(cut * (1 + SLACK), DBL_MAX)

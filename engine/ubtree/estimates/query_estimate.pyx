"""The default estimate of a query's rows and reads, from the index pages alone.

It is the query's own walk, stopped above the data. How many rows below an entry match is judged
from its bounds. Rows are taken to lie evenly between them, on the scale of the key map, which has
learned each column's distribution. Columns are taken to be independent, but for the two ends of an
extent, which rise together.
"""

cimport cython
from libc.math cimport isfinite
from libc.stdint cimport UINT64_MAX, uint8_t, uint64_t
from libc.string cimport memset

from ubtree.columns.rowset cimport BYTES
from ubtree.curves.keymap cimport POSITION_BITS, Map, number_position
from ubtree.curves.ordinals cimport float_of, highest_ordinal, is_float, lowest_ordinal
from ubtree.estimates.descent cimport Descent
from ubtree.indexes.access_paths cimport narrowed, select
from ubtree.indexes.bitmap_scan cimport BitmapScan
from ubtree.indexes.table_state cimport TableState
from ubtree.native cimport popcount
from ubtree.query.boxes cimport Box
from ubtree.query.filter cimport HINT, LENGTH, VALUE, Interval, Term, first_reaching, length_between
from ubtree.query.plan cimport Plan
from ubtree.query.predicate cimport Predicate
from ubtree.query.where cimport predicate_of
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.stats cimport INDEX, Counters, add_counters
from ubtree.trees.bounds cimport Bounds, entry_bounds
from ubtree.trees.home cimport home_size, home_start, piece_at
from ubtree.trees.selector cimport Node, Selector
from ubtree.trees.tree cimport KEY_ORDER, OWNS_OVERFLOW, Tree, flags_at, null_flag
from ubtree.trees.union cimport Union

from ubtree.indexes.access_paths import is_spatial
from ubtree.indexes.located import LocatorScan
from ubtree.query.geometry.spatial_where import clauses_of


# The work is cut to fit into a millisecond. An entry without a box costs several times as much.
cdef enum:
    BOUNDED_ENTRIES = 3072  # on each level
    PLAIN_ENTRIES = 1536
    # After so many data pages on the border of the condition, the rows of every second are
    # weighed, then those of every third, and so on.
    BOUNDED_STAGE = 96
    PLAIN_STAGE = 32


@cython.final
cdef class Estimate(Descent):
    cdef Predicate predicate
    cdef uint64_t blind_axes
    cdef Py_ssize_t on_border  # the data pages met so far that are not inside
    cdef Py_ssize_t to_skip
    cdef double last_share
    cdef readonly double rows
    cdef readonly bint overflow
    cdef bint rows_known
    cdef bint own_boxes  # a node's boxes are those of the predicate
    cdef bint located  # a secondary index has listed the places of the rows
    cdef set judged  # columns off the axes that an index or a bitmap has looked at
    cdef readonly Py_ssize_t selector_reads

    def __init__(self, Pool pool not None, TableState state not None, where, entries=None):
        self.pool, self.tree = pool, state.plan.tree
        if entries is None:
            entries = BOUNDED_ENTRIES if self.tree.bounded else PLAIN_ENTRIES
        plan, spatial = state.plan, None
        if is_spatial(state, where):  # first as if each geometry were its bounding box
            locations, spatial = state.definition.locations, select(pool, state, where)
            plan, where = locations.plan, [each.plain for each in clauses_of(locations, where)]
        self.predicate = predicate_of(plan, where, state.root.rows)
        cdef Selector selector = narrowed(pool, state, self.predicate)
        self.counters = selector.counters
        self.selector_reads = selector.counters.logical_reads[<int>INDEX]
        memset(&selector.counters, 0, sizeof(Counters))
        if isinstance(selector, Union):
            self.weigh_union(state, <Union>selector, entries)
            parts = (<Union>selector).parts
        else:
            self.weigh(state, selector, entries)
            parts = [selector]
        for selector in parts:  # a search among tied rows is made on the way down
            self.selector_reads += selector.counters.logical_reads[<int>INDEX]
            add_counters(&pool.totals, &selector.counters, 1)
        if spatial is not None:
            boxed = self.data_pages
            self.count_pages(state, spatial, entries)
            self.rows *= min(1, self.data_pages / boxed) if boxed else 0
        self.index_pages += self.selector_reads
        self.rows = min(self.rows, <double>state.root.rows)

    cdef int weigh_union(self, TableState state, Union selector, Py_ssize_t entries) except -1:
        """The rows are those that the indexes found and those of the rest; the pages are shared."""
        self.judged = set()
        if selector.rest is not None:
            self.weigh(state, selector.rest, entries)
        self.count_pages(state, selector, entries)
        self.rows += selector.count
        if selector.count:
            self.judged |= {column for each in state.plan.indexes for column in each.key_columns}
        return 0

    cdef int count_pages(self, TableState state, Selector selector, Py_ssize_t entries) except -1:
        cdef Descent pages = Descent()
        pages.pool, pages.tree = self.pool, self.tree
        pages.run(state.root, selector, entries)
        self.data_pages, self.index_pages = pages.data_pages, pages.index_pages
        self.sampled |= pages.sampled
        return 0

    cdef int weigh(self, TableState state, Selector selector, Py_ssize_t entries) except -1:
        if isinstance(selector, Predicate):  # a transformation of extents makes its own
            self.predicate = <Predicate>selector
        self.located = isinstance(selector, LocatorScan)
        self.own_boxes = selector is self.predicate
        self.judged = set()
        self.run(state.root, selector, entries)
        self.rows_known = selector.everything or not self.data_pages
        if selector.everything:
            self.rows = state.root.rows
        elif self.located:
            self.judged = {column for each in state.plan.indexes for column in each.key_columns}
        elif isinstance(selector, BitmapScan):
            if weigh_marks(self, <BitmapScan>selector):
                self.judged = set(state.plan.key_columns)
        elif state.root.height == 1 and self.data_pages:
            self.rows = state.root.rows * share_of_lone_page(self, state.root.rows)
        return 0

    cdef int meet(
        self, const uint8_t* page, const Node* parent, const Node* child, double weight
    ) except -1 nogil:
        cdef Bounds bounds
        self.overflow |= flags_at(page, child.entry) & OWNS_OVERFLOW
        if self.located:  # its "boxes" are those places
            self.rows = max(self.rows, <double>child.end_box)
        elif child.inside:
            self.rows += 0 if parent.inside else weight * child.rows
        elif not child.level and not self.own_boxes:  # nothing to weigh its rows by
            self.rows += weight * child.rows
            self.blind_axes = UINT64_MAX
        elif not child.level:
            if not self.to_skip:
                entry_bounds(self.tree, page, child, &bounds)
                self.last_share = share(self, &bounds, child.rows, child.first_box, child.end_box)
                self.to_skip = 1 + self.on_border // (
                    BOUNDED_STAGE if self.tree.bounded else PLAIN_STAGE
                )
            self.to_skip -= 1
            self.on_border += 1
            self.rows += weight * child.rows * self.last_share
        return 0

    def blind_columns(self):
        """The positions of the columns whose conditions `rows` takes to hold everywhere."""
        cdef Term term
        cdef Py_ssize_t b
        if self.rows_known:
            return []
        found = off_the_axes(self.predicate) - self.judged
        for b in range(self.predicate.box_count):
            for term in self.predicate.boxes[b].terms[:self.predicate.boxes[b].count]:
                if term.axis >= 0 and self.blind_axes >> term.axis & 1:
                    found.update((term.column, term.other))
        return sorted(found)


def unindexed_columns(Plan plan not None, where):
    return sorted(off_the_axes(predicate_of(plan, where)))


cdef set off_the_axes(Predicate predicate):
    cdef Term term
    cdef Py_ssize_t b
    found = set()
    for b in range(predicate.box_count):
        for term in predicate.boxes[b].terms[:predicate.boxes[b].count]:
            if term.axis < 0:
                found.update((term.column, term.other))
    return found


cdef bint weigh_marks(Estimate estimate, BitmapScan marked) noexcept:
    """Half the doubtful rows are taken to match. If no row is sure, all are, which gives False."""
    cdef uint64_t maybe = 0, sure = 0, word, within
    for word in range((marked.size + 63) >> 6):
        within = UINT64_MAX >> (-marked.size & 63 if word == (marked.size - 1) >> 6 else 0)
        maybe += popcount(marked.maybe[word] & within)
        sure += popcount(marked.sure[word] & within)
    estimate.rows = (maybe + sure) / 2.0 if sure else maybe
    return sure > 0


cdef double share(
    Estimate estimate, const Bounds* bounds, double rows, Py_ssize_t first, Py_ssize_t end
) noexcept nogil:
    """The boxes of a condition are taken not to overlap."""
    cdef const Box* boxes = estimate.predicate.boxes
    cdef double total = 0
    cdef Py_ssize_t b
    for b in range(first, min(end, estimate.predicate.box_count)):
        if b == first or boxes[b].family != boxes[b - 1].family:
            total += share_in_box(
                estimate.tree, &boxes[b], bounds, max(rows, 1), &estimate.blind_axes
            )
    return min(total, 1)


cdef double share_of_lone_page(Estimate estimate, double rows) noexcept:
    """No index entry describes a root that is a data page, so the key maps alone must tell."""
    cdef Bounds bounds
    cdef int axis
    bounds.flags = 0
    for axis in range(estimate.tree.dimensions):
        bounds.lows[axis] = lowest_ordinal(estimate.tree.axes[axis].storage)
        bounds.highs[axis] = highest_ordinal(estimate.tree.axes[axis].storage)
    return share(estimate, &bounds, rows, 0, estimate.predicate.box_count)


# For what the bounds cannot weigh: nulls among values, or a range with no end.
cdef double EVEN_ODDS = 0.5

# The values of an entry on one axis.
cdef struct Ruler:
    const Map* map  # NULL to measure the values themselves
    int storage
    uint64_t low
    uint64_t high
    double start
    double size

# The rows that a term matches, as ranks from 0 to 1.
cdef struct Ranks:
    double share
    double first  # these two only if `unbroken`
    double last
    bint unbroken
    bint pointed  # it asks for single values, which have no width to measure


cdef double share_in_box(
    Tree tree, const Box* box, const Bounds* bounds, double rows, uint64_t* blind
) noexcept nogil:
    """The share of the `rows` rows within these bounds that a box is expected to match.

    A term that the bounds say nothing about is taken to hold, and sets the bit of its axis in
    `blind`.
    """
    cdef double share = 1
    cdef bint pointed = False
    cdef const Term* term
    cdef Ranks ranks, other
    cdef Py_ssize_t t = 0
    while t < box.count:
        term = &box.terms[t]
        t += 1
        if term.axis < 0 or term.form == HINT:
            continue
        if term.form == LENGTH:
            share *= share_of_lengths(tree, term, bounds, blind)
            continue
        ranks = ranks_of(tree, term, bounds, rows, blind)
        if t < box.count and is_other_end(tree, term, &box.terms[t]):
            other = ranks_of(tree, &box.terms[t], bounds, rows, blind)
            t += 1
            if ranks.unbroken and other.unbroken:
                ranks.share = max(0, min(ranks.last, other.last) - max(ranks.first, other.first))
            else:
                ranks.share *= other.share
            ranks.pointed |= other.pointed
        share *= ranks.share
        pointed |= ranks.pointed
        if not share:
            return 0
    # Whoever asks for a single value mostly knows that a row has it.
    return max(share, 1 / rows) if pointed else share


cdef inline bint is_other_end(Tree tree, const Term* term, const Term* other) noexcept nogil:
    return other.form == VALUE and term.axis != other.axis == tree.axes[term.axis].partner


cdef Ranks ranks_of(
    Tree tree, const Term* term, const Bounds* bounds, double rows, uint64_t* blind
) noexcept nogil:
    cdef uint64_t low = bounds.lows[term.axis], high = bounds.highs[term.axis]
    cdef const Interval* interval = first_reaching(term, low)
    cdef Ranks ranks = Ranks(0, 0, 0, False, False)
    if low > high or holds_only_nulls(tree, term, bounds):
        ranks.share = term.nulls
        return ranks
    if interval == NULL or interval.low > high:
        pass
    elif interval.low <= low and high <= interval.high:
        ranks = Ranks(1, 0, 1, True, False)
    elif tree.ordering == KEY_ORDER and is_unlimited(term.storage, low, high) == 2:
        blind[0] |= <uint64_t>1 << term.axis
        return Ranks(1, 0, 1, True, False)
    elif tree.ordering == KEY_ORDER and is_unlimited(term.storage, low, high):
        ranks.pointed = is_point(term, interval)
        ranks.share = 1 / rows if ranks.pointed else EVEN_ODDS
    else:
        ranks = measure(tree, term, interval, ruler_for(tree, term, low, high), rows)
    if bounds.flags & null_flag(term.axis) and ranks.share != term.nulls:
        ranks.share = (1 - EVEN_ODDS) * ranks.share + EVEN_ODDS * term.nulls
        ranks.unbroken = False
    return ranks


cdef inline bint holds_only_nulls(Tree tree, const Term* term, const Bounds* bounds) noexcept nogil:
    """Null has the highest key, so a stretch of a curve between nulls spans far-off values too."""
    cdef uint64_t low = bounds.lows[term.axis]
    if tree.bounded or tree.ordering == KEY_ORDER or not bounds.flags & null_flag(term.axis):
        return False
    if term.storage != BYTES:
        low = number_position(tree.axes[term.axis].map, low)
    return low >> (POSITION_BITS - 2) == 3


cdef inline int is_unlimited(int storage, uint64_t low, uint64_t high) noexcept nogil:
    """On how many sides."""
    return (low == lowest_ordinal(storage)) + (high == highest_ordinal(storage))


cdef inline bint is_point(const Term* term, const Interval* interval) noexcept nogil:
    return interval.high - interval.low <= <uint64_t>(term.storage == BYTES)


cdef Ranks measure(
    Tree tree, const Term* term, const Interval* interval, Ruler ruler, double rows
) noexcept nogil:
    cdef const Interval* end = term.intervals + term.count
    cdef Ranks ranks = Ranks(0, 0, 0, term.count == 1, False)
    cdef bint dense = term.storage == BYTES or is_float(term.storage)
    if not (0 < ruler.size and isfinite(ruler.size)):
        return Ranks(EVEN_ODDS, 0, 0, False, False)
    while interval < end and interval.low <= ruler.high:
        if dense and is_point(term, interval):
            ranks.share += max(1 / rows, width_of_value(tree, term, interval.low) / ruler.size)
            ranks.pointed, ranks.unbroken = True, False
        else:
            ranks.first = 0 if interval.low <= ruler.low else rank(&ruler, interval.low, -1)
            ranks.last = 1 if interval.high >= ruler.high else rank(&ruler, interval.high, 1)
            ranks.share += ranks.last - ranks.first
            ranks.pointed |= interval.low == interval.high
        interval += 1
    ranks.share = min(ranks.share, 1)
    return ranks


cdef Ruler ruler_for(Tree tree, const Term* term, uint64_t low, uint64_t high) noexcept nogil:
    cdef Ruler ruler = Ruler(tree.axes[term.axis].map, term.storage, low, high, 0, 0)
    cdef double end, home = home_start(), beyond = home + home_size(tree)
    if tree.ordering == KEY_ORDER:  # its maps have learned nothing
        ruler.map = NULL
    ruler.start, end = edge(&ruler, low, -1), edge(&ruler, high, 1)
    # The outermost regions of a curve reach far beyond the cell that the known values fill.
    if ruler.map != NULL and ruler.start < beyond and end > home and (
        not tree.bounded or is_unlimited(term.storage, low, high)
    ):
        ruler.start, end = max(ruler.start, home), min(end, beyond)
    ruler.size = end - ruler.start
    return ruler


cdef inline double rank(const Ruler* ruler, uint64_t value, int side) noexcept nogil:
    return max(0, min(1, (edge(ruler, value, side) - ruler.start) / ruler.size))


cdef inline double edge(const Ruler* ruler, uint64_t value, int side) noexcept nogil:
    """Where a value begins (-1) or ends (1). An integer reaches half way to its neighbour."""
    cdef uint64_t neighbour = value + side
    if ruler.storage == BYTES:
        return value
    if is_float(ruler.storage):
        return float_of(value) if ruler.map == NULL else number_position(ruler.map, value)
    if ruler.map == NULL:
        return <double>(value - ruler.low) + 0.5 * side
    if (neighbour > value) != (side > 0):
        neighbour = value
    return 0.5 * (number_position(ruler.map, value) + number_position(ruler.map, neighbour))


cdef double width_of_value(Tree tree, const Term* term, uint64_t value) noexcept nogil:
    """A frequent value is a knot of its map, and owns the room half way to the nearer knot."""
    cdef const Map* map = tree.axes[term.axis].map
    cdef uint64_t position = value if term.storage == BYTES else number_position(map, value)
    cdef Py_ssize_t at = piece_at(map, position)
    if tree.ordering == KEY_ORDER or not at or map.pieces[at].position != position:
        return 0
    return min(map.pieces[at - 1].span, map.pieces[at].span)


cdef double share_of_lengths(
    Tree tree, const Term* term, const Bounds* bounds, uint64_t* blind
) noexcept nogil:
    """The ends are taken to be independent here, so that lengths are densest in the middle."""
    cdef int axis = term.axis
    cdef double shortest, size
    if bounds.lows[axis] > bounds.highs[axis] or bounds.lows[axis + 1] > bounds.highs[axis + 1]:
        return term.nulls
    if not term.count:
        return EVEN_ODDS * term.nulls
    shortest = as_length(
        term, length_between(term.storage, bounds.highs[axis], bounds.lows[axis + 1])
    )
    size = as_length(
        term, length_between(term.storage, bounds.lows[axis], bounds.highs[axis + 1])
    ) - shortest
    if tree.ordering == KEY_ORDER or not isfinite(size):
        blind[0] |= <uint64_t>3 << axis
        return 1
    cdef double low = as_length(term, term.intervals[0].low) - shortest
    cdef double high = as_length(term, term.intervals[0].high) - shortest
    if not is_float(term.storage):
        high += 1
        size += 1
    if size <= 0:
        return low <= 0 <= high
    return under_triangle(high / size) - under_triangle(low / size)


cdef inline double as_length(const Term* term, uint64_t length) noexcept nogil:
    return float_of(length) if is_float(term.storage) else <double>length


cdef inline double under_triangle(double at) noexcept nogil:
    at = max(0, min(1, at))
    return 2 * at * at if at < 0.5 else 1 - 2 * (1 - at) * (1 - at)

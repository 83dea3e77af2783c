"""A table as a Relational Interval Tree (trees/backbone.pxd).

The rows lie in the lower index, by (node, low, high). The upper index, by (node, high, low), is the
last of the table's indexes. It answers for the nodes to the left of a query, and says where in the
lower index their matching rows lie.

A row without a low end is at the first node, and any other without a high end at the last. There
they are in the order of the end that they have.

A query becomes range scans of each index, all done in one walk that reads no page twice.
"""

cimport cython
from libc.limits cimport INT_MAX
from libc.stdint cimport INT64_MAX, UINT64_MAX, uint8_t, uint16_t, uint64_t
from libc.stdlib cimport free, qsort
from libc.string cimport memcpy, memset

from ubtree.columns.batch cimport Batch
from ubtree.curves.ordinals cimport highest_ordinal, lowest_ordinal, read_ordinal
from ubtree.indexes.ends cimport Allowed, allowed_by, read_end
from ubtree.indexes.entries cimport Index, add_index_reads
from ubtree.indexes.table_state cimport TableState
from ubtree.native cimport ADDRESS_MAX, Address, resize, swap_bytes
from ubtree.native.growing cimport grow
from ubtree.query.boxes cimport Box
from ubtree.query.filter cimport VALUE, Interval
from ubtree.query.plan cimport Deriver
from ubtree.query.predicate cimport Predicate
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.column_view cimport (
    BLOCK_ROWS,
    ColumnView,
    block_rows,
    cell_is_null,
    open_column,
    open_stored,
    plain_values,
)
from ubtree.storage.page cimport header
from ubtree.storage.stats cimport Counters
from ubtree.trees.backbone cimport MAX_SCANS, RangeScan, fork_node, level_bit, plan_scans
from ubtree.trees.cursor cimport Cursor, open_cursor
from ubtree.trees.selector cimport Node, Selector, child_node
from ubtree.trees.tree cimport HAS_VALUE, IS_MISSING, Separator, first_at, key_address, separator_at


cdef enum:
    NO_LOW = 1  # in the statistic "missing"
    NO_HIGH = 2
    MOST_STRETCHES = 262144  # beyond which a query is left to the bounds in the index entries
    MOST_LOCATED = 65536  # rows; of further ones, the whole node is read
    LONGEST_LIST = 4096  # of values for one end that are looked up one by one
    FEW_INTERVALS = 4  # which are quicker to test in turn than to search


# Closed, in ordinals.
cdef struct Span:
    uint64_t low
    uint64_t high

# A scan of one node in the upper index.
cdef struct Probe:
    uint64_t node
    Span starts
    Span ends
    bint whole  # the node is read in the lower index anyway


@cython.final
cdef class ForkNodes(Deriver):
    """The one hidden column is the fork node. "levels" has a bit for each level in use."""

    cdef int low, high  # columns

    def __cinit__(self, int low, int high):
        self.low, self.high = low, high

    cpdef dict derive(self, Batch batch, Py_ssize_t start, dict statistics):
        cdef uint64_t* nodes = <uint64_t*>batch.data.series[batch.data.columns - 2].values
        cdef uint64_t levels = statistics.get("levels", 0), missing = statistics.get("missing", 0)
        cdef uint64_t low = 0, high = 0
        cdef Py_ssize_t row
        for row in range(start, batch.data.rows):
            if not read_end(&batch.data.series[self.low], row, &low):
                nodes[row] = 0
                missing |= NO_LOW
            elif not read_end(&batch.data.series[self.high], row, &high):
                nodes[row] = UINT64_MAX
                missing |= NO_HIGH
            else:
                nodes[row] = fork_node(low, high)
                levels |= level_bit(nodes[row])
        return {"levels": levels, "missing": missing}

    cdef bint can_search(self, Predicate predicate) noexcept:
        """Whether every box asks something of an end of the extent."""
        cdef Py_ssize_t b
        for b in range(predicate.box_count):
            if not terms_on_ends(self, &predicate.boxes[b]):
                return False
        return True

    cdef Selector search(self, Pool pool, state, Predicate predicate):
        return scan_backbone(pool, state, predicate)


cdef Py_ssize_t terms_on_ends(ForkNodes forking, const Box* box) noexcept:
    cdef Py_ssize_t count = 0, t
    for t in range(box.count):
        count += box.terms[t].form == VALUE and box.terms[t].column in (forking.low, forking.high)
    return count


cdef Selector scan_backbone(Pool pool, TableState state, Predicate predicate):
    cdef Lower lower = Lower.__new__(Lower)
    cdef Py_ssize_t b
    lower.start(state, predicate)
    for b in range(predicate.box_count):
        lower.add_box(&predicate.boxes[b])
        if lower.is_full():
            return predicate
    lower.add_sequence()
    if lower.is_full():
        return predicate
    lower.counters = predicate.counters
    memset(&predicate.counters, 0, sizeof(Counters))
    if lower.upper.probe_count:
        lower.upper.locate(pool, state, lower)
    lower.finish()
    return lower


@cython.final
cdef class Lower(RangeScans):
    """The scans of the lower index. Plain intersections are gathered into one sequence."""

    cdef Predicate exact
    cdef ForkNodes forking
    cdef Upper upper
    cdef int storage
    cdef uint64_t levels, missing
    cdef Span* spans  # of the sequence, as they came
    cdef uint64_t* lowers  # the same, sorted and disjoint
    cdef uint64_t* uppers
    cdef Py_ssize_t span_count
    cdef bint plain  # the sequence is all that the condition asks

    def __dealloc__(self):
        free(self.spans)
        free(self.lowers)

    cdef int start(self, TableState state, Predicate predicate) except -1:
        self.exact, self.forking, self.plain = predicate, state.plan.deriver, True
        self.upper = Upper.__new__(Upper)
        self.storage = self.upper.storage = state.plan.tree.storages[self.forking.low]
        self.levels = state.statistics.get("levels", 0)
        self.missing = state.statistics.get("missing", 0)
        resize(&self.spans, predicate.box_count * sizeof(Span))
        resize(&self.lowers, 2 * predicate.box_count * sizeof(uint64_t))
        self.uppers = self.lowers + predicate.box_count
        return 0

    cdef inline bint is_full(self) noexcept:
        return self.length + self.upper.probe_count > MOST_STRETCHES

    cdef int add_box(self, const Box* box) except -1:
        cdef Allowed low = allowed_by(box, self.forking.low, self.storage)
        cdef Allowed high = allowed_by(box, self.forking.high, self.storage)
        cdef Span starts = Span(low.low, low.high), ends = Span(high.low, high.high)
        cdef Py_ssize_t lows = listed(&low), highs = listed(&high), i
        self.add_missing(&low, &high)
        if (
            lows == highs == 1 and ends.low <= starts.high
            and starts.low == lowest_ordinal(self.storage)
            and ends.high == highest_ordinal(self.storage)
        ):
            self.spans[self.span_count] = Span(ends.low, starts.high)
            self.span_count += 1
            self.plain &= terms_on_ends(self.forking, box) == box.count
            for i in range(box.count):
                self.plain &= box.terms[i].count == 1
            return 0
        self.plain = False
        if 1 < lows <= LONGEST_LIST:
            for i in range(lows):
                self.add_ends(within(starts, &low.term.intervals[i]), ends)
        elif 1 < highs <= LONGEST_LIST:
            for i in range(highs):
                self.add_ends(starts, within(ends, &high.term.intervals[i]))
        else:
            self.add_ends(starts, ends)
        return 0

    cdef int add_missing(self, const Allowed* low, const Allowed* high) except -1:
        if self.missing & NO_LOW and low.nulls:
            if high.low <= high.high:
                self.add(
                    key_after_missing(0, &high.low, False), key_after_missing(0, &high.high, True),
                    False,
                )
            if high.nulls:
                self.add(key_after_missing(0, NULL, False), key_after_missing(0, NULL, True), False)
        if self.missing & NO_HIGH and high.nulls and low.low <= low.high:
            self.add(key_at(UINT64_MAX, low.low, False), key_at(UINT64_MAX, low.high, True), False)
        return 0

    cdef int add_ends(self, Span starts, Span ends) except -1:
        """The rows with their ends in these spans all intersect one interval, or share a node."""
        cdef RangeScan scans[MAX_SCANS]
        cdef int i
        starts.high, ends.low = min(starts.high, ends.high), max(ends.low, starts.low)
        if starts.low > starts.high or ends.low > ends.high:
            return 0
        cdef uint64_t lower = ends.low, upper = starts.high
        if upper < lower:
            lower = upper = fork_node(starts.high, ends.low)
        for i in range(plan_scans(&lower, &upper, 1, 0, self.levels, True, scans)):
            self.add_scan(&scans[i], starts, ends, False)
        return 0

    cdef int add_sequence(self) except -1:
        cdef RangeScan scans[MAX_SCANS]
        cdef Py_ssize_t count = 0, at, i
        qsort(self.spans, self.span_count, sizeof(Span), by_first_number)
        for at in range(self.span_count):
            if count and self.spans[at].low <= self.uppers[count - 1]:
                self.uppers[count - 1] = max(self.uppers[count - 1], self.spans[at].high)
            else:
                self.lowers[count], self.uppers[count] = self.spans[at].low, self.spans[at].high
                count += 1
        self.span_count = count
        for at in range(count):
            if self.is_full():
                break
            for i in range(
                plan_scans(self.lowers, self.uppers, count, at, self.levels, True, scans)
            ):
                self.add_scan(
                    &scans[i], Span(0, self.uppers[at]), Span(self.lowers[at], UINT64_MAX),
                    self.plain,
                )
        return 0

    cdef int add_scan(self, const RangeScan* scan, Span starts, Span ends, bint sure) except -1:
        cdef uint64_t first = max(scan.first, starts.low), last = min(scan.last, ends.high)
        if first == scan.first and first < ends.low and (sure or starts.low < starts.high):
            self.upper.add_probe(Probe(first, starts, ends, False))
            first += 1
        if first > last:
            return 0
        sure &= first > 0 or not self.missing & NO_LOW
        sure &= last < UINT64_MAX or not self.missing & NO_HIGH
        return self.add(key_at(first, starts.low, False), key_at(last, starts.high, True), sure)

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef Py_ssize_t count = -1
        cdef Node whole = node[0]
        if self.plain and self.span_count > FEW_INTERVALS:
            count = self.search_sequence(page, chosen)
        if count >= 0:
            return count
        whole.first_box, whole.end_box = 0, INT_MAX
        return self.exact.choose_rows(page, &whole, chosen, pool, counters)

    cdef Py_ssize_t search_sequence(self, const uint8_t* page, uint16_t* chosen) noexcept nogil:
        """The rows that intersect the sequence, or -1 if the page has a missing end."""
        cdef ColumnView starts = open_column(self.exact.tree.leaf, page, self.forking.low)
        cdef ColumnView ends = open_column(self.exact.tree.leaf, page, self.forking.high)
        cdef uint64_t scratch[2][BLOCK_ROWS]
        cdef const void* lows
        cdef const void* highs
        cdef Py_ssize_t count = 0, start = 0, size, row
        cdef uint64_t low = 0, high = 0
        if starts.has_nulls or ends.has_nulls:
            return -1
        while (size := block_rows(&starts, start)) > 0:
            lows = plain_values(&starts, start, size, scratch[0])
            highs = plain_values(&ends, start, size, scratch[1])
            for row in range(size):
                if not (
                    read_ordinal(self.storage, lows, row, &low)
                    and read_ordinal(self.storage, highs, row, &high)
                ):
                    return -1
                if self.meets_sequence(low, high):
                    chosen[count] = start + row
                    count += 1
            start += size
        return count

    cdef inline bint meets_sequence(self, uint64_t low, uint64_t high) noexcept nogil:
        cdef Py_ssize_t at = 0, stop = self.span_count, middle
        while at < stop:
            middle = (at + stop) // 2
            if self.uppers[middle] < low:
                at = middle + 1
            else:
                stop = middle
        return at < self.span_count and self.lowers[at] <= high


@cython.final
cdef class Upper(RangeScans):
    """The scans of the upper index. Their walk chooses no entry, but adds to `found`."""

    cdef Probe* probes
    cdef Py_ssize_t probe_count, probe_room, located
    cdef int storage
    cdef RangeScans found

    def __dealloc__(self):
        free(self.probes)

    cdef int add_probe(self, Probe probe) except -1:
        grow(&self.probes, &self.probe_room, self.probe_count + 1, sizeof(Probe))
        self.probes[self.probe_count] = probe
        self.probe_count += 1
        return 0

    cdef int locate(self, Pool pool, TableState state, RangeScans found) except -1:
        cdef Py_ssize_t place = len(state.plan.indexes) - 1
        cdef Index index = state.plan.indexes[place]
        self.unite_probes()
        cdef Cursor cursor = open_cursor(
            pool, index.tree, state.auxiliaries[place], self, INT64_MAX
        )
        self.found = found
        try:
            with nogil:
                cursor.count()
        finally:
            self.found = None
            add_index_reads(&found.counters, &cursor.counters)
        return 0

    cdef int unite_probes(self) except -1:
        """Leave one probe and one stretch for each node, so that they have the same places."""
        cdef Probe* last = self.probes
        cdef Py_ssize_t i
        qsort(self.probes, self.probe_count, sizeof(Probe), by_first_number)
        for i in range(1, self.probe_count):
            if self.probes[i].node == last.node:
                last.starts = hull(last.starts, self.probes[i].starts)
                last.ends = hull(last.ends, self.probes[i].ends)
            else:
                last += 1
                last[0] = self.probes[i]
        self.probe_count = last - self.probes + 1
        for i in range(self.probe_count):
            last = &self.probes[i]
            self.add(
                key_at(last.node, last.ends.low, False), key_at(last.node, last.ends.high, True),
                False,
            )
        return 0

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef ColumnView forks = open_stored(page, 0)
        cdef ColumnView ends = open_stored(page, 1), starts = open_stored(page, 2)
        cdef uint64_t scratch[3][BLOCK_ROWS]
        cdef const uint64_t* nodes
        cdef const void* highs
        cdef const void* lows
        cdef Py_ssize_t end = min(node.end_box, self.probe_count), start = 0, size, row
        cdef Probe* probe = NULL
        cdef uint64_t low = 0, high = 0
        while (size := block_rows(&forks, start)) > 0:
            nodes = <const uint64_t*>plain_values(&forks, start, size, scratch[0])
            highs = plain_values(&ends, start, size, scratch[1])
            lows = plain_values(&starts, start, size, scratch[2])
            for row in range(size):
                if not row or nodes[row] != nodes[row - 1]:
                    probe = self.probe_of(nodes[row], node.first_box, end)
                if (
                    probe != NULL and not probe.whole
                    and not (cell_is_null(&ends, start + row) or cell_is_null(&starts, start + row))
                    and read_ordinal(self.storage, highs, row, &high)
                    and probe.ends.low <= high <= probe.ends.high
                    and read_ordinal(self.storage, lows, row, &low)
                    and probe.starts.low <= low <= probe.starts.high
                ):
                    self.note(probe, low)
            start += size
        return 0

    cdef inline Probe* probe_of(self, uint64_t node, Py_ssize_t at, Py_ssize_t end) noexcept nogil:
        cdef Py_ssize_t stop = end, middle
        while at < stop:
            middle = (at + stop) // 2
            if self.probes[middle].node < node:
                at = middle + 1
            else:
                stop = middle
        return &self.probes[at] if at < end and self.probes[at].node == node else NULL

    cdef inline int note(self, Probe* probe, uint64_t low) except -1 nogil:
        self.located += 1
        probe.whole = self.located > MOST_LOCATED
        cdef Span starts = probe.starts if probe.whole else Span(low, low)
        return self.found.add(
            key_at(probe.node, starts.low, False), key_at(probe.node, starts.high, True), False
        )


cdef inline Py_ssize_t listed(const Allowed* allowed) noexcept:
    return 1 if allowed.term == NULL else allowed.term.count


cdef inline Span within(Span span, const Interval* interval) noexcept:
    return Span(max(span.low, interval.low), min(span.high, interval.high))


cdef inline Span hull(Span a, Span b) noexcept:
    return Span(min(a.low, b.low), max(a.high, b.high))


cdef int by_first_number(const void* a, const void* b) noexcept nogil:
    cdef uint64_t left = (<const uint64_t*>a)[0], right = (<const uint64_t*>b)[0]
    return (left > right) - (left < right)


# A key of up to three numbers, padded to 32 bytes. `head` is its address.
cdef struct Key:
    Address head
    Address rest

cdef struct Stretch:
    Key start
    Key stop  # included
    bint sure  # every row in it is wanted


cdef class RangeScans(Selector):
    """Visits the pages of a compound B+-tree that hold some stretches of keys.

    Add them, then finish. A subclass chooses the rows. A node's "boxes" are its stretches.
    """

    cdef Stretch* items
    cdef Py_ssize_t length, room

    def __dealloc__(self):
        free(self.items)

    cdef int add(self, Key start, Key stop, bint sure) except -1 nogil:
        grow(&self.items, &self.room, self.length + 1, sizeof(Stretch))
        self.items[self.length] = Stretch(start, stop, sure)
        self.length += 1
        return 0

    cdef void finish(self) noexcept:
        """Sort the stretches and join those that overlap."""
        cdef Stretch* last = self.items
        cdef Py_ssize_t i
        self.nothing = not self.length
        if self.nothing:
            return
        qsort(self.items, self.length, sizeof(Stretch), by_start)
        for i in range(1, self.length):
            if is_less(last.stop, self.items[i].start):
                last += 1
                last[0] = self.items[i]
            elif is_less(last.stop, self.items[i].stop):
                last.stop = self.items[i].stop
                last.sure &= self.items[i].sure
        self.length = last - self.items + 1

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        if node.inside:
            return Selector.choose_children(self, page, node, chosen)
        cdef Py_ssize_t at = node.first_box, end = min(node.end_box, self.length), stop
        cdef Py_ssize_t entries = header(page).count, count = 0, entry = 0
        cdef Node* child
        cdef Key low, high
        while at < end and entry < entries:
            entry = last_before(page, entry, self.items[at].start.head)
            child = &chosen[count]
            child[0] = child_node(page, node, entry)
            low, high = separator_key(page, entry), Key(child.upper, ADDRESS_MAX)
            entry += 1
            if entry < entries and first_at(page, entry) == child.upper:
                high = separator_key(page, entry)
            while at < end and is_less(self.items[at].stop, low):
                at += 1
            stop = at
            while stop < end and not is_less(high, self.items[stop].start):
                stop += 1
            if at < stop:
                child.first_box, child.end_box = at, stop
                child.inside = self.items[at].sure and not (
                    is_less(low, self.items[at].start) or is_less(self.items[at].stop, high)
                )
                count += 1
                at = stop - 1
        return count


cdef inline bint is_less(Key a, Key b) noexcept nogil:
    return a.head < b.head or (a.head == b.head and a.rest < b.rest)


cdef int by_start(const void* a, const void* b) noexcept nogil:
    cdef Key left = (<const Stretch*>a).start, right = (<const Stretch*>b).start
    return <int>is_less(right, left) - <int>is_less(left, right)


cdef inline Py_ssize_t last_before(
    const uint8_t* page, Py_ssize_t low, Address address
) noexcept nogil:
    """The last entry that starts below the address, but at least `low`."""
    cdef Py_ssize_t high = header(page).count - 1, middle
    while low < high:
        middle = (low + high + 1) // 2
        if first_at(page, middle) < address:
            low = middle
        else:
            high = middle - 1
    return low


cdef inline Key separator_key(const uint8_t* page, Py_ssize_t entry) noexcept nogil:
    cdef Separator separator = separator_at(page, entry)
    cdef Py_ssize_t length = min(separator.tail.length - 16, 16)
    cdef uint8_t rest[16]
    if length <= 0:
        return Key(separator.address, 0)
    memcpy(rest, separator.tail.start + 16, length)
    return Key(separator.address, key_address(rest, length, 0))


cdef inline uint8_t* put_part(uint8_t* at, const uint64_t* value) noexcept nogil:
    at[0] = IS_MISSING if value == NULL else HAS_VALUE
    if value == NULL:
        return at + 1
    cdef uint64_t swapped = swap_bytes(value[0])
    memcpy(at + 1, &swapped, 8)
    return at + 9


cdef inline Key padded(uint8_t* start, uint8_t* end, bint highest) noexcept nogil:
    memset(end, 255 if highest else 0, start + 32 - end)
    return Key(key_address(start, 16, 0), key_address(start + 16, 16, 0))


cdef Key key_at(uint64_t node, uint64_t value, bint highest) noexcept nogil:
    """The lowest or highest key that starts with a node and a value."""
    cdef uint8_t key[32]
    return padded(key, put_part(put_part(key, &node), &value), highest)


cdef Key key_after_missing(uint64_t node, const uint64_t* value, bint highest) noexcept nogil:
    """The same for a node, a missing value and a value, or a second missing one if that is NULL."""
    cdef uint8_t key[32]
    return padded(key, put_part(put_part(put_part(key, &node), NULL), value), highest)

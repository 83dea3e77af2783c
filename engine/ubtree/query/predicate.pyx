"""A condition as boxes in the space of a tree: which children to visit and which rows to keep.

A child is visited if its stretch of the curve meets a box and, in a BUB-tree, its bounding box
does too. It is inside only on proof: every term is on a dimension, and holds for all that the
child's entry allows, nulls included.
"""

cimport cython
from libc.stdint cimport UINT64_MAX, uint8_t, uint16_t
from libc.stdlib cimport free, qsort
from libc.string cimport memset

from ubtree.curves.keymap cimport text_position
from ubtree.curves.ordinals cimport highest_ordinal, lowest_ordinal
from ubtree.curves.zorder cimport covers, meets, spread
from ubtree.native cimport Address, lowest_bit, resize
from ubtree.query.filter cimport filter_page, first_reaching
from ubtree.storage.page cimport header
from ubtree.storage.pool cimport Pool
from ubtree.storage.rowset cimport BYTES, Text
from ubtree.storage.slotted cimport MASK_WORDS
from ubtree.storage.stats cimport Counters
from ubtree.trees.selector cimport Node, child_node
from ubtree.trees.tree cimport firsts, flags, highs, key_of, lasts, lows, null_key


cdef enum Overlap:
    APART = 0
    PARTLY = 1
    INSIDE = 2


@cython.final
@cython.no_gc
cdef class Predicate(Selector):
    def __dealloc__(self):
        free(self.boxes)
        free(self.terms)
        free(self.intervals)

    cdef int add_numbers(self, uint64_t low, uint64_t high) except -1:
        grow(&self.intervals, &self.interval_room, self.interval_count, sizeof(Interval))
        self.intervals[self.interval_count] = Interval(
            low, high, low, high, Text(NULL, 0), Text(NULL, 0)
        )
        self.interval_count += 1
        self.open_intervals += 1
        return 0

    cdef int add_texts(self, bytes start, bytes end) except -1:
        self.add_numbers(0, UINT64_MAX)
        cdef Interval* interval = &self.intervals[self.interval_count - 1]
        if self.texts is None:
            self.texts = []
        self.texts.append((start, end))
        interval.start = Text(start, len(start))
        if end is not None:
            interval.end = Text(end, len(end))
        return 0

    cdef int end_term(self, int column, bint nulls) except -1:
        cdef int axis = self.tree.dimensions - 1
        while axis >= 0 and self.tree.axes[axis].column != column:
            axis -= 1
        grow(&self.terms, &self.term_room, self.term_count, sizeof(Term))
        self.terms[self.term_count] = Term(
            NULL, self.open_intervals, column, self.tree.storages[column], axis, nulls
        )
        self.term_count += 1
        self.open_terms += 1
        self.open_intervals = 0
        return 0

    cdef int end_box(self) except -1:
        grow(&self.boxes, &self.box_room, self.box_count, sizeof(Box))
        self.boxes[self.box_count].count = self.open_terms
        self.box_count += 1
        self.everything |= not self.open_terms
        self.open_terms = 0
        return 0

    cdef void finish(self) noexcept:
        cdef Interval* interval = self.intervals
        cdef Term* term = self.terms
        cdef Py_ssize_t kept = 0, i
        for i in range(self.term_count):
            term[i].intervals = interval
            interval += term[i].count
            if term[i].storage == BYTES and term[i].axis >= 0:
                place_texts(self.tree, &term[i])
        for i in range(self.box_count):
            self.boxes[kept] = self.boxes[i]
            self.boxes[kept].terms = term
            term += self.boxes[kept].count
            kept += place_box(self.tree, &self.boxes[kept])
        self.box_count = kept
        self.nothing = not kept
        if kept > 1:
            qsort(self.boxes, kept, sizeof(Box), by_address)

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        if node.inside:
            return Selector.choose_children(self, page, node, chosen)
        cdef int end_box = min(node.end_box, self.box_count), first, last = 0, b
        cdef Py_ssize_t count = 0, entry = first_entry(page, self.boxes[node.first_box].outer.low)
        cdef Address high = 0
        cdef Overlap overlap = APART
        for b in range(node.first_box, end_box):
            if self.boxes[b].outer.high > high:
                high = self.boxes[b].outer.high
        while entry < header(page).count and firsts(page)[entry] <= high:
            first = -1
            for b in range(node.first_box, end_box):
                if self.tree.bounded:
                    overlap = overlap_with_bounds(self.tree, &self.boxes[b], page, entry)
                else:
                    overlap = overlap_with_region(self.tree, &self.boxes[b], page, node, entry)
                if overlap != APART:
                    first, last = b if first < 0 else first, b
                if overlap == INSIDE:
                    break
            if first >= 0:
                chosen[count] = child_node(page, node, entry)
                chosen[count].first_box = first
                chosen[count].end_box = last + 1
                chosen[count].inside = overlap == INSIDE
                count += 1
            entry += 1
        return count

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        if node.inside:
            return Selector.choose_rows(self, page, node, chosen, pool, counters)
        cdef uint64_t found[MASK_WORDS]
        cdef uint64_t mask[MASK_WORDS]
        cdef Py_ssize_t rows = header(page).count, words = (rows + 63) >> 6, count = 0, word, b, t
        cdef uint64_t left
        memset(found, 0, 8 * words)
        for b in range(node.first_box, min(node.end_box, self.box_count)):
            for word in range(words):
                mask[word] = ~found[word]
            mask[words - 1] &= UINT64_MAX >> (-rows & 63)
            for t in range(self.boxes[b].count):
                filter_page(&self.boxes[b].terms[t], page, mask, pool, counters)
            for word in range(words):
                found[word] |= mask[word]
        for word in range(words):
            left = found[word]
            while left:
                chosen[count] = 64 * word + lowest_bit(left)
                count += 1
                left &= left - 1
        return count


cdef Predicate new_predicate(Tree tree):
    cdef Predicate predicate = Predicate.__new__(Predicate)
    predicate.tree = tree
    return predicate


cdef inline int grow(void* items, Py_ssize_t* room, Py_ssize_t count, size_t size) except -1:
    if count == room[0]:
        resize(items, (2 * count + 4) * size)
        room[0] = 2 * count + 4
    return 0


cdef int by_address(const void* a, const void* b) noexcept nogil:
    cdef Address left = (<const Box*>a).outer.low, right = (<const Box*>b).outer.low
    return (left > right) - (left < right)


cdef inline uint64_t position_of(Tree tree, int axis, Text text) noexcept:
    return text_position(tree.axes[axis].map, Text(text.start, min(text.length, tree.key_bytes)))


cdef void place_texts(Tree tree, Term* term) noexcept:
    cdef Interval* interval
    cdef Py_ssize_t i
    for i in range(term.count):
        interval = &term.intervals[i]
        if interval.start.length:
            interval.low = position_of(tree, term.axis, interval.start)
            interval.sure_low = interval.low + 1
        if interval.end.start != NULL:
            interval.high = position_of(tree, term.axis, interval.end)
            if interval.high:
                interval.sure_high = interval.high - 1
            else:
                interval.sure_low, interval.sure_high = 1, 0


cdef inline void narrow(
    Tree tree, Corners* corners, int axis, uint64_t low, uint64_t high
) noexcept:
    cdef Address mask = tree.curve.masks[axis], bound = spread(&tree.curve, axis, low)
    if bound > corners.low & mask:
        corners.low = corners.low & ~mask | bound
    bound = spread(&tree.curve, axis, high)
    if bound < corners.high & mask:
        corners.high = corners.high & ~mask | bound


cdef bint is_empty(Tree tree, const Corners* corners) noexcept:
    cdef int axis
    for axis in range(tree.dimensions):
        if corners.low & tree.curve.masks[axis] > corners.high & tree.curve.masks[axis]:
            return True
    return False


cdef bint place_box(Tree tree, Box* box) noexcept:
    """Find the box's corners on the curve. False if no row can match."""
    cdef uint64_t low, high
    cdef Term* term
    cdef Py_ssize_t t
    cdef int axis
    box.outer.low = box.outer.high = 0
    for axis in range(tree.dimensions):
        box.outer.high |= tree.curve.masks[axis]
    box.inner = box.outer
    box.all_indexed = True
    box.has_inner = not tree.bounded
    for t in range(box.count):
        term = &box.terms[t]
        if not term.count and not term.nulls:
            return False
        if term.axis < 0:
            box.all_indexed = box.has_inner = False
            continue
        low = high = null_key(tree, term.axis)
        if term.count:
            low = key_of(tree, term.axis, term.intervals[0].low)
        if not term.nulls:
            high = key_of(tree, term.axis, term.intervals[term.count - 1].high)
        narrow(tree, &box.outer, term.axis, low, high)
        box.has_inner = box.has_inner and narrow_inner(tree, box, term)
    box.has_inner = box.has_inner and not is_empty(tree, &box.inner)
    return not is_empty(tree, &box.outer)


cdef bint narrow_inner(Tree tree, Box* box, const Term* term) noexcept:
    """Leave out the keys that values outside the term share. False if none remain."""
    cdef uint64_t null = null_key(tree, term.axis), low = 0, end = null + term.nulls
    cdef const Interval* interval
    if not term.count:
        low = null
    else:
        interval = &term.intervals[term.count - 1]
        if interval.sure_low > lowest_ordinal(term.storage):
            low = key_of(tree, term.axis, interval.sure_low - 1) + 1
        if interval.sure_high < highest_ordinal(term.storage):
            end = key_of(tree, term.axis, interval.sure_high + 1)
    if low >= end:
        return False
    narrow(tree, &box.inner, term.axis, low, end - 1)
    return True


cdef inline Py_ssize_t first_entry(const uint8_t* page, Address low) noexcept nogil:
    """The last entry that starts below `low`: rows at `low` cannot lie further left."""
    cdef const Address* starts = firsts(page)
    cdef Py_ssize_t at = 0, count = header(page).count, half
    while count > 1:
        half = count >> 1
        at += half & -<Py_ssize_t>(starts[at + half] < low)
        count -= half
    return at


cdef inline Overlap overlap_with_bounds(
    Tree tree, const Box* box, const uint8_t* page, Py_ssize_t entry
) noexcept nogil:
    cdef bint inside = box.all_indexed
    cdef const Interval* interval
    cdef const Term* term
    cdef uint64_t low, high
    cdef Py_ssize_t t
    for t in range(box.count):
        term = &box.terms[t]
        if term.axis < 0:
            continue
        low, high = lows(page, term.axis)[entry], highs(page, term.axis)[entry]
        interval = first_reaching(term, low) if low <= high else NULL
        if interval == NULL or interval.low > high:
            if not (term.nulls and flags(page)[entry] >> term.axis & 1):
                return APART
            inside &= low > high
        elif inside:
            inside = interval.sure_low <= low and high <= interval.sure_high and (
                term.nulls or not flags(page)[entry] >> term.axis & 1
            )
    if inside:
        return INSIDE
    return PARTLY if meets(
        &tree.curve, &box.outer, firsts(page)[entry], lasts(page)[entry]
    ) else APART


cdef inline Overlap overlap_with_region(
    Tree tree, const Box* box, const uint8_t* page, const Node* parent, Py_ssize_t entry
) noexcept nogil:
    cdef Address first = firsts(page)[entry], last = child_node(page, parent, entry).upper
    if not meets(&tree.curve, &box.outer, first, last):
        return APART
    return INSIDE if box.has_inner and covers(&tree.curve, &box.inner, first, last) else PARTLY

"""A condition as boxes in the space of a tree: which children to visit and which rows to keep."""

cimport cython
from libc.stdint cimport UINT64_MAX, uint8_t, uint16_t
from libc.stdlib cimport free, qsort
from libc.string cimport memset

from ubtree.native cimport Address, lowest_bit, resize
from ubtree.query.boxes cimport APART, INSIDE, Overlap, overlap, place_box
from ubtree.query.filter cimport HINT, LENGTH, VALUE, filter_page
from ubtree.storage.page cimport header
from ubtree.storage.pool cimport Pool
from ubtree.storage.rowset cimport Text
from ubtree.storage.slotted cimport MASK_WORDS
from ubtree.storage.stats cimport Counters
from ubtree.trees.selector cimport Node, child_node
from ubtree.trees.tree cimport KEY_ORDER, firsts, highs, lows


cdef enum:
    MOST_PIECES = 64  # into which the lists of a query are cut
    MOST_ENTRIES = 2048  # more than fit in an index page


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
            NULL, self.open_intervals, column, self.tree.storages[column], axis, nulls,
            self.interval_count - self.open_intervals, VALUE, column,
        )
        self.term_count += 1
        self.open_terms += 1
        self.open_intervals = 0
        return 0

    cdef int end_length(self, int low_column, int high_column, bint nulls) except -1:
        self.end_term(low_column, nulls)
        cdef Term* term = &self.terms[self.term_count - 1]
        term.form, term.other = LENGTH, high_column
        if term.axis >= 0 and self.tree.axes[term.axis].partner != term.axis + 1:
            term.axis = -1
        return 0

    cdef int end_hint(self, int axis, bint nulls) except -1:
        self.end_term(self.tree.axes[axis].column, nulls)
        cdef Term* term = &self.terms[self.term_count - 1]
        term.form, term.axis, term.storage = HINT, axis, self.tree.axes[axis].storage
        return 0

    cdef int end_box(self) except -1:
        grow(&self.boxes, &self.box_room, self.box_count, sizeof(Box))
        self.boxes[self.box_count].count = self.open_terms
        self.boxes[self.box_count].family = self.box_count
        self.box_count += 1
        self.everything |= not self.open_terms
        self.open_terms = 0
        return 0

    cdef int end_sibling(self) except -1:
        self.end_box()
        self.boxes[self.box_count - 1].family = self.boxes[self.box_count - 2].family
        return 0

    cdef int repeat_terms(self, Py_ssize_t start, Py_ssize_t count) except -1:
        cdef Py_ssize_t t
        for t in range(start, start + count):
            grow(&self.terms, &self.term_room, self.term_count, sizeof(Term))
            self.terms[self.term_count] = self.terms[t]
            self.term_count += 1
        self.open_terms += count
        return 0

    cdef int finish(self) except -1:
        cdef Py_ssize_t kept = 0, i
        if not self.tree.bounded and self.tree.ordering != KEY_ORDER:
            cut_lists(self)
        cdef Term* term = self.terms
        for i in range(self.term_count):
            term[i].intervals = self.intervals + term[i].first
        for i in range(self.box_count):
            self.boxes[kept] = self.boxes[i]
            self.boxes[kept].terms = term
            term += self.boxes[kept].count
            kept += place_box(self.tree, &self.boxes[kept])
        self.box_count = kept
        self.nothing = not kept
        if kept > 1:
            qsort(self.boxes, kept, sizeof(Box), by_address)
        return 0

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        if node.inside:
            return Selector.choose_children(self, page, node, chosen)
        cdef int end_box = min(node.end_box, self.box_count), first, last = 0, b
        cdef Py_ssize_t count = 0, start = 0, stop = header(page).count, entry, i
        cdef uint16_t near[MOST_ENTRIES]
        cdef Address high = 0
        cdef Overlap found = APART
        if self.tree.ordered:
            for b in range(node.first_box, end_box):
                if self.boxes[b].last > high:
                    high = self.boxes[b].last
            start = first_entry(page, self.boxes[node.first_box].first)
            stop = start + 1
            while stop < header(page).count and firsts(page)[stop] <= high:
                stop += 1
        for i in range(stop - start):
            near[i] = start + i
        stop -= start
        if self.tree.bounded and node.first_box + 1 == end_box:
            stop = sift(&self.boxes[node.first_box], page, near, stop)
        for i in range(stop):
            entry = near[i]
            first = -1
            for b in range(node.first_box, end_box):
                found = overlap(self.tree, &self.boxes[b], page, node, entry)
                if found != APART:
                    first, last = b if first < 0 else first, b
                if found == INSIDE:
                    break
            if first >= 0:
                chosen[count] = child_node(page, node, entry)
                chosen[count].first_box = first
                chosen[count].end_box = last + 1
                chosen[count].inside = found == INSIDE
                count += 1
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
            if b > node.first_box and self.boxes[b].family == self.boxes[b - 1].family:
                continue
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
    cdef Address left = (<const Box*>a).first, right = (<const Box*>b).first
    return (left > right) - (left < right)


cdef int cut_lists(Predicate predicate) except -1:
    """A plain UB-tree sees only the corners of a box, so one with lists is cut into several.

    The piece that is cut off joins the end of the queue, so all lists are halved in turn.
    """
    cdef Py_ssize_t start, b, t, half, count, before = 0
    cdef Term* term
    while before < predicate.box_count < MOST_PIECES:
        before, start = predicate.box_count, 0
        for b in range(before):
            count = predicate.boxes[b].count
            t = longest_list(predicate.terms + start, count)
            if t >= 0:
                predicate.repeat_terms(start, count)
                predicate.end_box()
                predicate.boxes[b].family = -predicate.box_count  # unlike any other
                term = &predicate.terms[start + t]
                half = (term.count + term.nulls) // 2
                term.count, term.nulls = half, False
                term = &predicate.terms[predicate.term_count - count + t]
                term.first += half
                term.count -= half
            start += count
    return 0


cdef Py_ssize_t longest_list(const Term* terms, Py_ssize_t count) noexcept:
    cdef Py_ssize_t best = -1, most = 1, t
    for t in range(count):
        if terms[t].axis >= 0 and terms[t].form == VALUE and terms[t].count + terms[t].nulls > most:
            best, most = t, terms[t].count + terms[t].nulls
    return best


cdef Py_ssize_t sift(
    const Box* box, const uint8_t* page, uint16_t* near, Py_ssize_t count
) noexcept nogil:
    """Keep the entries whose bounds meet the hull of each term: a quick test without branches."""
    cdef Py_ssize_t kept, entry, i, t
    cdef const uint64_t* starts
    cdef const uint64_t* ends
    cdef const Term* term
    cdef uint64_t low, high
    for t in range(box.count):
        term = &box.terms[t]
        if term.axis < 0 or term.form == LENGTH or term.nulls or not term.count:
            continue
        starts, ends = lows(page, term.axis), highs(page, term.axis)
        low, high = term.intervals[0].low, term.intervals[term.count - 1].high
        kept = 0
        for i in range(count):
            entry = near[kept] = near[i]
            kept += (starts[entry] <= high) & (low <= ends[entry])
        count = kept
    return count


cdef inline Py_ssize_t first_entry(const uint8_t* page, Address low) noexcept nogil:
    """The last entry that starts below `low`: rows at `low` cannot lie further left."""
    cdef const Address* starts = firsts(page)
    cdef Py_ssize_t at = 0, count = header(page).count, half
    while count > 1:
        half = count >> 1
        at += half & -<Py_ssize_t>(starts[at + half] < low)
        count -= half
    return at

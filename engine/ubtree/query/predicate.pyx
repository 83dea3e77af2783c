"""A condition as boxes in the space of a tree: which children to visit and which rows to keep."""

cimport cython
from libc.stdint cimport UINT64_MAX, uint8_t, uint16_t, uint32_t
from libc.stdlib cimport free, qsort
from libc.string cimport memset

from ubtree.columns.rowset cimport BYTES, U64, Text
from ubtree.curves.ordinals cimport highest_ordinal, lowest_ordinal
from ubtree.native cimport Address, resize
from ubtree.native.growing cimport grow
from ubtree.query.boxes cimport APART, INSIDE, Overlap, overlap, place_box
from ubtree.query.filter cimport HINT, LENGTH, MEMBER, VALUE, filter_page, free_match, prepare_match
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.masks cimport fill_mask, full_word, list_mask, words_for
from ubtree.storage.page cimport header
from ubtree.storage.slotted cimport MASK_WORDS, MOST_ENTRIES
from ubtree.storage.stats cimport Counters
from ubtree.trees.ranges cimport filter_range
from ubtree.trees.selector cimport Node, child_node
from ubtree.trees.tree cimport (
    KEY_ORDER,
    axis_of,
    first_at,
    flags_at,
    highs,
    lows,
    null_flag,
    zone_of,
)


cdef enum:
    MOST_PIECES = 64  # into which the lists of a query are cut
    MOST_REMEMBERING = 64  # terms, each of which may take a byte for each value of a dictionary
    VALUES_PER_PAGE = 8
    LEAST_EXACT = 4096
    MOST_EXACT = 1048576


@cython.final
@cython.no_gc
cdef class Predicate(Selector):
    def __dealloc__(self):
        free(self.boxes)
        free(self.terms)
        free(self.intervals)
        while self.match_count:
            self.match_count -= 1
            free_match(&self.matches[self.match_count])
        free(self.matches)

    cdef int add_numbers(self, uint64_t low, uint64_t high) except -1:
        grow(&self.intervals, &self.interval_room, self.interval_count + 1, sizeof(Interval))
        self.intervals[self.interval_count] = Interval(
            low, high, low, high, Text(NULL, 0), Text(NULL, 0)
        )
        self.interval_count += 1
        self.open_intervals += 1
        return 0

    cdef int add_texts(self, bytes start, bytes end) except -1:
        self.add_numbers(0, UINT64_MAX)
        cdef Interval* interval = &self.intervals[self.interval_count - 1]
        keep_alive(self, (start, end))
        interval.start = Text(start, len(start))
        if end is not None:
            interval.end = Text(end, len(end))
        return 0

    cdef int end_term(self, int column, bint nulls) except -1:
        cdef int axis = axis_of(self.tree, column)
        grow(&self.terms, &self.term_room, self.term_count + 1, sizeof(Term))
        self.terms[self.term_count] = Term(
            NULL, self.open_intervals, column, self.tree.storages[column], axis, nulls,
            self.interval_count - self.open_intervals, VALUE, column, NULL,
            -1 if nulls else zone_of(self.tree, column), NULL,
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

    cdef int add_set(self, int column, ValueSet values) except -1:
        cdef int axis = axis_of(self.tree, column)
        cdef bint exact = values.count <= self.longest_exact
        cdef Term* term
        keep_alive(self, values)
        if exact:
            add_cover(self, values, values.count)
        elif axis >= 0:
            pages = self.longest_exact // VALUES_PER_PAGE
            add_cover(self, values, MOST_PIECES if sees_only_corners(self.tree) else pages)
            self.end_hint(axis, values.nulls)
        self.end_term(column, values.nulls)
        term = &self.terms[self.term_count - 1]
        term.members = &values.members
        if not exact:
            term.form, term.axis = MEMBER, -1
        return 0

    cdef int end_box(self) except -1:
        grow(&self.boxes, &self.box_room, self.box_count + 1, sizeof(Box))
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
            grow(&self.terms, &self.term_room, self.term_count + 1, sizeof(Term))
            self.terms[self.term_count] = self.terms[t]
            self.term_count += 1
        self.open_terms += count
        return 0

    cdef int finish(self) except -1:
        cdef Py_ssize_t kept = 0, texts = 0, i
        if sees_only_corners(self.tree):
            cut_lists(self)
        cdef Term* term = self.terms
        for i in range(self.term_count):
            term[i].intervals = self.intervals + term[i].first
            if term[i].form != VALUE:
                term[i].zone = -1
            texts += term[i].storage == BYTES and term[i].form != HINT
        if texts:
            match_texts(self, texts)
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

    cdef Predicate part(self, list numbers):
        cdef Predicate part = new_predicate(self.tree)
        keep_alive(part, self)
        resize(&part.boxes, len(numbers) * sizeof(Box))
        for b in numbers:
            part.boxes[part.box_count] = self.boxes[<Py_ssize_t>b]
            part.box_count += 1
        return part

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        if node.inside:
            return Selector.choose_children(self, page, node, chosen)
        cdef int end_box = min(node.end_box, self.box_count), first, last = 0, b
        cdef Py_ssize_t count = 0, start = 0, stop = header(page).count, entry, i
        cdef uint16_t near[MOST_ENTRIES]
        cdef Address low, high = 0
        cdef Overlap found = APART
        if self.tree.ordered:
            for b in range(node.first_box, end_box):
                if self.boxes[b].last > high:
                    high = self.boxes[b].last
            low = self.boxes[node.first_box].first
            if low:  # rows at `low` may also end the last entry that starts below it
                start = last_entry_up_to(page, 0, low - 1)
            if start + 1 < stop and first_at(page, start + 1) > high:  # usual, and needs no search
                stop = start + 1
            else:
                stop = last_entry_up_to(page, start, high) + 1
        cdef bint sifting = self.tree.bounded and node.first_box + 1 == end_box and stop - start > 2
        stop -= start
        if sifting:
            stop = sift(&self.boxes[node.first_box], page, start, stop, near)
        for i in range(stop):
            entry = start + (near[i] if sifting else i)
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
                if node.level == 1 and found != INSIDE and first == last and self.tree.bounded:
                    chosen[count].settled = settled_terms(&self.boxes[first], page, entry)
                count += 1
        return count

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        if node.inside:
            return Selector.choose_rows(self, page, node, chosen, pool, counters)
        cdef uint64_t found[MASK_WORDS]
        cdef uint64_t mask[MASK_WORDS]
        cdef Py_ssize_t rows = header(page).count, words = words_for(rows), word, b, t
        cdef uint32_t settled = node.settled if node.end_box - 1 == node.first_box else 0
        memset(found, 0, 8 * words)
        for b in range(node.first_box, min(node.end_box, self.box_count)):
            if b > node.first_box and self.boxes[b].family == self.boxes[b - 1].family:
                continue
            for word in range(words):
                mask[word] = ~found[word]
            mask[words - 1] &= full_word(words - 1, rows)
            for t in range(self.boxes[b].count):
                if t >= 32 or not settled >> t & 1:
                    filter_page(self.tree.leaf, &self.boxes[b].terms[t], page, mask, pool, counters)
            for word in range(words):
                found[word] |= mask[word]
        return list_mask(found, rows, chosen)


cdef Predicate new_predicate(Tree tree):
    cdef Predicate predicate = Predicate.__new__(Predicate)
    predicate.tree = tree
    predicate.shareable = True
    predicate.longest_exact = MOST_EXACT
    return predicate


cdef int expect_rows(Predicate predicate, uint64_t rows) except -1:
    """A list with many values for each page leaves no page out, so its intervals would not pay."""
    cdef uint64_t values = rows // predicate.tree.leaf.expected_rows * VALUES_PER_PAGE
    predicate.longest_exact = max(<uint64_t>LEAST_EXACT, min(values, <uint64_t>MOST_EXACT))
    return 0


cdef int match_texts(Predicate predicate, Py_ssize_t texts) except -1:
    cdef Term* term
    cdef Py_ssize_t t
    resize(&predicate.matches, texts * sizeof(TextMatch))
    for t in range(predicate.term_count):
        term = &predicate.terms[t]
        if term.storage == BYTES and term.form != HINT:
            term.match = &predicate.matches[predicate.match_count]
            predicate.match_count += 1
            prepare_match(
                predicate.tree.leaf, term, <TextMatch*>term.match,
                predicate.match_count <= MOST_REMEMBERING,
            )
    return 0


cdef int keep_alive(Predicate predicate, owner) except -1:
    if predicate.owners is None:
        predicate.owners = []
    predicate.owners.append(owner)
    return 0


cdef inline bint sees_only_corners(Tree tree) noexcept:
    return not tree.bounded and tree.ordering != KEY_ORDER


cdef int add_cover(Predicate predicate, ValueSet values, Py_ssize_t most) except -1:
    starts, ends = values.cover(most)
    if values.storage == BYTES:
        for start, end in zip(starts, ends):
            predicate.add_texts(start, end + b"\0")
        return 0
    cdef bytes start_bytes = starts.tobytes(), end_bytes = ends.tobytes()
    cdef const uint64_t* low = <const uint64_t*><const char*>start_bytes
    cdef const uint64_t* high = <const uint64_t*><const char*>end_bytes
    cdef Py_ssize_t i
    for i in range(len(starts)):
        predicate.add_numbers(low[i], high[i])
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
    cdef Py_ssize_t best = -1, most = 1, length, t
    for t in range(count):
        length = terms[t].count + terms[t].nulls
        if terms[t].axis >= 0 and terms[t].form != LENGTH and length > most:
            best, most = t, length
    return best


cdef Py_ssize_t sift(
    const Box* box, const uint8_t* page, Py_ssize_t start, Py_ssize_t count, uint16_t* near
) noexcept nogil:
    """List those of `count` entries from `start` on whose bounds meet the hull of each term."""
    cdef uint64_t mask[MASK_WORDS]
    cdef const Term* term
    cdef uint64_t low, high
    cdef Py_ssize_t t
    fill_mask(mask, count)
    for t in range(box.count):
        term = &box.terms[t]
        if term.axis < 0 or term.form == LENGTH or term.nulls or not term.count:
            continue
        low, high = term.intervals[0].low, term.intervals[term.count - 1].high
        if high < highest_ordinal(term.storage):
            filter_range(U64, lows(page, term.axis) + start, count, 0, high, mask)
        if low > lowest_ordinal(term.storage):
            filter_range(U64, highs(page, term.axis) + start, count, low, UINT64_MAX, mask)
    return list_mask(mask, count, near)


cdef inline uint32_t settled_terms(
    const Box* box, const uint8_t* page, Py_ssize_t entry
) noexcept nogil:
    """A page at the edge of a box lies within most of its sides, whose columns need no look."""
    cdef uint32_t settled = 0
    cdef const Term* term
    cdef Py_ssize_t t
    for t in range(min(box.count, 32)):
        term = &box.terms[t]
        if term.axis >= 0 and term.form == VALUE and term.count == 1:
            settled |= <uint32_t>(
                (term.intervals.sure_low <= lows(page, term.axis)[entry])
                & (highs(page, term.axis)[entry] <= term.intervals.sure_high)
                & (flags_at(page, entry) & null_flag(term.axis) == 0)
            ) << t
    return settled


cdef inline Py_ssize_t last_entry_up_to(
    const uint8_t* page, Py_ssize_t at, Address address
) noexcept nogil:
    """The last entry after `at` that does not start above the address, or else `at`."""
    cdef Py_ssize_t count = header(page).count - at, half
    while count > 1:
        half = count >> 1
        at += half & -<Py_ssize_t>(first_at(page, at + half) <= address)
        count -= half
    return at

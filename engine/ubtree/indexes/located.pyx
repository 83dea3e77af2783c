"""Walks that go only to the pages where some known rows can lie."""

cimport cython
from libc.limits cimport INT_MAX
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.curves.keymap cimport compare_texts
from ubtree.indexes.entries cimport hash_row, same_row
from ubtree.native cimport resize
from ubtree.storage.batch cimport batch_like
from ubtree.storage.page cimport header
from ubtree.storage.pool cimport Pool
from ubtree.storage.rowset cimport Rowset, Series, addresses, append_picked
from ubtree.storage.slotted cimport read_rows
from ubtree.storage.stats cimport Counters
from ubtree.trees.selector cimport Node, child_node
from ubtree.trees.sort cimport sort_rows
from ubtree.trees.tree cimport (
    KEY_BYTES,
    Separator,
    flags,
    highs,
    lasts,
    lows,
    null_flag,
    read_bound,
    separator_at,
)


cdef class Sought(Selector):
    """`rows` are addressed and in the tree's order. A node's "boxes" are a stretch of them."""

    cdef Tree tree
    cdef Batch batch
    cdef const Rowset* rows

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        cdef Py_ssize_t start = node.first_box, end = min(node.end_box, self.rows.rows)
        cdef Py_ssize_t entries = header(page).count, count = 0, entry = 0, first, stop
        cdef Separator separator
        while entry < entries and start < end:
            first, stop = start, end
            if self.tree.ordered:
                entry = max(entry, self.first_entry(page, start))
                if entry + 1 < entries:
                    separator = separator_at(page, entry + 1)
                    stop = self.end_before(first, end, &separator, True)
                    start = self.end_before(first, stop, &separator, False)
                if self.tree.bounded and addresses(self.rows)[first] > lasts(page)[entry]:
                    stop = first
            else:
                while first < stop and not self.is_in_box(page, entry, first):
                    first += 1
                while first < stop and not self.is_in_box(page, entry, stop - 1):
                    stop -= 1
            if first < stop:
                chosen[count] = child_node(page, node, entry)
                chosen[count].first_box = first
                chosen[count].end_box = stop
                count += 1
            entry += 1
        return count

    cdef inline bint precedes(
        self, Py_ssize_t row, const Separator* separator, bint ties
    ) noexcept nogil:
        """With `ties`, whether the row may lie to the left, as one that equals it can."""
        cdef uint8_t buffer[KEY_BYTES + 16]
        if addresses(self.rows)[row] != separator.address or not separator.tail.length:
            return addresses(self.rows)[row] < separator.address
        return compare_texts(self.tree.key(self.rows, row, buffer), separator.tail) < ties

    cdef inline Py_ssize_t end_before(
        self, Py_ssize_t start, Py_ssize_t stop, const Separator* separator, bint ties
    ) noexcept nogil:
        cdef Py_ssize_t middle
        while start < stop:
            middle = (start + stop) // 2
            if self.precedes(middle, separator, ties):
                start = middle + 1
            else:
                stop = middle
        return start

    cdef inline Py_ssize_t first_entry(self, const uint8_t* page, Py_ssize_t row) noexcept nogil:
        cdef Py_ssize_t low = 0, high = header(page).count - 1, middle
        cdef Separator following
        while low < high:
            middle = (low + high) // 2
            following = separator_at(page, middle + 1)
            if self.precedes(row, &following, True):
                high = middle
            else:
                low = middle + 1
        return low

    cdef inline bint is_in_box(
        self, const uint8_t* page, Py_ssize_t entry, Py_ssize_t row
    ) noexcept nogil:
        cdef uint64_t bound = 0
        cdef int axis
        for axis in range(self.tree.dimensions):
            if not read_bound(self.tree, axis, self.rows, row, &bound):
                if not flags(page)[entry] & null_flag(axis):
                    return False
            elif not lows(page, axis)[entry] <= bound <= highs(page, axis)[entry]:
                return False
        return True


@cython.final
cdef class Located(Sought):
    cdef Selector exact
    cdef Rowset view  # the locators as rows of the tree, which lack all other columns

    def __dealloc__(self):
        free(self.view.series)

    cdef void look_at(self, Batch locators) noexcept:
        cdef int axis
        self.batch = locators
        self.view.rows = locators.data.rows
        for axis in range(self.tree.dimensions):
            self.view.series[self.tree.axes[axis].column] = locators.data.series[axis]
        self.view.series[self.view.columns - 1] = locators.data.series[self.tree.dimensions]

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef Node whole = node[0]
        whole.first_box, whole.end_box = 0, INT_MAX
        return self.exact.choose_rows(page, &whole, chosen, pool, counters)


cdef Selector located(Tree tree, Batch locators, Selector exact):
    cdef Located selector = Located.__new__(Located)
    cdef Py_ssize_t count = locators.data.rows
    cdef Rowset* view = &selector.view
    cdef uint64_t* order = NULL
    cdef Batch ordered
    selector.tree, selector.exact, selector.rows = tree, exact, view
    selector.nothing = not count
    view.columns = tree.leaf.columns + 1
    resize(&view.series, view.columns * sizeof(Series))
    memset(view.series, 0, view.columns * sizeof(Series))
    selector.look_at(locators)
    tree.address_rows(view, 0, count)
    if count > 1:
        ordered = batch_like(&locators.data)
        resize(&order, 2 * count * sizeof(uint64_t))
        try:
            with nogil:
                sort_rows(tree, view, order)
                append_picked(&ordered.data, &locators.data, order, count)
        finally:
            free(order)
        selector.look_at(ordered)
    return selector


cdef struct Wanted:
    uint32_t row  # plus one; 0 in an empty slot
    uint32_t copies


@cython.final
cdef class Doomed(Sought):
    """For one delete: as many copies of each entry as the sorted and addressed batch has.

    Entries that tie in the tree's order may still differ, so they are matched through a hash table.
    """

    cdef Wanted* slots
    cdef uint64_t mask
    cdef Batch found

    def __init__(self, Tree tree not None, Batch entries not None):
        cdef Py_ssize_t row
        cdef Wanted* slot
        self.tree, self.batch, self.rows = tree, entries, &entries.data
        self.found = batch_like(self.rows)
        self.mask = (4 << len(entries).bit_length()) - 1
        resize(&self.slots, (self.mask + 1) * sizeof(Wanted))
        memset(self.slots, 0, (self.mask + 1) * sizeof(Wanted))
        for row in range(self.rows.rows):
            slot = self.slot_of(self.rows, row)
            slot.row = row + 1
            slot.copies += 1

    def __dealloc__(self):
        free(self.slots)

    cdef Wanted* slot_of(self, const Rowset* rows, Py_ssize_t row) noexcept nogil:
        cdef uint64_t at = hash_row(rows, row) & self.mask
        while self.slots[at].row and not same_row(self.rows, self.slots[at].row - 1, rows, row):
            at = (at + 1) & self.mask
        return &self.slots[at]

    cdef Py_ssize_t choose_rows(
        self, const uint8_t* page, const Node* node, uint16_t* chosen, Pool pool, Counters* counters
    ) except -1 nogil:
        cdef Rowset* found = &self.found.data
        cdef Py_ssize_t count = 0, row
        cdef Wanted* slot
        found.rows = 0
        read_rows(found, page, NULL, found.columns - 1, NULL, 0, header(page).count)
        for row in range(found.rows):
            slot = self.slot_of(found, row)
            if slot.copies:
                slot.copies -= 1
                chosen[count] = row
                count += 1
        return count

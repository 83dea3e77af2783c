"""Finding one row for a change: the path to its data page, and its place there.

In an ordered tree there is one path, unless the row ties with others across pages. In an R*-tree
there is one for each box that holds it. A search that would take long is given up.
"""

cimport cython
from libc.stdint cimport uint64_t
from libc.string cimport memcmp

from ubtree.columns.batch cimport new_batch
from ubtree.columns.rowset cimport (
    NULL_VALUE,
    Series,
    addresses,
    compare_texts,
    state_at,
    text_at,
)
from ubtree.native cimport lowest_bit
from ubtree.storage.frames cimport unpin
from ubtree.storage.masks cimport fill_mask, words_for
from ubtree.storage.page cimport header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.slotted cimport MASK_WORDS
from ubtree.trees.path cimport keep_equal, release
from ubtree.trees.summary cimport summarise_rows
from ubtree.trees.ties cimport prober_of, route_tie, ties_with
from ubtree.trees.tree cimport children, first_at, flags_at, highs, last_at, lows, null_flag


cdef enum:
    MOST_VISITS = 96  # to pages


@cython.final
cdef class RowFinder:
    def __cinit__(self, Tree tree not None, Writer writer not None):
        self.tree, self.writer = tree, writer
        self.row = new_batch(tree.row_storages)

    cdef Finding find(self, Root root, Rowset* sought, const Key* key) except SEARCH_FAILED:
        release(&self.path)
        if not root.height:
            return ABSENT
        self.sought, self.key, self.visits = sought, key, 0
        self.path.bottom = self.path.height = root.height
        if self.tree.ordered:
            self.tree.address_rows(sought, 0, 1)
        else:
            summarise_rows(self.tree, sought, 0, 1, &self.point)
        cdef Finding finding = search(self, &root.ref, root.height - 1)
        if finding == FOUND and self.tree.ordered:
            self.tree.address_rows(&self.row.data, 0, 1)
        return finding


cdef Finding search(RowFinder finder, const Ref* ref, int level) except SEARCH_FAILED:
    cdef Finding finding
    finder.visits += 1
    if finder.visits > MOST_VISITS:
        return UNDECIDED
    cdef Frame* frame = fetch(finder.tree, finder.writer, ref, level)
    finder.path.frames[level], finder.path.bottom = frame, level
    if not level:
        finding = search_rows(finder, frame.data)
    elif finder.tree.ordered:
        finding = search_regions(finder, frame.data)
    else:
        finding = search_boxes(finder, frame.data)
    if finding != FOUND:
        finder.path.bottom = level + 1
        unpin(frame)
    return finding


cdef inline Finding search_below(
    RowFinder finder, const uint8_t* page, Py_ssize_t entry
) except SEARCH_FAILED:
    finder.path.entries[header(page).level] = entry
    return search(finder, &children(page)[entry], header(page).level - 1)


cdef Finding search_regions(RowFinder finder, const uint8_t* page) except SEARCH_FAILED:
    """The order of ties is no invariant, so it only says which of their pages to try first."""
    cdef Tree tree = finder.tree
    cdef const Rowset* sought = finder.sought
    cdef Py_ssize_t entry = tree.route(page, sought, 0), likely = -1
    cdef Finding finding = ABSENT
    if tree.bounded and not first_at(page, entry) <= addresses(sought)[0] <= last_at(page, entry):
        return ABSENT
    if tree.unique or not ties_with(tree, page, entry, sought, 0):
        return search_below(finder, page, entry)
    if tree.tie_count and finder.key.has_ties:
        with nogil:
            likely = route_tie(
                prober_of(tree, finder.writer.pool, &finder.writer.counters), page, 0, entry,
                sought, 0,
            )
        finding = search_below(finder, page, likely)
    while finding == ABSENT and entry >= 0:
        if entry != likely:
            finding = search_below(finder, page, entry)
        if not ties_with(tree, page, entry, sought, 0):
            break
        entry -= 1
    return finding


cdef Finding search_boxes(RowFinder finder, const uint8_t* page) except SEARCH_FAILED:
    cdef Py_ssize_t entry
    cdef Finding finding
    for entry in range(header(page).count):
        if encloses(finder.tree, page, entry, &finder.point):
            finding = search_below(finder, page, entry)
            if finding != ABSENT:
                return finding
    return ABSENT


cdef Finding search_rows(RowFinder finder, const uint8_t* page) except SEARCH_FAILED:
    cdef uint64_t mask[MASK_WORDS]
    cdef Tree tree = finder.tree
    cdef Rowset* row = &finder.row.data
    cdef Py_ssize_t count = header(page).count, word
    cdef int place, c
    fill_mask(mask, count)
    for place in range(finder.key.count):
        keep_equal(tree, page, finder.key.columns[place], finder.sought, 0, mask)
    finder.writer.counters.rows_examined += count
    for word in range(words_for(count)):
        while mask[word]:
            finder.at = 64 * word + lowest_bit(mask[word])
            mask[word] &= mask[word] - 1
            row.rows = row.spilled = 0
            read_rows(tree.leaf, row, page, NULL, tree.leaf.columns, NULL, finder.at, 1)
            if not finder.key.whole_row:
                return FOUND
            for c in range(tree.leaf.columns):
                if not same_cell(row, finder.sought, c):
                    break
            else:
                return FOUND
    return ABSENT


cdef bint encloses(
    Tree tree, const uint8_t* page, Py_ssize_t entry, const Summary* rows
) noexcept nogil:
    cdef int axis
    for axis in range(tree.dimensions):
        if rows.lows[axis] < lows(page, axis)[entry] or rows.highs[axis] > highs(page, axis)[entry]:
            return False
        if rows.flags & null_flag(axis) and not flags_at(page, entry) & null_flag(axis):
            return False
    return True


cdef bint same_cell(const Rowset* a, const Rowset* b, int column) noexcept nogil:
    cdef const Series* left = &a.series[column]
    cdef const Series* right = &b.series[column]
    if state_at(left, 0) != state_at(right, 0):
        return False
    if state_at(left, 0) == NULL_VALUE:
        return True
    if left.width == 8:  # a constant size compiles to one comparison
        return not memcmp(left.values, right.values, 8)
    if left.width:
        return not memcmp(left.values, right.values, left.width)
    return not compare_texts(text_at(left, 0), text_at(right, 0))

"""The Tetris algorithm (Markl, Zirkel and Bayer): the pages of a query, in order along one axis.

A plane sweeps the query box, and a page is read when the plane reaches its bounds. The rows behind
the plane are then complete. Each page is read once, and none stays pinned between calls.
"""

cimport cython
from libc.stdint cimport UINT64_MAX
from libc.stdlib cimport free, qsort

from ubtree.columns.rowset cimport NULL_VALUE, Series, state_at
from ubtree.curves.keymap cimport text_position
from ubtree.curves.ordinals cimport read_ordinal
from ubtree.native cimport answer_signals, join_halves, resize
from ubtree.native.growing cimport grow
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport corrupt
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.prefetch cimport prefetch_pages
from ubtree.storage.stats cimport DATA
from ubtree.trees.bounds cimport Bounds, entry_bounds
from ubtree.trees.cursor cimport examine
from ubtree.trees.selector cimport root_node
from ubtree.trees.tree cimport indexed_text


cdef enum:
    LEVEL_SHIFT = 48
    PLACE_SHIFT = 56


@cython.final
cdef class Sweep:
    def __dealloc__(self):
        free(self.heap)
        free(self.leaves)
        free(self.refs)
        free(self.children)
        free(self.chosen)

    cdef bint read_page(self, Rowset* rows, const int* columns, int width) except -1 nogil:
        cdef Py_ssize_t count
        cdef Node leaf
        line_up(self, 1)
        if not self.waiting:
            return False
        cdef Frame* frame = next_leaf(self, &leaf)
        try:
            count = examine(self.selector, frame.data, &leaf, self.chosen, self.pool, self.counters)
            if count:
                read_rows(
                    self.tree.leaf, rows, frame.data, columns, width,
                    NULL if leaf.inside else self.chosen, 0, count
                )
        finally:
            unpin(frame)
        return self.waiting or self.length

    cdef Py_ssize_t find_passed(
        self, const Rowset* rows, int column, bint strictly, uint64_t* passed
    ) noexcept nogil:
        cdef Address end = self.leaves[self.head].rank if self.waiting else self.heap[0].rank
        cdef Py_ssize_t count = 0, row
        cdef bint behind
        end >>= PLACE_SHIFT
        # Different texts can share a position.
        end += not strictly and rows.series[column].width != 0
        for row in range(rows.rows):
            behind = place_of(self, rows, column, row) < end
            passed[count if behind else rows.rows - 1 - (row - count)] = row
            count += behind
        return count


cdef Sweep open_sweep(
    Pool pool, Tree tree, Root root, Selector selector, int axis, bint descending,
    Counters* counters,
):
    cdef Sweep sweep = Sweep.__new__(Sweep)
    cdef Node top = root_node(root, selector)
    sweep.pool, sweep.tree, sweep.selector = pool, tree, selector
    sweep.counters = counters
    sweep.axis = axis
    sweep.flip = UINT64_MAX if descending else 0
    sweep.ring = pool.window + 1
    resize(&sweep.leaves, sweep.ring * sizeof(Pending))
    resize(&sweep.refs, sweep.ring * sizeof(Ref))
    resize(&sweep.children, tree.index.most_rows * sizeof(Node))
    resize(&sweep.chosen, tree.leaf.most_rows * sizeof(uint16_t))
    if root.height and not selector.nothing:
        make_room(sweep, 1)
        push(sweep, 0, &top)
    return sweep


cdef inline Address place_of(
    Sweep sweep, const Rowset* rows, int column, Py_ssize_t row
) noexcept nogil:
    cdef const Series* series = &rows.series[column]
    cdef uint64_t bound = 0
    if state_at(series, row) == NULL_VALUE:
        return join_halves(1, 0)
    if not series.width:
        bound = text_position(
            sweep.tree.axes[sweep.axis].map, indexed_text(sweep.tree, rows, column, row)
        )
    elif not read_ordinal(series.storage, series.values, row, &bound):
        return join_halves(1, 0)
    return bound ^ sweep.flip


cdef inline Address first_place(Sweep sweep, const Bounds* bounds) noexcept nogil:
    cdef uint64_t low = bounds.lows[sweep.axis], high = bounds.highs[sweep.axis]
    if low > high:
        return join_halves(1, 0)
    return ~high if sweep.flip else low


cdef int make_room(Sweep sweep, Py_ssize_t more) except -1 nogil:
    return grow(&sweep.heap, &sweep.room, sweep.length + more, sizeof(Pending))


cdef void push(Sweep sweep, Address place, const Node* node) noexcept nogil:
    """Among equal places the walk is depth first, which keeps the heap small."""
    cdef Address rank = place << PLACE_SHIFT
    cdef Py_ssize_t at = sweep.length
    rank |= <uint64_t>node.level << LEVEL_SHIFT | sweep.found
    sweep.found += 1
    sweep.length += 1
    while at and sweep.heap[(at - 1) >> 1].rank > rank:
        sweep.heap[at] = sweep.heap[(at - 1) >> 1]
        at = (at - 1) >> 1
    sweep.heap[at].rank = rank
    sweep.heap[at].node = node[0]


cdef Pending pop(Sweep sweep) noexcept nogil:
    cdef Pending* heap = sweep.heap
    cdef Pending first = heap[0]
    cdef Py_ssize_t at = 0, child = 1, last = sweep.length - 1
    while child < last:
        child += child + 1 < last and heap[child + 1].rank < heap[child].rank
        if heap[last].rank < heap[child].rank:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child + 1
    heap[at] = heap[last]
    sweep.length = last
    return first


cdef int line_up(Sweep sweep, Py_ssize_t count) except -1 nogil:
    """Open index pages until the next `count` data pages are known."""
    cdef Pending first
    while sweep.waiting < count and sweep.length:
        first = pop(sweep)
        sweep.visits += 1
        if sweep.visits > sweep.pool.most_pages:
            corrupt(first.node.ref.page, "its tree reaches more pages than the file has")
        if first.node.level:
            open_index_page(sweep, &first)
        else:
            sweep.leaves[(sweep.head + sweep.waiting) % sweep.ring] = first
            sweep.waiting += 1
        answer_signals(&sweep.timer)
    return 0


cdef int open_index_page(Sweep sweep, const Pending* parent) except -1 nogil:
    cdef Address plane = parent.rank >> PLACE_SHIFT, place
    cdef Bounds bounds
    cdef Py_ssize_t i
    make_room(sweep, sweep.tree.index.most_rows)
    cdef const Node* node = &parent.node
    cdef Frame* frame = sweep.tree.fetch(sweep.pool, &node.ref, node.level, sweep.counters)
    for i in range(sweep.selector.choose_children(frame.data, node, sweep.children)):
        entry_bounds(sweep.tree, frame.data, &sweep.children[i], &bounds)
        place = first_place(sweep, &bounds)
        push(sweep, place if place > plane else plane, &sweep.children[i])
    unpin(frame)
    return 0


cdef int by_page(const void* a, const void* b) noexcept nogil:
    cdef int64_t distance = <int64_t>(<const Ref*>a).page - (<const Ref*>b).page
    return (distance > 0) - (distance < 0)


cdef int prefetch(Sweep sweep) except -1 nogil:
    """The reach starts short, since the caller may want only the first rows.

    Pages are asked for in file order, so that neighbours share a request.
    """
    cdef Py_ssize_t count, i
    sweep.ahead = min(sweep.ahead + sweep.ahead // 4 + 4, sweep.pool.window)
    line_up(sweep, sweep.ahead)
    count = sweep.waiting - sweep.asked
    for i in range(count):
        sweep.refs[i] = sweep.leaves[(sweep.head + sweep.asked + i) % sweep.ring].node.ref
    qsort(sweep.refs, count, sizeof(Ref), by_page)
    prefetch_pages(sweep.pool, sweep.refs, sizeof(Ref), count, False, DATA, sweep.counters)
    sweep.asked = sweep.waiting
    return 0


cdef Frame* next_leaf(Sweep sweep, Node* leaf) except NULL nogil:
    cdef Frame* frame = NULL
    leaf[0] = sweep.leaves[sweep.head].node
    if not sweep.ahead:
        frame = sweep.pool.cached(&leaf.ref, DATA, sweep.counters)
    if frame == NULL:
        if sweep.pool.window and sweep.asked <= sweep.ahead // 2:
            prefetch(sweep)
        frame = sweep.pool.fetch(&leaf.ref, DATA, sweep.counters)
    sweep.head = (sweep.head + 1) % sweep.ring
    sweep.waiting -= 1
    sweep.asked = max(0, sweep.asked - 1)
    return sweep.tree.accept(frame, 0)

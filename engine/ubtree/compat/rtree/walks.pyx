"""What rtree offers and tables do not: neighbours of a box with all their ties, and the leaves."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt
from libc.stdint cimport uint8_t, uint16_t, uint64_t
from libc.stdlib cimport free, qsort
from libc.string cimport memset

from ubtree.curves.ordinals cimport float_of
from ubtree.native cimport Pulse, answer_signals, resize
from ubtree.query.rows cimport new_rows
from ubtree.storage.batch cimport Batch, new_batch
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport Ref, corrupt, header
from ubtree.storage.rowset cimport append_picked
from ubtree.storage.slotted cimport cells, read_rows
from ubtree.storage.stats cimport Counters
from ubtree.trees.long_values cimport restored
from ubtree.trees.tree cimport Tree, children, highs, lows

# Squares are compared, and two that differ by less than this factor may have one root.
cdef double SLACK = 1 + 8 * DBL_EPSILON


cdef struct Item:
    double key
    Ref ref
    int64_t number  # the level of a page, or the place of a row

cdef struct Items:
    Item* items
    Py_ssize_t length
    Py_ssize_t room


cdef inline int append(Items* items, Item item) except -1 nogil:
    if items.length == items.room:
        resize(&items.items, (2 * items.room + 256) * sizeof(Item))
        items.room = 2 * items.room + 256
    items.items[items.length] = item
    items.length += 1
    return 0


cdef inline int push(Items* heap, Item item) except -1 nogil:
    cdef Py_ssize_t at = heap.length
    append(heap, item)
    while at and item.key < heap.items[(at - 1) >> 1].key:
        heap.items[at] = heap.items[(at - 1) >> 1]
        at = (at - 1) >> 1
    heap.items[at] = item
    return 0


cdef inline void replace_least(Items* heap, Item item) noexcept nogil:
    cdef Py_ssize_t at = 0, child = 1
    while child < heap.length:
        child += child + 1 < heap.length and heap.items[child + 1].key < heap.items[child].key
        if item.key <= heap.items[child].key:
            break
        heap.items[at] = heap.items[child]
        at, child = child, 2 * child + 1
    heap.items[at] = item


cdef inline void drop_beyond(Items* items, double most) noexcept nogil:
    cdef Py_ssize_t kept = 0, i
    for i in range(items.length):
        items.items[kept] = items.items[i]
        kept += items.items[i].key <= most
    items.length = kept


cdef int by_key(const void* a, const void* b) noexcept nogil:
    return ((<Item*>a).key > (<Item*>b).key) - ((<Item*>a).key < (<Item*>b).key)


cdef inline double squared_gap(double low, double high, const double* side) noexcept nogil:
    # Equal infinities touch: their difference is NaN, which loses both comparisons.
    cdef double above = low - side[1], below = side[0] - high
    cdef double gap = above if above > 0 else 0
    gap = below if below > gap else gap
    return gap * gap


@cython.final
@cython.no_gc
@cython.freelist(4)
cdef class Walk:
    cdef Pool pool
    cdef Tree tree
    cdef Items pages  # to visit
    cdef Counters counters
    cdef int64_t visits
    cdef Pulse pulse

    # Only for neighbours.
    cdef Items best  # the negated squares of the `count` nearest so far, as a heap
    cdef Items found  # each row that was near enough when it was seen
    cdef double* squares
    cdef uint16_t* chosen
    cdef uint64_t* order
    cdef double limit

    def __dealloc__(self):
        free(self.pages.items)
        free(self.best.items)
        free(self.found.items)
        free(self.squares)
        free(self.chosen)
        free(self.order)


cdef Walk start(Pool pool, TableState state):
    cdef Walk walk = Walk.__new__(Walk)
    walk.pool, walk.tree = pool, state.plan.tree
    if state.root.height:
        append(&walk.pages, Item(0, state.root.ref, state.root.height - 1))
    return walk


cdef Frame* visit(Walk walk, const Item* page) except NULL nogil:
    walk.visits += 1
    if walk.visits > walk.pool.most_pages:
        corrupt(page.ref.page, "its tree reaches more pages than the file has")
    answer_signals(&walk.pulse)
    return walk.tree.fetch(walk.pool, &page.ref, page.number, &walk.counters)


cdef void measure(Walk walk, const uint8_t* page, bint is_leaf, const double* box) noexcept nogil:
    cdef Py_ssize_t count = header(page).count, i
    cdef double* squares = walk.squares
    cdef double side[2]
    cdef const double* low
    cdef const double* high
    cdef const uint64_t* least
    cdef const uint64_t* most
    cdef int pair
    for i in range(count):
        squares[i] = 0
    for pair in range(walk.tree.dimensions // 2):
        side[0], side[1] = box[2 * pair], box[2 * pair + 1]
        if is_leaf:
            low = <const double*>cells(page, FIRST_END + 2 * pair)
            high = <const double*>cells(page, FIRST_END + 2 * pair + 1)
            for i in range(count):
                squares[i] += squared_gap(low[i], high[i], side)
        else:
            least, most = lows(page, 2 * pair), highs(page, 2 * pair + 1)
            for i in range(count):
                squares[i] += squared_gap(float_of(least[i]), float_of(most[i]), side)


cdef Py_ssize_t choose(Walk walk, Py_ssize_t rows, int64_t count) except -1 nogil:
    """List the rows of a measured page that may be among the nearest, and return their number."""
    cdef Py_ssize_t chosen = 0, i
    cdef Item item
    memset(&item, 0, sizeof(Item))
    for i in range(rows):
        if walk.squares[i] <= walk.limit:
            item.key = -walk.squares[i]
            if walk.best.length < count:
                push(&walk.best, item)
            elif item.key > walk.best.items[0].key:
                replace_least(&walk.best, item)
            if walk.best.length == count:
                walk.limit = min(walk.limit, -walk.best.items[0].key * SLACK)
    for i in range(rows):
        if walk.squares[i] <= walk.limit:
            item.key, item.number = sqrt(walk.squares[i]), walk.found.length
            append(&walk.found, item)
            walk.chosen[chosen] = i
            chosen += 1
    return chosen


cdef int search(
    Walk walk, Batch batch, Projection projection, const double* box, int64_t count
) except -1 nogil:
    cdef Item page
    cdef Frame* frame
    cdef Py_ssize_t entries, chosen, i
    while walk.pages.length and walk.pages.items[0].key <= walk.limit:
        page = walk.pages.items[0]
        walk.pages.length -= 1
        replace_least(&walk.pages, walk.pages.items[walk.pages.length])
        frame = visit(walk, &page)
        try:
            entries = header(frame.data).count
            measure(walk, frame.data, page.number == 0, box)
            if page.number == 0:
                chosen = choose(walk, entries, count)
                if chosen:
                    read_rows(
                        &batch.data, frame.data, projection.columns, projection.width,
                        walk.chosen, 0, chosen,
                    )
                continue
            for i in range(entries):
                if walk.squares[i] <= walk.limit:
                    push(
                        &walk.pages, Item(walk.squares[i], children(frame.data)[i], page.number - 1)
                    )
        finally:
            unpin(frame)
    return 0


cdef Rows nearest_rows(
    Pool pool, TableState state, Projection projection, const double* box, int64_t count,
    double reach, double* farthest,
):
    cdef Walk walk = start(pool, state)
    cdef Batch seen = new_batch(projection.storages), batch = new_batch(projection.storages)
    cdef Py_ssize_t room = max(walk.tree.leaf.capacity, walk.tree.index.capacity), kept = 0
    cdef Item* found
    resize(&walk.squares, room * sizeof(double))
    resize(&walk.chosen, room * sizeof(uint16_t))
    walk.limit = reach * reach * SLACK
    farthest[0] = 0
    with nogil:
        search(walk, seen, projection, box, count)
        found = walk.found.items
        drop_beyond(&walk.found, sqrt(walk.limit))
        if walk.found.length:
            qsort(found, walk.found.length, sizeof(Item), by_key)
            resize(&walk.order, walk.found.length * sizeof(uint64_t))
            reach = min(reach, found[min(count, walk.found.length) - 1].key)
        while kept < walk.found.length and found[kept].key <= reach:
            walk.order[kept], farthest[0] = found[kept].number, found[kept].key
            kept += 1
        if kept:
            append_picked(&batch.data, &seen.data, walk.order, kept)
    if batch.data.spilled:
        batch = restored(pool, batch, 0, batch.data.rows, &walk.counters)
    return new_rows(batch, projection)


cdef list leaves_of(Pool pool, TableState state):
    cdef Walk walk = start(pool, state)
    cdef Item page
    cdef Frame* frame
    cdef Py_ssize_t entries, i
    cdef const double* column
    cdef int axis
    leaves = []
    while walk.pages.length:
        walk.pages.length -= 1
        page = walk.pages.items[walk.pages.length]
        with nogil:
            frame = visit(walk, &page)
        try:
            entries = header(frame.data).count
            if page.number:
                for i in range(entries):
                    append(&walk.pages, Item(0, children(frame.data)[i], page.number - 1))
            elif entries:
                ids = [(<const int64_t*>cells(frame.data, ID))[i] for i in range(entries)]
                ends = []
                for axis in range(walk.tree.dimensions):
                    column = <const double*>cells(frame.data, FIRST_END + axis)
                    ends.append([column[i] for i in range(entries)])
                leaves.append((page.ref.page, ids, [*map(min, ends[::2]), *map(max, ends[1::2])]))
        finally:
            unpin(frame)
    return leaves

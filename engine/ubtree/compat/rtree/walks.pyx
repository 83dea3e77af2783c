"""What rtree offers and tables do not: neighbours of a box with all their ties, and the leaves."""

cimport cython
from libc.math cimport sqrt
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport free, qsort

from ubtree.columns.batch cimport Batch, new_batch
from ubtree.columns.rowset cimport append_picked
from ubtree.curves.ordinals cimport float_of
from ubtree.native cimport SignalTimer, answer_signals, resize
from ubtree.native.growing cimport grow
from ubtree.query.proximity.priority_queue cimport pop
from ubtree.query.rows cimport new_rows
from ubtree.storage.column_view cimport (
    BLOCK_ROWS,
    ColumnView,
    block_rows,
    open_column,
    plain_values,
)
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport Ref, corrupt, header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.slotted cimport Layout
from ubtree.storage.stats cimport Counters
from ubtree.trees.long_values cimport restored
from ubtree.trees.tree cimport Tree, children, highs, lows


cdef struct Page:
    Ref ref
    int level


cdef int by_key_and_value(const void* a, const void* b) noexcept nogil:
    cdef Item left = (<Item*>a)[0], right = (<Item*>b)[0]
    if left.key != right.key:
        return 1 if left.key > right.key else -1
    return (left.value > right.value) - (left.value < right.value)


@cython.final
@cython.no_gc
@cython.freelist(4)
cdef class Walk:
    cdef Pool pool
    cdef Tree tree
    cdef Page* pages  # those found worth a visit
    cdef Py_ssize_t page_count, page_room
    cdef Counters counters
    cdef int64_t visits
    cdef SignalTimer timer

    # Only for neighbours.
    cdef Heap queue  # the negated square and the place of each page still to visit
    cdef Heap best  # the squares of the `count` nearest rows so far
    cdef Item* found  # the distance and the place of each row that was near enough when seen
    cdef Py_ssize_t found_count, found_room
    cdef double* squares
    cdef uint16_t* chosen
    cdef uint64_t* order
    cdef double limit

    def __dealloc__(self):
        free(self.pages)
        free(self.queue.items)
        free(self.best.items)
        free(self.found)
        free(self.squares)
        free(self.chosen)
        free(self.order)


cdef Walk start(Pool pool, TableState state):
    cdef Walk walk = Walk.__new__(Walk)
    walk.pool, walk.tree = pool, state.plan.tree
    if state.root.height:
        add_page(walk, state.root.ref, state.root.height - 1)
    return walk


cdef inline Py_ssize_t add_page(Walk walk, Ref ref, int level) except -1 nogil:
    """Returns its place."""
    grow(&walk.pages, &walk.page_room, walk.page_count + 1, sizeof(Page))
    walk.pages[walk.page_count] = Page(ref, level)
    walk.page_count += 1
    return walk.page_count - 1


cdef Frame* visit(Walk walk, const Page* page) except NULL nogil:
    walk.visits += 1
    if walk.visits > walk.pool.most_pages:
        corrupt(page.ref.page, "its tree reaches more pages than the file has")
    answer_signals(&walk.timer)
    return walk.tree.fetch(walk.pool, &page.ref, page.level, &walk.counters)


cdef inline void add_gaps(
    Layout layout, const uint8_t* page, int low_column, const double* side, double* squares
) noexcept nogil:
    """Add each row's squared distance from `side` in one dimension."""
    cdef ColumnView starts = open_column(layout, page, low_column)
    cdef ColumnView ends = open_column(layout, page, low_column + 1)
    cdef double scratch[2][BLOCK_ROWS]
    cdef const double* low
    cdef const double* high
    cdef Py_ssize_t start = 0, size, i
    while (size := block_rows(&starts, start)) > 0:
        low = <const double*>plain_values(&starts, start, size, scratch[0])
        high = <const double*>plain_values(&ends, start, size, scratch[1])
        for i in range(size):
            squares[start + i] += squared_gap(low[i], high[i], side)
        start += size


cdef void measure(Walk walk, const uint8_t* page, bint is_leaf, const double* box) noexcept nogil:
    cdef Py_ssize_t count = header(page).count, i
    cdef double* squares = walk.squares
    cdef double side[2]
    cdef const uint64_t* least
    cdef const uint64_t* most
    cdef int pair
    for i in range(count):
        squares[i] = 0
    for pair in range(walk.tree.dimensions // 2):
        side[0], side[1] = box[2 * pair], box[2 * pair + 1]
        if is_leaf:
            add_gaps(walk.tree.leaf, page, FIRST_END + 2 * pair, side, squares)
        else:
            least, most = lows(page, 2 * pair), highs(page, 2 * pair + 1)
            for i in range(count):
                squares[i] += squared_gap(float_of(least[i]), float_of(most[i]), side)


cdef Py_ssize_t choose(Walk walk, Py_ssize_t rows, int64_t count) except -1 nogil:
    """List the rows of a measured page that may be among the nearest, and return their number."""
    cdef Py_ssize_t chosen = 0, i
    for i in range(rows):
        if walk.squares[i] <= walk.limit:
            offer(&walk.best, count, walk.squares[i], &walk.limit)
    for i in range(rows):
        if walk.squares[i] <= walk.limit:
            grow(&walk.found, &walk.found_room, walk.found_count + 1, sizeof(Item))
            walk.found[walk.found_count] = Item(sqrt(walk.squares[i]), walk.found_count)
            walk.found_count += 1
            walk.chosen[chosen] = i
            chosen += 1
    return chosen


cdef int search(
    Walk walk, Batch batch, Projection projection, const double* box, int64_t count
) except -1 nogil:
    cdef Page page
    cdef Frame* frame
    cdef Py_ssize_t entries, chosen, place, i
    if walk.page_count:
        push(&walk.queue, Item(0, 0))
    while walk.queue.length and -walk.queue.items[0].key <= walk.limit:
        page = walk.pages[pop(&walk.queue).value]
        frame = visit(walk, &page)
        try:
            entries = header(frame.data).count
            measure(walk, frame.data, page.level == 0, box)
            if page.level == 0:
                chosen = choose(walk, entries, count)
                if chosen:
                    read_rows(
                        walk.tree.leaf, &batch.data, frame.data, projection.columns,
                        projection.width, walk.chosen, 0, chosen,
                    )
                continue
            for i in range(entries):
                if walk.squares[i] <= walk.limit:
                    place = add_page(walk, children(frame.data)[i], page.level - 1)
                    push(&walk.queue, Item(-walk.squares[i], place))
        finally:
            unpin(frame)
    return 0


cdef inline void drop_beyond(Walk walk, double most) noexcept nogil:
    cdef Py_ssize_t kept = 0, i
    for i in range(walk.found_count):
        walk.found[kept] = walk.found[i]
        kept += walk.found[i].key <= most
    walk.found_count = kept


cdef inline uint64_t sequence_and_place(Batch batch, uint64_t place) noexcept nogil:
    """Sorts by the sequence, and has the row's place in its lower half."""
    cdef const uint8_t* sequence = batch.data.series[batch.data.columns - 1].values
    return <uint64_t>(<const uint32_t*>sequence)[place] << 32 | place


cdef int by_value(const void* a, const void* b) noexcept nogil:
    return ((<uint64_t*>a)[0] > (<uint64_t*>b)[0]) - ((<uint64_t*>a)[0] < (<uint64_t*>b)[0])


cdef Rows sorted_by_sequence(Rows rows, Projection projection):
    cdef Py_ssize_t count = rows.batch.data.rows, i
    cdef uint64_t* order = NULL
    if count < 2:
        return rows
    cdef Batch batch = new_batch(projection.storages)
    resize(&order, count * sizeof(uint64_t))
    try:
        for i in range(count):
            order[i] = sequence_and_place(rows.batch, i)
        qsort(order, count, sizeof(uint64_t), by_value)
        for i in range(count):
            order[i] = <uint32_t>order[i]
        append_picked(&batch.data, &rows.batch.data, order, count)
    finally:
        free(order)
    return new_rows(batch, projection)


cdef Rows nearest_rows(
    Pool pool, TableState state, Projection projection, const double* box, Nearness* nearness,
    bint in_sequence,
):
    cdef int64_t count = nearness.count
    cdef double reach = nearness.reach
    cdef Walk walk = start(pool, state)
    cdef Batch seen = new_batch(projection.storages), batch = new_batch(projection.storages)
    cdef Py_ssize_t room = max(walk.tree.leaf.most_rows, walk.tree.index.most_rows), kept = 0, i
    cdef Item* found
    resize(&walk.squares, room * sizeof(double))
    resize(&walk.chosen, room * sizeof(uint16_t))
    # The first way down takes in every child that it sees.
    grow(&walk.pages, &walk.page_room, 2 * walk.tree.index.most_rows, sizeof(Page))
    grow(&walk.queue.items, &walk.queue.room, walk.page_room, sizeof(Item))
    walk.limit = with_slack(reach * reach)
    nearness.farthest = 0
    with nogil:
        search(walk, seen, projection, box, count)
        found = walk.found
        drop_beyond(walk, sqrt(walk.limit))
        if in_sequence:
            for i in range(walk.found_count):
                found[i].value = sequence_and_place(seen, found[i].value)
        if walk.found_count:
            qsort(found, walk.found_count, sizeof(Item), by_key_and_value)
            resize(&walk.order, walk.found_count * sizeof(uint64_t))
            reach = min(reach, found[min(count, walk.found_count) - 1].key)
        while kept < walk.found_count and found[kept].key <= reach:
            walk.order[kept] = <uint32_t>found[kept].value if in_sequence else found[kept].value
            nearness.farthest = found[kept].key
            kept += 1
        if kept:
            append_picked(&batch.data, &seen.data, walk.order, kept)
    if batch.data.spilled:
        batch = restored(pool, batch, 0, batch.data.rows, &walk.counters)
    return new_rows(batch, projection)


cdef list leaves_of(Pool pool, TableState state):
    cdef Walk walk = start(pool, state)
    cdef Page page
    cdef Frame* frame
    cdef Py_ssize_t entries, i
    cdef bytearray scratch = bytearray(walk.tree.leaf.most_rows * sizeof(double))
    cdef ColumnView column
    cdef const void* values
    cdef int axis
    leaves = []
    while walk.page_count:
        walk.page_count -= 1
        page = walk.pages[walk.page_count]
        with nogil:
            frame = visit(walk, &page)
        try:
            entries = header(frame.data).count
            if page.level:
                for i in range(entries):
                    add_page(walk, children(frame.data)[i], page.level - 1)
            elif entries:
                column = open_column(walk.tree.leaf, frame.data, ID)
                values = plain_values(&column, 0, entries, <char*>scratch)
                ids = [(<const int64_t*>values)[i] for i in range(entries)]
                ends = []
                for axis in range(walk.tree.dimensions):
                    column = open_column(walk.tree.leaf, frame.data, FIRST_END + axis)
                    values = plain_values(&column, 0, entries, <char*>scratch)
                    ends.append([(<const double*>values)[i] for i in range(entries)])
                leaves.append((page.ref.page, ids, [*map(min, ends[::2]), *map(max, ends[1::2])]))
        finally:
            unpin(frame)
    return leaves

"""The range query: one pass over the pages that a selector wants, in address order.

Each index page is opened once and its wanted children are noted, so no page is read twice and
none stays pinned between calls. The noted data pages are exactly what to prefetch, and what
a large query shares out among its threads.
"""

cimport cython
from libc.stdint cimport INT64_MAX, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memmove, memset

from ubtree.columns.rowset cimport addresses, bytes_of
from ubtree.native cimport answer_signals, warm, withdraw
from ubtree.native.growing cimport grow
from ubtree.native.spares cimport Spare, keep_spare, take_spare
from ubtree.native.workers cimport most_threads
from ubtree.storage.column_view cimport warm_column
from ubtree.storage.frames cimport Frame, first_in_bucket, protect_if_ready, unpin
from ubtree.storage.page cimport corrupt, header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.prefetch cimport prefetch_pages
from ubtree.storage.stats cimport DATA, INDEX, Purpose, add_counters
from ubtree.trees.selector cimport root_node


cdef enum:
    INDEX_PAGES_AHEAD = 32
    WARM_LEAVES = 4
    KEPT_NODES = 4096
    # A thread is started for no less work than reading so many columns of pages, where a page's
    # filter counts as one.
    THREAD_WORK = 1536
    THREAD_FRAMES = 16

# The last cursor's lists, for the next one: allocating them is a good part of a small query.
cdef Nodes spare_stack, spare_leaves
cdef Spare spare_chosen


cdef class Consumer:
    cdef int take(
        self, const uint8_t* page, const uint16_t* chosen, Py_ssize_t count
    ) except -1 nogil:
        return 0


@cython.final
@cython.no_gc
@cython.freelist(4)
cdef class Cursor:
    def __dealloc__(self):
        keep(&spare_stack, &self.stack)
        keep(&spare_leaves, &self.leaves)
        keep_spare(&spare_chosen, self.chosen)

    cdef bint read(self, Rowset* rows, const int* columns, int width, int64_t size) except -1 nogil:
        cdef Py_ssize_t count
        cdef Frame* frame
        cdef Node leaf
        while self.wanted and has_leaf(self):
            if size != INT64_MAX and max(bytes_of(rows), rows.rows) >= size:
                return True
            frame = next_leaf(self, &leaf)
            if not self.has_read:
                warm_page(self, frame.data, &leaf, columns, width)
                warm_columns(self, self.head, columns, width)
                self.has_read = True
            warm_columns(self, self.head + 1, columns, width)
            try:
                count = min(wanted_rows(self, frame.data, &leaf), self.wanted)
                if count:
                    read_rows(
                        self.tree.leaf, rows, frame.data, columns, width,
                        NULL if leaf.inside else self.chosen, 0, count,
                    )
                    self.wanted -= count
            finally:
                let_go(self, frame)
        return False

    cdef int64_t count(self) except -1 nogil:
        """Subtrees that lie inside the condition are counted from their entries, unread."""
        cdef Frame* frame
        cdef Node leaf
        if self.selector.counted:
            return self.selector.count
        self.counting = True
        while has_leaf(self):
            frame = next_leaf(self, &leaf)
            try:
                self.counted += wanted_rows(self, frame.data, &leaf)
            finally:
                let_go(self, frame)
        return self.counted

    cdef int feed(self, Consumer consumer, const int* columns, int width) except -1 nogil:
        cdef Py_ssize_t count
        cdef Frame* frame
        cdef Node leaf
        while has_leaf(self):
            frame = next_leaf(self, &leaf)
            warm_columns(self, self.head + 1, columns, width)
            try:
                count = wanted_rows(self, frame.data, &leaf)
                if count:
                    consumer.take(frame.data, NULL if leaf.inside else self.chosen, count)
            finally:
                let_go(self, frame)
        return 0

    cdef int threads_for(self, int width) except -1 nogil:
        cdef Py_ssize_t pages = THREAD_WORK // (1 + width) + 1
        if not self.selector.shareable or self.wanted <= INT64_MAX // 2:
            return 1
        note_leaves(self, 2 * pages)
        if self.leaves.length - self.head < 2 * pages:
            return 1
        cdef Py_ssize_t threads = min(most_threads(), self.pool.frames.capacity // THREAD_FRAMES)
        note_leaves(self, threads * pages)
        return max(1, min(threads, (self.leaves.length - self.head) // pages))

    cdef list split(self, int parts, Py_ssize_t most_pages):
        cdef Py_ssize_t pages, start, stop, i
        cdef Cursor part
        cdef list cursors = []
        with nogil:
            note_leaves(self, most_pages)
        pages = min(self.leaves.length - self.head, most_pages)
        parts = min(parts, pages)
        for i in range(parts):
            start, stop = self.head + pages * i // parts, self.head + pages * (i + 1) // parts
            part = open_cursor(self.pool, self.tree, Root(), self.selector, INT64_MAX)
            part.window = self.window // parts
            make_room(&part.leaves, stop - start)
            memcpy(part.leaves.items, self.leaves.items + start, (stop - start) * sizeof(Node))
            part.leaves.length = stop - start
            cursors.append(part)
        self.head += pages
        self.visits += pages
        if pages and self.visits > self.pool.most_pages:
            visit(self, &self.leaves.items[self.head - 1])
        return cursors

    cdef void absorb(self, Cursor part) noexcept:
        add_counters(&self.counters, &part.counters, 1)
        memset(&part.counters, 0, sizeof(Counters))

    cdef void report(self, Counters* call) noexcept:
        """Move the counters to the handle's totals, and to the call's if there is one."""
        add_counters(&self.pool.totals, &self.counters, 1)
        if call != NULL:
            add_counters(call, &self.counters, 1)
        memset(&self.counters, 0, sizeof(Counters))

    def read_stored(self, Batch batch not None, int64_t size):
        """Append about `size` bytes of whole rows, stubs and all. False once there are none."""
        cdef Py_ssize_t before = batch.data.rows
        size += bytes_of(&batch.data)
        try:
            with nogil:
                self.read(&batch.data, NULL, self.tree.leaf.columns, size)
        finally:
            self.report(NULL)
        if batch.data.rows > before:
            memset(addresses(&batch.data) + before, 0, 16 * (batch.data.rows - before))
        return batch.data.rows > before


def all_rows(Pool pool not None, Tree tree not None, Root root not None):
    return open_cursor(pool, tree, root, Selector(), INT64_MAX)


cdef Cursor open_cursor(Pool pool, Tree tree, Root root, Selector selector, int64_t limit):
    cdef Cursor cursor = Cursor.__new__(Cursor)
    cdef Nodes* nodes = &cursor.stack if root.height > 1 else &cursor.leaves
    cursor.stack, cursor.leaves = reuse(&spare_stack), reuse(&spare_leaves)
    cursor.pool = pool
    cursor.tree = tree
    cursor.selector = selector
    cursor.wanted = limit
    cursor.window = pool.window
    cursor.counters = selector.counters
    memset(&selector.counters, 0, sizeof(Counters))
    cursor.chosen = <uint16_t*>take_spare(&spare_chosen, tree.leaf.most_rows * sizeof(uint16_t))
    if root.height and not selector.nothing:
        make_room(nodes, 1 + 2 * tree.index.most_rows)
        nodes.items[0] = root_node(root, selector)
        nodes.length = 1
    return cursor


cdef inline void keep(Nodes* spare, const Nodes* nodes) noexcept:
    if spare.items == NULL and nodes.room <= KEPT_NODES:
        spare[0] = Nodes(nodes.items, 0, nodes.room)
    else:
        free(nodes.items)


cdef inline Nodes reuse(Nodes* spare) noexcept:
    cdef Nodes nodes = spare[0]
    spare[0] = Nodes(NULL, 0, 0)
    return nodes


cdef inline int make_room(Nodes* nodes, Py_ssize_t more) except -1 nogil:
    return grow(&nodes.items, &nodes.room, nodes.length + more, sizeof(Node))


cdef inline int visit(Cursor cursor, const Node* node) except -1 nogil:
    cursor.visits += 1
    if cursor.visits > cursor.pool.most_pages:
        corrupt(node.ref.page, "its tree reaches more pages than the file has")
    return answer_signals(&cursor.timer)


cdef inline Frame* cached_page(Cursor cursor, const Node* node) except? NULL nogil:
    """A cached page, verified. One that may be refused is pinned, which a refusal undoes."""
    cdef Purpose purpose = INDEX if node.level else DATA
    cdef uint64_t layout = cursor.tree.index.id if node.level else cursor.tree.leaf.id
    cdef Frame* frame = NULL
    if cursor.hazard != NULL and not cursor.pool.abandoned:
        frame = protect_if_ready(&cursor.pool.frames, &node.ref, cursor.hazard)
    if frame != NULL:
        if frame.verified == layout and header(frame.data).level == node.level:
            cursor.counters.logical_reads[<int>purpose] += 1
            return frame
        withdraw(&cursor.hazard.frame)
    frame = cursor.pool.cached(&node.ref, purpose, &cursor.counters)
    return NULL if frame == NULL else cursor.tree.accept(frame, node.level)


cdef inline void let_go(Cursor cursor, Frame* frame) noexcept nogil:
    if cursor.hazard != NULL and cursor.hazard.frame == frame:
        withdraw(&cursor.hazard.frame)
    else:
        unpin(frame)


cdef inline bint has_leaf(Cursor cursor) except -1 nogil:
    note_leaves(cursor, 1)
    return cursor.head < cursor.leaves.length


cdef inline int note_leaves(Cursor cursor, Py_ssize_t count) except -1 nogil:
    """Until so many are known that have yet to be read, or all."""
    while cursor.leaves.length - cursor.head < count and cursor.stack.length:
        open_index_page(cursor)
    return 0


cdef int open_index_page(Cursor cursor) except -1 nogil:
    cdef Node* top = &cursor.stack.items[cursor.stack.length - 1]
    cdef Node node = top[0]
    cdef Nodes* nodes = &cursor.stack if node.level > 1 else &cursor.leaves
    # All the leaves of one index page may pass through the pool before the next is needed.
    cdef Py_ssize_t ahead = min(
        cursor.stack.length, cursor.pool.frames.capacity // (4 * cursor.tree.index.expected_rows),
        cursor.pool.window // 4, INDEX_PAGES_AHEAD if node.level == 1 else 1,
    )
    cdef Py_ssize_t count, i
    visit(cursor, &node)
    if cursor.head * 2 >= cursor.leaves.length:
        forget_read_leaves(cursor)
    make_room(nodes, cursor.tree.index.most_rows)
    top = &cursor.stack.items[cursor.stack.length - 1]
    cdef Frame* frame = cached_page(cursor, &node)
    if frame == NULL:
        if ahead > 1 and cursor.wanted > INT64_MAX // 2:
            prefetch_pages(
                cursor.pool, &top.ref, -<Py_ssize_t>sizeof(Node), ahead, True, INDEX,
                &cursor.counters,
            )
        frame = cursor.tree.fetch(cursor.pool, &node.ref, node.level, &cursor.counters)
    cursor.stack.length -= 1
    cdef Node* chosen = nodes.items + nodes.length
    count = cursor.selector.choose_children(frame.data, &node, chosen)
    let_go(cursor, frame)
    if cursor.counting:
        count = count_inside(cursor, chosen, count)
    for i in range(count // 2 if node.level > 1 else 0):
        chosen[i], chosen[count - 1 - i] = chosen[count - 1 - i], chosen[i]
    nodes.length += count
    return 0


cdef void forget_read_leaves(Cursor cursor) noexcept nogil:
    cdef Nodes* leaves = &cursor.leaves
    leaves.length -= cursor.head
    if leaves.length:
        memmove(leaves.items, leaves.items + cursor.head, leaves.length * sizeof(Node))
    cursor.asked = max(0, cursor.asked - cursor.head)
    cursor.warmed = max(0, cursor.warmed - cursor.head)
    cursor.head = 0


cdef Py_ssize_t count_inside(Cursor cursor, Node* nodes, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t kept = 0, i
    for i in range(count):
        if nodes[i].inside:
            cursor.counted = (cursor.counted + nodes[i].rows) & INT64_MAX
        else:
            nodes[kept] = nodes[i]
            kept += 1
    return kept


cdef int prefetch(Cursor cursor) except -1 nogil:
    """Ask for the next leaves. Under a limit the reach starts short, since few may be needed."""
    cdef Py_ssize_t window = cursor.window, start, stop
    if cursor.wanted > INT64_MAX // 2:
        cursor.ahead = window
    else:
        cursor.ahead = min(max(2 * cursor.ahead, 1), window)
    cursor.asked = max(cursor.asked, cursor.head)
    note_leaves(cursor, cursor.ahead)
    start, stop = cursor.asked, min(cursor.leaves.length, cursor.head + cursor.ahead)
    if start < stop:
        prefetch_pages(
            cursor.pool, &cursor.leaves.items[start].ref, sizeof(Node), stop - start,
            start == cursor.head, DATA, &cursor.counters,
        )
        cursor.asked = stop
    return 0


cdef inline void warm_headers(Cursor cursor) noexcept nogil:
    """Each page is three loads from memory away, which for several pages can overlap."""
    cdef Frame* frame
    while cursor.warmed < min(cursor.leaves.length, cursor.head + WARM_LEAVES):
        frame = first_in_bucket(&cursor.pool.frames, cursor.leaves.items[cursor.warmed].ref.page)
        if frame != NULL:
            warm(frame.data)
        cursor.warmed += 1


cdef inline void warm_columns(
    Cursor cursor, Py_ssize_t at, const int* columns, int width
) noexcept nogil:
    """Start on the columns of a coming leaf. Its frame is not held, so it is only a guess."""
    if at >= cursor.leaves.length or cursor.ahead:
        return
    cdef Frame* frame = first_in_bucket(&cursor.pool.frames, cursor.leaves.items[at].ref.page)
    if frame != NULL:
        warm_page(cursor, frame.data, &cursor.leaves.items[at], columns, width)


cdef void warm_page(
    Cursor cursor, const uint8_t* page, const Node* leaf, const int* columns, int width
) noexcept nogil:
    cdef int c
    if columns == NULL:
        return
    for c in range(0 if leaf.inside else min(cursor.tree.dimensions, 4)):
        warm_column(page, cursor.tree.axes[c].column)
    for c in range(min(width, 4)):
        warm_column(page, columns[c])


cdef Frame* next_leaf(Cursor cursor, Node* leaf) except NULL nogil:
    cdef Frame* frame = NULL
    leaf[0] = cursor.leaves.items[cursor.head]
    visit(cursor, leaf)
    if not cursor.ahead and not cursor.pool.abandoned:
        warm_headers(cursor)
        frame = cached_page(cursor, leaf)
    if frame == NULL:
        if cursor.window and cursor.asked - cursor.head <= cursor.ahead // 2:
            prefetch(cursor)
        frame = cursor.tree.fetch(cursor.pool, &leaf.ref, 0, &cursor.counters)
    cursor.head += 1
    return frame


cdef inline Py_ssize_t wanted_rows(
    Cursor cursor, const uint8_t* page, const Node* leaf
) except -1 nogil:
    return examine(cursor.selector, page, leaf, cursor.chosen, cursor.pool, &cursor.counters)


cdef Py_ssize_t examine(
    Selector selector, const uint8_t* page, const Node* leaf, uint16_t* chosen, Pool pool,
    Counters* counters,
) except -1 nogil:
    cdef Py_ssize_t count = header(page).count
    if <uint64_t>count != leaf.rows:
        corrupt(leaf.ref.page, "it does not hold the number of rows that its parent says")
    counters.rows_examined += count
    if not leaf.inside:
        count = selector.choose_rows(page, leaf, chosen, pool, counters)
        counters.false_data_reads += not count
    return count


cdef void rewind(Cursor cursor, Root root) noexcept nogil:
    cdef Nodes* nodes = &cursor.stack if root.height > 1 else &cursor.leaves
    cursor.stack.length = cursor.leaves.length = 0
    cursor.head = cursor.asked = cursor.warmed = cursor.ahead = cursor.visits = 0
    cursor.wanted, cursor.has_read = INT64_MAX, False
    nodes.items[0] = root_node(root, cursor.selector)
    nodes.length = 1

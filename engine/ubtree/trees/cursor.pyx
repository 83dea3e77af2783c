"""The range query: one pass over the pages that a selector wants, in address order.

Each index page is opened once and its wanted children are noted, so no page is read twice and
none stays pinned between calls. The noted data pages are exactly what to prefetch.
"""

cimport cython
from libc.stdint cimport INT64_MAX, uint64_t
from libc.stdlib cimport free
from libc.string cimport memmove, memset

from ubtree.native cimport answer_signals, resize
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport corrupt, header
from ubtree.storage.rowset cimport addresses, bytes_of
from ubtree.storage.slotted cimport read_rows
from ubtree.storage.stats cimport DATA, INDEX, add_counters
from ubtree.trees.selector cimport root_node


cdef enum:
    INDEX_PAGES_AHEAD = 32


@cython.final
@cython.no_gc
@cython.freelist(4)
cdef class Cursor:
    def __dealloc__(self):
        free(self.stack.items)
        free(self.leaves.items)
        free(self.chosen)

    cdef bint read(self, Rowset* rows, const int* columns, int width, int64_t size) except -1 nogil:
        cdef Py_ssize_t count
        cdef Frame* frame
        cdef Node leaf
        while self.wanted and has_leaf(self):
            if size != INT64_MAX and max(bytes_of(rows), rows.rows) >= size:
                return True
            frame = next_leaf(self, &leaf)
            try:
                count = min(wanted_rows(self, frame.data, &leaf), self.wanted)
                if count:
                    read_rows(
                        rows, frame.data, columns, width,
                        NULL if leaf.inside else self.chosen, 0, count,
                    )
                    self.wanted -= count
            finally:
                unpin(frame)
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
                unpin(frame)
        return self.counted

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
    cursor.pool = pool
    cursor.tree = tree
    cursor.selector = selector
    cursor.wanted = limit
    cursor.counters = selector.counters
    memset(&selector.counters, 0, sizeof(Counters))
    resize(&cursor.chosen, tree.leaf.capacity * sizeof(uint16_t))
    if root.height and not selector.nothing:
        make_room(nodes, 1 + 2 * tree.index.capacity)
        nodes.items[0] = root_node(root, selector)
        nodes.length = 1
    return cursor


cdef inline int make_room(Nodes* nodes, Py_ssize_t more) except -1 nogil:
    if nodes.length + more > nodes.room:
        resize(&nodes.items, (2 * nodes.length + more) * sizeof(Node))
        nodes.room = 2 * nodes.length + more
    return 0


cdef inline int visit(Cursor cursor, const Node* node) except -1 nogil:
    cursor.visits += 1
    if cursor.visits > cursor.pool.most_pages:
        corrupt(node.ref.page, "its tree reaches more pages than the file has")
    return answer_signals(&cursor.pulse)


cdef inline bint has_leaf(Cursor cursor) except -1 nogil:
    while cursor.head == cursor.leaves.length and cursor.stack.length:
        open_index_page(cursor)
    return cursor.head < cursor.leaves.length


cdef int open_index_page(Cursor cursor) except -1 nogil:
    cdef Node* top = &cursor.stack.items[cursor.stack.length - 1]
    cdef Node node = top[0]
    cdef Nodes* nodes = &cursor.stack if node.level > 1 else &cursor.leaves
    # All the leaves of one index page may pass through the pool before the next is needed.
    cdef Py_ssize_t ahead = min(
        cursor.stack.length, cursor.pool.frames.capacity // (4 * cursor.tree.index.capacity),
        cursor.pool.window // 4, INDEX_PAGES_AHEAD if node.level == 1 else 1,
    )
    cdef Py_ssize_t count, i
    visit(cursor, &node)
    if cursor.head * 2 >= cursor.leaves.length:
        forget_read_leaves(cursor)
    make_room(nodes, cursor.tree.index.capacity)
    top = &cursor.stack.items[cursor.stack.length - 1]
    cdef Frame* frame = cursor.pool.cached(&node.ref, INDEX, &cursor.counters)
    if frame == NULL:
        if ahead > 1 and cursor.wanted > INT64_MAX // 2:
            cursor.pool.prefetch(
                &top.ref, -<Py_ssize_t>sizeof(Node), ahead, True, INDEX, &cursor.counters
            )
        frame = cursor.pool.fetch(&node.ref, INDEX, &cursor.counters)
    cursor.tree.accept(frame, node.level)
    cursor.stack.length -= 1
    cdef Node* chosen = nodes.items + nodes.length
    count = cursor.selector.choose_children(frame.data, &node, chosen)
    unpin(frame)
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
    cdef Py_ssize_t window = cursor.pool.window, start, stop
    if cursor.wanted > INT64_MAX // 2:
        cursor.ahead = window
    else:
        cursor.ahead = min(max(2 * cursor.ahead, 1), window)
    cursor.asked = max(cursor.asked, cursor.head)
    while cursor.leaves.length - cursor.head < cursor.ahead and cursor.stack.length:
        open_index_page(cursor)
    start, stop = cursor.asked, min(cursor.leaves.length, cursor.head + cursor.ahead)
    if start < stop:
        cursor.pool.prefetch(
            &cursor.leaves.items[start].ref, sizeof(Node), stop - start, start == cursor.head,
            DATA, &cursor.counters,
        )
        cursor.asked = stop
    return 0


cdef Frame* next_leaf(Cursor cursor, Node* leaf) except NULL nogil:
    cdef Frame* frame = NULL
    leaf[0] = cursor.leaves.items[cursor.head]
    visit(cursor, leaf)
    if not cursor.ahead:
        frame = cursor.pool.cached(&leaf.ref, DATA, &cursor.counters)
    if frame == NULL:
        if cursor.pool.window and cursor.asked - cursor.head <= cursor.ahead // 2:
            prefetch(cursor)
        frame = cursor.pool.fetch(&leaf.ref, DATA, &cursor.counters)
    cursor.head += 1
    return cursor.tree.accept(frame, 0)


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
    cursor.head = cursor.asked = cursor.ahead = cursor.visits = 0
    cursor.wanted = INT64_MAX
    nodes.items[0] = root_node(root, cursor.selector)
    nodes.length = 1

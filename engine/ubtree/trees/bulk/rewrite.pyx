"""Rewriting part of a tree: one pass in address order, feeding a builder.

Every bulk change shares this walk. Nothing reaches the builder until a page really changes. Then
each page on the path is freed and its untouched entries are handed over, so a walk that changes
nothing writes nothing.

The simplest change is here too: moving pages towards the front of the file, so that its end can be
given back.
"""

cimport cython
from libc.stdint cimport UINT32_MAX, uint64_t
from libc.stdlib cimport free
from libc.string cimport memset

from ubtree.columns.rowset cimport Rowset, Text
from ubtree.native cimport answer_signals, resize
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport corrupt, header
from ubtree.storage.prefetch cimport prefetch_pages
from ubtree.storage.stats cimport DATA, INDEX, Counters, add_counters
from ubtree.trees.bulk.builder cimport free_leaf, read_leaf
from ubtree.trees.selector cimport root_node
from ubtree.trees.spilling cimport move_long_values
from ubtree.trees.tree cimport OWNS_OVERFLOW, flags_at, separator_at


cdef class Rewrite:
    """As it stands, it packs the selected data pages afresh, with tight bounds."""

    def __init__(
        self, Tree tree not None, Writer writer not None, Selector selector not None, double fill
    ):
        self.tree = tree
        self.writer = writer
        self.selector = selector
        self.builder = Builder(tree, writer, fill)
        add_counters(&writer.counters, &selector.counters, 1)
        memset(&selector.counters, 0, sizeof(Counters))

    def __dealloc__(self):
        free_leaf(&self.leaf)

    def apply(self, Root root not None, bint clustered=False):
        """The root of the changed tree. With `clustered`, new pages lie side by side on disk."""
        self.writer.cluster(clustered)
        try:
            return self.run(root)
        finally:
            self.writer.cluster(False)

    cdef Root run(self, Root root):
        cdef Node node = root_node(root, self.selector)
        if root.height and not self.selector.nothing:
            with nogil:
                self.visit(NULL, &node, NULL)
        return self.builder.finish() if self.changed else root

    cdef int visit(
        self, Step* parent, const Node* node, const Separator* limit
    ) except -1 nogil:
        cdef const uint8_t* above = NULL
        cdef Step step
        self.visits += 1
        if self.visits > self.writer.pool.most_pages:
            corrupt(node.ref.page, "its tree reaches more pages than the file has")
        answer_signals(&self.timer)
        cdef Frame* frame = self.tree.fetch(
            self.writer.pool, &node.ref, node.level, &self.writer.counters
        )
        if parent != NULL:
            above = parent.page
        step.parent = parent
        step.page = frame.data
        step.node = node[0]
        step.at = step.done = step.replaced = 0
        step.limited = limit != NULL
        if step.limited:
            step.limit = limit[0]
        try:
            if node.level:
                self.visit_index(&step)
            else:
                self.visit_leaf(&step)
            if step.replaced and node.level:
                self.builder.add_entries(step.page, step.done, header(step.page).count)
            if step.replaced:
                self.builder.end_page(node.level, above, node.entry)
        finally:
            unpin(frame)
        return 0

    cdef int visit_index(self, Step* step) except -1 nogil:
        cdef Py_ssize_t entries = header(step.page).count, count, needed = 0, visited = 0, i
        cdef Py_ssize_t stride = max(1, self.writer.pool.window // 2)
        cdef Node* chosen = NULL
        resize(&chosen, 2 * entries * sizeof(Node))
        cdef Node* to_read = chosen + entries
        try:
            count = self.selector.choose_children(step.page, &step.node, chosen)
            for i in range(count):
                if self.needs_page(step.page, &chosen[i]):
                    to_read[needed] = chosen[i]
                    needed += 1
            for i in range(count):
                step.at = chosen[i].entry
                if self.selector.is_spent(&chosen[i]) or self.skip(step, &chosen[i]):
                    continue
                if visited % stride == 0:
                    self.prefetch(to_read + visited, min(stride, needed - visited))
                visited += 1
                self.visit(step, &chosen[i], NULL)
        finally:
            free(chosen)
        return 0

    cdef int visit_leaf(self, Step* step) except -1 nogil:
        self.replace(step)
        read_leaf(self.tree, &self.leaf, step.page, NULL, header(step.page).count)
        return self.builder.add_rows(&self.leaf.rows, 0, self.leaf.rows.rows)

    cdef bint skip(self, Step* parent, const Node* node) except -1 nogil:
        return not self.needs_page(parent.page, node)

    cdef bint needs_page(self, const uint8_t* parent, const Node* node) noexcept nogil:
        return True

    cdef int replace(self, Step* step) except -1 nogil:
        cdef Separator separator
        if step.replaced:
            return 0
        separator.address = 0
        separator.tail = Text(NULL, 0)
        if step.parent != NULL:
            self.replace_entry(step.parent)
            if self.tree.ordered:
                separator = separator_at(step.parent.page, step.parent.at)
        self.writer.free_page(&step.node.ref)
        step.replaced = self.changed = True
        if not step.node.level:
            self.builder.begin_leaf(&separator)
        return 0

    cdef int replace_entry(self, Step* step) except -1 nogil:
        self.replace(step)
        self.builder.add_entries(step.page, step.done, step.at)
        step.done = step.at + 1
        return 0

    cdef void prefetch(self, const Node* nodes, Py_ssize_t count) noexcept nogil:
        if count > 1 and self.writer.pool.window:
            prefetch_pages(
                self.writer.pool, &nodes.ref, sizeof(Node), count, True,
                INDEX if nodes.level else DATA, &self.writer.counters,
            )


@cython.final
cdef class Relocate(Rewrite):
    """Copies every page from `boundary` on. A data page stays one page, with the same rows.

    It can work in steps. It passes over the first `start` rows, and stops once it has read or
    written so many pages. `position` is then the next step's `start`, and at the end all the rows.
    """

    cdef int64_t boundary
    cdef int64_t start
    cdef readonly int64_t position
    cdef int64_t most_reads
    cdef int64_t most_writes
    cdef int64_t earlier_writes
    cdef public uint64_t since  # pages of earlier epochs are passed over

    def __init__(
        self, Tree tree, Writer writer, int64_t boundary, int64_t start=0,
        int64_t most_reads=UINT32_MAX, int64_t most_writes=UINT32_MAX,
    ):
        Rewrite.__init__(self, tree, writer, Selector(), 1.0)
        self.boundary, self.start = boundary, start
        self.most_reads, self.most_writes = most_reads, most_writes
        self.earlier_writes = self.writes

    @property
    def reads(self):
        return self.visits

    @property
    def writes(self):
        return pages_made(self)

    cdef bint needs_page(self, const uint8_t* parent, const Node* node) noexcept nogil:
        if node.ref.epoch < self.since:
            return False
        if node.level or node.ref.page >= self.boundary:
            return True
        return flags_at(parent, node.entry) & OWNS_OVERFLOW

    cdef bint skip(self, Step* parent, const Node* node) except -1 nogil:
        if self.position > self.start and (
            self.visits >= self.most_reads or pages_made(self) >= self.most_writes
        ):
            return True
        if self.position + <int64_t>node.rows > self.start and self.needs_page(parent.page, node):
            return False
        self.position += node.rows
        return True

    cdef int visit_index(self, Step* step) except -1 nogil:
        if step.node.ref.page >= self.boundary:
            self.replace(step)
        return Rewrite.visit_index(self, step)

    cdef int visit_leaf(self, Step* step) except -1 nogil:
        cdef Rowset* rows = &self.leaf.rows
        cdef int64_t most = self.most_writes * self.writer.pool.page_size
        read_leaf(self.tree, &self.leaf, step.page, NULL, header(step.page).count)
        self.position += rows.rows
        if move_long_values(self.writer, rows, self.boundary, most) or (
            step.node.ref.page >= self.boundary
        ):
            self.replace(step)
            self.builder.add_rows(rows, 0, rows.rows)
            self.builder.pack(0, True)
        return 0


cdef inline int64_t pages_made(Relocate walk) noexcept nogil:
    cdef const Counters* counters = &walk.writer.counters
    return counters.logical_writes[0] + counters.logical_writes[1] - walk.earlier_writes

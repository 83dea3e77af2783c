"""Bulk insert: adding many rows to a tree, and writing each page once.

Sorted rows are merged into the pages that they fall into. Loading an empty tree and splitting a
page for a single row are cases of it.

Rows that all belong at the end can be appended instead. That splits no page, so all but the last
are left full.
"""

cimport cython
from libc.stdint cimport uint8_t
from libc.stdlib cimport free

from ubtree.columns.batch cimport Batch, batch_like
from ubtree.columns.rowset cimport Rowset, Text, append_range
from ubtree.native cimport answer_signals, resize
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport Ref, header
from ubtree.storage.writer cimport Writer
from ubtree.trees.bulk.builder cimport read_leaf
from ubtree.trees.bulk.rewrite cimport Rewrite, Step
from ubtree.trees.selector cimport Node, Selector, child_node
from ubtree.trees.ties cimport (
    SortKey,
    divides_ties,
    least_key,
    prober_of,
    route_tie,
    text_of,
    ties_with,
)
from ubtree.trees.tree cimport KEY_BYTES, KEY_ORDER, Root, Separator, Tree, children, rows_at


class Duplicate(Exception):
    """Carries a batch that holds one of two rows with equal keys."""


@cython.final
cdef class Merge(Rewrite):
    """`blocks` are batches of addressed rows in order. With `whole`, every page is rewritten."""

    cdef object blocks
    cdef Batch block
    cdef Rowset* rows  # of the block; NULL after the last
    cdef Py_ssize_t at
    cdef bint whole
    # Keys that were cut off have tied in a unique table: only the full values can tell.
    cdef readonly bint doubtful

    def __init__(self, Tree tree, Writer writer, double fill, blocks, bint whole=False):
        Rewrite.__init__(self, tree, writer, Selector(), fill)
        self.blocks = iter(blocks)
        self.whole = whole

    @property
    def pages_updated(self):
        return min(self.builder.leaves_replaced, self.builder.leaves_written)

    @property
    def pages_created(self):
        return self.builder.leaves_written - self.pages_updated

    cdef Root run(self, Root root):
        self.next_block()
        if root.height:
            return Rewrite.run(self, root) if self.rows != NULL or self.whole else root
        with nogil:
            self.merge_leaf(NULL)
        return self.builder.finish()

    cdef int next_block(self) except -1:
        self.block = next(self.blocks, None)
        self.rows = NULL if self.block is None else &self.block.data
        self.at = 0
        return 0

    cdef bint has_row(self, const Separator* limit) except -1 nogil:
        while self.rows != NULL and self.at == self.rows.rows:
            with gil:
                self.next_block()
        return self.rows != NULL and (
            limit == NULL or self.tree.is_below(self.rows, self.at, limit)
        )

    cdef Py_ssize_t end_of_rows(self, Py_ssize_t start, const Separator* limit) noexcept nogil:
        cdef Py_ssize_t stop = self.rows.rows, middle
        while limit != NULL and start < stop:
            middle = (start + stop) // 2
            if self.tree.is_below(self.rows, middle, limit):
                start = middle + 1
            else:
                stop = middle
        return stop

    cdef const Separator* limit_of(
        self, Step* step, Py_ssize_t entry, Separator* border
    ) noexcept nogil:
        if entry + 1 == header(step.page).count:
            return &step.limit if step.limited else NULL
        border[0] = self.tree.border(step.page, entry + 1)
        return border

    cdef Py_ssize_t entry_for_row(self, const uint8_t* page, Py_ssize_t first) except -1 nogil:
        """The pages of the entries before `first` may be gone."""
        cdef Py_ssize_t entry = max(first, self.tree.route(page, self.rows, self.at))
        if not (self.tree.tie_count and ties_with(self.tree, page, entry, self.rows, self.at)):
            return entry
        return route_tie(
            prober_of(self.tree, self.writer.pool, &self.writer.counters), page, first, entry,
            self.rows, self.at,
        )

    cdef int divide_ties(
        self, const uint8_t* page, Py_ssize_t entry, Separator* border, SortKey* key
    ) except -1 nogil:
        """Lengthen the border before an entry, so that it also says where tied rows go."""
        if self.rows == NULL or not (border.tail.length and divides_ties(self.tree, page, entry)):
            return 0
        cdef Py_ssize_t row = self.end_of_rows(self.at, border)
        if row == self.rows.rows or ties_with(self.tree, page, entry, self.rows, row):
            least_key(
                prober_of(self.tree, self.writer.pool, &self.writer.counters),
                &children(page)[entry], header(page).level - 1, border.tail, key,
            )
            border.tail = text_of(key)
        return 0

    cdef int visit_index(self, Step* step) except -1 nogil:
        cdef Py_ssize_t entry = 0, asked = 0
        cdef const Separator* limit
        cdef Separator border
        cdef SortKey key
        cdef Node node
        while entry < header(step.page).count:
            if not self.whole:
                if not self.has_row(&step.limit if step.limited else NULL):
                    break
                entry = self.entry_for_row(step.page, entry)
            if entry >= asked:
                asked = self.look_ahead(step, entry)
            step.at = entry
            node = child_node(step.page, &step.node, entry)
            limit = self.limit_of(step, entry, &border)
            if self.tree.tie_count and limit == &border:
                self.divide_ties(step.page, entry + 1, &border, &key)
            self.visit(step, &node, limit)
            entry += 1
        return 0

    cdef Py_ssize_t look_ahead(self, Step* step, Py_ssize_t entry) except -1 nogil:
        """Prefetch the children that the current rows fall into; return the entry after them."""
        cdef Py_ssize_t most = min(self.writer.pool.window // 2, header(step.page).count)
        cdef Py_ssize_t count = 0, row = self.at, end
        cdef Separator border
        cdef Node* nodes = NULL
        resize(&nodes, most * sizeof(Node))
        while count < most and entry < header(step.page).count:
            end = row
            if not self.whole:
                if row == self.rows.rows:
                    break
                end = self.end_of_rows(row, self.limit_of(step, entry, &border))
            if self.whole or end > row:
                nodes[count] = child_node(step.page, &step.node, entry)
                count += 1
            row = end
            entry += 1
        self.prefetch(nodes, count)
        free(nodes)
        return entry

    cdef int visit_leaf(self, Step* step) except -1 nogil:
        self.replace(step)
        read_leaf(self.tree, &self.leaf, step.page, NULL, header(step.page).count)
        if not step.limited and self.only_appends():
            self.builder.filling.greedy, self.builder.filling.least = True, 0
        return self.merge_leaf(&step.limit if step.limited else NULL)

    cdef bint only_appends(self) except -1 nogil:
        """Rising keys never come back to a page, so halving the last would leave all half full."""
        cdef Rowset* old = &self.leaf.rows
        return (
            self.tree.ordering == KEY_ORDER and not self.whole
            and self.builder.leaves_replaced == 1 and self.has_row(NULL)
            and self.tree.compare(old, old.rows - 1, self.rows, self.at) <= 0
        )

    cdef int merge_leaf(self, const Separator* limit) except -1 nogil:
        """Among equal rows the old come first, so a new row need only look at the one before."""
        cdef Rowset* old = &self.leaf.rows
        cdef Py_ssize_t done = 0, end, stop
        while self.has_row(limit):
            answer_signals(&self.timer)
            end = self.end_of_rows(self.at, limit)
            while self.at < end:
                stop = self.tree.search(old, done, old.rows, self.rows, self.at, False)
                self.builder.add_rows(old, done, stop)
                done = stop
                stop = end
                if done < old.rows:
                    stop = self.tree.search(self.rows, self.at + 1, end, old, done, True)
                if self.tree.unique:
                    self.refuse_repeats(stop)
                self.builder.add_rows(self.rows, self.at, stop)
                self.at = stop
        return self.builder.add_rows(old, done, old.rows)

    cdef int refuse_repeats(self, Py_ssize_t stop) except -1 nogil:
        cdef uint8_t buffer[KEY_BYTES + 16]
        cdef Rowset* before = &self.builder.levels[0]
        cdef Py_ssize_t previous = before.rows - 1, row
        cdef Text key
        # A tie of cut-off keys can span pages, and its rows may all have left this one.
        if self.builder.lead.tail.length == self.tree.key_bytes:
            self.doubtful = True
        for row in range(self.at, stop):
            if previous >= 0 and self.tree.compare(before, previous, self.rows, row) == 0:
                key = self.tree.key(self.rows, row, buffer)
                if key.length < self.tree.key_bytes:
                    with gil:
                        raise Duplicate(one_row(self.rows, row))
                self.doubtful = True
            before, previous = self.rows, row
        return 0


cdef Batch one_row(const Rowset* rows, Py_ssize_t row):
    cdef Batch batch = batch_like(rows)
    append_range(&batch.data, rows, row, row + 1)
    return batch


def ranks(Tree tree not None, Writer writer not None, Root root not None, Batch batch not None):
    """For each row, how many rows of the tree lie before the data page that it would join."""
    tree.address_rows(&batch.data, 0, batch.data.rows)
    cdef Py_ssize_t row
    cdef unsigned long long rank
    found = []
    for row in range(batch.data.rows):
        with nogil:
            rank = rank_of(tree, writer, root.ref, root.height - 1, &batch.data, row)
        found.append(rank)
    return found


cdef long long rank_of(
    Tree tree, Writer writer, Ref ref, int level, const Rowset* rows, Py_ssize_t row
) except? -1 nogil:
    cdef unsigned long long rank = 0
    cdef Py_ssize_t entry, i
    cdef Frame* frame
    while level > 0:
        frame = tree.fetch(writer.pool, &ref, level, &writer.counters)
        entry = tree.route(frame.data, rows, row)
        for i in range(entry):
            rank += rows_at(frame.data, i)
        ref = children(frame.data)[entry]
        unpin(frame)
        level -= 1
    return rank


@cython.final
cdef class Append(Rewrite):
    """The rows of `blocks` have rising addresses, all above those in the tree."""

    cdef object blocks

    def __init__(self, Tree tree, Writer writer, double fill, blocks):
        Rewrite.__init__(self, tree, writer, Selector(), 1.0)
        self.builder.filling.wanted, self.builder.filling.least = fill, 0
        self.builder.filling.greedy = True
        self.blocks = blocks

    @property
    def pages_updated(self):
        return self.builder.leaves_replaced

    @property
    def pages_created(self):
        return self.builder.leaves_written - self.builder.leaves_replaced

    cdef Root run(self, Root root):
        if root.height:
            return Rewrite.run(self, root)
        self.add_blocks()
        return self.builder.finish()

    cdef int visit_index(self, Step* step) except -1 nogil:
        step.at = header(step.page).count - 1
        cdef Node node = child_node(step.page, &step.node, step.at)
        return self.visit(step, &node, NULL)

    cdef int visit_leaf(self, Step* step) except -1 nogil:
        self.replace(step)
        read_leaf(self.tree, &self.leaf, step.page, NULL, header(step.page).count)
        self.builder.add_rows(&self.leaf.rows, 0, self.leaf.rows.rows)
        with gil:
            return self.add_blocks()

    cdef int add_blocks(self) except -1:
        cdef Batch block
        for block in self.blocks:
            with nogil:
                answer_signals(&self.timer)
                self.tree.address_rows(&block.data, 0, block.data.rows)
                self.builder.add_rows(&block.data, 0, block.data.rows)
        return 0

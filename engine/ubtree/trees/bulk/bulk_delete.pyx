"""Bulk delete: pages wholly inside the condition are freed unread, the others filtered."""

cimport cython
from libc.stdint cimport uint8_t, uint16_t
from libc.stdlib cimport free

from ubtree.native cimport resize
from ubtree.storage.page cimport header
from ubtree.storage.writer cimport Writer
from ubtree.trees.bulk.builder cimport read_leaf
from ubtree.trees.bulk.rewrite cimport Rewrite, Step
from ubtree.trees.long_values cimport free_long_values
from ubtree.trees.selector cimport Node, Selector
from ubtree.trees.spilling cimport pack_long_values
from ubtree.trees.tree cimport OWNS_OVERFLOW, Tree, flags_at


@cython.final
cdef class Delete(Rewrite):
    """With `moving`, the rows go on to another tree and keep their overflow pages."""

    cdef bint moving
    cdef uint16_t* doomed
    cdef uint16_t* kept

    def __init__(self, Tree tree, Writer writer, Selector selector, double fill, bint moving=False):
        Rewrite.__init__(self, tree, writer, selector, fill)
        self.moving = moving
        resize(&self.doomed, 2 * tree.leaf.most_rows * sizeof(uint16_t))
        self.kept = self.doomed + tree.leaf.most_rows

    def __dealloc__(self):
        free(self.doomed)

    cdef bint needs_page(self, const uint8_t* parent, const Node* node) noexcept nogil:
        if node.level or not node.inside:
            return True
        return flags_at(parent, node.entry) & OWNS_OVERFLOW and not self.moving

    cdef bint skip(self, Step* parent, const Node* node) except -1 nogil:
        if self.needs_page(parent.page, node):
            return False
        self.replace_entry(parent)
        self.writer.free_page(&node.ref)
        return True

    cdef int visit_leaf(self, Step* step) except -1 nogil:
        cdef Py_ssize_t rows = header(step.page).count, at = 0, left = 0, row
        cdef Py_ssize_t count = self.selector.choose_rows(
            step.page, &step.node, self.doomed, self.writer.pool, &self.writer.counters
        )
        self.writer.counters.rows_examined += rows
        if not count:
            self.writer.counters.false_data_reads += 1
            return 0
        self.replace(step)
        for row in range(rows):
            if at < count and self.doomed[at] == row:
                at += 1
                if self.tree.leaf.has_text and not self.moving:
                    free_long_values(self.writer, self.tree.leaf, step.page, row)
            else:
                self.kept[left] = row
                left += 1
        read_leaf(self.tree, &self.leaf, step.page, self.kept, left)
        if not self.moving:
            pack_long_values(self.writer, &self.leaf.rows)
        return self.builder.add_rows(&self.leaf.rows, 0, left)

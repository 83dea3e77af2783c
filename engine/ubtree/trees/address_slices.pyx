"""A slice of an ordered tree: its rows from one address up to another."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport addresses, append_range
from ubtree.native cimport Address, high_half, join_halves
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport Ref, corrupt, header
from ubtree.trees.selector cimport Node, Selector, child_node
from ubtree.trees.tree cimport Root, Tree, children, first_at

END = 1 << 128  # beyond every address


@cython.final
cdef class Slice(Selector):
    """The data pages that may hold its rows; with `marks`, a byte for each page, only those marked.

    A marked page's parent must be marked too.
    """

    cdef Tree tree
    cdef Address low, last
    cdef object marks
    cdef const uint8_t* marked
    cdef int64_t mark_count

    def __init__(self, Tree tree not None, low, high, bytes marks=None):
        self.tree, self.low, self.last = tree, to_address(low), to_address(high - 1)
        self.everything = self.shareable = False
        if marks is not None:
            self.marks, self.marked, self.mark_count = marks, marks, len(marks)

    cdef bint wants(self, const uint8_t* page, Py_ssize_t entry) noexcept nogil:
        cdef int64_t child = children(page)[entry].page
        return (
            first_at(page, entry) <= self.last
            and (entry + 1 == header(page).count or first_at(page, entry + 1) >= self.low)
            and (child >= self.mark_count or self.marked[child])
        )

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        cdef Py_ssize_t count = 0, entry
        for entry in range(header(page).count):
            if self.wants(page, entry):
                chosen[count] = child_node(page, node, entry)
                count += 1
        return count

    def keep(self, Batch rows not None, Batch kept not None):
        """Add to `kept` those of the tree's `rows` that lie in the slice."""
        cdef Py_ssize_t start = 0, row
        self.tree.address_rows(&rows.data, 0, rows.data.rows)
        for row in range(rows.data.rows + 1):
            if row == rows.data.rows or not self.low <= addresses(&rows.data)[row] <= self.last:
                if start < row:
                    append_range(&kept.data, &rows.data, start, row)
                start = row + 1

    def end_after(self, Pool pool not None, Root root not None, int64_t pages):
        """Where a slice with the same start ends that has about so many of these data pages.

        Rows of one address stay together, however many they are.
        """
        cdef Address last = self.last
        cdef int64_t visits = 0
        if root.height > 1:
            self.count_down(pool, &root.ref, root.height - 1, &pages, &last, &visits)
        return (<object>high_half(last) << 64 | <uint64_t>last) + 1

    cdef bint count_down(
        self, Pool pool, const Ref* ref, int level, int64_t* pages, Address* last, int64_t* visits
    ) except -1:
        cdef Py_ssize_t entry
        cdef Frame* frame
        visits[0] += 1
        if visits[0] > pool.most_pages:
            corrupt(ref.page, "its tree reaches more pages than the file has")
        with nogil:
            frame = self.tree.fetch(pool, ref, level, &self.counters)
        try:
            for entry in range(header(frame.data).count):
                if not self.wants(frame.data, entry):
                    continue
                if pages[0] <= 0 and first_at(frame.data, entry) > self.low:
                    last[0] = first_at(frame.data, entry) - 1
                    return True
                if level == 1:
                    pages[0] -= 1
                elif self.count_down(
                    pool, &children(frame.data)[entry], level - 1, pages, last, visits
                ):
                    return True
        finally:
            unpin(frame)
        return False


cdef Address to_address(number) except *:
    return join_halves(number >> 64, number & 0xFFFF_FFFF_FFFF_FFFF)

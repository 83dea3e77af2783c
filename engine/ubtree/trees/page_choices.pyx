"""Selectors of whole data pages, for the upkeep of a tree's packing."""

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport U32
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.encoder cimport Encoder
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport header
from ubtree.storage.stats cimport Counters, add_counters
from ubtree.trees.selector cimport Node, Selector, child_node
from ubtree.trees.summary cimport Summary, summarise_encoding, summarise_entries
from ubtree.trees.tree cimport (
    OWNS_OVERFLOW,
    Root,
    Tree,
    children,
    flags_at,
    generation_flag,
    rows_at,
)


cdef class FlaggedPages(Selector):
    cdef uint64_t flag

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        cdef Py_ssize_t count = 0, entry
        for entry in range(header(page).count):
            if flags_at(page, entry) & self.flag:
                chosen[count] = child_node(page, node, entry)
                count += 1
        return count


@cython.final
cdef class PagesOfGeneration(FlaggedPages):
    """Those that may use this codebook. A change stops after the first so many."""

    cdef uint64_t left

    def __init__(self, Tree tree not None, int generation, uint64_t pages):
        self.flag, self.left = generation_flag(tree, generation), pages

    cdef bint is_spent(self, const Node* node) noexcept nogil:
        if not self.left:
            return True
        self.left -= not node.level
        return False


@cython.final
cdef class PagesWithLongValues(FlaggedPages):
    """Those that may own overflow pages."""

    def __init__(self):
        self.flag = OWNS_OVERFLOW


@cython.final
cdef class StampSurvey(Selector):
    """It wants no data page, and gathers the `epochs` of their stamps from the pages above."""

    cdef readonly set epochs

    def __init__(self):
        self.epochs = set()

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        if node.level > 1:
            return Selector.choose_children(self, page, node, chosen)
        with gil:
            try:
                self.epochs.update([children(page)[i].epoch for i in range(header(page).count)])
            except MemoryError:  # and so nothing is known
                self.epochs = None
        return 0


@cython.final
cdef class SomePages(Selector):
    """Evenly spread ones with about this share of the rows, for one walk."""

    cdef double share
    cdef double due  # rows

    def __init__(self, double share):
        self.share = share

    cdef Py_ssize_t choose_children(
        self, const uint8_t* page, const Node* node, Node* chosen
    ) noexcept nogil:
        cdef Py_ssize_t count = 0, entry
        if node.level > 1:
            return Selector.choose_children(self, page, node, chosen)
        for entry in range(header(page).count):
            self.due += self.share * rows_at(page, entry)
            if self.due > 0:
                self.due -= rows_at(page, entry)
                chosen[count] = child_node(page, node, entry)
                count += 1
        return count


def generations_in(Pool pool not None, Tree tree not None, Root root not None):
    """Those of the codebooks that the tree's pages may use, from its root alone."""
    cdef Counters counters = pool.totals
    cdef Summary summary
    cdef Frame* frame
    if not root.height or tree.packing is None:
        return set()
    add_counters(&counters, &pool.totals, -1)
    try:
        with nogil:
            frame = tree.fetch(pool, &root.ref, root.height - 1, &counters)
            summary.flags = 0
            if root.height > 1:
                summarise_entries(tree, frame.data, &summary)
            else:
                summarise_encoding(tree, frame.data, &summary)
            unpin(frame)
    finally:
        add_counters(&pool.totals, &counters, 1)
    return {
        generation for generation, _ in tree.packing.codebooks
        if summary.flags & generation_flag(tree, generation)
    }


def packed_bytes(Tree tree not None, Batch batch not None, Py_ssize_t start, Py_ssize_t stop):
    """What these rows would take in a data page of the tree, were it large enough."""
    cdef Encoder encoder = Encoder()
    if not 0 <= start < stop <= batch.data.rows or batch.data.columns < tree.leaf.columns:
        raise IndexError("there are no such rows")
    return encoder.measure(tree.leaf, &batch.data, start, stop) * tree.leaf.page_size


def number_rows(Batch batch not None, int column):
    """Give rows that are yet to join a heap numbers like those that they will get."""
    cdef Py_ssize_t row
    if not 0 <= column < batch.data.columns or batch.data.series[column].storage != U32:
        raise IndexError("there is no such column of row numbers")
    for row in range(batch.data.rows):
        (<uint32_t*>batch.data.series[column].values)[row] = row

"""What the inspector and the plots ask of a tree: its pages, a query's way, and addresses.

Addresses leave here as 16 big-endian bytes, so that NumPy can sort and search them.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memset

from ubtree.columns.batch cimport Batch, new_batch
from ubtree.columns.rowset cimport addresses
from ubtree.indexes.terms cimport boxes_of
from ubtree.native cimport Address, SignalTimer, answer_signals, high_half, swap_bytes
from ubtree.query.predicate cimport Predicate
from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport Ref, Stub, corrupt, header
from ubtree.storage.page_rows cimport read_rows
from ubtree.storage.stats cimport Counters, add_counters
from ubtree.trees.long_values cimport SpillPosition, next_stub
from ubtree.trees.measures cimport is_surveyed, read_ahead
from ubtree.trees.selector cimport Node, Selector, root_node
from ubtree.trees.summary cimport stored_fill
from ubtree.trees.tree cimport Root, Tree, children, fills, first_at, last_at, rows_at

import numpy as np

from ubtree.errors import CorruptionError


cdef struct Place:
    Ref ref
    uint64_t rows
    uint64_t first[2]
    uint64_t last[2]
    uint32_t parent
    uint32_t entry
    uint32_t fill
    uint32_t level

PLACE = np.dtype([
    ("page", "u4"), ("nonce", "u4"), ("epoch", "u8"), ("rows", "u8"), ("first", "S16"),
    ("last", "S16"), ("parent", "u4"), ("entry", "u4"), ("fill", "u4"), ("level", "u4"),
])
RUN = np.dtype([
    ("page", "u4"), ("nonce", "u4"), ("epoch", "u8"), ("length", "u4"), ("offset", "u2"),
    ("flags", "u2"), ("parent", "u4"),
])


def outline(Pool pool not None, Tree tree not None, Root root not None, list problems not None):
    """The tree's pages, each before its children, and the runs of its long values.

    It reads what a survey reads. A damaged page is listed, without what lies below it.
    """
    cdef Outline walk = Outline(pool, tree)
    cdef Place place
    memset(&place, 0, sizeof(Place))
    place.ref, place.rows, place.level = root.ref, root.rows, root.height - 1
    walk.problems = problems
    try:
        if root.height:
            walk.visit(&place)
    except CorruptionError as error:
        problems.append(str(error))
    finally:
        add_counters(&pool.totals, &walk.counters, 1)
    return np.frombuffer(walk.places, PLACE), np.frombuffer(walk.runs, RUN)


def trace(Pool pool not None, Tree tree not None, Root root not None, Selector selector not None):
    """The pages that a query reads, as (page, level, rows that it finds in a data page)."""
    cdef Trace walk = Trace(pool, tree)
    cdef Node node
    walk.selector, walk.steps = selector, []
    try:
        if root.height and not selector.nothing:
            node = root_node(root, selector)
            walk.visit(&node)
    finally:
        add_counters(&pool.totals, &walk.counters, 1)
    return walk.steps


def boxes_in(Predicate predicate not None):
    """Each is a list of (column, half-open intervals of ordinals or bytes, nulls)."""
    return boxes_of(predicate)


def addresses_of(Tree tree not None, Batch batch not None):
    """Those of rows that have the tree's `row_storages`."""
    cdef Py_ssize_t row
    if batch.data.columns != len(tree.row_storages) or any([
        batch.data.series[c].storage != tree.storages[c] for c in range(batch.data.columns)
    ]):
        raise ValueError("the rows do not have the tree's columns")
    cdef uint64_t[:, ::1] found = np.empty((batch.data.rows, 2), np.uint64)
    tree.address_rows(&batch.data, 0, batch.data.rows)
    for row in range(batch.data.rows):
        put_address(&found[row, 0], addresses(&batch.data)[row])
    return np.asarray(found).view("S16")[:, 0]


def validate_page(Tree tree not None, bytes page not None, bint is_index):
    """What keeps these bytes from being a data or index page of the tree, or None."""
    if len(page) != tree.leaf.page_size:
        return "it is cut short"
    cdef const char* problem = tree.index.validate(page) if is_index else tree.leaf.validate(page)
    return None if problem == NULL else problem.decode()


def dropped_bytes(Tree tree not None):
    """For each column of the tree's index pages, the high bytes that its cells do without."""
    return tree.index.dropped_bytes


def rows_in(Tree tree not None, bytes page not None):
    """The rows of a data page as they are stored, whatever its checksum."""
    cdef Batch batch = new_batch(tree.row_storages)
    if (problem := validate_page(tree, page, False)) is not None:
        raise CorruptionError(problem)
    read_rows(tree.leaf, &batch.data, page, NULL, tree.leaf.columns, NULL, 0, header(page).count)
    return batch


cdef inline void put_address(uint64_t* halves, Address address) noexcept:
    halves[0], halves[1] = swap_bytes(high_half(address)), swap_bytes(<uint64_t>address)


cdef class Walk:
    cdef Pool pool
    cdef Tree tree
    cdef Counters counters
    cdef SignalTimer timer
    cdef int64_t visits

    def __cinit__(self, Pool pool not None, Tree tree not None):
        self.pool, self.tree = pool, tree

    cdef Frame* fetch(self, const Ref* ref, int level) except NULL:
        cdef Frame* frame
        with nogil:
            answer_signals(&self.timer)
            frame = self.tree.fetch(self.pool, ref, level, &self.counters)
        return frame

    cdef int count_visit(self, const Ref* ref) except -1:
        self.visits += 1
        if self.visits > self.pool.most_pages:
            corrupt(ref.page, "its tree reaches more pages than the file has")
        return 0


@cython.final
cdef class Outline(Walk):
    cdef bytearray places
    cdef bytearray runs
    cdef list problems

    def __cinit__(self):
        self.places, self.runs = bytearray(), bytearray()

    cdef int note(self, const Place* place) except -1:
        self.places += (<const char*>place)[:sizeof(Place)]
        return 0

    cdef int visit(self, Place* place) except -1:
        cdef Frame* frame
        try:
            frame = self.fetch(&place.ref, place.level)
        except CorruptionError as error:
            self.problems.append(str(error))
            return self.note(place)
        try:
            self.count_visit(&place.ref)
            place.fill = stored_fill(
                self.tree.index.page_load(frame.data) if place.level
                else self.tree.leaf.page_load(frame.data)
            )
            self.note(place)
            return self.visit_children(frame.data) if place.level else self.note_runs(frame.data)
        finally:
            unpin(frame)

    cdef int visit_children(self, const uint8_t* page) except -1:
        cdef Py_ssize_t i, asked = 0
        cdef Place child
        memset(&child, 0, sizeof(Place))
        child.parent, child.level = header(page).ref.page, header(page).level - 1
        for i in range(header(page).count):
            child.ref, child.rows = children(page)[i], rows_at(page, i)
            child.entry, child.fill = i, fills(page)[i]
            if self.tree.ordered:
                put_address(child.first, first_at(page, i))
                if self.tree.bounded:
                    put_address(child.last, last_at(page, i))
            if not is_surveyed(page, i):
                self.note(&child)
                continue
            if i >= asked:
                with nogil:
                    asked = read_ahead(self.pool, page, i, &self.counters)
            self.visit(&child)
        return 0

    cdef int note_runs(self, const uint8_t* page) except -1:
        cdef SpillPosition at = SpillPosition(0, 0)
        cdef Stub stub
        while next_stub(self.tree.leaf, page, 0, header(page).count, &at, &stub):
            self.runs += (<const char*>&stub)[:sizeof(Stub)]
            self.runs += (<const char*>&header(page).ref.page)[:4]
        return 0


@cython.final
cdef class Trace(Walk):
    cdef Selector selector
    cdef list steps

    cdef int visit(self, const Node* node) except -1:
        cdef Py_ssize_t count, i
        self.count_visit(&node.ref)
        if node.inside and not node.level:
            self.steps.append((node.ref.page, 0, node.rows))
            return 0
        cdef bytearray room = bytearray(
            self.tree.index.most_rows * sizeof(Node) if node.level
            else self.tree.leaf.most_rows * sizeof(uint16_t)
        )
        cdef char* chosen = room
        cdef Frame* frame = self.fetch(&node.ref, node.level)
        try:
            with nogil:
                if node.level:
                    count = self.selector.choose_children(frame.data, node, <Node*>chosen)
                else:
                    count = self.selector.choose_rows(
                        frame.data, node, <uint16_t*>chosen, self.pool, &self.counters
                    )
        finally:
            unpin(frame)
        self.steps.append((node.ref.page, node.level, 0 if node.level else count))
        for i in range(count if node.level else 0):
            self.visit(<Node*>chosen + i)
        return 0

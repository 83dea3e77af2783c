"""The entries of a secondary index, and how they are made from rows."""

cimport cython
from libc.stdint cimport INT64_MAX, uint8_t
from libc.stdlib cimport free
from libc.string cimport memcmp, memcpy, memset

from ubtree.columns.batch cimport batch_like
from ubtree.columns.rowset cimport (
    BYTES,
    NULL_VALUE,
    PRESENT,
    SPILLED,
    WIDE,
    Series,
    Text,
    append_range,
    need_states,
    put_text,
    reserve_rows,
    state_at,
    text_at,
)
from ubtree.native cimport resize
from ubtree.storage.overflow cimport check_stub, length_of, read_start
from ubtree.storage.page cimport OVERFLOW_PAGE, Stub
from ubtree.trees.cursor cimport open_cursor
from ubtree.trees.long_values cimport stub_in
from ubtree.trees.selector cimport Selector
from ubtree.trees.tree cimport KEY_BYTES, KEY_ORDER, Root

import numpy as np

from ubtree.columns.vector import Storage
from ubtree.curves import learning
from ubtree.trees.sort.external_sort import BLOCK_BYTES


def compound_tree(
    bytes storages, columns, page_size, node_capacity=None, unique=False, min_fill=0.4,
    packing=None, history=None,
):
    """A B+-tree on these columns. It has no use for the key maps that every tree is given."""
    interleaving = learning.interleave([1.0] * len(columns))
    kinds = [Storage(storages[column]) for column in columns]
    maps = [learning.learn(kind, np.empty(0, kind.dtype), interleaving.spare) for kind in kinds]
    return Tree(
        storages, columns, maps, interleaving, page_size=page_size, ordering=KEY_ORDER,
        ordered=True, bounded=False, unique=unique, node_capacity=node_capacity,
        options={"min_fill": min_fill}, packing=packing, history=history,
    )


def stored_blocks(Pool pool not None, Tree tree not None, Root root not None, selector=None):
    """The selected rows as they are stored, in blocks. Each is valid until the next."""
    cursor = open_cursor(pool, tree, root, <Selector?>(selector or Selector()), INT64_MAX)
    block = Batch(tree.row_storages)
    while cursor.read_stored(block, BLOCK_BYTES):
        yield block
        block.clear()


@cython.final
cdef class Excerpt:
    def __cinit__(self, columns, cuts):
        self.columns = tuple(columns)
        self.cuts = tuple(cuts)

    cpdef take(self, Pool pool, Batch target, Batch rows, Py_ssize_t start):
        self.take_counting(pool, target, rows, start, &pool.totals)

    cdef int take_counting(
        self, Pool pool, Batch target, Batch rows, Py_ssize_t start, Counters* total
    ) except -1:
        cdef Py_ssize_t count = rows.data.rows - start, at = target.data.rows, place
        cdef const Series* source
        if count <= 0:
            return 0
        reserve_rows(&target.data, count)
        for place in range(len(self.columns)):
            source = &rows.data.series[<int>self.columns[place]]
            if source.width:
                take_fixed(&target.data, place, source, start, count)
                continue
            try:
                take_texts(pool, &target.data, place, source, start, count, self.cuts[place], total)
            finally:
                target.data.rows = at
        target.data.rows += count
        return 0


cdef int take_fixed(
    Rowset* rows, int column, const Series* source, Py_ssize_t start, Py_ssize_t count
) except -1:
    cdef Series* series = &rows.series[column]
    cdef int width = series.width
    memcpy(series.values + rows.rows * width, source.values + start * width, count * width)
    if source.states != NULL:
        need_states(rows, series)
        memcpy(series.states + rows.rows, source.states + start, count)
    elif series.states != NULL:
        memset(series.states + rows.rows, PRESENT, count)
    return 0


cdef int take_texts(
    Pool pool, Rowset* rows, int column, const Series* source, Py_ssize_t start, Py_ssize_t count,
    Py_ssize_t cut, Counters* total,
) except -1:
    """It counts the rows as it goes."""
    cdef Py_ssize_t row
    cdef Text text
    cdef int state
    for row in range(start, start + count):
        text, state = text_at(source, row), state_at(source, row)
        if state == SPILLED:
            held = start_of_long_value(pool, text, cut, total)
            text, state = Text(held, len(held)), PRESENT
        put_text(rows, column, Text(text.start, min(text.length, cut)), state)
        rows.rows += 1
    return 0


cdef bytes start_of_long_value(Pool pool, Text spilled, Py_ssize_t cut, Counters* total):
    cdef Stub stub = stub_in(spilled)
    cdef Counters counters
    if spilled.length - <Py_ssize_t>sizeof(Stub) >= cut:
        return (<const char*>spilled.start)[sizeof(Stub):spilled.length]
    check_stub(pool, &stub)
    cut = min(cut, length_of(&stub))
    held = bytearray(cut)
    cdef uint8_t* target = held
    memset(&counters, 0, sizeof(Counters))
    try:
        with nogil:
            read_start(pool, OVERFLOW_PAGE, &stub, cut, target, &counters)
    finally:
        add_counters(total, &counters, 1)
    return bytes(held)


@cython.final
cdef class Index:
    """A unique index is ordered by its key alone, so that the tree itself refuses a repeat."""

    def __cinit__(self, Tree main not None, key_columns, bint unique, page_size, node_capacity):
        self.key_columns = tuple(key_columns)
        columns = list(dict.fromkeys(self.key_columns + main.columns))
        storages = bytes([main.row_storages[column] for column in columns])
        axes = len(key_columns) if unique else min(len(columns), <int>MAX_AXES)
        packing = main.packing and main.packing.for_columns(columns, BYTES in storages)
        self.tree = compound_tree(
            storages, range(axes), page_size, node_capacity, unique, packing=packing
        )
        # Text beyond the axes shares the room that those leave.
        room = self.tree.heap_limit - storages[:axes].count(<int>BYTES) * self.tree.key_bytes
        cut = min(<int>KEY_BYTES, room // max(1, storages[axes:].count(<int>BYTES)))
        self.excerpt = Excerpt(
            columns, [self.tree.key_bytes] * axes + [cut] * (len(columns) - axes)
        )
        self.places = {column: place for place, column in enumerate(columns)}
        axes_first = [*main.columns, *[c for c in columns if c not in main.columns]]
        for at, column in enumerate(axes_first):
            self.locator[at] = self.places[column]
        self.locator_storages = bytes([main.row_storages[c] for c in main.columns] + [WIDE])
        self.long_locator_storages = self.locator_storages
        if main.tie_columns and set(main.tie_columns) <= set(columns):
            cuts = [self.excerpt.cuts[self.places[column]] for column in axes_first]
            self.long_locator = Excerpt(axes_first, cuts)
            self.long_locator_storages = bytes([main.row_storages[c] for c in axes_first] + [WIDE])


cdef inline Text cell_bytes(const Series* series, Py_ssize_t row) noexcept nogil:
    if series.width:
        return Text(series.values + row * series.width, series.width)
    return text_at(series, row)


cdef inline uint64_t mixed(uint64_t state, uint64_t word) noexcept nogil:
    state = (state ^ word) * 0x9E3779B97F4A7C15ULL
    state = (state ^ state >> 32) * 0xD6E8FEB86659FD93ULL
    return state ^ state >> 29


cdef uint64_t hash_row(const Rowset* rows, Py_ssize_t row) noexcept nogil:
    cdef uint64_t state = 1, word
    cdef Text cell
    cdef int c
    for c in range(rows.columns - 1):
        if state_at(&rows.series[c], row) == NULL_VALUE:
            state = mixed(state, ~<uint64_t>c) + 1
            continue
        cell = cell_bytes(&rows.series[c], row)
        state += cell.length
        while cell.length > 8:
            memcpy(&word, cell.start, 8)
            state = mixed(state, word)
            cell = Text(cell.start + 8, cell.length - 8)
        word = 0
        if cell.length == 8:  # a constant size compiles to one move
            memcpy(&word, cell.start, 8)
        else:
            memcpy(&word, cell.start, cell.length)
        state = mixed(state, word)
    return state


cdef bint same_row(
    const Rowset* a, Py_ssize_t row_a, const Rowset* b, Py_ssize_t row_b
) noexcept nogil:
    cdef Text left, right
    cdef int c
    for c in range(a.columns - 1):
        if state_at(&a.series[c], row_a) != state_at(&b.series[c], row_b):
            return False
        if state_at(&a.series[c], row_a) == NULL_VALUE:
            continue
        left, right = cell_bytes(&a.series[c], row_a), cell_bytes(&b.series[c], row_b)
        if left.length != right.length or memcmp(left.start, right.start, left.length):
            return False
    return True


@cython.final
cdef class Tally:
    def __dealloc__(self):
        free(self.slots)

    cdef Copies* slot_of(self, const Rowset* rows, Py_ssize_t row) noexcept nogil:
        cdef uint64_t at = hash_row(rows, row) & self.mask
        cdef const Rowset* own = &self.batch.data
        while self.slots[at].row and not same_row(own, self.slots[at].row - 1, rows, row):
            at = (at + 1) & self.mask
        return &self.slots[at]

    cdef bint take(self, const Rowset* rows, Py_ssize_t row) noexcept nogil:
        cdef Copies* slot = self.slot_of(rows, row)
        if not slot.left:
            return False
        slot.left -= 1
        return True


cdef Tally new_tally(Batch batch, Py_ssize_t start, Py_ssize_t stop):
    cdef Tally tally = Tally.__new__(Tally)
    cdef Py_ssize_t row
    cdef Copies* slot
    tally.batch, tally.mask = batch, 3
    while tally.mask < <uint64_t>(4 * (stop - start)):
        tally.mask = 2 * tally.mask + 1
    resize(&tally.slots, (tally.mask + 1) * sizeof(Copies))
    memset(tally.slots, 0, (tally.mask + 1) * sizeof(Copies))
    for row in range(start, stop):
        slot = tally.slot_of(&batch.data, row)
        slot.row = row + 1
        slot.left += 1
    return tally


def difference(Batch a not None, Batch b not None):
    """The rows of each that are left if equal rows of the two cancel in pairs."""
    cdef Tally tally = new_tally(a, 0, a.data.rows)
    cdef Batch only_a = batch_like(&a.data), only_b = batch_like(&b.data)
    cdef Py_ssize_t row
    cdef uint64_t slot
    cdef uint32_t _
    for row in range(b.data.rows):
        if not tally.take(&b.data, row):
            append_range(&only_b.data, &b.data, row, row + 1)
    for slot in range(tally.mask + 1):
        for _ in range(tally.slots[slot].left):
            append_range(&only_a.data, &a.data, tally.slots[slot].row - 1, tally.slots[slot].row)
    return only_a, only_b


def fingerprint(Batch batch not None):
    """A sum over the rows, so that modulo 2**64 it depends neither on order nor on batches."""
    cdef uint64_t total = 0
    cdef Py_ssize_t row
    for row in range(batch.data.rows):
        total += hash_row(&batch.data, row)
    return total

"""What the external sort does with a batch: order it, pick from it, and turn it into bytes."""

cimport cython
from cpython.buffer cimport PyBUF_READ
from cpython.memoryview cimport PyMemoryView_FromMemory
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from ubtree.columns.batch cimport Batch
from ubtree.columns.rowset cimport (
    NULL_VALUE,
    PRESENT,
    Rowset,
    Series,
    Text,
    addresses,
    append_few,
    append_picked,
    append_range,
    drop_front,
    free_rows,
    init_like,
    reserve_rows,
    row_of,
    state_at,
    text_at,
)
from ubtree.native cimport ADDRESS_MAX, Address, resize
from ubtree.trees.sort.radix cimport address_all, sort_rows
from ubtree.trees.tree cimport Tree, indexed_text

from struct import pack

import numpy as np


@cython.final
cdef class Order:
    """The rows of a batch in the order of a tree. The batch must not change meanwhile."""

    cdef Batch batch
    cdef uint64_t* items

    def __cinit__(self, Tree tree not None, Batch batch not None, bint addressed=False):
        self.batch = batch
        resize(&self.items, 2 * batch.data.rows * sizeof(uint64_t))
        with nogil:
            if not addressed:
                address_all(tree, &batch.data)
            sort_rows(tree, &batch.data, self.items)

    def __dealloc__(self):
        free(self.items)

    def arrange(self):
        """Put the batch itself in this order, a column at a time. A failure leaves it useless."""
        cdef Rowset* rows = &self.batch.data
        cdef Rowset column = rows[0], spare
        cdef Series old
        cdef int c
        column.columns = 1
        memset(&spare, 0, sizeof(Rowset))
        with nogil:
            try:
                for c in range(rows.columns if rows.rows else 0):
                    column.series = &rows.series[c]
                    if not spare.columns or spare.series.width != column.series.width:
                        free_rows(&spare)
                        init_like(&spare, &column)
                        reserve_rows(&spare, rows.room)
                    spare.rows, spare.series.storage = 0, column.series.storage
                    append_few(&spare, &column, self.items, rows.rows)
                    old = spare.series[0]
                    spare.series[0] = column.series[0]
                    column.series[0] = old
                    free(spare.series.states)
                    spare.series.states = NULL
            finally:
                free_rows(&spare)

    def blocks(self, Py_ssize_t size, Batch block not None):
        """Yield `block` again and again, holding the next `size` rows."""
        cdef Py_ssize_t start = 0, count
        while start < self.batch.data.rows:
            count = min(size, self.batch.data.rows - start)
            block.clear()
            with nogil:
                append_picked(&block.data, &self.batch.data, self.items + start, count)
            start += count
            yield block


@cython.final
cdef class Splitters:
    """The addresses that cut rows like the `probes` into so many even partitions."""

    cdef Tree tree
    cdef Address* firsts  # of each partition, and the highest there is up to a power of two
    cdef Py_ssize_t count
    cdef Py_ssize_t padded

    def __cinit__(self, Tree tree not None, Batch probes not None, Py_ssize_t count):
        cdef Order order = Order(tree, probes)
        cdef Py_ssize_t i
        if not 1 <= count <= max(1, probes.data.rows):
            raise ValueError("there are too few rows for so many partitions")
        self.tree, self.count, self.padded = tree, count, 1
        while self.padded < count:
            self.padded *= 2
        resize(&self.firsts, self.padded * sizeof(Address))
        for i in range(1, self.padded):
            self.firsts[i] = ADDRESS_MAX
            if i < count:
                self.firsts[i] = addresses(&probes.data)[
                    row_of(order.items[i * probes.data.rows // count])
                ]

    def __dealloc__(self):
        free(self.firsts)

    def cut(self, Batch batch not None, Batch grouped not None, bytearray buffer not None):
        """Dump the rows of each partition to the buffer, in their order and by way of `grouped`.
        Gives where each piece starts, and where the last ends."""
        cdef bytearray starts = bytearray(8 * (self.count + 2))
        cdef int64_t* places = <int64_t*><char*>starts
        cdef Py_ssize_t size = 0, start, i
        with nogil:
            self.group(&batch.data, &grouped.data, places)
        for i in range(self.count):
            size += dump_to(&grouped.data, places[i], places[i + 1], NULL)
        if len(buffer) < size:
            buffer.extend(bytes(size + size // 8 - len(buffer)))
        cdef uint8_t* target = buffer
        with nogil:
            size = 0
            for i in range(self.count):
                start, places[i] = places[i], size
                size += dump_to(&grouped.data, start, places[i + 1], target + size)
            places[self.count] = size
        return np.frombuffer(starts, np.int64, self.count + 1)

    cdef int group(self, Rowset* rows, Rowset* grouped, int64_t* starts) except -1 nogil:
        cdef uint64_t* order = NULL
        cdef Py_ssize_t count = rows.rows, row, partition, half
        cdef Rowset source = rows[0]
        cdef Address address
        self.tree.address_rows(rows, 0, count)
        resize(&order, 2 * count * sizeof(uint64_t))
        try:
            for row in range(count):
                address, partition, half = addresses(rows)[row], 0, self.padded >> 1
                while half:
                    partition += half & -<Py_ssize_t>(self.firsts[partition + half] <= address)
                    half >>= 1
                order[count + row] = partition = min(partition, self.count - 1)
                starts[partition + 2] += 1
            for partition in range(self.count):
                starts[partition + 2] += starts[partition + 1]
            for row in range(count):
                order[starts[order[count + row] + 1]] = row
                starts[order[count + row] + 1] += 1
            grouped.rows = 0
            source.columns -= 1
            return append_few(grouped, &source, order, count)
        finally:
            free(order)


def pick(Batch target not None, Batch source not None, rows):
    """Append the rows whose numbers are in the array. Their addresses stay unset."""
    cdef bytes numbers = rows.astype("u8").tobytes()
    cdef Rowset view = source.data
    view.columns = target.data.columns - 1
    append_picked(&target.data, &view, <uint64_t*><char*>numbers, len(rows))


def last_is_lower(Tree tree not None, Batch a not None, Batch b not None):
    return tree.compare(&a.data, a.data.rows - 1, &b.data, b.data.rows - 1) < 0


def count_up_to_last(Tree tree not None, Batch batch not None, Batch other not None):
    """How many rows of the sorted batch do not sort after the last row of `other`."""
    return tree.search(&batch.data, 0, batch.data.rows, &other.data, other.data.rows - 1, False)


def move_front(Batch target not None, Batch source not None, Py_ssize_t count):
    append_range(&target.data, &source.data, 0, count)
    drop_front(&source.data, count)


def indexed_texts(Tree tree not None, Batch batch not None, int column):
    """As much of each text as its key depends on, leaving out the nulls."""
    cdef Py_ssize_t row
    cdef Text text
    texts = []
    for row in range(batch.data.rows):
        if state_at(&batch.data.series[column], row) != NULL_VALUE:
            text = indexed_text(tree, &batch.data, column, row)
            texts.append((<const char*>text.start)[:text.length])
    return texts


cdef int add_part(list parts, const void* start, Py_ssize_t size) except -1:
    if size:
        parts.append(PyMemoryView_FromMemory(<char*>start, size, PyBUF_READ))
    if size & 7:
        parts.append(bytes(-size & 7))
    return 0


def dump(Batch batch not None, Py_ssize_t start, Py_ssize_t stop, bint addressed):
    """Rows as pieces of bytes, for a temporary file. They are views: valid while the batch is."""
    cdef int64_t count = stop - start
    cdef Series* series
    cdef int c
    parts = [pack("qq", count, addressed)]
    for c in range(batch.data.columns - (not addressed)):
        series = &batch.data.series[c]
        parts.append(pack("q", series.states != NULL))
        if series.states != NULL:
            add_part(parts, series.states + start, count)
        if series.width:
            add_part(parts, series.values + start * series.width, count * series.width)
        else:
            add_part(parts, series.offsets + start, (count + 1) * 8)
            add_part(
                parts, series.values + series.offsets[start],
                series.offsets[stop] - series.offsets[start],
            )
    return parts


cdef inline Py_ssize_t put_part(
    uint8_t* target, Py_ssize_t at, const void* start, Py_ssize_t size
) noexcept nogil:
    if target != NULL and size:
        memcpy(target + at, start, size)
    return at + size + (-size & 7)


cdef Py_ssize_t dump_to(
    const Rowset* rows, Py_ssize_t start, Py_ssize_t stop, uint8_t* target
) noexcept nogil:
    """What `dump` gives without addresses, as one copy. With NULL, only its size."""
    cdef int64_t count = stop - start, flag = 0
    cdef const Series* series
    cdef int c
    if not count:
        return 0
    cdef Py_ssize_t at = put_part(target, put_part(target, 0, &count, 8), &flag, 8)
    for c in range(rows.columns - 1):
        series, flag = &rows.series[c], rows.series[c].states != NULL
        at = put_part(target, at, &flag, 8)
        if flag:
            at = put_part(target, at, series.states + start, count)
        if series.width:
            at = put_part(target, at, series.values + start * series.width, count * series.width)
        else:
            at = put_part(target, at, series.offsets + start, (count + 1) * 8)
            at = put_part(
                target, at, series.values + series.offsets[start],
                series.offsets[stop] - series.offsets[start],
            )
    return at


cdef inline uint8_t* skip(uint8_t** at, int64_t size) noexcept:
    at[0] += size + (-size & 7)
    return at[0] - size - (-size & 7)


def undump(Batch batch not None, bytearray raw not None):
    """Append the rows that `dump` gave. Addresses that it left out stay unset."""
    cdef uint8_t* at = raw
    cdef int64_t* head = <int64_t*>skip(&at, 16)
    cdef int c
    cdef Py_ssize_t count = head[0]
    cdef Series* series
    cdef Rowset view  # points into `raw`
    init_like(&view, &batch.data)
    try:
        view.spilled = True
        view.columns -= not head[1]
        for c in range(view.columns):
            series = &view.series[c]
            if (<int64_t*>skip(&at, 8))[0]:
                series.states = skip(&at, count)
            if series.width:
                series.values = skip(&at, count * series.width)
            else:
                series.offsets = <int64_t*>skip(&at, (count + 1) * 8)
                series.values = skip(&at, series.offsets[count] - series.offsets[0])
                series.values -= series.offsets[0]
        with nogil:
            append_range(&batch.data, &view, 0, count)
    finally:
        free(view.series)


def present_texts(Batch batch not None, int column):
    """Those of a text column that are neither null nor spilled."""
    cdef Py_ssize_t row
    cdef Text text
    if not 0 <= column < batch.data.columns or batch.data.series[column].width:
        raise IndexError("there is no such text column")
    texts = []
    for row in range(batch.data.rows):
        if state_at(&batch.data.series[column], row) == PRESENT:
            text = text_at(&batch.data.series[column], row)
            texts.append(text.start[:text.length])
    return texts

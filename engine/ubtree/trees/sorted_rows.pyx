"""What the external sort does with a batch: order it, pick from it, and turn it into bytes."""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.stdlib cimport free

from ubtree.native cimport resize
from ubtree.storage.batch cimport Batch
from ubtree.storage.rowset cimport (
    NULL_VALUE,
    Rowset,
    Series,
    Text,
    append_picked,
    append_range,
    drop_front,
    init_like,
    state_at,
)
from ubtree.trees.sort cimport address_all, sort_rows
from ubtree.trees.tree cimport Tree, indexed_text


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


def pick(Batch target not None, Batch source not None, rows):
    """Append the rows whose numbers are in the array."""
    cdef bytes numbers = rows.astype("u8").tobytes()
    append_picked(&target.data, &source.data, <uint64_t*><char*>numbers, len(rows))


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


cdef bytes padded(const void* start, Py_ssize_t size):
    raw = (<const char*>start)[:size]
    return raw + bytes(-size & 7) if size & 7 else raw


def dump(Batch batch not None, Py_ssize_t start, Py_ssize_t stop, bint addressed):
    """Rows as bytes, for a temporary file of this process."""
    cdef int64_t[2] head = [stop - start, addressed]
    cdef int64_t has_states
    cdef Series* series
    cdef int c
    parts = [padded(head, 16)]
    for c in range(batch.data.columns - (not addressed)):
        series = &batch.data.series[c]
        has_states = series.states != NULL
        parts.append(padded(&has_states, 8))
        if has_states:
            parts.append(padded(series.states + start, head[0]))
        if series.width:
            parts.append(padded(series.values + start * series.width, head[0] * series.width))
        else:
            parts.append(padded(series.offsets + start, (head[0] + 1) * 8))
            parts.append(padded(
                series.values + series.offsets[start], series.offsets[stop] - series.offsets[start]
            ))
    return b"".join(parts)


cdef inline uint8_t* skip(uint8_t** at, int64_t size) noexcept:
    at[0] += size + (-size & 7)
    return at[0] - size - (-size & 7)


def undump(Batch batch not None, bytes raw not None):
    """Append the rows that `dump` gave."""
    cdef uint8_t* at = raw
    cdef int64_t* head = <int64_t*>skip(&at, 16)
    cdef int columns = batch.data.columns, c
    cdef Py_ssize_t count = head[0]
    cdef Series* series
    cdef Rowset view  # points into `raw`
    cdef bytes zeros = None if head[1] else bytes(16 * count)
    init_like(&view, &batch.data)
    try:
        view.spilled = True
        for c in range(columns - (not head[1])):
            series = &view.series[c]
            if (<int64_t*>skip(&at, 8))[0]:
                series.states = skip(&at, count)
            if series.width:
                series.values = skip(&at, count * series.width)
            else:
                series.offsets = <int64_t*>skip(&at, (count + 1) * 8)
                series.values = skip(&at, series.offsets[count] - series.offsets[0])
                series.values -= series.offsets[0]
        if zeros is not None:
            view.series[columns - 1].values = zeros
        append_range(&batch.data, &view, 0, count)
    finally:
        free(view.series)

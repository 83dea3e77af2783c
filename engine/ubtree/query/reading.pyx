"""Running a query: all at once, batch by batch, or only for its count."""

cimport cython
from libc.stdint cimport INT64_MAX
from libc.stdlib cimport free

from ubtree.columns.batch cimport new_batch
from ubtree.columns.rowset cimport bytes_of, reserve_rows
from ubtree.native cimport resize
from ubtree.query.parallel cimport count_together, read_batches, read_together
from ubtree.query.rows cimport new_rows
from ubtree.storage.stats cimport add_counters, stats_of
from ubtree.trees.cursor cimport open_cursor
from ubtree.trees.long_values cimport restored, rows_within

from operator import index

from ubtree.columns.base import brief


cdef enum:
    BATCH_BYTES = 4194304
    MOST_BATCHES = 8  # that are read at once
    FIRST_ROOM = 127
    RECYCLED_BYTES = 4 * BATCH_BYTES

cdef bint is_recycling = False


cdef int64_t limit_of(limit) except -1:
    return INT64_MAX if limit is None else count_of("limit", limit)


cdef int64_t count_of(str name, count) except -1:
    try:
        count = index(count)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {brief(count)}") from None
    if count < 0:
        raise ValueError(f"{name} must not be negative, but is {brief(count)}")
    return min(count, INT64_MAX)


cdef Rows read_all(
    Pool pool, Plan plan, Root root, Selector selector, Projection projection, int64_t limit
):
    cdef Cursor cursor = open_cursor(pool, plan.tree, root, selector, limit)
    cdef Batch batch = new_batch(projection.storages)
    cdef Rows rows = new_rows(batch, projection)
    cdef int64_t room = FIRST_ROOM
    cdef int threads
    try:
        with nogil:
            if selector.everything:  # a damaged count must not size the memory
                room = min(<int64_t>root.rows, pool.most_pages * plan.tree.leaf.most_rows)
            reserve_rows(&batch.data, min(limit, room))
            threads = cursor.threads_for(projection.width)
            if threads == 1:
                cursor.read(&batch.data, projection.columns, projection.width, INT64_MAX)
        if threads > 1:
            read_together(cursor, threads, projection, batch)
        if batch.data.spilled:
            rows.batch = restored(pool, batch, 0, batch.data.rows, &cursor.counters)
    finally:
        cursor.report(&rows.counters)
    return rows


cpdef int64_t count_rows(Pool pool, Plan plan, Root root, Selector selector) except -1:
    cdef int64_t count
    if selector.everything:
        return root.rows
    cdef Cursor cursor = open_cursor(pool, plan.tree, root, selector, INT64_MAX)
    try:
        count = count_together(cursor)
    finally:
        cursor.report(NULL)
    return count


@cython.final
cdef class Reader:
    """Batches of a few MiB. Whoever reads them keeps the pool open and the snapshot pinned."""

    def __cinit__(
        self, Pool pool not None, Plan plan not None, Root root not None,
        Selector selector not None, Projection projection not None, limit=None,
    ):
        self.cursor = open_cursor(pool, plan.tree, root, selector, limit_of(limit))
        self.projection = projection
        self.ready = []

    @property
    def stats(self):
        return stats_of(&self.counters)

    def __iter__(self):
        return self

    def __next__(self):
        cdef Rows rows = new_rows(None, self.projection)
        try:
            rows.batch = next_batch(self)
        finally:
            self.cursor.report(&rows.counters)
            add_counters(&self.counters, &rows.counters, 1)
        if not rows.batch.data.rows:
            raise StopIteration
        return rows


cdef Batch next_batch(Reader reader):
    cdef Batch batch = reader.unread
    cdef Py_ssize_t start = reader.at
    if batch is None or start == batch.data.rows:
        batch = next_stored(reader)
        if not batch.data.spilled:
            return batch
        reader.unread, start = batch, 0
    reader.at = rows_within(batch, start, BATCH_BYTES)
    return restored(reader.cursor.pool, batch, start, reader.at, &reader.cursor.counters)


cdef Batch next_stored(Reader reader):
    """The first batch shows how many pages make one, so that threads can each read the next."""
    cdef Projection projection = reader.projection
    cdef Cursor cursor = reader.cursor
    cdef int64_t visits
    cdef int threads = 1
    cdef Batch batch
    while reader.batch_pages and not reader.ready:
        with nogil:
            threads = min(cursor.threads_for(projection.width), <int>MOST_BATCHES)
        if threads == 1:
            break
        reader.ready = read_batches(cursor, threads, reader.batch_pages, projection, BATCH_BYTES)
    while reader.ready:
        if isinstance(reader.ready[0], Batch):
            return reader.ready.pop(0)
        batch = read_batch(reader.ready[0], projection)
        cursor.absorb(reader.ready[0])
        if batch.data.rows:
            return batch
        del reader.ready[0]
    visits = cursor.visits
    batch = read_batch(cursor, projection)
    reader.batch_pages = cursor.visits - visits
    if not is_recycling and bytes_of(&batch.data) >= BATCH_BYTES:
        recycle_batches()
    return batch


cdef int recycle_batches() except -1:
    """Have malloc keep the memory of one batch for the next, as page faults cost more than reading.

    That of glibc keeps up to twice the largest block that was ever freed, here an untouched one.
    """
    global is_recycling
    cdef void* block = NULL
    is_recycling = True
    resize(&block, RECYCLED_BYTES)
    free(block)
    return 0


cdef Batch read_batch(Cursor cursor, Projection projection):
    cdef Batch batch = new_batch(projection.storages)
    with nogil:
        cursor.read(&batch.data, projection.columns, projection.width, BATCH_BYTES)
    return batch

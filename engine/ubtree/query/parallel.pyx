"""One large query on several cores.

The caller's thread walks the index, and deals the data pages that it finds to the threads in even,
neighbouring shares. So rows keep their order, and a sum is added up the same way each time.
"""

cimport cython
from libc.stdint cimport INT64_MAX

from ubtree.columns.batch cimport new_batch
from ubtree.columns.rowset cimport Rowset, append_range, bytes_of, reserve_rows

from functools import partial

from ubtree.native.threads import run_together


cdef enum:
    ROUND_PAGES = 8192  # for each thread; Ctrl-C waits for no more
    SAMPLE_BYTES = 65536


cdef list run_round(Cursor cursor, list works, Py_ssize_t pages):
    """Returns the cursors, one for each work that has been called."""
    cdef list parts = cursor.split(len(works), len(works) * pages)
    try:
        run_together([partial(work, part) for work, part in zip(works, parts)])
    finally:
        for part in parts:
            cursor.absorb(part)
    return parts


cdef int share_out(Cursor cursor, list works) except -1:
    while run_round(cursor, works, ROUND_PAGES):
        pass
    return 0


@cython.final
cdef class Counting:
    cdef int64_t count

    def __call__(self, Cursor part not None):
        with nogil:
            self.count += part.count()


cdef int64_t count_together(Cursor cursor) except -1:
    cdef int64_t count = 0
    cdef int threads = 1
    with nogil:
        if not cursor.selector.counted:
            cursor.counting = True
            threads = cursor.threads_for(0)
        if threads == 1:
            count = cursor.count()
    if threads > 1:
        works = [Counting() for _ in range(threads)]
        share_out(cursor, works)
        count = cursor.counted
        for work in works:
            count += (<Counting>work).count
    return count & INT64_MAX


@cython.final
cdef class Reading:
    cdef Projection projection
    cdef Batch batch
    cdef int64_t size
    cdef bint unfinished

    def __cinit__(self, Projection projection not None, Batch batch, int64_t size):
        self.projection, self.size = projection, size
        self.batch = new_batch(projection.storages) if batch is None else batch

    def __call__(self, Cursor part not None):
        with nogil:
            if self.size != INT64_MAX:
                self.make_room(part)
            self.unfinished = part.read(
                &self.batch.data, self.projection.columns, self.projection.width, self.size
            )

    cdef int make_room(self, Cursor part) except -1 nogil:
        """The first pages tell how many rows to expect, so that growing need not copy them."""
        cdef Rowset* rows = &self.batch.data
        cdef Py_ssize_t pages = part.leaves.length - part.head
        if not part.read(rows, self.projection.columns, self.projection.width, SAMPLE_BYTES):
            return 0
        cdef Py_ssize_t left = part.leaves.length - part.head
        cdef int64_t expected = rows.rows * (left + left // 8) // max(pages - left, 1)
        return reserve_rows(rows, min(expected, rows.rows * self.size // max(bytes_of(rows), 1)))


cdef int read_together(Cursor cursor, int threads, Projection projection, Batch batch) except -1:
    cdef list works = [Reading(projection, None if i else batch, INT64_MAX) for i in range(threads)]
    cdef Reading work
    while run_round(cursor, works, ROUND_PAGES // 4):
        for work in works[1:]:
            with nogil:
                append_range(&batch.data, &work.batch.data, 0, work.batch.data.rows)
            work.batch.data.rows = 0
    return 0


cdef list read_batches(
    Cursor cursor, int threads, Py_ssize_t pages, Projection projection, int64_t size
):
    cdef list works = [Reading(projection, None, 2 * size) for _ in range(threads)], found = []
    cdef Reading work
    for work, part in zip(works, run_round(cursor, works, min(pages, <Py_ssize_t>ROUND_PAGES))):
        if work.batch.data.rows:
            found.append(work.batch)
        if work.unfinished:
            found.append(part)
    return found

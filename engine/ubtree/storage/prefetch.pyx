"""Prefetch: reading pages into the buffer pool before they are needed.

The system reads nothing ahead of direct I/O, but an index names the pages that a walk will need.
The walk decides which to ask for and how far ahead, up to `Pool.window`. Here the missing ones get
frames, and the pool's threads read them, neighbours in the file in one request.

A prefetch is only a hint, and never fails. It stops when the pool has no frame to spare. A page
that cannot be read is simply missing afterwards, and the fetch that needs it reports the error.
"""

from libc.stdint cimport uint64_t

from ubtree.native cimport lock, unlock
from ubtree.native.workers cimport submit
from ubtree.storage.buffer_pool cimport RUN_BYTES, count_read, transfer_run
from ubtree.storage.frames cimport PROBATION, Frame, claim, find_in
from ubtree.storage.rebuild cimport is_logged, plan_rebuild, rebuild_needs_disk


cdef void prefetch_pages(
    Pool pool, const Ref* refs, Py_ssize_t stride, Py_ssize_t count, bint needed_now,
    Purpose purpose, Counters* counters,
) noexcept nogil:
    cdef Frame* own = NULL
    cdef Frame* run
    cdef Py_ssize_t at = 0, pages = 0
    while at < count and not pool.abandoned:
        run = claim_run(pool, refs, stride, count, &at, &pages)
        if run == NULL:
            break
        if run.log != NULL and not rebuild_needs_disk(run):
            transfer_run(<void*>pool, run)
            continue
        count_read(pool, pages, purpose, counters)
        counters.prefetched_reads += pages
        if needed_now and own == NULL:
            own = run
            counters.prefetched_reads -= 1
        elif pool.file.descriptor < 0:  # it is in memory, where a thread would gain nothing
            transfer_run(<void*>pool, run)
        else:
            submit(&pool.workers, &run.job)
    if own != NULL:
        transfer_run(<void*>pool, own)


cdef Frame* claim_run(
    Pool pool, const Ref* refs, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t* at,
    Py_ssize_t* pages,
) noexcept nogil:
    """Frames for the next stretch of missing neighbours from `refs[at]` on, or one logged page."""
    cdef Frame* first = NULL
    cdef Frame* last = NULL
    cdef Frame* frame
    cdef const Ref* ref
    pages[0] = 0
    lock(&pool.mutex)
    while at[0] < count and pages[0] * pool.page_size < RUN_BYTES:
        ref = <const Ref*>(<const char*>refs + at[0] * stride)
        if last != NULL and ref.page != <uint64_t>last.ref.page + 1:
            break
        if find_in(&pool.frames, ref) != NULL:
            at[0] += 1
            continue
        if last != NULL and is_logged(pool.logs, ref):
            break
        at[0] += 1
        frame = claim(&pool.frames, ref, PROBATION, False)
        if frame == NULL:
            at[0] = count
            break
        if last == NULL:
            first = frame
        else:
            last.next_in_run = frame
        last = frame
        pages[0] += 1
        if plan_rebuild(&pool.frames, pool.logs, frame):
            break
    unlock(&pool.mutex)
    return first

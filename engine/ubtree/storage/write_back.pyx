"""The first step of a checkpoint: the logged pages that are still in use go to their places."""

from libc.stdlib cimport free

from ubtree.native cimport resize
from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.log_records cimport Record
from ubtree.storage.page cimport Ref
from ubtree.storage.prefetch cimport prefetch_pages
from ubtree.storage.stats cimport INDEX

from ubtree.errors import CorruptionError


cdef enum:
    PAGES_AHEAD = 64


cdef int write_back(Writer writer, CommitLog log) except -1:
    """They become dirty, so the caller's flush writes them with the transaction's own."""
    cdef Ref* refs = NULL
    cdef Py_ssize_t count = 0, i
    cdef Record record
    if not log.records:
        return 0
    # The last logged version of a page is in use, unless the page is free or has been taken anew.
    cdef bytearray passed = writer.space.free_or_changed()
    cdef char* is_passed = passed
    for record in log.records:
        count += record.head.page_count
    resize(&refs, (count + 1) * sizeof(Ref))
    try:
        count = 0
        for record in reversed(log.records):
            for i in range(record.head.page_count):
                if not is_passed[record.logged[i].ref.page]:
                    is_passed[record.logged[i].ref.page] = True
                    refs[count] = record.logged[i].ref
                    count += 1
        for i in range(count):
            # A page whose base is damaged stays damaged: its place holds no page of its stamp.
            try:
                with nogil:
                    make_dirty(writer, refs, i, count)
            except CorruptionError:
                pass
    finally:
        free(refs)
    return 0


cdef int make_dirty(
    Writer writer, const Ref* refs, Py_ssize_t at, Py_ssize_t count
) except -1 nogil:
    cdef Py_ssize_t ahead = min(writer.pool.window, PAGES_AHEAD)
    if ahead and at % ahead == 0:
        prefetch_pages(
            writer.pool, refs + at, sizeof(Ref), min(ahead, count - at), False, INDEX,
            &writer.counters,
        )
    cdef Frame* frame
    cdef bint done = False
    while not done:  # another thread may empty the cache
        frame = writer.pool.fetch(&refs[at], INDEX, &writer.counters)
        try:
            done = writer.pool.make_dirty(frame, &writer.counters)
        finally:
            unpin(frame)
    return 0

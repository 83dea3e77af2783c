"""Bringing a logged page into a frame, from the nearest of its bases that is at hand."""

from libc.string cimport memcpy, memset
from posix.uio cimport iovec

from ubtree.native cimport atomic_add
from ubtree.storage.frames cimport READY, find_in, unpin
from ubtree.storage.logged_pages cimport LoggedPage, apply_chain, find_logged
from ubtree.storage.page cimport FIRST_PAGE, fault, same_ref


cdef bint is_logged(const LoggedPages* logs, const Ref* ref) noexcept nogil:
    while logs != NULL and find_logged(logs, ref) == NULL:
        logs = logs.older
    return logs != NULL


cdef bint plan_rebuild(Frames* frames, LoggedPages* logs, Frame* frame) noexcept nogil:
    cdef const LoggedPage* logged = NULL
    cdef Frame* base
    while logs != NULL and (logged := find_logged(logs, &frame.ref)) == NULL:
        logs = logs.older
    if logs == NULL:
        return False
    logs.users += 1
    frame.log, frame.logged, frame.cached_base = logs, logged, NULL
    while logged != NULL:
        base = find_in(frames, &logged.base)
        if base != NULL and base.state == READY:
            atomic_add(&base.pins, 1)
            frame.cached_base = base
            break
        logged = logged.logged_base
    return True


cdef inline const LoggedPage* first_of_chain(const LoggedPage* logged) noexcept nogil:
    while logged.logged_base != NULL:
        logged = logged.logged_base
    return logged


cdef bint rebuild_needs_disk(const Frame* frame) noexcept nogil:
    return frame.cached_base == NULL and first_of_chain(frame.logged).base.page != 0


cdef void rebuild(File file, Frame* frame, Py_ssize_t page_size) noexcept nogil:
    cdef const LoggedPage* start = NULL
    cdef const Ref* base = &first_of_chain(frame.logged).base
    cdef const char* problem
    cdef int error
    if frame.cached_base != NULL:
        memcpy(frame.data, frame.cached_base.data, page_size)
        start = frame.logged.logged_base
        while start != NULL and not same_ref(&start.ref, &frame.cached_base.ref):
            start = start.logged_base
        unpin(frame.cached_base)
    elif base.page:
        read_page(file, frame, base, page_size)
    else:
        memset(frame.data, 0, page_size)
    if frame.error or frame.fault != NULL:
        frame.origin = base[0]
    else:
        apply_chain(frame.logged, start, frame.data)
        frame.fault = fault(frame.data, page_size, &frame.ref)
    # A snapshot after the next checkpoint finds the page in its place, and does not keep its base.
    if frame.error or frame.fault != NULL:
        error, problem = frame.error, frame.fault
        read_page(file, frame, &frame.ref, page_size)
        if frame.error or frame.fault != NULL:
            frame.error, frame.fault = error or frame.error, problem
        else:
            frame.origin.page = 0


cdef void read_page(File file, Frame* frame, const Ref* ref, Py_ssize_t page_size) noexcept nogil:
    cdef iovec part
    part.iov_base, part.iov_len = frame.data, page_size
    judge_read(frame, ref, file.transfer(False, &part, 1, ref.page * page_size), 0, page_size)


cdef void judge_read(
    Frame* frame, const Ref* ref, int64_t done, int place, Py_ssize_t page_size
) noexcept nogil:
    frame.error, frame.fault = -done if done < 0 else 0, NULL
    if frame.error:
        return
    if done < (place + 1) * page_size:
        frame.fault = "it lies beyond the end of the file"
    elif ref.page < FIRST_PAGE:
        frame.fault = "another page points to this meta page"
    else:
        frame.fault = fault(frame.data, page_size, ref)

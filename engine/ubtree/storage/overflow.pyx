"""Bytes that do not fit a page: long values, the catalog and the free list.

They lie in one run of neighbouring pages with one stamp, so a stub alone says where all of them
are. They can be read in one request and freed unread. Long values may share a run, end to end; the
free list then counts the bytes that are gone from each page that two of them touch.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport UINT32_MAX, uint64_t
from libc.string cimport memcpy, memset

from ubtree.storage.frames cimport Frame, unpin
from ubtree.storage.page cimport OVERFLOW_PAGE, Ref, corrupt, header, purpose_of
from ubtree.storage.prefetch cimport prefetch_pages
from ubtree.storage.stats cimport add_counters

from typing import NamedTuple


cdef enum:
    PAGES_AHEAD = 128

# Where a blob lies: a stub, for Python code.
Blob = NamedTuple("Blob", [("page", int), ("nonce", int), ("epoch", int), ("length", int)])


cdef int check_stub(Pool pool, const Stub* stub) except -1 nogil:
    if (
        not 0 < length_of(stub) <= pool.most_pages * pool.page_size
        or offset_of(stub) >= page_room(pool) or flags_of(stub) > FOLLOWED | LOOSE
    ):
        corrupt(stub.ref.page, "the length given for the value that starts here is impossible")
    return 0


cdef int write_run(
    Writer writer, int page_type, const LongValue* values, Py_ssize_t count, int flags
) except -1 nogil:
    cdef int64_t room = page_room(writer.pool), total = 0, at = 0, done, size
    cdef Frame* frame = NULL
    cdef Py_ssize_t i
    cdef Stub stub
    cdef Ref ref
    for i in range(count):
        total += values[i].length
    writer.allocate((total - 1) // room + 1, &ref)
    for i in range(count):
        stub, done = Stub(ref, values[i].length | at << 32 | <uint64_t>flags << 48), 0
        while done < values[i].length:
            if not at:
                frame = writer.start_page(ref, page_type, 0)
            size = min(room - at, values[i].length - done)
            memcpy(frame.data + sizeof(Header) + at, values[i].start + done, size)
            at, done, total = at + size, done + size, total - size
            if at == room or not total:
                header(frame.data).count, at = at, 0
                unpin(frame)
                ref.page += 1
        if at:
            stub.length |= <uint64_t>FOLLOWED << 48
        memcpy(values[i].stub, &stub, sizeof(Stub))
    return 0


cdef int read_run(
    Pool pool, int page_type, const Stub* stub, uint8_t* data, Counters* counters
) except -1 nogil:
    return read_start(pool, page_type, stub, length_of(stub), data, counters)


cdef int read_start(
    Pool pool, int page_type, const Stub* stub, int64_t length, uint8_t* data, Counters* counters
) except -1 nogil:
    cdef Ref refs[PAGES_AHEAD]
    cdef int64_t room = page_room(pool), at = offset_of(stub), pages = (at + length - 1) // room + 1
    cdef int64_t step = max(1, min(pool.window, PAGES_AHEAD)), first = 0, done = 0, count, size, i
    cdef Frame* frame
    cdef bint sound
    while first < pages:
        count = min(step, pages - first)
        for i in range(count):
            refs[i] = stub.ref
            refs[i].page += first + i
        if count > 1:
            prefetch_pages(pool, refs, sizeof(Ref), count, True, purpose_of(page_type), counters)
        for i in range(count):
            size = min(room - at, length - done)
            frame = pool.fetch(&refs[i], purpose_of(page_type), counters)
            sound = header(frame.data).type == page_type and has_count(
                pool, stub, first + i, header(frame.data).count
            )
            if sound and data != NULL:
                memcpy(data + done, frame.data + sizeof(Header) + at, size)
            unpin(frame)
            if not sound:
                corrupt(refs[i].page, "it is not the part of a long value that it should be")
            at, done = 0, done + size
        first += count
    return 0


cdef inline bint has_count(Pool pool, const Stub* stub, int64_t page, int count) noexcept nogil:
    """Whether the value's page with this number can hold so many bytes."""
    cdef int64_t end = offset_of(stub) + length_of(stub) - page * page_room(pool)
    if end <= page_room(pool) and flags_of(stub) & FOLLOWED:
        return end < count <= page_room(pool)
    return count == min(end, page_room(pool))


cdef int free_run(Writer writer, const Stub* stub) except -1 nogil:
    check_stub(writer.pool, stub)
    cdef int64_t first = 0, end = pages_of(writer.pool, stub)
    if offset_of(stub):
        free_part(writer, stub, 0)
        first = 1
    if flags_of(stub) & FOLLOWED and first < end:
        end -= 1
        free_part(writer, stub, end)
    if first < end:
        writer.space.give_back(stub.ref.page + first, end - first, stub.ref.epoch)
    return 0


cdef int free_part(Writer writer, const Stub* stub, int64_t page) except -1 with gil:
    cdef int64_t size = bytes_owned(writer.pool, stub, page)
    return writer.space.give_back_part(stub.ref.page + page, size, stub.ref.epoch)


cdef Stub stub_of(Pool pool, blob, bint may_share=False) except *:
    cdef Stub stub = Stub(Ref(blob.page, blob.nonce, blob.epoch), blob.length)
    if stub.length > UINT32_MAX and not may_share:
        stub.length = 0
    check_stub(pool, &stub)
    return stub


def write_blob(Writer writer not None, int page_type, bytes data not None):
    cdef Stub stub
    cdef LongValue value = LongValue(data, len(data), <uint8_t*>&stub)
    if not 0 < value.length <= <int64_t>UINT32_MAX:
        raise ValueError(f"a run of pages cannot hold {value.length} bytes")
    with nogil:
        write_run(writer, page_type, &value, 1, 0)
    return Blob(stub.ref.page, stub.ref.nonce, stub.ref.epoch, stub.length)


def read_blob(Pool pool not None, int page_type, blob):
    """For a long value, `blob.length` is all that its stub holds in that place."""
    cdef Stub stub = stub_of(pool, blob, page_type == OVERFLOW_PAGE)
    cdef Counters counters
    memset(&counters, 0, sizeof(Counters))
    data = PyBytes_FromStringAndSize(NULL, length_of(&stub))
    cdef uint8_t* start = <uint8_t*>PyBytes_AS_STRING(data)
    try:
        with nogil:
            read_run(pool, page_type, &stub, start, &counters)
    finally:
        add_counters(&pool.totals, &counters, 1)
    return data


def free_blob(Writer writer not None, blob):
    cdef Stub stub = stub_of(writer.pool, blob)
    free_run(writer, &stub)


def blob_pages(Pool pool not None, blob):
    cdef Stub stub = stub_of(pool, blob)
    return range(blob.page, blob.page + pages_of(pool, &stub))

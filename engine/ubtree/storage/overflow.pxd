from libc.stdint cimport int64_t, uint8_t

from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.page cimport Header, Stub
from ubtree.storage.stats cimport Counters
from ubtree.storage.writer cimport Writer


# The `length` of a stub holds these flags in its top 16 bits, and the value's offset in the next.
cdef enum:
    FOLLOWED = 1  # another value starts where this one ends, in the same page
    LOOSE = 2  # much of the run that it shares was left empty

# One of the values of a run that is to be written.
cdef struct LongValue:
    const uint8_t* start
    int64_t length
    uint8_t* stub  # where its stub goes


cdef inline int64_t page_room(Pool pool) noexcept nogil:
    return pool.page_size - sizeof(Header)


cdef inline int64_t length_of(const Stub* stub) noexcept nogil:
    return stub.length & 0xFFFFFFFFULL


cdef inline int64_t offset_of(const Stub* stub) noexcept nogil:
    """Where the value starts among the bytes of its first page."""
    return stub.length >> 32 & 0xFFFF


cdef inline int flags_of(const Stub* stub) noexcept nogil:
    return stub.length >> 48


cdef inline int64_t pages_of(Pool pool, const Stub* stub) noexcept nogil:
    return (offset_of(stub) + length_of(stub) - 1) // page_room(pool) + 1


cdef inline int64_t bytes_owned(Pool pool, const Stub* stub, int64_t page) noexcept nogil:
    """Of the value's page with this number, from 0. The last value of a run owns the padding."""
    cdef int64_t end = page_room(pool)
    if flags_of(stub) & FOLLOWED:
        end = min(end, offset_of(stub) + length_of(stub) - page * page_room(pool))
    return end if page else end - offset_of(stub)


cdef int check_stub(Pool pool, const Stub* stub) except -1 nogil
# Write the values end to end into one new run. Each stub gets these `flags` too.
cdef int write_run(
    Writer writer, int page_type, const LongValue* values, Py_ssize_t count, int flags
) except -1 nogil
# Copy the bytes to `data`, or only verify them if it is NULL.
cdef int read_run(
    Pool pool, int page_type, const Stub* stub, uint8_t* data, Counters* counters
) except -1 nogil
# The same for so many of the first bytes.
cdef int read_start(
    Pool pool, int page_type, const Stub* stub, int64_t length, uint8_t* data, Counters* counters
) except -1 nogil
cdef int free_run(Writer writer, const Stub* stub) except -1 nogil

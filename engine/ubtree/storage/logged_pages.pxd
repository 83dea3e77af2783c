from libc.stdint cimport uint8_t, uint32_t, uint64_t

from ubtree.storage.page cimport Ref


cdef enum:
    BUCKET_BITS = 13
    MOST_LOG_BLOCKS = 2048  # and so the most records, and the longest chain of differences

# One version of a page that lies in the log: its base, with some runs of words replaced.
cdef struct LoggedPage:
    Ref ref
    Ref base  # zeros for a page of zeros
    LoggedPage* logged_base  # in an earlier record; NULL if the base lies in its place in the file
    LoggedPage* same_bucket
    const uint8_t* runs
    uint32_t length

# All those of one log, by reference. The pool's mutex guards it.
cdef struct LoggedPages:
    LoggedPages* older  # the pool's next log
    LoggedPage** buckets
    uint64_t multiplier  # random, so that no file can fill one bucket
    uint64_t checkpoint  # its epoch; all logged pages are later
    int users  # pages that are being rebuilt from it


cdef inline LoggedPage** bucket_of(const LoggedPages* log, const Ref* ref) noexcept nogil:
    cdef uint64_t key = (<uint64_t>ref.page << 32 | ref.nonce) * log.multiplier + ref.epoch
    return &log.buckets[key * log.multiplier >> (64 - BUCKET_BITS)]


cdef inline Py_ssize_t most_difference(Py_ssize_t page_size) noexcept nogil:
    return page_size + 4


cdef LoggedPage* find_logged(const LoggedPages* log, const Ref* ref) noexcept nogil
# Returns the bytes written to `runs`. A `base` of NULL is a page of zeros.
cdef Py_ssize_t encode_difference(
    const uint8_t* base, const uint8_t* page, Py_ssize_t size, uint8_t* runs
) noexcept nogil
cdef bint is_difference(const uint8_t* runs, Py_ssize_t length, Py_ssize_t size) noexcept nogil
# Turn `page` into `logged`. It holds `start`, a version on the chain, or else the chain's base.
cdef void apply_chain(
    const LoggedPage* logged, const LoggedPage* start, uint8_t* page
) noexcept nogil

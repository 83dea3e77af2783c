from libc.stdint cimport int64_t
from posix.uio cimport iovec

from ubtree.native cimport pthread_mutex_t
from ubtree.storage.forks cimport Watch


cdef class File:
    cdef readonly int descriptor
    cdef readonly bint direct
    cdef readonly object name
    cdef object system
    cdef bint replaced
    cdef object failure
    cdef void* spare  # a buffer for meta pages, kept since mapping one costs as much as a read
    cdef Watch fork_watch
    cdef readonly bint inherited  # this is a forked child, in which the descriptor is closed
    cdef int sync_error  # of a sync; every later one fails with it
    # The system tells only one of two syncs that overlap of a failure. Its holder may take the GIL.
    cdef pthread_mutex_t sync_mutex

    # Returns the bytes moved, which are fewer than asked only at the end of the file, or -errno.
    # It uses up `parts`.
    cdef int64_t transfer(self, bint write, iovec* parts, int count, int64_t offset) noexcept nogil
    cdef int64_t call_system(
        self, bint write, iovec* parts, int count, int64_t offset
    ) noexcept with gil
    # For a few KiB that are all but sure to be in the system's cache. It keeps the GIL.
    cdef bytes read_cached(self, int64_t offset, size_t size)
    cpdef write(self, int64_t offset, bytes data)
    cdef void sync_early(self) noexcept nogil
    cdef int fail(self, int error) except -1 nogil

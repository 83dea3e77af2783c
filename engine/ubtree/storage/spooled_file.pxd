from libc.stdint cimport int64_t, uint8_t
from posix.uio cimport iovec

from ubtree.native cimport pthread_mutex_t


cdef enum:
    CHUNKS = 80
    ON_DISK = -1000000  # in place of a result: the bytes have moved, so use `descriptor`


cdef class SpooledFile:
    cdef readonly int descriptor  # -1 while the bytes are in memory
    cdef bint direct  # wanted; once on disk, in effect
    cdef bint closed
    cdef int64_t size  # while in memory
    cdef int64_t limit
    cdef bytes pattern
    cdef const char* name_pattern  # the text of `pattern`, for `mkostemp`
    cdef uint8_t* chunks[CHUNKS]  # NULL stands for zeros
    cdef pthread_mutex_t mutex  # its holder never takes the GIL

    # As `File.transfer`, or ON_DISK.
    cdef int64_t transfer(
        self, bint write, const iovec* parts, int count, int64_t offset
    ) noexcept nogil
    # 0, or ON_DISK. It only shortens.
    cdef int truncate(self, int64_t size) noexcept nogil
    cdef void close(self) noexcept nogil

from libc.stdint cimport int64_t
from posix.fcntl cimport flock

from ubtree.storage.file cimport File


cdef class Locks:
    cdef File file
    cdef dict pins  # locks do not nest, so a handle counts its own
    cdef bint by_byte
    cdef bint temporary
    cdef bint pins_changed  # set whenever this handle pins or unpins an epoch
    cdef double next_look  # the time from which it asks again whether another writer waits

    cpdef lock_writer(self, double timeout)
    cpdef bint try_writer(self) except -1
    cpdef unlock_writer(self)
    cdef int pin(self, int64_t epoch) except -1
    cdef int unpin(self, int64_t epoch) except -1
    cdef int set(self, int kind, int64_t start, int64_t length) noexcept
    cdef int control(self, int command, flock* request) noexcept
    cdef tuple conflict(self, int64_t start, int64_t end)
    cdef int wait(self, attempt, double timeout) except -1

from libc.stdint cimport int64_t, uint32_t, uint64_t

from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.encoder cimport Encoder
from ubtree.storage.frames cimport DIRTY, Frame
from ubtree.storage.free_space cimport Space
from ubtree.storage.page cimport Ref
from ubtree.storage.stats cimport Counters


cdef class Writer:
    cdef readonly Pool pool
    cdef readonly Space space
    cdef Counters counters
    cdef Encoder encoder
    cdef uint32_t nonce
    cdef list savepoints  # epochs, starting with that of the last commit
    cdef list scans  # their pins, by epoch

    cdef int allocate(self, int64_t count, Ref* first) except -1 nogil
    # A zeroed page with its header filled in, pinned and dirty.
    cdef Frame* start_page(self, Ref ref, int page_type, int level) except NULL nogil
    cdef Frame* new_page(self, int page_type, int level) except NULL nogil
    # The same with the content of `old`.
    cdef Frame* copy_page(self, const Frame* old) except NULL nogil
    cdef int free_page(self, const Ref* ref) except -1 nogil

    cdef int64_t pages_written(self) noexcept

    cdef int begin(self, uint64_t epoch) except -1
    cpdef end(self)
    cpdef release_scans(self)
    cpdef cluster(self, bint on)
    cpdef uint64_t savepoint(self) except? 0
    cpdef release(self)
    cpdef rollback(self)


cdef inline bint is_writable(Writer writer, const Frame* frame) noexcept nogil:
    """Whether no reader can see the page and the disk has never had this version of it."""
    return frame.queue == DIRTY and frame.ref.epoch > writer.space.barrier

from libc.stdint cimport int64_t, uint64_t

from ubtree.storage.buffer_pool cimport Pool
from ubtree.storage.file cimport File
from ubtree.storage.log_blocks cimport LogEnd, Tail
from ubtree.storage.log_records cimport Record
from ubtree.storage.logged_pages cimport LoggedPages


cdef enum:
    MOST_NEW_PAGES = 65536  # by which the commits of one log may lengthen the file


cdef class Snapshot:
    cdef readonly CommitLog log
    cdef readonly Py_ssize_t length  # the records of the log that belong to it
    cdef readonly uint64_t epoch
    cdef readonly int64_t pages


cdef class CommitLog:
    cdef Pool pool
    cdef readonly object meta  # its checkpoint
    cdef readonly int slot  # a meta page that has it
    cdef readonly object pin
    cdef readonly list records
    # Any further records are this handle's own, and have yet to be written or synced.
    cdef Py_ssize_t shown
    cdef LogEnd end
    cdef int64_t checkpoint_pages
    cdef int64_t present_pages  # those of them that the file has, to within one
    cdef int64_t offset  # in the file
    cdef Py_ssize_t capacity  # in blocks
    cdef int64_t live_pages  # the logged ones that are still in use
    cdef bint verified  # all blocks beyond the end are known to be clean
    cdef bint is_untidy  # some are known not to be
    cdef LoggedPages index

    cpdef Snapshot snapshot(self, Py_ssize_t length)
    cdef Tail follow(self, File file, bint whole) except *
    # Whether the log is known to end where it did. It is for a file in the system's cache.
    cdef bint is_unchanged(self, File file) except -1
    # Returns the blocks, which the caller writes.
    cdef bytes add_own(self, bytes raw, uint64_t synced)
    cdef int64_t page_of(self, Py_ssize_t block) noexcept

from libc.stdint cimport int64_t, uint32_t, uint64_t

from ubtree.storage.buffer_pool cimport Pool


cdef extern from "ub_format.h":
    # Neighbouring pages that the snapshots from epoch `born` to just before `freed` can see.
    ctypedef struct Extent "ub_extent":
        uint32_t page
        uint32_t count
        uint64_t born
        uint64_t freed


cdef struct Extents:
    Extent* items
    Py_ssize_t length
    Py_ssize_t room


cdef class Space:
    cdef Pool pool
    cdef readonly int64_t pages
    cdef readonly int64_t ready_pages
    # The epoch now being written. Pages born up to `barrier` may have readers.
    cdef public uint64_t epoch
    cdef public uint64_t barrier
    # Take pages in long runs, which read back in few requests, rather than fill holes.
    cdef bint clustering

    cdef uint64_t* ready  # a bit for each page that can be reused now
    cdef int64_t words
    cdef int64_t lowest  # no page below is ready
    cdef int64_t next_page  # where the last allocation ended
    cdef int64_t missing_run  # no run of this length or more is ready

    cdef Extents retired  # freed by this transaction
    cdef Extents pending  # freed by a commit, and not looked at since
    cdef Extents kept  # for a meta page
    cdef Extents held  # for a reader

    # The pages that this transaction has handed out, hashed, with their epochs.
    cdef Extent* taken
    cdef size_t taken_mask
    cdef size_t taken_count
    cdef uint64_t last_taken

    # For overflow pages that several values share, the bytes whose values are gone, by page.
    cdef readonly dict unused
    cdef list unused_before  # (epoch, page, bytes) of each change since the last commit

    cdef int64_t take(self, int64_t count) except -1 nogil
    cpdef reclaim(self, list commits, list readers, bint commit_left, bint reader_left)
    cpdef bytes settle(self)
    cdef int give_back(self, int64_t page, int64_t count, uint64_t born) except -1 nogil
    # Some bytes of an overflow page. With the last of them the page is free.
    cdef int give_back_part(self, int64_t page, int64_t size, uint64_t born) except -1
    cdef int64_t retired_pages(self) noexcept
    cdef bint has_run_before(self, int64_t count, int64_t page) noexcept nogil
    # Fail now if giving these pages back could, with room for `calls` calls of `give_back`.
    cdef int expect(self, int64_t page, int64_t count, uint64_t born, int calls) except -1 nogil

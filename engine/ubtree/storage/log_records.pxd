from libc.stdint cimport int64_t, uint32_t, uint64_t

from ubtree.storage.logged_pages cimport LoggedPage
from ubtree.storage.writer cimport Writer


cdef struct RecordHeader:
    uint64_t epoch
    uint32_t pages
    uint32_t free_records
    uint32_t catalog_length
    uint32_t page_count


cdef class Record:
    cdef readonly bytes raw
    cdef RecordHeader head
    cdef LoggedPage* logged  # they point into `raw`
    cdef readonly Py_ssize_t first_block

    cdef int64_t freed_after(self, uint64_t epoch) noexcept


# The differences of all dirty pages, or None if they are too large to be worth logging.
cdef bytes encode_pages(Writer writer)
# An upper bound, before the transaction's free space is settled.
cdef Py_ssize_t record_length(Writer writer, bytes catalog, bytes pages) noexcept
cdef bytes make_record(Writer writer, bytes catalog, bytes pages)

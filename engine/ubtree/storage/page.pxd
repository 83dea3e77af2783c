# What all pages share: the header, the checksum and the reference by which one is found.

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from ubtree.storage.stats cimport DATA, INDEX, Purpose


cdef extern from "ub_format.h" nogil:
    # A page number and the stamp of one version of it. No version is written twice.
    ctypedef struct Ref "ub_ref":
        uint32_t page
        uint32_t nonce
        uint64_t epoch

    ctypedef struct Header "ub_header":
        uint32_t checksum
        uint8_t type
        uint8_t level
        uint16_t count
        Ref ref
        uint16_t capacity
        uint16_t columns
        uint32_t heap

    # Where a run of overflow pages starts, and how many bytes it holds.
    ctypedef struct Stub "ub_stub":
        Ref ref
        uint64_t length


cdef enum:
    FIRST_PAGE = 2  # the two meta pages come before

cpdef enum PageType:
    META_PAGE = 1
    DATA_PAGE = 2
    INDEX_PAGE = 3
    OVERFLOW_PAGE = 4
    CATALOG_PAGE = 5
    FREE_LIST_PAGE = 6
    LOG_BLOCK = 7


cdef inline Header* header(const uint8_t* page) noexcept nogil:
    return <Header*>page


cdef inline bint same_ref(const Ref* a, const Ref* b) noexcept nogil:
    return a.page == b.page and a.nonce == b.nonce and a.epoch == b.epoch


cdef inline Purpose purpose_of(int page_type) noexcept nogil:
    return DATA if page_type == DATA_PAGE or page_type == OVERFLOW_PAGE else INDEX


cdef void seal(uint8_t* page, size_t size) noexcept nogil
cdef bint is_sealed(const uint8_t* page, size_t size) noexcept nogil
cdef const char* fault(const uint8_t* page, size_t size, const Ref* expected) noexcept nogil
cdef int corrupt(uint64_t page, const char* problem) except -1 nogil

"""Sealing a page for the disk, and deciding whether one from the disk can be trusted."""

from ubtree.native cimport HAS_AVX2, HAS_BMI2, HAS_CRC

from ubtree.errors import damaged


cdef extern from "ub_crc.h" nogil:
    uint32_t ub_crc32c(const uint8_t* data, size_t size)


cdef void seal(uint8_t* page, size_t size) noexcept nogil:
    header(page).checksum = ub_crc32c(page + 4, size - 4)


cdef bint is_sealed(const uint8_t* page, size_t size) noexcept nogil:
    return header(page).checksum == ub_crc32c(page + 4, size - 4)


cdef const char* fault(const uint8_t* page, size_t size, const Ref* expected) noexcept nogil:
    """What is wrong with a page just read, or NULL."""
    if not is_sealed(page, size):
        return "its checksum does not match its content"
    if header(page).ref.page != expected.page:
        return "it holds the content of another page"
    if not same_ref(&header(page).ref, expected):
        return "it is stale: its stamp is not the one that points to it"
    return NULL


cdef int corrupt(uint64_t page, const char* problem) except -1 nogil:
    with gil:
        raise damaged(page, problem.decode())


def crc32c(bytes data not None):
    """The checksum that pages use."""
    return ub_crc32c(data, len(data))


def instructions():
    """The optional processor instructions in use; none under UBTREE_PORTABLE=1."""
    found = {"avx2": HAS_AVX2, "bmi2": HAS_BMI2, "crc32": HAS_CRC}
    return [name for name, used in found.items() if used]

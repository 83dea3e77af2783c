# A mask has a bit for each row of a page.

from libc.stdint cimport UINT64_MAX, uint16_t, uint64_t

from ubtree.native cimport lowest_bit, popcount


cdef extern from "ub_places.h" nogil:
    Py_ssize_t list_dense "ub_list_dense"(uint64_t word, Py_ssize_t first, uint16_t* places)


cdef inline Py_ssize_t words_for(Py_ssize_t count) noexcept nogil:
    return (count + 63) >> 6


cdef inline uint64_t full_word(Py_ssize_t word, Py_ssize_t count) noexcept nogil:
    """That word of the mask of all `count` rows."""
    return UINT64_MAX >> max(0, 64 * word + 64 - count)


cdef inline void fill_mask(uint64_t* mask, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t word
    for word in range(words_for(count)):
        mask[word] = full_word(word, count)


cdef inline Py_ssize_t list_mask(
    const uint64_t* mask, Py_ssize_t count, uint16_t* places
) noexcept nogil:
    """`places` has room for `count`, and no bit from there on is set."""
    cdef Py_ssize_t listed = 0, word
    cdef uint64_t left
    for word in range(words_for(count)):
        left = mask[word]
        if listed + 64 <= count and popcount(left) > 8:
            listed += list_dense(left, 64 * word, places + listed)
            continue
        while left:
            places[listed] = 64 * word + lowest_bit(left)
            listed += 1
            left &= left - 1
    return listed

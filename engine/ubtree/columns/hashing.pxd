# Seeded hashes of ordinals and of text. With a seed that nobody knows, no data can be made to
# collide.

from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from ubtree.columns.rowset cimport Text
from ubtree.native cimport Address, high_half


cdef inline uint64_t mixed(uint64_t state, uint64_t word) noexcept nogil:
    cdef Address product = state ^ word
    product *= 0x9E3779B97F4A7C15ULL  # 2**64 over the golden ratio
    return high_half(product) ^ <uint64_t>product


cdef inline uint64_t text_word(uint64_t seed, Text text) noexcept nogil:
    """Short text with its length, which is as exact as an ordinal; else a hash."""
    cdef uint64_t word = 0, state = seed + text.length
    cdef Py_ssize_t at
    if text.length < 8:
        for at in range(text.length):
            word = word << 8 | text.start[at]
        return word << 8 | <uint64_t>text.length
    for at in range(0, text.length, 8):
        memcpy(&word, text.start + min(at, text.length - 8), 8)
        state = mixed(state, word)
    return state | 255

# A zone map gives each index entry coarse bounds of a column that is no axis. A bound has 32 bits
# and never falls as the value rises: a number is rounded to a float32, and of a text the first four
# bytes count. Nulls and NaN have none, so a query that wants those cannot use the map.

from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy

from ubtree.codecs.bitpack cimport float_bits, key_of_f32
from ubtree.columns.rowset cimport Text
from ubtree.curves.ordinals cimport number_of
from ubtree.native cimport swap_bytes


cdef inline uint32_t coarse_number(int storage, uint64_t ordinal) noexcept nogil:
    return key_of_f32(float_bits(<float>number_of(storage, ordinal) + <float>0))


cdef inline uint32_t coarse_text(Text text) noexcept nogil:
    cdef uint64_t word = 0
    if text.length >= 4:
        memcpy(&word, text.start, 4)
    elif text.length:
        memcpy(&word, text.start, text.length)
    return swap_bytes(word) >> 32
